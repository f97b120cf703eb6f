"""What `solve` returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Solution:
    """The result of `solve`, for T output times.

    Attributes:
        ys: The states, `(T, paths, *shape)`. A path that has stopped stays where it met the surface. They have the
            structure of `y0`. Like `survival` and `integrals`, they are NaN wherever `ts` is.
        stop_time: The time at which each path first stopped or was reset, `(paths,)`. It is infinite for a path that
            never did, and so for every path under `soft=True`.
        survival: 1 for a path that is still running, and 0 for one that has stopped, `(T, paths)`. With `soft=True` it
            is the path's chance of not having stopped, which is differentiable.
        resets: How often each path was reset, `(paths,)`, as integers.
        integrals: Each integral from the first time, by its name, `(T, paths, ...)`. It ends where its path stops, and
            under `soft=True` its integrand is weighted by `survival`.
        info: What ran. "engine" is "fused", "eager" or "torchsde", and "reason" says why. "handed_off" tells whether
            torchsde solved the call. "method" and "dt" describe the step, and "steps" is the number of steps between
            the first time and the last. "splits" counts the steps and pieces that were halved for being too long, and
            "drift_evaluations" estimates the calls of the drift; both are sums over the paths.
            "cost_of_splitting" is None, or a sentence on the cost of splitting nearly every step many times.
            "step_error" is the largest relative error that the check for a `StepWarning` found, or None if there was no
            check or it ended undecided.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(lambda x: -x, sigma=1.0, dt=0.01, taming="adaptive")
        >>> solution = tt.solve(sde, torch.zeros(64, 1), [0.0, 0.5, 1.0], seed=0)
        >>> solution.ys.shape, solution.info["steps"]
        (torch.Size([3, 64, 1]), 100)
    """

    ys: Any
    stop_time: Tensor
    survival: Tensor
    resets: Tensor
    integrals: dict[str, Tensor]
    info: dict[str, Any]
