"""The base of wrappers that keep the state in a set."""

from abc import abstractmethod

from torch import Tensor

from tamed_torch.solving.observers.dense_output import dense_value
from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper


class Constraint(Wrapper):
    """Constrains the state at the end of each step, and wherever an output is due inside the step."""

    @abstractmethod
    def constrain(self, y: Tensor, start: Point, interval: Interval) -> Tensor:
        """Return the state that stands for `y`, which a path has reached from `start`."""

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step = self.inner.step(start, carry, interval)
        end = Point(start.equation, interval.end, self.constrain(step.carry["y"], start, interval))
        return step._replace(
            carry=self.moved(step.carry, end),
            inside=lambda: self.constrain(dense_value(start, carry, interval, step), start, interval),
        )
