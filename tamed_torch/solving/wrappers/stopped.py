"""Paths that stop where the form "stop" first reaches 0."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.solving.crossing import Crossing, first_uniform
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Stages, Step, Wrapper
from tamed_torch.support.tensors import along_paths


@dataclass
class Stopped(Wrapper):
    """Records when and where each path stops, in the parts "stop_time" and "rest". It has weak order 1.

    The part "y" of a stopped path stays at the start of its last step, where the coefficients are known to be finite.
    """

    seed: int

    def __post_init__(self) -> None:
        self.traits = self.inner.traits._replace(weak_order=1, reads_end=True, runs_while="survival")

    def init(self, problem: Problem, y0: Tensor) -> Carry:
        return super().init(problem, y0) | {
            "survival": starts_inside(problem, y0),
            "stop_time": y0.new_full((len(y0),), problem.grid.t0),
            "rest": y0,
            "uniform": first_uniform(y0, self.seed, problem.grid.first),
        }

    def start(self, equation: Equation, carry: Carry, t: object) -> Point:
        return super().start(equation.only_for(carry["survival"] > 0), carry, t)

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step, is_running = self.inner.step(start, carry, interval), carry["survival"] > 0
        crossing = Crossing(start, carry["y"], step.carry["y"], interval)
        crossed, uniform = crossing.decided(carry["uniform"])
        crossed, goes_on = crossed & is_running, is_running & ~crossed
        share, place = crossing.place(crossed)
        parts = {
            "y": torch.where(along_paths(goes_on, place), crossing.end, carry["y"]),
            "survival": goes_on.to(place.dtype),
            "stop_time": torch.where(crossed, interval.t + share * interval.h, carry["stop_time"]),
            "rest": torch.where(along_paths(crossed, place), place, carry["rest"]),
            "uniform": torch.where(goes_on, uniform, carry["uniform"]),
        }
        return step._replace(
            carry=step.carry | parts,
            stages=cut_short(step.stages, start, crossed, share),
            aim=step.carry["y"],
        )


def starts_inside(problem: Problem, y0: Tensor) -> Tensor:
    """Return 1 for each path at whose start every value of `stop` is positive, and 0 for the others."""
    with torch.no_grad(), problem.equation.watcher.undone(y0.device):
        start = problem.at(problem.grid.t0, y0.clone())
        return (~(problem.equation.forms["stop"](start.t, start.y) <= 0).any(1)).to(y0.dtype)


def cut_short(stages: Stages, start: Point, crossed: Tensor, share: Tensor) -> Stages:
    """Return the stages for an integral that ends at `share` of the step, before any stage beyond the surface."""
    if not any(point is start for _, point in stages):
        stages = [(0, start), *stages]
    return [(torch.where(crossed, share * (point is start), weight), point) for weight, point in stages]
