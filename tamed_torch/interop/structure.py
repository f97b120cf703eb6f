"""States that are tuples or dicts of tensors. The solver sees each path as one flat row."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from tamed_torch.sde import TamedEulerSDE
from tamed_torch.solving.functions import NegativeGradient, Temperatures, takes_time
from tamed_torch.support import checks

_CONTAINERS = tuple, list, Mapping


@dataclass(frozen=True)
class StateStructure:
    """`outline` has the state's containers, and in place of each tensor its first column and its shape."""

    outline: Any

    @classmethod
    def of(cls, y0: Any) -> "StateStructure":
        """Check a state, and return its structure."""
        parts: list[Tensor] = []

        def place(name: str, part: Any) -> _Columns:
            first = next(iter(parts), checks.state(name, part))
            if (len(part), part.dtype, part.device) != (len(first), first.dtype, first.device):
                raise ValueError(
                    f"the parts of y0 must share their first axis of paths, their dtype and their device, but the "
                    f"first is {checks.describe(first)} and {name} is {checks.describe(part)}"
                )
            parts.append(part)
            return _Columns(sum(each[0].numel() for each in parts[:-1]), part.shape[1:])

        outline = _mapped(place, y0, "y0")
        if not parts:
            raise ValueError(f"y0 must hold at least one tensor, but got {y0!r}")
        return cls(outline)

    def flat(self, value: Any, role: str, is_matrix: bool = False) -> Tensor:
        """Return a value of this structure as (paths, d). If it `is_matrix`, it has a last axis of channels too."""
        rows = []
        for name, columns, part in _paired(self.outline, value, role):
            if not isinstance(part, Tensor) or not part.ndim or part.shape[1 : part.ndim - is_matrix] != columns.shape:
                needed = ", ".join(["paths", *map(str, columns.shape), *["channels"] * is_matrix])
                raise ValueError(f"{name} must be a tensor of shape ({needed}), but is {checks.describe(part)}")
            rows.append(part.reshape(len(part), -1, *part.shape[part.ndim - is_matrix :]))
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def restored(self, y: Tensor) -> Any:
        """Return flat states (..., d) in this structure."""

        def part(name: str, columns: _Columns) -> Tensor:
            return y.narrow(-1, columns.start, math.prod(columns.shape)).reshape((*y.shape[:-1], *columns.shape))

        return _mapped(part, self.outline, "")

    def reading(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function whose last argument is a state, for flat states."""
        return functools.partial(_on_a_flat_state, self, function)

    def mapping(self, function: Callable[..., Any], role: str, is_matrix: bool = False) -> Callable[..., Tensor]:
        """Return a function whose last argument and whose result have this structure, for flat states."""
        return functools.partial(_to_a_flat_value, self, self.reading(function), role, is_matrix)

    def flat_bounds(self, bounds: Any, like: Tensor) -> Any:
        """Return bounds for the flat state. A side may have this structure, with None or a number for a whole part."""
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            return bounds

        def flat(side: Any, default: float) -> Any:
            if side is None or isinstance(side, int | float):
                return side
            paired = _paired(self.outline, side, "a side of bounds")
            parts = ((torch.as_tensor(default if x is None else x, dtype=like.dtype), at.shape) for _, at, x in paired)
            return torch.cat([part.to(like.device).expand(shape).flatten() for part, shape in parts])

        return flat(bounds[0], -math.inf), flat(bounds[1], math.inf)

    def flat_sde(self, sde: Any) -> Any:
        """Return an object with the equation of `sde`, for flat states."""
        if isinstance(sde, TamedEulerSDE):
            return self._flat_module(sde)
        kinds = {name: getattr(sde, name, None) for name in ("noise_type", "sde_type")}
        names = [name for name in ("f", "g", "f_and_g", "g_prod", "f_and_g_prod") if hasattr(sde, name)]
        is_diagonal = kinds["noise_type"] == "diagonal"
        forms = {name: functools.partial(_flat_form, self, name, getattr(sde, name), is_diagonal) for name in names}
        return SimpleNamespace(**kinds, **forms)

    def _flat_module(self, sde: TamedEulerSDE) -> TamedEulerSDE:
        drift, sigma = sde.drift, sde.sigma
        if sde._has_inertia or (isinstance(sigma, Tensor) and sigma.ndim):
            raise ValueError(
                "a state that is a tuple or a dict cannot have a friction or a tensor of sigmas. Join its parts into "
                "one tensor, or give sigma as a function that returns the state's structure"
            )
        if isinstance(drift, NegativeGradient):
            drift = NegativeGradient(self.reading(drift.energy), drift.batched)
        else:
            drift = self.mapping(drift, "the drift")
        if callable(sigma) and not isinstance(sigma, Temperatures):
            flat = self.mapping(sigma, "sigma", sde.noise_type != "diagonal")
            sigma = (lambda t, x: flat(t, x)) if takes_time(sigma) else flat
        return TamedEulerSDE(drift, sigma, time_dependent=sde.time_dependent)


@dataclass(frozen=True)
class _Columns:
    start: int
    shape: tuple[int, ...]


def needs_flattening(sde: Any, y0: Any) -> bool:
    """Tell whether a state is no tensor, or has several axes under a matrix of noise in torchsde's protocol."""
    if not isinstance(y0, Tensor):
        return isinstance(y0, _CONTAINERS)
    return y0.ndim != 2 and not isinstance(sde, TamedEulerSDE) and getattr(sde, "noise_type", None) != "diagonal"


def _on_a_flat_state(structure: StateStructure, function: Callable[..., Any], *inputs: Tensor) -> Any:
    return function(*inputs[:-1], structure.restored(inputs[-1]))


def _to_a_flat_value(
    structure: StateStructure, function: Callable[..., Any], role: str, is_matrix: bool, *inputs: Tensor
) -> Tensor:
    return structure.flat(function(*inputs), role, is_matrix)


def _flat_form(
    structure: StateStructure, name: str, form: Callable[..., Any], is_diagonal: bool, t: Tensor, y: Tensor, *v: Tensor
) -> Any:
    value = form(t, structure.restored(y), *(map(structure.restored, v) if is_diagonal else v))
    is_matrix = name.endswith("g") and not is_diagonal
    if "_and_" not in name:
        return structure.flat(value, f"the result of {name}", is_matrix)
    drift, noise = value
    return structure.flat(drift, f"the drift of {name}"), structure.flat(noise, f"the noise of {name}", is_matrix)


def _mapped(function: Callable[[str, Any], Any], value: Any, name: str) -> Any:
    if isinstance(value, Mapping):
        return {key: _mapped(function, part, f"{name}[{key!r}]") for key, part in value.items()}
    if isinstance(value, tuple | list):
        parts = [_mapped(function, part, f"{name}[{index}]") for index, part in enumerate(value)]
        return parts if isinstance(value, list) else getattr(value, "_make", tuple)(parts)
    return function(name, value)


def _paired(outline: Any, value: Any, name: str) -> Iterator[tuple[str, _Columns, Any]]:
    """Yield the name, the columns and the value of each part. A dict may have its keys in any order."""
    if isinstance(outline, _Columns):
        yield name, outline, value
        return
    if isinstance(outline, dict):
        keys, fits = list(outline), isinstance(value, Mapping) and value.keys() == outline.keys()
    else:
        keys, fits = list(range(len(outline))), isinstance(value, tuple | list) and len(value) == len(outline)
    if not fits:
        needed = f"a dict with the keys {keys}" if isinstance(outline, dict) else f"a tuple of {len(keys)} parts"
        found = f"has the keys {list(value)}" if isinstance(value, Mapping) else f"is {checks.describe(value)}"
        raise ValueError(f"{name} must be {needed}, as the state is, but {found}")
    for key in keys:
        yield from _paired(outline[key], value[key], f"{name}[{key!r}]")
