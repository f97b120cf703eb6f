"""Runs a new kernel beside the eager engine, on the user's own device and data."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.brownian import noise
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.normals import reference_engine
from tamed_torch.loop import Loop, Outcome, Span, State
from tamed_torch.support.errors import KernelError
from tamed_torch.support.precision import WithoutAutocastCache, exact_products

# This many steps are enough to cross from one block of noise to the next.
_STEPS = 5
# The check splits a step only this deep. It is a judgement: that exercises the walk, and deep trees are slow in eager.
_DEPTH = 2
# A comparison inside the step can fall either way within rounding, which sends a rare path elsewhere. The share is a
# judgement: a larger one would pass more faulty kernels, and a smaller one would reject more sound ones.
_SHARE_THAT_MAY_DIFFER = 0.02
_SUMS = {"sum", "mean", "matmul", "einsum", "linear", "logsumexp"}
_SATURATING = {"sigmoid", "tanh", "softmax"}
# A total may be off by this many units in the last place of the largest total. This is a judgement of the same kind, as
# are the tolerances and perturbations below.
_CANCELLING = 64
_SINGLE = torch.finfo(torch.float32).eps


def check_against_eager(
    run: Callable[..., Outcome], loop: Loop, state: State, span: Span, coarsest_eps: float
) -> Outcome | None:
    """Compare a few steps of the kernel `run(loop, state, span)` with the eager engine, and return their outcome.

    `coarsest_eps` is the machine epsilon of the narrowest dtype in which the step computes.
    The result is None if the kernel stops before its first step. If it fails or differs, this raises `KernelError`.
    """
    loop, span = loop.shallow(_DEPTH), span.opening(_STEPS)
    span = replace(span.unseen(), keep=np.array(span.steps[:1]))
    like, eps = state[0], torch.finfo(state[0].dtype).eps
    eager, coarse = reference_engine(loop, like), coarsest_eps if coarsest_eps > _SINGLE else 0
    # A perturbation must be able to change which way a 16-bit number is rounded.
    limits, eps = _Tolerances.of(eps, coarse), max(eps, coarse / 256)
    with torch.no_grad(), exact_products(), WithoutAutocastCache():
        # The loss may skip outputs, or weigh them all alike, which would hide a wrong gradient.
        state = _cotangents(state) if span.backward else tuple(part.detach() for part in state)
        try:
            got = run(loop, state, span)
            got.state[0].flatten()[0].item()  # A GPU reports a failed launch only when it is waited for.
        except KernelError:
            raise
        except RuntimeError as error:
            raise KernelError(f"a new kernel failed to run ({error})") from error
        span = span.opening(len(span.steps) - len(got.untaken))
        if got.untaken and (span.backward or not span.steps):
            return None
        expected = eager.run(state, span)
        if _agree(got, expected, expected, limits):
            return got
        # The step may be ill-conditioned here. Eager runs whose inputs differ by rounding show how much so.
        for perturbation in (4 * eps, -16 * eps, 64 * eps):
            moved = tuple(part * (1 + perturbation) for part in state)
            if _agree(got, expected, Eager(loop, filler=_scaled_noise(1 + perturbation)).run(moved, span), limits):
                return got
        # A kernel adds in another order. Near its minimum a large energy shows that, whatever the inputs.
        with _PerturbedResults():
            reordered = eager.run(state, span)
        if _agree(got, expected, reordered, limits):
            return got
    raise KernelError(f"a new kernel differed from the eager engine within {len(span.steps)} steps")


class _Tolerances(NamedTuple):
    """Holds the relative errors that a state and a total may have, and a total's error beside the largest total."""

    state: float
    total: float
    cancelling: float

    @classmethod
    def of(cls, eps: float, coarse: float) -> "_Tolerances":
        """Allow for the state's `eps`, and for a few units of `coarse` if that is the epsilon of a 16-bit dtype."""
        return cls(max(eps**0.5 / 4, 2 * coarse), max(4 * eps**0.5, 4 * coarse), max(_CANCELLING * eps, coarse))


class _PerturbedResults(TorchFunctionMode):
    """Moves each sum by a few units in its last place, and by a different number of units from call to call.

    It also moves a function that saturates by one unit, which near 1 is all that 1 − p has.
    """

    def __init__(self) -> None:
        super().__init__()
        self._units = itertools.cycle((8, -8, 4, -4, 12, -12, 0))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        name = getattr(func, "__name__", "")
        if name not in _SUMS | _SATURATING or not (isinstance(result, Tensor) and result.is_floating_point()):
            return result
        units = next(self._units) if name in _SUMS else -1
        return result * (1 + units * min(torch.finfo(result.dtype).eps, _SINGLE))


def _cotangents(like: State) -> State:
    """Return random cotangents from a generator of their own, so that the user's draws stay the same."""
    generator = torch.Generator("cpu").manual_seed(0)
    return tuple(torch.randn(part.shape, generator=generator, device="cpu").to(part) for part in like)


def _scaled_noise(factor: float) -> Callable[[Tensor], noise.BlockFiller]:
    return lambda like: lambda *arguments: noise.fill_blocks(*arguments) * factor


def _agree(got: Outcome, expected: Outcome, perturbed: Outcome, limits: _Tolerances) -> bool:
    """Return whether `got` matches `expected`, allowing for how far rounding moved `expected` to `perturbed`."""
    parts = ((*each.state, *(part[0] for part in each.kept)) for each in (got, expected, perturbed))
    wrong = torch.stack([_rows_that_differ(a, b, c, limits.state) for a, b, c in zip(*parts, strict=True)]).any(0)
    if wrong.any() or not expected.totals:
        return bool(wrong.sum() <= _SHARE_THAT_MAY_DIFFER * len(wrong))
    # Each total has its own scale. But one whose terms cancel, as for a bias before a norm, is rounding error alone.
    floor = limits.cancelling * max(map(_size, expected.totals))
    totals = (each for each in zip(got.totals, expected.totals, perturbed.totals, strict=True) if each[0].numel())
    return not any(_rows_that_differ(a[None], b[None], c[None], limits.total, floor).any() for a, b, c in totals)


def _size(values: Tensor) -> float:
    return float(values.abs().nan_to_num(0, 0, 0).max()) if values.numel() else 0


def _rows_that_differ(got: Tensor, expected: Tensor, perturbed: Tensor, tolerance: float, floor: float = 0) -> Tensor:
    got, expected, perturbed = (values.reshape(len(values), -1) for values in (got, expected, perturbed))
    size = expected.abs().nan_to_num(0, 0, 0).amax(1, keepdim=True)
    sensitivity = (perturbed - expected).abs().nan_to_num(0, 0, 0).amax(1, keepdim=True)
    allowed = tolerance * (size + size.median()) + 16 * sensitivity + floor + torch.finfo(got.dtype).tiny ** 0.5
    same = ((got - expected).abs() <= allowed) | ~(got.isfinite() | expected.isfinite())
    return ~(same | (expected.isfinite() != perturbed.isfinite())).all(1)
