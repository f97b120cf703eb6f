"""Two batches of paths on one Brownian motion. The second is the part "partner" of the carry."""

import math

from tamed_torch.brownian.noise import AREA_STREAM
from tamed_torch.loop import Normal
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper
from tamed_torch.solving.wrappers.halved import in_halves


class Coupled(Wrapper):
    """Both batches take the same step. The inner stepper may carry nothing but y."""

    def __post_init__(self) -> None:
        self.traits = self.inner.traits._replace(evaluates_once=False, outputs=("y", "partner"))

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        return self._with_partner(self.inner.step(start, carry, interval), start, interval)

    def _with_partner(self, step: Step, start: Point, interval: Interval) -> Step:
        partner = {"y": step.carry["partner"]}
        moved = self.inner.step(self.inner.start(start.equation, partner, interval.t), partner, interval)
        return step._replace(carry=step.carry | {"partner": moved.carry["y"]})


class CoupledWithHalves(Coupled):
    """y takes two half steps for each whole step of its partner, as on a level of multilevel Monte Carlo."""

    def normals(self, shape: tuple[int, ...], dt: float) -> dict[str, Normal]:
        increments = {"increments": Normal((2, *shape), scale=math.sqrt(dt / 2))}
        return increments | {"areas": Normal((2, *shape), AREA_STREAM)} if self.traits.areas else increments

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        left, right = interval.noise["increments"].unbind(1)
        first, second, whole = ({"increment": each} for each in (left, right, left + right))
        if self.traits.areas:
            first["area"], second["area"] = interval.noise["areas"].unbind(1)
            whole["area"] = math.sqrt(0.75) / interval.root * (left - right) + (first["area"] + second["area"]) / 8**0.5
        fine = in_halves(self.inner, start, carry, interval, first, second)
        return self._with_partner(fine, start, interval._replace(noise=whole))
