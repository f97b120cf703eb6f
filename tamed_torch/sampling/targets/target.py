"""Turns a target, as the user has it, into a batched energy of flat, unconstrained states."""

import contextlib
import copy
import functools
import itertools
import math
import traceback
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Wishart, constraints

from tamed_torch.effects.watcher import Watcher
from tamed_torch.sampling.targets import inherited_support, membership, supports
from tamed_torch.sampling.targets.bijections import Bijection, onto
from tamed_torch.sampling.targets.polytope import Polytope
from tamed_torch.sampling.targets.polytope_map import PolytopeMap
from tamed_torch.sampling.targets.pyro_model import PyroModel
from tamed_torch.sampling.targets.true_support import true_support
from tamed_torch.solving.functions import batch, energy_and_gradient
from tamed_torch.support import checks, torch_internals, transforms
from tamed_torch.support.capture import Substitution
from tamed_torch.support.precision import InDouble

Shapes = dict[str, tuple[int, ...]]
_UNNAMED = "x"
_BOUNDED = (
    constraints.interval,
    constraints.half_open_interval,
    type(constraints.simplex),
    type(constraints.corr_cholesky),
)
# A tail is extrapolated this many times as far as the difference that gives its slope. This is a judgement, which
# trades the rounding of that difference against the bend of the energy.
_REACH = 64


class PrecisionPolicy(NamedTuple):
    """How an energy is evaluated where its own arithmetic is not precise enough. Stored runs use these names."""

    doubles: bool = False  # Every float32 tensor that the energy meets is taken as float64.
    tails: bool = False  # Nearer to an edge than float64 can tell, the density goes on as a power of the distance.


class _Parameter(NamedTuple):
    """One named parameter, with the map from its free coordinates onto its constraint."""

    shape: tuple[int, ...]
    bijection: Bijection
    constraint: constraints.Constraint
    free_shape: tuple[int, ...]


class Target:
    """The user's energy or distribution, as a function of free coordinates with shape (chains, size).

    `dim` is a size, a shape, or a dict from names to a shape, a constraint or a pair (shape, constraint). With
    `as_declared`, a distribution's free coordinates are those of the support that torch declares for it, as they are in
    runs that earlier releases stored.
    """

    def __init__(self, energy: Any, dim: Any, batched: bool, as_declared: bool = False) -> None:
        self.model = energy if isinstance(energy, PyroModel) else None
        if self.model is not None:
            dim, batched = self.model.dim, False
        self.named, self.precision, self.watcher = isinstance(dim, Mapping), PrecisionPolicy(), Watcher(energy)
        self.is_uniform = energy is None
        self.distribution = energy if isinstance(energy, Distribution) else None
        if isinstance(energy, Distribution):
            for part in inherited_support.parts_in_doubt(energy):
                inherited_support.refuse_samples_outside(part, own := true_support(part))
                with supports.enforced():
                    inherited_support.refuse_density_outside(part, own)
            support = energy.support if as_declared else true_support(energy)
            self._parameters = {
                _UNNAMED: _parameter("the distribution", (energy.batch_shape + energy.event_shape, support))
            }
            self._energy, self.named = lambda x: -energy.log_prob(x).reshape(len(x), -1).sum(1), False
        elif not (callable(energy) or self.is_uniform):
            raise TypeError(f"energy must be a function, a module or a distribution, but got {checks.describe(energy)}")
        elif dim is None or dim == {}:
            raise ValueError("sample needs dim or init, to know the shape of a point")
        else:
            specs = dim if self.named else {_UNNAMED: dim}
            self._parameters = {
                name: _parameter(f"dim[{name!r}]" if self.named else "dim", specs[name], self.is_uniform)
                for name in specs
            }
            self._energy = _flat if self.is_uniform else energy if batched else batch(energy)
        self.shapes: Shapes = {name: parameter.shape for name, parameter in self._parameters.items()}
        self._sizes = [math.prod(parameter.free_shape) for parameter in self._parameters.values()]
        self.size = sum(self._sizes)
        self._in_double, self._has_walls = InDouble(), True
        maps = {name: parameter.bijection for name, parameter in self._parameters.items()}
        self._bodies = {name: each for name, each in maps.items() if isinstance(each, PolytopeMap)}
        self.is_flat = self.is_uniform and len(self._bodies) == len(maps)  # No Jacobian bends the energy either.
        self.has_polytope = any(len(each.faces) for each in self._bodies.values())

    def with_precision(self, policy: PrecisionPolicy) -> "Target":
        """Return a copy that evaluates the energy under this policy."""
        target = copy.copy(self)
        target.precision = policy
        return target

    def without_faces(self) -> "Target":
        """Return a copy whose energy is not infinite outside its polytopes, for a kernel that never leaves them."""
        target = copy.copy(self)
        target._has_walls = False
        return target

    def faces(self) -> Tensor:
        """Return the matrix F, in float64, for which the polytopes are F·x ≤ 1 in free coordinates."""
        sizes = zip(self._parameters, self._sizes, strict=True)
        none = functools.partial(torch.zeros, 0, dtype=torch.float64, device="cpu")
        return torch.block_diag(
            *(self._bodies[name].faces if name in self._bodies else none(size) for name, size in sizes)
        )

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the energy and its gradient. Both are NaN for a chain at which the energy raises a numerical error."""
        try:
            return energy_and_gradient(self.energy, x)
        except (torch.linalg.LinAlgError, ArithmeticError, ValueError) as error:
            if not _is_numerical(error) or transforms.is_recording():
                raise
        if len(x) == 1:
            return x.new_full((1,), math.nan), torch.full_like(x, math.nan)
        values, gradients = zip(*map(self.evaluate, x.chunk(2)), strict=True)
        return torch.cat(values), torch.cat(gradients)

    def energies(self, x: Tensor) -> Tensor:
        """Return the energies of `evaluate`, at about half of its cost."""
        try:
            with torch.enable_grad():
                return self.energy(x.detach().requires_grad_()).detach()
        except (RuntimeError, ArithmeticError, ValueError):
            return self.evaluate(x)[0]

    def energy(self, x: Tensor) -> Tensor:
        """Return the energy, with the constraints' log Jacobians, under the precision policy."""
        with self._in_double if self.precision.doubles else contextlib.nullcontext():
            if not self.precision.tails:
                return self._plain(x)
            near = self.resolved(x)
            at_the_limit = self._plain(near)
            return at_the_limit + _REACH * (at_the_limit - self._plain(near - (x - near) / _REACH))

    def _plain(self, x: Tensor) -> Tensor:
        """Return the user's energy at the constrained values, less the log Jacobians."""
        values, corrections, first_node = {}, [], torch_internals.next_node_number()
        for name, parameter, free in self._split(x):
            value, terms = parameter.bijection.forward(free)
            values[name] = value.clone()  # The energy may change its argument in place.
            if terms is not None:
                membership.promise(values[name], parameter.constraint)
                corrections.append(terms.reshape(len(x), -1).sum(1))
        with supports.enforced() as masks:
            total = self._energy(values if self.named else values[_UNNAMED])
        fits = isinstance(total, Tensor) and total.shape == x.shape[:1]  # If not, the caller says what is wrong.
        if fits and x.requires_grad and not (total.requires_grad or corrections or masks or total.isfinite().any()):
            raise ValueError(
                "the energy returned a constant that is not finite for the whole batch, as a test such as "
                "`if (x < 0).any()` does when one chain is outside. Give each chain its own result, as in "
                "torch.where((x < 0).any(1), math.inf, energy)"
            )
        if fits and x.requires_grad and not (total.requires_grad or corrections or self._bodies):
            raise ValueError(
                "the energy has no gradient with respect to the state; compute it with torch operations, without "
                ".detach(), .item(), NumPy or no_grad. For a uniform law on Ax ≤ b, call sample(None, Polytope(A, b))"
            )
        if masks and fits:
            supports.silence_empty_sums(total, first_node)
        if self._bodies and fits and x.requires_grad and not total.requires_grad:  # A polytope may have a flat energy.
            total = total + 0 * x[:, 0]
        for name, _, free in self._split(x) if self._bodies and fits and self._has_walls else ():
            total = total.masked_fill(self._bodies[name].excludes(free), math.inf) if name in self._bodies else total
        return total - sum(corrections) if corrections and fits else total

    def start(self, normals: Tensor) -> Tensor:
        """Return free coordinates at which chains can start, given normal ones."""
        return _joined([parameter.bijection.start(free) for _, parameter, free in self._split(normals)])

    def label(self, coordinate: int) -> str:
        """Return the label of the value that this free coordinate stands for, or else the name of its parameter."""
        for (name, shape), size in zip(self.shapes.items(), self._sizes, strict=True):
            if coordinate < size:
                return labels({name: shape})[coordinate] if self.is_entrywise(name) else name
            coordinate -= size
        raise IndexError(coordinate)

    def coarseness(self, x: Tensor, dtype: torch.dtype) -> dict[str, float]:
        """Return, for each polytope, the share of its thickness by which rounding to `dtype` moves these points."""
        return {
            name: self._bodies[name].coarseness(free, dtype) for name, _, free in self._split(x) if name in self._bodies
        }

    def is_entrywise(self, name: str) -> bool:
        """Return whether each entry of this parameter has a free coordinate of its own."""
        return self._parameters[name].free_shape == self.shapes[name] and name not in self._bodies

    def resolved(self, x: Tensor) -> Tensor:
        """Return the nearest state whose values float64 can tell from their edges."""
        parts = [(free, parameter.bijection.resolved(free)) for _, parameter, free in self._split(x)]
        return _joined([free if near is None else near for free, near in parts])

    def blurred(self, x: Tensor, but_for_tails: bool = False) -> dict[str, Tensor]:
        """Return, for each parameter and chain, whether rounding has begun to spoil the distance from an edge.

        With `but_for_tails`, the parameters whose tails can be extrapolated are left out.
        """
        maps = [(name, parameter.bijection, free) for name, parameter, free in self._split(x)]
        return {name: f.blurred(free) for name, f, free in maps if not but_for_tails or f.resolved(free) is None}

    def constrained(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Map free coordinates to constrained values, with a row for each point and the parameters end to end."""
        maps = [(parameter.bijection, free) for _, parameter, free in self._split(x)]
        return _joined([bijection.value(free, dtype) for bijection, free in maps])

    def unconstrained(self, init: Tensor | Mapping[str, Tensor]) -> Tensor:
        """Map the user's values to free coordinates, after checking their names and shapes."""
        values = init if isinstance(init, Mapping) else {_UNNAMED: init}
        if set(values) != set(self._parameters):
            raise ValueError(f"init must be a dict with the keys {list(self._parameters)}, but has {list(values)}")
        parts: list[Tensor] = []
        for name, parameter in self._parameters.items():
            value = checks.state("init", values[name]).detach()
            if value.shape != (len(parts[0] if parts else value), *parameter.shape):
                label = f"init[{name!r}]" if self.named else "init"
                raise ValueError(f"{label} must have shape (chains, *{parameter.shape}), but has {tuple(value.shape)}")
            parts.append(parameter.bijection.inverse(value))
        return _joined(parts)

    def infer_like(self, chains: int, dtype: torch.dtype | None, device: torch.device | None) -> Tensor:
        """Return a state with the dtype and device of the energy's own tensors, unless those are given."""
        for body in (each.body for each in self._bodies.values() if self.is_uniform):
            dtype, device = dtype or body._dtype, device or body._device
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

    def _split(self, x: Tensor) -> Iterator[tuple[str, _Parameter, Tensor]]:
        """Yield each parameter's name, its description and its free coordinates."""
        start = 0
        for (name, parameter), size in zip(self._parameters.items(), self._sizes, strict=True):
            free = x if size == self.size else x[:, start : start + size]
            yield name, parameter, free.reshape(len(x), *parameter.free_shape)
            start += size


def by_name(values: Tensor, shapes: Shapes) -> dict[str, Tensor]:
    """Split values, whose last axis holds the parameters end to end, into the parameters in their own shapes."""
    parts = zip(shapes.items(), values.split([math.prod(shape) for shape in shapes.values()], -1), strict=True)
    return {name: part.reshape((*values.shape[:-1], *shape)) for (name, shape), part in parts}


def labels(shapes: Shapes) -> list[str]:
    """Return a label for each number of these parameters, such as "x[0]"."""
    entries = ((name, index) for name, shape in shapes.items() for index in itertools.product(*map(range, shape)))
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for name, index in entries]


def _joined(parts: list[Tensor]) -> Tensor:
    rows = [part.reshape(len(part), -1) for part in parts]
    return rows[0] if len(rows) == 1 else torch.cat(rows, 1)


def _flat(values: Tensor | Mapping[str, Tensor]) -> Tensor:
    """Return the energy of a uniform law."""
    first = values if isinstance(values, Tensor) else next(iter(values.values()))
    return first.new_zeros(len(first))


def _parameter(label: str, spec: Any, is_uniform: bool = False) -> _Parameter:
    """Parse one entry of `dim`. Error messages call the entry `label`."""
    if isinstance(spec, Polytope):
        shape: tuple[int, ...] = (spec.A.shape[1],)
        onto_body = PolytopeMap(spec, is_uniform)
        return _Parameter(shape, onto_body, constraints.real, onto_body.free_shape(shape))
    if isinstance(spec, constraints.Constraint):
        spec = ((), spec)
    paired = isinstance(spec, tuple | list) and len(spec) == 2 and isinstance(spec[1], constraints.Constraint)
    sizes, constraint = spec if paired else (spec, constraints.real)
    shape = tuple(checks.integer(label, size, 1) for size in (sizes if isinstance(sizes, tuple | list) else [sizes]))
    if len(shape) < constraint.event_dim:
        raise ValueError(f"{label} needs a shape with {constraint.event_dim} axes: give (shape, constraint)")
    if (bijection := onto(constraint, shape)) is None:
        raise ValueError(f"{label} has support {constraint}, but gradient-based sampling needs a smooth map onto it")
    if is_uniform and not isinstance(membership.entrywise(constraint), _BOUNDED):
        raise ValueError(
            f"energy=None means a uniform law, so {label} must be bounded: a Polytope, an interval or a simplex"
        )
    parameter = _Parameter(shape, bijection, constraint, bijection.free_shape(shape))
    if len(parameter.free_shape) < len(shape) and shape[-1] != shape[-2]:
        raise ValueError(f"{label} is {constraint}, so its matrices must be square, but it has shape {shape}")
    return parameter


def _is_numerical(error: Exception) -> bool:
    """Return whether the numbers at some point caused this error, so that other points may well succeed.

    torch.distributions raises `ValueError` for bad values and for bad shapes alike. It checks the shapes first, so the
    variables of the frame that raised tell the two apart.
    """
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module, variables = frame.f_globals.get("__name__"), frame.f_locals
    is_bad_df = module == Wishart.__module__ and hasattr(variables.get("self"), "df")
    is_invalid = module == Distribution.__module__ and "valid" in variables
    return is_bad_df or is_invalid or not isinstance(error, ValueError)
