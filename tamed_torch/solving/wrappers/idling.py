"""The idle step with which a run fills the parts that its method carries from one step to the next."""

import torch

from tamed_torch.solving.stepper import Carry, Interval, Point, Step, Wrapper
from tamed_torch.support.tensors import along_paths


class Idling(Wrapper):
    """Where the part "idle" is 1, keeps the method's `primed` parts and undoes what any wrapper has made of the step.

    The method itself must then leave the state where it is.
    """

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        step, is_idle = self.inner.step(start, carry, interval), carry["idle"] > 0
        kept = carry | (step.primed or {})
        changed = {name: part for name, part in step.carry.items() if part is not kept[name]}
        parts = {name: torch.where(along_paths(is_idle, part), kept[name], part) for name, part in changed.items()}
        return step._replace(carry=step.carry | parts)
