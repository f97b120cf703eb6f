"""Leimkuhler and Matthews's splitting BAOAB, for the underdamped Langevin equation."""

import math
from typing import Any

import torch
from torch import Tensor

from tamed_torch.loop import State
from tamed_torch.solving.bounds import Bounds
from tamed_torch.solving.controllers.probe import failures, larger
from tamed_torch.solving.equation import Inertia
from tamed_torch.solving.inertia import drift_of
from tamed_torch.solving.phi import phis
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Stepper, Traits
from tamed_torch.solving.taming import TAMINGS
from tamed_torch.support.tensors import along_paths, per_path_sum

# A step is split where ωh passes this. A split pumps energy in, and the more the later it comes. Here the velocities
# of a spring are 9% too cold, and after one split 2%. As a round number, it would tie with a round stiffness.
LIMIT = 0.5947
_OVERDAMPED = 1.0047  # Up to this γh, plain BAOAB diffuses at most 8% too fast.


class BAOAB(Stepper):
    """Half a kick, half a move, the exact step of the friction and the noise, half a move, and half a kick.

    It has weak order 2, and gives the positions of a spring their exact law. The last kick's acceleration is carried to
    the next step, so a step takes one gradient. A wall reverses the velocity, which lowers the order to 1.
    """

    traits = Traits(stiffness_limit=LIMIT, weak_order=2, primed=("acceleration",))

    def __init__(self, equation: Equation) -> None:
        self._walls = equation.bounds and Bounds(*(x if x is None else x[0] for x in vars(equation.bounds).values()))
        self.traits = self.traits._replace(weak_order=1) if self._walls else self.traits

    def init(self, problem: Problem, y0: Tensor) -> Carry:
        return {"acceleration": torch.zeros_like(y0[:, 0]), "idle": y0.new_zeros(len(y0))}

    def start(self, equation: Equation, carry: Carry, t: Any) -> Point:
        return _knowing(Point(equation, t, carry["y"]), carry["acceleration"])

    def carried(self, point: Point) -> Carry:
        return {"acceleration": point.equation.forms["f_acceleration"](point.t, point.y)}

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        (x, v), before, moves = start.y.unbind(1), carry["acceleration"], carry["idle"] == 0
        h, last = _lengths(interval.h, _inertia(start).friction)
        moved, slowed = self._up_to_the_last_kick(start, before, interval)
        moved = torch.where(along_paths(moves, x), moved, x)
        after = self.carried(Point(start.equation, interval.end, torch.stack([moved, v], 1)))["acceleration"]
        kick, *diagnostics = self._kick(after, v, h)
        y = torch.stack([moved, slowed + last * kick], 1)

        def inside() -> Tensor:
            part, share = interval.until_the_output()
            short, its_last = _lengths(part.h, _inertia(start).friction)
            there, velocity = self._up_to_the_last_kick(start, before, part)
            return torch.stack(
                [there, velocity + its_last * self._kick(before + share * (after - before), v, short)[0]], 1
            )

        def too_long() -> Tensor:
            return moves & _too_stiff(moved - x, after - before, h, _inertia(start).speed)

        stages = [(0.5, start), (0.5, _knowing(Point(start.equation, interval.end, y), after))]
        parts = {"acceleration": after}
        return Step(
            carry | parts | {"y": y}, stages, tuple(diagnostics), inside=inside, too_long=too_long, primed=parts
        )

    def _up_to_the_last_kick(self, start: Point, acceleration: Tensor, interval: Interval) -> tuple[Tensor, Tensor]:
        (x, v), (h, last) = start.y.unbind(1), _lengths(interval.h, _inertia(start).friction)
        x, v = self._moved(x, v + (1 - last) * self._kick(acceleration, v, h)[0], 0.5 * h)
        loss, share = _damping(_inertia(start).friction * interval.h)
        noise = start.equation.forms["g_velocity"](interval.t, start.y, share * interval.increment)
        return self._moved(x, v + (loss * v + noise), 0.5 * h)

    def _moved(self, x: Tensor, v: Tensor, h: Any) -> tuple[Tensor, Tensor]:
        x = x + h * v
        return (self._walls.fold(x), torch.where(self._walls.reverses(x), -v, v)) if self._walls else (x, v)

    def _kick(self, acceleration: Tensor, v: Tensor, h: Any) -> State:
        """Return the change of the velocity over a whole step, and then the step's diagnostics."""
        return (h * acceleration,)


class TamedBAOAB(BAOAB):
    """BAOAB with each kick tamed, as the paper's scheme tames a move. That lowers the weak order to 1."""

    traits = BAOAB.traits._replace(weak_order=1, fixed_length=True, evaluates_once=True)

    def __init__(self, equation: Equation, taming: str, alpha: float) -> None:
        super().__init__(equation)
        self.taming, self.alpha = taming, alpha

    def _kick(self, acceleration: Tensor, v: Tensor, h: Any) -> State:
        return TAMINGS[self.taming](h * acceleration, v, self.alpha) if self.alpha else (h * acceleration,)


def _inertia(point: Point) -> Inertia:
    assert point.equation.inertia is not None
    return point.equation.inertia


def _knowing(point: Point, acceleration: Tensor) -> Point:
    return point.knowing(drift_of(point.y, acceleration, _inertia(point).friction))


def _damping(z: Tensor | float) -> tuple[Any, Any]:
    """Return e^(−z) − 1 for z = γh, and the share of the noise's standard deviation that the friction leaves."""
    if not isinstance(z, Tensor):
        return math.expm1(-z), math.sqrt(-math.expm1(-2 * z) / (2 * z)) if z else 1.0
    loss, first, _ = phis(-z)
    return loss, (first * (0.5 * loss + 1)).sqrt()


def _lengths(h: Any, friction: Tensor | float) -> tuple[Any, Any]:
    """Return the length of the kicks and the moves, and the last kick's share. They are h and ½ up to γh = 1.

    Plain BAOAB diffuses too fast by the factor (γh/2)/tanh(γh/2). Rescaling h removes that and keeps the law (Sivak,
    Chodera and Crooks 2014). The share changes no position, and gives a steady force its true mean velocity.
    """
    z = friction * h
    if not isinstance(z, Tensor):
        factor = math.sqrt(2 * math.tanh(z / 2) / z) if z > _OVERDAMPED else 1
        return (h, 0.5) if factor == 1 else (h * factor, 1 / (z * factor) + math.exp(-z) / math.expm1(-z))
    is_overdamped, z = z > _OVERDAMPED, z.clamp_min(_OVERDAMPED)
    factors = (2 * (0.5 * z).tanh() / z).sqrt()
    share = 1 / (z * factors) + (-z).exp() / (-z).expm1()
    return h * torch.where(is_overdamped, factors, 1), torch.where(is_overdamped, share, 0.5)


def _too_stiff(move: Tensor, change: Tensor, h: Any, speed: Tensor | float) -> Tensor:
    """Tell whether (ωh)² = h²|Δa|/|Δx| is too large, over a whole path or in any one coordinate.

    One coordinate may be at rest while its neighbours move, so its move counts as at least a thermal one.
    """
    per_move = 1 / (h * speed)
    move, change = (move * per_move).abs(), (change * (h * h / LIMIT**2 * per_move)).abs()
    overall = per_path_sum(change * change - move * move, keepdim=False) > 0
    return overall | failures(change <= larger(move, move.new_ones(())), move)
