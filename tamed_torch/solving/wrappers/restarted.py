"""Paths that go on from the form "reset" wherever the form "stop" reaches 0."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.solving.crossing import Crossing, first_uniform
from tamed_torch.solving.observers.dense_output import dense_value
from tamed_torch.solving.phi import phis
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper
from tamed_torch.support import transforms
from tamed_torch.support.tensors import along_paths

_SOON = 2


@dataclass
class Restarted(Wrapper):
    """Resets a path at most once a step, and counts that in "resets". It has weak order 1.

    The drift alone fills the rest of that step, which lets a later state feel the time of the reset, as its gradient
    must. The part "stuck" counts the resets of paths that had not got back inside since the last one, or
    that came back without noise within two steps. The part "since" counts those steps.
    """

    seed: int

    def __post_init__(self) -> None:
        inner = self.inner.traits
        self.traits = inner._replace(weak_order=1, reads_end=True, evaluates_once=False, drifts=inner.drifts + 2)

    def init(self, problem: Problem, y0: Tensor) -> Carry:
        counts = {name: y0.new_zeros(len(y0)) for name in ("resets", "stuck", "stop_time")}
        counts["since"] = counts["resets"] + _SOON
        return super().init(problem, y0) | counts | {"uniform": first_uniform(y0, self.seed, problem.grid.first)}

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step = self.inner.step(start, carry, interval)
        crossing = Crossing(start, carry["y"], step.carry["y"], interval)
        crossed, uniform = crossing.decided(carry["uniform"])
        since = torch.where(crossed, 0, (carry["since"] + 1).clamp_max(_SOON))
        if transforms.may_skip(crossed):
            return step._replace(carry=step.carry | {"y": crossing.end, "uniform": uniform, "since": since})
        share, place = crossing.place(crossed)
        response = self.response(interval)
        if not (response or (isinstance(sigma := start.equation.constant, float) and sigma)):
            share, place = crossing.on_the_parabola(crossed, share, place)
        is_reset, remainder = along_paths(crossed, place), torch.where(crossed, 1 - share, 0)
        reset = torch.where(is_reset, start.equation.forms["reset"](interval.end, place.clone()), place)
        again = Point(start.equation, interval.end, reset, alone=True)
        velocity = _damped_drift(again, along_paths(remainder, place) * interval.h)
        if response:
            velocity = (response.coasting(reset) + response.move(velocity)) / interval.h

        def at(fraction: Tensor | float) -> Tensor:
            return reset + along_paths(fraction - share, place) * interval.h * velocity

        def inside() -> Tensor:
            fraction = interval.node.output_fraction
            assert fraction is not None
            is_after = along_paths(crossed & (fraction >= share), place)
            return torch.where(is_after, at(fraction), dense_value(start, carry, interval, step))

        is_first = crossed & (carry["resets"] == 0)
        parts = {
            "resets": carry["resets"] + crossed,
            "stuck": carry["stuck"] + (crossed & ((share == 0) | (crossing.is_sharp & (carry["since"] < _SOON)))),
            "since": since,
            "stop_time": torch.where(is_first, interval.t + share * interval.h, carry["stop_time"]),
            "uniform": uniform,
        }
        # An integral takes the midpoint of each piece. A rule of lower order would ripple with the time of the reset.
        middles = (carry["y"] + place) / 2, torch.where(is_reset, at((1 + share) / 2), place)
        first, second = (Point(start.equation, interval.at(0.5), each, alone=True) for each in middles)
        whole = [(torch.where(crossed, 0, weight + 0 * remainder), point) for weight, point in step.stages]
        stages = [(torch.where(crossed, share, 0), first), (remainder, second), *whole]  # The guard reads the last one.
        end = Point(start.equation, interval.end, torch.where(is_reset, at(1), crossing.end))
        return step._replace(carry=self.moved(step.carry, end) | parts, stages=stages, inside=inside)


def _damped_drift(point: Point, h: Tensor) -> Tensor:
    """Return the mean drift over a step, to order 2. The guard has not seen this point, so it must bear stiffness."""
    change = Point(point.equation, point.t, point.y + h * point.drift, alone=True).drift - point.drift
    moves = point.drift != 0
    rate = torch.where(moves, change, 0) / torch.where(moves, point.drift, 1)
    return point.drift * phis(rate.clamp_max(1))[1]  # A drift that is just passing through 0 has a huge rate.
