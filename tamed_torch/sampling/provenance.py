"""What a stored run records of its target and its start, so that only the same call can go on from it."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tamed_torch.engines.normals import normals_like
from tamed_torch.sampling.draws import Draws
from tamed_torch.sampling.kernels import KERNELS
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.targets.target import Shapes, Target
from tamed_torch.sampling.transition import ChainState
from tamed_torch.support import checks
from tamed_torch.support.errors import warn
from tamed_torch.support.precision import in_float64

VERSION = 2  # The version of a run's record. Version 1 has no number, no fingerprint and no origin.
FINGERPRINT = "fingerprint"
_UNKNOWN = "unknown"
_STREAM = 4
# The numbers below are judgements, which trade accepting a slightly different target against refusing the same one.
_REACHES = (0, 4)  # A fingerprint is taken where the chains stand, and this many steps away, out in the tails.
_NUDGES = (1e-3, 1.7e-3, 2.9e-3)  # These shares of a step round afresh, but are too short for the energy to bend.
# A difference is allowed up to the sum of this many roundings, this many times the measured noise, and this amount.
_ROUNDINGS, _NOISES, _NEGLIGIBLE = 16, 4, 1e-4
_GRADIENT_SHARE = 0.02  # Without a fingerprint, the gradient may differ by this share of its typical size.


def origin(init: Any, dtype: torch.dtype | None) -> dict[str, Any]:
    """Return the record of how a new run was started."""
    return {"init": _digest(init), "dtype_is_the_targets": init is None and dtype is None, "as_declared": False}


def migrated(draws: Draws) -> Draws:
    """Return the draws with their record in the present version."""
    version = draws._settings.get("version", 1)
    if version > VERSION:
        raise ValueError(f"this run has record version {version}, but this release reads up to {VERSION}; upgrade it")
    if version == VERSION:
        return draws
    unknown = {"init": _UNKNOWN, "dtype_is_the_targets": False, "as_declared": True}
    return replace(draws, _settings=draws._settings | {"version": VERSION, "origin": unknown})


def shapes(draws: Draws) -> Shapes:
    """Return the shapes of the target's parameters. Under `keep`, those are not the shapes of the stored values."""
    return {name: tuple(shape) for name, shape in draws._settings.get("shapes", draws._shapes).items()}


def refuse_another_start(draws: Draws, target: Target, init: Any, dtype: torch.dtype | None) -> None:
    """Raise if `init` or `dtype` differs from the stored run's. An argument that is left out counts as the same."""
    saved, remedy = draws._settings["origin"], "or start a new run, with another file"
    if dtype is None and init is not None:
        dtype = target.unconstrained(init).dtype
    if dtype is None and saved["dtype_is_the_targets"]:
        dtype = target.infer_like(len(draws.values), None, None).dtype
    if dtype not in (None, draws.values.dtype):
        raise ValueError(
            f"the stored run has dtype={draws.values.dtype}, but this call's is {dtype}; pass the run's dtype, {remedy}"
        )
    if init is not None and saved["init"] == _UNKNOWN:
        warn("the stored run does not record its init, so it goes on whatever init is; leave init out", UserWarning)
    elif init is not None and saved["init"] != _digest(init):
        raise ValueError(f"the stored run began at another init; leave init out to go on with it, {remedy}")


def fingerprint(target: Target, state: ChainState, metric: Metric, shift: float = 0.0) -> Tensor:
    """Return numbers that identify the target near the chains, with shape (reaches, chains, 3).

    They are the energy, its derivative along a step, and the sum of the point's absolute constrained values. The
    derivative tells what the energy hides: a shift of the data may move the posterior by many standard deviations, and
    yet change only the last digits of a large energy.
    """
    step, rows = _step(state, metric), []
    for reach in _REACHES:
        x = state.x + (reach + shift) * step
        try:
            energy, gradient = target.evaluate(x)
        except (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError):
            if not reach:
                raise
            energy, gradient = torch.full_like(x[:, 0], math.nan), x * math.nan  # No chain has been that far.
        values = target.constrained(x, x.dtype).abs()
        rows.append(torch.stack([energy, (gradient * step).sum(1), values.sum(1)], 1))
    return torch.stack(rows)


def refuse_another_target(draws: Draws, target: Target, state: ChainState, metric: Metric) -> None:
    """Raise unless the stored run was made with this target, up to rounding."""
    if target.shapes != shapes(draws) or target.size != state.x.shape[1]:
        difference = f"their shapes are {shapes(draws)}, and its own {target.shapes}, or a constraint differs"
    elif FINGERPRINT in draws._tensors:
        difference = _fingerprint_difference(draws._tensors[FINGERPRINT].to(state.x), target, state, metric)
    else:
        difference = _state_difference(draws, target, state, metric)
    if difference:
        raise ValueError(
            f"these draws came from another target: {difference}. Resume them with the same energy and data, and "
            "pass dim again if it has constraints, which are not stored; or start a new run, with another file"
        )


def _fingerprint_difference(saved: Tensor, target: Target, state: ChainState, metric: Metric) -> str:
    """Return a clause that says what has changed since the fingerprint was saved, or an empty string."""
    now = fingerprint(target, state, metric)
    allowed = _ROUNDINGS * torch.finfo(now.dtype).eps * saved.abs() + now.new_tensor([_NEGLIGIBLE, _NEGLIGIBLE, 0])
    if _differs(now, saved, allowed).any():  # Another machine, or another number of threads, rounds differently.
        noise = _noise(lambda shift: fingerprint(target, state, metric, shift), now)
        allowed = allowed + _NOISES * (noise + noise.median(1, keepdim=True).values)
    # Where the energy is not finite, its gradient means nothing.
    differs = _differs(now, saved, allowed) & (saved[..., :1].isfinite() | now[..., :1].isfinite())
    names = ("the energy", "the energy's gradient", "the map onto the constraints")
    return next((f"{name} has changed" for name, each in zip(names, differs.unbind(2), strict=True) if each.any()), "")


def _state_difference(draws: Draws, target: Target, state: ChainState, metric: Metric) -> str:
    """Return a clause that says what has changed since a run with no fingerprint was saved, or an empty string.

    The chains' own energies and gradients serve instead. Compiled code may have made them, and it rounds differently,
    so the tolerances are wider.
    """
    (energy, gradient), saved, eps = target.evaluate(state.x), state.energy[:, 0], torch.finfo(state.x.dtype).eps
    kernel, step = KERNELS[draws.info["method"]], _step(state, metric)
    if not (saved.isfinite() & energy.isfinite()).all() and kernel.is_exact:
        return "some chains stand where its energy is not finite, as it is outside a distribution's support"
    if _differs(energy, saved, eps**0.5 * (1 + saved.abs())).float().mean() > 0.1:
        return "the energy has changed"

    def whitened(shift: float) -> Tensor:
        return metric.pull(in_float64(target.evaluate(state.x + shift * step)[1])).to(state.x)

    now, stored = metric.pull(in_float64(gradient)).to(state.x), state.whitened_gradient
    allowed = _GRADIENT_SHARE * stored.abs().nan_to_num(0, 0, 0).mean(0) + _NOISES * _noise(whitened, now).mean(0)
    if _differs(now, stored, allowed).any(1).float().mean() > 0.1:
        return "the energy's gradient has changed"
    if draws.values.shape[1] and not kernel.runs_ahead and "shapes" not in draws._settings:
        last = draws._flat()[:, -1].to(state.x.device)
        allowed = torch.finfo(last.dtype).eps ** 0.5 * last.abs().amax(0)
        if _differs(target.constrained(state.x, last.dtype), last, allowed).any():
            return "the map onto the constraints has changed"
    return ""


def _step(state: ChainState, metric: Metric) -> Tensor:
    """Return a move of the size that the chains make, in a direction that is the same on every machine."""
    return metric.push(in_float64(normals_like(state.x, 0, stream=_STREAM) * state.log_step.exp())).to(state.x)


def _noise(function: Callable[[float], Tensor], at_zero: Tensor) -> Tensor:
    """Estimate the function's rounding error from second differences, which hold little else."""
    bends = torch.stack([function(nudge) + function(-nudge) - 2 * at_zero for nudge in _NUDGES])
    return bends.abs().nan_to_num(math.inf, math.inf).amax(0).where(at_zero.isfinite(), 0)


def _differs(now: Tensor, saved: Tensor, allowed: Tensor) -> Tensor:
    """Return where the values differ by more than is allowed, or only one of them is finite."""
    is_finite = now.isfinite() & saved.isfinite()
    return torch.where(is_finite, (now - saved).abs() > allowed, now.isfinite() != saved.isfinite())


def _digest(init: Any) -> str | None:
    """Return a hash of the values of `init`, whatever their dtype and device."""
    if init is None:
        return None
    digest = hashlib.sha256()
    for name, value in sorted(init.items()) if isinstance(init, Mapping) else [("", init)]:
        numbers = checks.state("init", value).detach().cpu().double().contiguous()
        digest.update(f"{name} {list(numbers.shape)}".encode())
        digest.update(numbers.numpy().data)
    return digest.hexdigest()
