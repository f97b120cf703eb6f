"""The contract that every method and wrapper keeps: one step from a carry to the next carry.

A carry is a dict of named parts. The SDE's state is its part "y", and a stepper passes on the parts that it does not
know. A step uses torch operations only and reads no value in Python, so that both engines can run it.

A stepper's file can import all that its signatures need from here, including `Carry`, `Equation` and `Point`.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.brownian.noise import AREA_STREAM
from tamed_torch.brownian.tree import TreeNode
from tamed_torch.carry import Carry
from tamed_torch.loop import Loop, Normal, State
from tamed_torch.solving.equation import Equation, Point
from tamed_torch.solving.problem import Problem
from tamed_torch.support.tensors import along_paths

# The points at which a step evaluated the drift, each with its weight. The weights add up to 1, unless a wrapper
# has made them tensors (paths,) for the share of the step that counts for each path.
Stages = Sequence[tuple[Any, Point]]
# The guard splits a step once h times the drift's rate of change passes the method's limit. At these limits the
# stationary variance of a linear SDE is off by 17% for Euler and 10% for Heun, and after one split by 8% and 2%.
# They are not round numbers, because rounding would decide a tie with a round coefficient.
FIRST_ORDER_LIMIT, SECOND_ORDER_LIMIT = 0.2873, 0.5747
EULER_ORDERS = {"additive": 1, "diagonal": 0.5, "scalar": 0.5, "general": 0.5}
HEUN_ORDERS = {"additive": 1, "diagonal": 1, "scalar": 1, "general": 0.5}


class Interval(NamedTuple):
    """The time from `t` to `end`, with its noise. Both times are None if nothing depends on the time."""

    t: Any
    end: Any
    h: Any  # The length: a number, or a tensor where steps differ.
    root: Any  # √h.
    noise: Mapping[str, Any]  # By the names that `Stepper.normals` gave.
    node: TreeNode = TreeNode()  # Where the interval lies in the tree of its step.

    @property
    def increment(self) -> Tensor:
        """The Brownian increment ΔW."""
        return self.noise["increment"] if "increment" in self.noise else self.root * self.noise["normal"]

    @property
    def normal(self) -> Tensor:
        """The increment over its standard deviation."""
        return self.noise["normal"] if "normal" in self.noise else self.noise["increment"] * (1 / self.root)

    def until_the_output(self) -> tuple["Interval", Tensor]:
        """Return the part before the dense output, on the same Brownian path, and its share of the interval.

        Its Lévy area is that of the parabola which the whole area predicts.
        """
        node = self.node
        assert node.output_fraction is not None
        share = torch.where(node.output_fraction > 0, node.output_fraction, 1)
        increment = share * self.normal + (0 if node.bridge is None else node.bridge)
        noise = {"normal": increment / share.sqrt(), "area": self.noise.get("area", 0) * share * share.sqrt()}
        end = None if self.end is None else torch.minimum(self.t + share * self.h, self.end)
        return Interval(self.t, end, share * self.h, share.sqrt() * self.root, noise), share

    def at(self, share: float) -> Any:
        """Return the time that lies this share of the way through the interval."""
        return self.t if share == 0 or self.t is None else self.end if share == 1 else self.t + share * self.h


class Step(NamedTuple):
    """The carry after a step, and what controllers and observers may want to know about that step."""

    carry: Carry
    stages: Stages
    diagnostics: State = ()  # The arguments of an observer's `tally`.
    error: Callable[[], Tensor] | None = None  # Computes an estimate of the local error in y.
    inside: Callable[[], Tensor] | None = None  # Computes y where an output is due, in place of `dense_value`.
    aim: Tensor | None = None  # The state that dense output heads for, if the carry does not hold it.
    too_long: Callable[[], Tensor] | None = None  # Computes the method's own verdict on each path's step.
    primed: Carry | None = None  # The parts that `Traits.primed` names, as the method itself left them.


class Response(NamedTuple):
    """What a step with a linear part does to a state. Each function returns the state's shape, or broadcasts to it."""

    spread: Callable[[Tensor], Tensor]  # From a state to what stands for √h as the factor on the noise's size.
    move: Callable[[Tensor], Tensor]  # From a drift to the move that it causes.
    coasting: Callable[[Tensor], Tensor]  # From a state to the move that the linear part alone causes.


class Traits(NamedTuple):
    """What a stepper declares about itself."""

    strong_orders: Mapping[str, float] = EULER_ORDERS  # For each noise type that the stepper accepts.
    sde_type: str = "ito"
    stiffness_limit: float = FIRST_ORDER_LIMIT
    areas: bool = False  # It uses the space–time Lévy area.
    halves: bool = False  # It uses the noise of the two halves of its interval.
    carries: bool = False  # It starts from a point of its own in the carry, and not from y.
    evaluates_once: bool = False  # A step calls the drift and the noise once each.
    fixed_length: bool = False  # Every step has the length Δt: none is split, and the last is not cut short.
    # The interval's `end` is the last time before the next step, so a control may switch there, and a table may end.
    open_ended: bool = False
    reads_end: bool = False  # It needs the interval's `end`, which steps of a fixed length otherwise lack.
    weak_order: int = 1
    runs_while: str | None = None  # A part (paths,) that is 0 for good once a step no longer changes the path.
    # The parts that a first, idle step fills. On the run's own engine, a resumed run gets the bits of an unbroken one.
    primed: tuple[str, ...] = ()
    # From an output on the way to `Step.aim`, and the states before and after the step, this gives the output proper.
    settled: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    drifts: int = 1  # The evaluations of the drift in a step.
    outputs: tuple[str, ...] = ("y",)  # The parts of the carry that a solve saves.


class Stepper(ABC):
    """A way to take one step. A subclass writes `step`, and overrides the rest only where it differs."""

    traits = Traits()

    @abstractmethod
    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        """Advance the carry. `start` has the equation, and evaluates each coefficient once, when first asked."""

    def start(self, equation: Equation, carry: Carry, t: Any) -> Point:
        """Return the point at which a step begins. The guard shares its evaluations with the step."""
        return Point(equation, t, carry["y"])

    def init(self, problem: Problem, y0: Tensor) -> Carry:
        """Return the stepper's own parts of the first carry."""
        return {}

    def carried(self, point: Point) -> Carry:
        """Return the parts with which a method that `carries` a point of its own starts afresh from `point`."""
        return {}

    def normals(self, shape: tuple[int, ...], dt: float) -> dict[str, Normal]:
        """Name the noise that a step needs: ΔW itself, or ΔW/√h and the Lévy area over its standard deviation."""
        first = (
            {"increment": Normal(shape, scale=math.sqrt(dt))} if self.traits.fixed_length else {"normal": Normal(shape)}
        )
        return first | {"area": Normal(shape, AREA_STREAM)} if self.traits.areas else first

    def for_steps(self, dt: float, halvings: int, has_outputs_inside: bool) -> "Stepper":
        """Return the method, with whatever it can work out ahead for steps of `dt` that are halved at most so often."""
        return self

    def response(self, interval: Interval) -> Response | None:
        """Say how a step answers to the drift and the noise, unless it does so as Euler's does."""
        return None

    def fast_path(self, problem: Problem, like: Tensor) -> Callable[[Loop], Loop] | None:
        """Offer the eager engine a cheaper form of a loop of this stepper alone, whose carry is only y."""
        return None

    def rebuilt(self, change: Callable[["Stepper"], "Stepper"]) -> "Stepper":
        """Return the stepper with `change` applied to its method, inside any wrappers."""
        return change(self)


@dataclass
class Wrapper(Stepper):
    """A stepper that is built around another, and shares whatever it does not override."""

    inner: Stepper

    def __post_init__(self) -> None:
        self.traits = self.inner.traits

    def start(self, equation: Equation, carry: Carry, t: Any) -> Point:
        return self.inner.start(equation, carry, t)

    def init(self, problem: Problem, y0: Tensor) -> Carry:
        return self.inner.init(problem, y0)

    def carried(self, point: Point) -> Carry:
        return self.inner.carried(point)

    def response(self, interval: Interval) -> Response | None:
        return self.inner.response(interval)

    def moved(self, carry: Carry, to: Point) -> Carry:
        """Return the carry with the state of `to`. A method starts afresh on the paths that this moves."""
        if not (self.traits.carries or self.traits.primed):
            return carry | {"y": to.y}
        is_moved = (to.y != carry["y"]).reshape(len(to.y), -1).any(1)
        fresh = self.carried(to).items()
        return carry | {"y": to.y} | {name: torch.where(along_paths(is_moved, x), x, carry[name]) for name, x in fresh}

    def normals(self, shape: tuple[int, ...], dt: float) -> dict[str, Normal]:
        return self.inner.normals(shape, dt)

    def rebuilt(self, change: Callable[[Stepper], Stepper]) -> Stepper:
        return replace(self, inner=self.inner.rebuilt(change))


def quadrature(interval: Interval, stages: Stages, integrand: Callable[[Point], Tensor]) -> Tensor:
    """Return h Σ weight · integrand(point), the integral over a step by the step's own stages."""
    values = [(weight, integrand(point)) for weight, point in stages]
    return interval.h * functools.reduce(torch.add, (_weighted(*each) for each in values))


def _weighted(weight: Any, value: Tensor) -> Tensor:
    if not isinstance(weight, Tensor):
        return value if weight == 1 else weight * value
    weight = along_paths(weight, value)
    return weight * torch.where((weight != 0) | value.isfinite(), value, 0)


def runge_kutta(carry: Carry, interval: Interval, stages: Stages, diffusion_increment: Tensor) -> Step:
    """Return the step y′ = y + h Σ weight · drift + diffusion increment."""
    # Added to a large state by itself, a small move would round away. Added to the noise first, it keeps its mean.
    change = quadrature(interval, stages, lambda point: point.drift) + diffusion_increment
    return Step(carry | {"y": carry["y"] + change}, stages)
