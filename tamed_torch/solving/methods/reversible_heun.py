"""The reversible Heun method (Kidger, Foster, Li and Lyons 2021), for Stratonovich SDEs."""

from typing import Any

from torch import Tensor

from tamed_torch.solving.functions import per_path_product
from tamed_torch.solving.grid import as_column
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.stepper import Carry, Equation, Interval, Point, Step, Stepper, Traits, runge_kutta


class ReversibleHeun(Stepper):
    """It evaluates the drift and the noise once a step, at a second state z, and carries all three to the next step.

    Where the SDE contracts, z drifts away from y however short the step is.
    """

    traits = Traits(sde_type="stratonovich", carries=True, evaluates_once=True)

    def init(self, problem: Problem, y0: Tensor) -> Carry:
        return self.carried(Point(problem.equation, as_column(problem.grid.t0, y0), y0))

    def start(self, equation: Equation, carry: Carry, t: Any) -> Point:
        return Point(equation, t, carry["z"]).knowing(carry["drift"], carry["diffusion"], carry.get("kl_rate"))

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        first = per_path_product(start.diffusion, dW := interval.increment)
        end = Point(start.equation, interval.end, 2 * carry["y"] - start.y + (interval.h * start.drift + first))
        both = 0.5 * (first + per_path_product(end.diffusion, dW))
        step = runge_kutta(carry, interval, [(0.5, start), (0.5, end)], both)
        return step._replace(carry=step.carry | self.carried(end))

    def carried(self, point: Point) -> Carry:
        """Return the parts for a point, in the order of torchsde's extra state."""
        diffusion = point.diffusion  # Asked for first, so that a form which gives both coefficients is called once.
        parts = {"drift": point.drift, "diffusion": diffusion, "z": point.y}
        return parts | {"kl_rate": point.kl_rate} if "h" in point.equation.forms else parts
