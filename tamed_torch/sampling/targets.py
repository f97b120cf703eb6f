"""Turns a target, as the user has it, into a batched energy of flat, unconstrained states."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from tamed_torch.stepping.functions import batch
from tamed_torch.support import checks
from tamed_torch.support.capture import Substitution

Shapes = dict[str, tuple[int, ...]]
_UNNAMED = "x"


@dataclass(frozen=True)
class _Block:
    shape: tuple[int, ...]
    transform: Transform | None

    @property
    def free_shape(self) -> tuple[int, ...]:
        return tuple(self.transform.inverse_shape(self.shape)) if self.transform else self.shape


class Target:
    """`dim` is a size, a shape, or a dict from names to a shape, a constraint or a pair (shape, constraint)."""

    def __init__(self, energy: Any, dim: Any, batched: bool) -> None:
        self.named = isinstance(dim, Mapping)
        if isinstance(energy, Distribution):
            self._blocks = {
                _UNNAMED: _block("the distribution", (energy.batch_shape + energy.event_shape, energy.support))
            }
            self._energy, self.named = _negative_log_density(energy), False
        elif not callable(energy):
            raise TypeError(f"energy must be a function, a module or a distribution, but got {checks.describe(energy)}")
        elif dim is None or dim == {}:
            raise ValueError("sample needs dim or init, to know the shape of a point")
        else:
            specs = dim if self.named else {_UNNAMED: dim}
            self._blocks = {name: _block(f"dim[{name!r}]" if self.named else "dim", specs[name]) for name in specs}
            self._energy = energy if batched else batch(energy)
        self.shapes: Shapes = {name: block.shape for name, block in self._blocks.items()}
        self._sizes = [math.prod(block.free_shape) for block in self._blocks.values()]
        self.size = sum(self._sizes)

    def energy(self, x: Tensor) -> Tensor:
        values, corrections = {}, []
        for name, block, free in self._split(x):
            values[name] = block.transform(free) if block.transform else free
            if block.transform:
                corrections.append(block.transform.log_abs_det_jacobian(free, values[name]).reshape(len(x), -1).sum(1))
        with _without_validation():
            total = self._energy(values if self.named else values[_UNNAMED])
        fits = isinstance(total, Tensor) and total.shape == x.shape[:1]  # If not, the caller says what is wrong.
        return total - sum(corrections) if corrections and fits else total

    def constrained(self, x: Tensor) -> Tensor:
        """(n, size) free coordinates as (n, ...) values, with the parameters end to end."""
        parts = [block.transform(free) if block.transform else free for _, block, free in self._split(x)]
        return parts[0].reshape(len(x), -1) if len(parts) == 1 else torch.cat([p.reshape(len(x), -1) for p in parts], 1)

    def unconstrained(self, init: Tensor | Mapping[str, Tensor]) -> Tensor:
        values = init if isinstance(init, Mapping) else {_UNNAMED: init}
        if set(values) != set(self._blocks):
            raise ValueError(f"init must be a dict with the keys {list(self._blocks)}, but has {list(values)}")
        parts: list[Tensor] = []
        for name, block in self._blocks.items():
            value = checks.state("init", values[name]).detach()
            if value.shape != (len(parts[0] if parts else value), *block.shape):
                label = f"init[{name!r}]" if self.named else "init"
                raise ValueError(f"{label} must have shape (chains, *{block.shape}), but has {tuple(value.shape)}")
            parts.append((block.transform.inv(value) if block.transform else value).reshape(len(value), -1))
        return torch.cat(parts, 1)

    def infer_like(self, chains: int, dtype: torch.dtype | None, device: torch.device | None) -> Tensor:
        """A state in the dtype and on the device of the energy's own tensors, unless they are given."""
        probe, seen = torch.zeros(chains, self.size, dtype=dtype, device=device), []

        def note(tensor: Tensor) -> Tensor:
            seen.append(tensor)
            return tensor

        # Any failure that remains comes up again, with its message, at the first real call.
        with contextlib.suppress(Exception), torch.no_grad():
            with Substitution(note):
                result = self.energy(probe)
            if result.dtype == probe.dtype:
                return probe
        kinds = [tensor.dtype for tensor in seen if tensor.is_floating_point() and tensor.dtype != probe.dtype]
        places = [tensor.device for tensor in seen if not tensor.is_cpu]
        return probe.to(device or next(iter(places), None), dtype or next(iter(kinds), None))

    def _split(self, x: Tensor) -> Iterator[tuple[str, _Block, Tensor]]:
        start = 0
        for (name, block), size in zip(self._blocks.items(), self._sizes, strict=True):
            free = x if size == self.size else x[:, start : start + size]
            yield name, block, free.reshape(len(x), *block.free_shape)
            start += size


def _block(label: str, spec: Any) -> _Block:
    if isinstance(spec, constraints.Constraint):
        spec = ((), spec)
    paired = isinstance(spec, tuple | list) and len(spec) == 2 and isinstance(spec[1], constraints.Constraint)
    sizes, constraint = spec if paired else (spec, constraints.real)
    shape = tuple(checks.integer(label, size, 1) for size in (sizes if isinstance(sizes, tuple | list) else [sizes]))
    if len(shape) < constraint.event_dim:
        raise ValueError(f"{label} needs a shape with {constraint.event_dim} axes: give (shape, constraint)")
    while hasattr(constraint, "base_constraint"):  # Independence and mixtures do not change the support.
        constraint = constraint.base_constraint
    try:
        return _Block(shape, None if constraint is constraints.real else biject_to(constraint))
    except RuntimeError:
        raise ValueError(
            f"{label} has support {constraint}, but gradient-based sampling needs a smooth map onto it"
        ) from None


def _negative_log_density(distribution: Distribution) -> Any:
    distribution = copy.copy(distribution)
    distribution._validate_args = False
    return lambda x: -distribution.log_prob(x).reshape(len(x), -1).sum(1)


@contextlib.contextmanager
def _without_validation() -> Iterator[None]:
    """Validation raises on a bad proposal, which should only be rejected, and it reads values in Python."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
