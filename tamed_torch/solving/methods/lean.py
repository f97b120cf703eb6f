"""The paper's scheme in as few torch calls as possible, since on a small state those are all that eager costs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tamed_torch.loop import Loop, State
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.taming import norm


def lean_loop(loop: Loop, problem: Problem, like: Tensor, alpha: float) -> Loop:
    """Return a loop that agrees with `loop` to rounding: that of `TamedEuler` with the norm taming and a constant σ."""
    equation, dt = problem.equation, problem.grid.dt
    f, g_prod, sigma = equation.forms["f"], equation.forms["g_prod"], equation.constant
    axes, one, weighs = tuple(range(1, like.ndim)), like.new_ones(()), loop.tally is not None
    vector_norm: Callable[..., Tensor] = torch.linalg.vector_norm
    normals, scales_ahead = loop.normals, False
    if isinstance(sigma, float) and normals:  # Eager then applies σ to many steps in one call.
        normals, scales_ahead = (replace(normals[0], scale=normals[0].scale * sigma),), True

    def step(x: Tensor, dW: Tensor, t: Any = None) -> State:
        drift, noise = f(t, x), dW if scales_ahead else g_prod(t, x, dW)
        length = None if drift.requires_grad else vector_norm(drift, 2, axes, True)
        if length is not None and alpha * dt * length.max().item() < 1e18:  # Its square fits float32.
            change = torch.addcdiv(noise, drift, torch.add(one, length, alpha=alpha * dt), value=dt)
        else:  # The general form is safe from overflow, and has second derivatives at 0.
            move, before, *_ = norm(dt * drift, x, alpha)
            change, length = move + noise, before / dt
        return (change.add_(x), length) if weighs else (change.add_(x),)

    def tally(length: Tensor) -> State:
        before = dt * length.flatten()
        return before, 1 / (1 / before + alpha)

    return replace(loop, step=step, normals=normals, tally=tally if weighs else None)
