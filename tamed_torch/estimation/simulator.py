"""Runs single and coupled paths of one SDE at any step, and counts the work."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.engines.choice import choose
from tamed_torch.engines.normals import normals_like
from tamed_torch.estimation.stepping import Stepping
from tamed_torch.loop import Loop, Normal, Outcome, Span, State
from tamed_torch.solving.functions import Function
from tamed_torch.support import checks
from tamed_torch.support.precision import in_float64
from tamed_torch.support.ranks import Ranks


class BudgetError(Exception):
    """The next piece of work would exceed the budget."""


class Simulator:
    """Every rank passes all the paths, and gets all of them back."""

    def __init__(
        self,
        stepping: Stepping,
        engine: str,
        phi: Function,
        seed: int,
        budget: float,
        ranks: Ranks,
        update: Callable[[int], object],
    ) -> None:
        self.stepping, self.budget, self.cost = stepping, budget, 0
        self.value_shape: tuple[int, ...] = ()
        self._phi, self._seed, self._ranks, self._update = phi, seed, ranks, update
        self._engine, self._seeds_used, self._has_run = engine, 0, False

    def observe(self, x: Tensor) -> Tensor:
        """φ(x) as (paths, values), in float64."""
        values = self._phi(self.stepping.seen(x))
        if isinstance(values, tuple | list):
            values = torch.stack(list(values), 1)
        if not isinstance(values, Tensor) or values.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"phi must map a state {tuple(x.shape)} to (paths,) or (paths, values), but returned "
                f"{checks.describe(values)}"
            )
        self.value_shape = tuple(values.shape[1:])
        values = in_float64(values.reshape(len(x), -1))
        if not math.isfinite(values.sum()):
            culprit = "phi" if x.isfinite().all() else "the state itself"
            raise ValueError(f"{culprit} is not finite on some paths; check the domains of phi, the drift and sigma")
        return values

    def normals(self, like: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
        return normals_like(like, self._fresh_seed(), shape)

    def noise(self, x: Tensor) -> Tensor:
        return self.normals(x, self.stepping.equation.noise_shape)

    def terms(self, x: Tensor, dW: Tensor) -> State:
        self._spend(len(x))
        return self.stepping.terms(x, dW)

    def together(self, state: State, dt: float, steps: int, keep: np.ndarray | None = None) -> Outcome:
        """Each part of the state is a batch of paths, and all parts follow the same noise."""
        stepping = self.stepping

        def step(*inputs: Tensor) -> State:
            dW = math.sqrt(dt) * inputs[-1]
            return tuple(stepping.advance(x, dt, dW) for x in inputs[:-1])

        return self._run(Loop(step, (Normal(stepping.equation.noise_shape),)), state, steps, len(state), keep)

    def coupled(self, fine: Tensor, coarse: Tensor, dt: float, coarse_steps: int) -> State:
        """Two steps of `dt` beside each step of 2·`dt`, on one Brownian path."""
        advance, normal = self.stepping.advance, Normal((2, *self.stepping.equation.noise_shape))

        def step(x: Tensor, y: Tensor, normals: Tensor) -> State:
            first, second = (math.sqrt(dt) * normals).unbind(1)
            return advance(advance(x, dt, first), dt, second), advance(y, 2 * dt, first + second)

        return self._run(Loop(step, (normal,)), (fine, coarse), coarse_steps, 3, None).state

    def _run(self, loop: Loop, state: State, steps: int, evaluations: int, keep: np.ndarray | None) -> Outcome:
        paths, share = len(state[0]), self._ranks.share(len(state[0]))
        self._spend(paths * steps * evaluations)
        span = Span(range(steps), self._fresh_seed(), share.start, kept_parts=len(state))
        span = replace(span, on_progress=lambda done: self._update(done * paths * evaluations))
        span = span if keep is None else replace(span, keep=keep)
        loop = replace(loop, owner=self.stepping.equation.owner, is_tried=self._has_run)
        self._has_run = True
        local = tuple(part[share] for part in state)
        outcome = choose(loop, local, span, self._engine, repeats=True).run(local, span)
        gather = self._ranks.gather
        return Outcome(tuple(map(gather, outcome.state)), tuple(gather(part, 1) for part in outcome.kept))

    def _spend(self, evaluations: int) -> None:
        if self.cost + evaluations > self.budget:
            raise BudgetError
        self.cost += evaluations

    def _fresh_seed(self) -> int:
        self._seeds_used += 1
        return noise.derived_seed(self._seed, self._seeds_used)
