"""The base of wrappers that keep the state in a set."""

from abc import abstractmethod

from torch import Tensor

from tamed_torch.solving.observers.dense_output import aim_of, dense_value
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper


class Constraint(Wrapper):
    """Constrains the state at the end of each step, and wherever an output is due inside the step.

    A subclass may leave the outputs to `Traits.settled`, which lets one pass give any number of them.
    """

    @abstractmethod
    def constrain(self, y: Tensor, start: Point, interval: Interval) -> Tensor:
        """Return the state that stands for `y`, which a path has reached from `start`."""

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step = self.inner.step(start, carry, interval)
        end = Point(start.equation, interval.end, self.constrain(step.carry["y"], start, interval))
        moved = step._replace(carry=self.moved(step.carry, end), aim=aim_of(step, "y"))
        if self.traits.settled is not self.inner.traits.settled:
            return moved
        return moved._replace(inside=lambda: self.constrain(dense_value(start, carry, interval, step), start, interval))
