"""The arguments of `solve` that follow a path: `stop`, `reset`, `soft` and `integrals`."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.effects.watcher import Watcher
from tamed_torch.interop.solution import Solution
from tamed_torch.interop.structure import StateStructure
from tamed_torch.solving.driver import Solved
from tamed_torch.solving.equation import Equation, Form, Point
from tamed_torch.solving.grid import as_column
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Stepper
from tamed_torch.solving.wrappers.integrated import Integrated
from tamed_torch.solving.wrappers.restarted import Restarted
from tamed_torch.solving.wrappers.stopped import Stopped
from tamed_torch.solving.wrappers.weighted import Weighted
from tamed_torch.support import checks
from tamed_torch.support.tensors import along_outputs


@dataclass(frozen=True)
class Events:
    """Each function becomes a form of the equation, so it is watched, compiled and kept in bounds as the drift is."""

    stop: Form | None
    reset: Form | None
    soft: bool
    integrals: Mapping[str, Form]

    def __post_init__(self) -> None:
        if not isinstance(self.integrals, Mapping):
            raise TypeError(
                f"integrals must be a dict of functions of (t, y), but got {checks.describe(self.integrals)}"
            )
        for name, function in self._functions().items():
            if not callable(function):
                raise TypeError(f"{name} must be a function of (t, y), but got {checks.describe(function)}")
        if self.stop is None and (self.reset or self.soft):
            raise ValueError(f"{'reset' if self.reset else 'soft=True'} needs `stop`, to say where it applies")
        if self.reset and self.soft:
            raise ValueError("with soft=True no path stops, so none can be reset; leave out `reset` or `soft`")

    def __bool__(self) -> bool:
        return self.stop is not None or bool(self.integrals)

    def for_flat_states(self, structure: StateStructure) -> "Events":
        stop, reset = self.stop and structure.reading(self.stop), self.reset and structure.mapping(self.reset, "reset")
        return Events(stop, reset, self.soft, {name: structure.reading(each) for name, each in self.integrals.items()})

    def added_to(self, equation: Equation) -> Equation:
        """Return the equation with these functions among its forms."""
        functions = self._functions()
        checked = {"stop": _stop_values, "reset": _reset_state}
        forms = {name: functools.partial(checked.get(name, _per_path), name, each) for name, each in functions.items()}
        watcher = Watcher(*equation.watcher.functions, *functions.values())
        return replace(equation, forms={**equation.forms, **forms}, timed=True, watcher=watcher)

    def around(self, stepper: Stepper, problem: Problem, y0: Tensor, seed: int) -> Stepper:
        """Wrap a method so that it stops and integrates."""
        if self.stop is not None:
            stepper = Weighted(stepper) if self.soft else (Restarted if self.reset else Stopped)(stepper, seed)
        for name in map(_part, self.integrals):
            with problem.equation.watcher.undone(y0.device), torch.no_grad():
                start = problem.at(problem.grid.t0, y0.clone())
                stepper = Integrated(stepper, name, problem.equation.forms[name](start.t, start.y).shape[1:])
        return stepper

    def solution(self, solved: Solved, times: np.ndarray, ends_inside: np.ndarray | None = None) -> Solution:
        """Return the result of a run that was saved at `times`, in the dtype that it ran in.

        Times for each path come with `ends_inside`, which tells for each whether its last time lies inside a step.
        """
        (end, saved, log), ys = solved, solved.saved["y"]
        integrals = {name: saved[_part(name)].select(2, 0) for name in self.integrals}
        survival = saved["survival"] if self.soft else ys.new_ones(ys.shape[:2])
        stop_time, resets = ys.new_full(ys.shape[1:2], math.inf), torch.zeros_like(survival[0], dtype=torch.int64)
        if self.stop is not None and not self.soft:
            column = as_column(times, ys).reshape(len(times), -1)
            if ends_inside is None:
                ends_inside = log.problem.grid.locate(times[[0, -1]])[1][-1:] < 1
            # A last time off the grid lies inside the last step, and a path may cross in the rest of that step.
            is_late = (end["stop_time"] > column[-1]) & (as_column(ends_inside, ys) > 0)
            has_met = (end["resets"] > 0 if self.reset else end["survival"] == 0) & ~is_late
            # At a tie, the slope of `clamp` differs between releases of torch.
            stop_time = torch.where(end["stop_time"] > column[-1], column[-1], end["stop_time"])
            stop_time = torch.where(has_met, stop_time, math.inf)
            if self.reset:
                resets = torch.where(has_met, end["resets"], 0).long()
            else:
                has_stopped = stop_time <= column
                survival, ys = (~has_stopped).to(ys.dtype), _from_then_on(has_stopped, end["rest"], ys)
                integrals = {
                    name: _from_then_on(has_stopped, end[_part(name)].select(1, 0), x) for name, x in integrals.items()
                }
        return Solution(log.problem.equation.clamp(ys), stop_time, survival, resets, integrals, {})

    def _functions(self) -> dict[str, Form]:
        given = {name: each for name, each in (("stop", self.stop), ("reset", self.reset)) if each is not None}
        return given | {_part(name): each for name, each in self.integrals.items()}


def integrand(name: Any, point: Point) -> list[Tensor]:
    return [point.equation.forms[_part(name)](point.t, point.y)]


def _part(name: Any) -> str:
    return f"integrals[{name!r}]"


def _from_then_on(has_stopped: Tensor, final: Tensor, values: Tensor) -> Tensor:
    return torch.where(along_outputs(has_stopped, values), final, values)


def _per_path(name: str, function: Callable[..., Any], t: Tensor, y: Tensor) -> Tensor:
    value = function(t, y)
    if not isinstance(value, Tensor) or value.is_complex():
        raise TypeError(f"{name} must return a real tensor, but returned {checks.describe(value)}")
    if value.shape[:1] != y.shape[:1] or not value.numel():
        raise ValueError(
            f"{name} must return a row for each of the {len(y)} paths, but returned {checks.describe(value)}; the "
            "first axis holds the paths, so reduce over the others only"
        )
    return value.to(y.dtype)


def _stop_values(name: str, function: Callable[..., Any], t: Tensor, y: Tensor) -> Tensor:
    def real(t: Tensor, y: Tensor) -> Any:
        value = function(t, y)
        if isinstance(value, Tensor) and not value.is_floating_point():
            raise TypeError(
                f"stop must return real numbers that fall to 0 on the surface, but returned {value.dtype}; in place "
                "of `y > level`, write `level - y`"
            )
        return value

    return _per_path(name, real, t, y).reshape(len(y), -1)


def _reset_state(name: str, function: Callable[..., Any], t: Tensor, y: Tensor) -> Tensor:
    value = _per_path(name, function, t, y.clone())  # It is natural to write to the state that one is given.
    if value.shape != y.shape:
        raise ValueError(f"reset must return the state's shape {tuple(y.shape)}, but returned {tuple(value.shape)}")
    return value
