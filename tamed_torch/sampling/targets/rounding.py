"""Looks for the two ways in which rounding spoils a sampler, and finds the precision policy that mends them.

An error of 0.1 or more in the energy, as in a float32 sum over 10⁶ rows, makes the Metropolis test reject good moves.
And a constrained value near an edge, as Beta(0.1, 0.1) has, is rounded onto that edge, so the tail is never visited.
"""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tamed_torch.sampling.targets.target import PrecisionPolicy, Target
from tamed_torch.support import transforms
from tamed_torch.support.capture import Substitution
from tamed_torch.support.precision import has_float64, in_float64

# The numbers in this module are judgements, which trade the cost of float64 and of false alarms against a bias.
_POINTS = 12  # The energy's error is measured at this many points.
_MOST_ERROR, _HARMFUL_ERROR = 0.06, 0.5  # Above the first error the energy runs in float64, and the second is reported.
# The first share of blurred states changes the policy, and the second is reported. Far fewer states lie beyond an edge
# than within a hundred roundings of it.
_FEW_BLURRED, _MANY_BLURRED = 5e-4, 5e-3
_MOST_COARSENESS = 0.05  # Rounding a draw may move it by this share of its mean distance from a polytope's face.
_MOST_BEND = 0.05  # A tail is no power if the energy's second difference passes this share of its first.


class NeedsPrecisionError(Exception):
    """Tells warm-up to begin again, under the precision policy that is this error's argument."""


def review(target: Target, x: Tensor) -> None:
    """Raise `NeedsPrecisionError` if the states `x`, which should be typical ones, need another precision policy."""
    if not has_float64(x.device):
        return
    is_blurred = any(each.float().mean() > _FEW_BLURRED for each in target.blurred(x).values())
    if x.dtype == torch.float32:
        error = _float32_error(target, x)
        if error is None or not (is_blurred or error > _MOST_ERROR):
            return
    has_tails = is_blurred and len(target.blurred(x, but_for_tails=True)) < len(target.shapes)
    policy = PrecisionPolicy(target.precision.doubles or x.dtype == torch.float32, target.precision.tails or has_tails)
    if policy != target.precision:
        raise NeedsPrecisionError(policy)


def mixes_precisions(target: Target, x: Tensor) -> bool:
    """Return whether the energy does part of its work on float32 states in float64, and can do all of it so.

    A kernel has one dtype, so only then does such an energy fuse.
    """
    if x.dtype != torch.float32 or not has_float64(x.device):
        return False
    dtypes = set()

    def note(tensor: Tensor) -> Tensor:
        dtypes.add(tensor.dtype if transforms.unwrapped(tensor).grad_fn else None)
        return tensor

    with contextlib.suppress(RuntimeError, ArithmeticError, ValueError), torch.enable_grad(), Substitution(note):
        note(target.energy(x.detach().requires_grad_()))
    return torch.float64 in dtypes and _float32_error(target, x) is not None


def problems(target: Target, x: Tensor, energy: Tensor, values: Tensor) -> Iterator[str]:
    """Yield the problems with rounding that remain at the end of a run. `values` has a constrained draw in each row."""
    is_single = x.dtype == torch.float32
    remedy = "Pass dtype=torch.float64, with the energy's tensors in it" if is_single else "Reparametrise"
    for name, blurred in target.blurred(x, but_for_tails=target.precision.tails).items():
        if (share := float(blurred.float().mean())) > _MANY_BLURRED:
            yield f"{share:.1%} of the draws of {name} are within rounding of an edge, so a tail is cut off. {remedy}"
    if target.precision.tails and _bends(target, x):
        yield "some draws are nearer to an edge than float64 can tell, and the tail there is no power. Reparametrise"
    if float(energy.abs().median()) * torch.finfo(x.dtype).eps > _HARMFUL_ERROR:
        yield f"the energy is about {float(energy.median()):.1e}, too large for its differences to be known. {remedy}"
    for name, share in target.coarseness(x[-_POINTS * 8 :], values.dtype).items():
        if share > _MOST_COARSENESS:
            yield f"the Polytope of {name} is too thin for {values.dtype}, so far from 0. Use float64, or shift it"
    if target.precision.doubles:
        spread, size = in_float64(values).std(0), in_float64(values).abs().mean(0)
        if ((spread > 0) & (spread < size * torch.finfo(values.dtype).eps / 2)).any():
            yield "the draws differ by less than float32 resolves. Shift the parameters nearer to 0, or use float64"


def _float32_error(target: Target, x: Tensor) -> float | None:
    """Estimate the spread of the energy's error in float32, including the effect of rounding the state.

    Return None if the energy does not run in float64, or is another function there.
    """
    x = x[:: math.ceil(len(x) / _POINTS)]
    wide = target.with_precision(PrecisionPolicy(doubles=True))
    signs = torch.arange(x.numel(), dtype=torch.float64, device=x.device).square().cos().view_as(x)
    try:
        value, gradient = target.evaluate(x)
        exact = wide.evaluate(x.double() * (1 + signs * torch.finfo(x.dtype).eps / 2))[0]
    except (RuntimeError, TypeError, ValueError, IndexError):
        return None
    errors = value - exact
    allowed = 1 + 1e-2 * exact.abs() + 1e-5 * (gradient * x).abs().sum(1)
    if not (errors.abs() / allowed).nan_to_num(math.inf).median() < 10:
        return None
    return 1.5 * float((errors - errors.nanmedian()).abs().nanmedian())


def _bends(target: Target, x: Tensor) -> bool:
    """Return whether many draws lie in an extrapolated tail that is not a power of the distance from the edge."""
    near = target.resolved(x)
    outside = (near != x).any(1)
    if outside.float().mean() <= _MANY_BLURRED:
        return False
    near, away = near[outside][:_POINTS], (x - near)[outside][:_POINTS]
    unit = away / away.abs().amax(1, keepdim=True)
    first, second, third = (target.evaluate(near - 2 * steps * unit)[0] for steps in range(3))
    return bool(((first - 2 * second + third).abs() > _MOST_BEND * (first - second).abs()).float().mean() > 0.5)
