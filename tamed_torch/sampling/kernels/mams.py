"""The Metropolis-adjusted microcanonical sampler (Robnik, Cohn-Gordon and Seljak, arXiv:2503.01707)."""

import math

import torch

from tamed_torch.carry import Carry
from tamed_torch.loop import Normal
from tamed_torch.sampling.kernels import isokinetic
from tamed_torch.sampling.kernels.leapfrog import PhasePoint
from tamed_torch.sampling.kernels.thmc import TamedHMC, tested
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.transition import either, kinetic


class AdjustedMicrocanonical(TamedHMC):
    """The kernel of method="mams". It has the trajectories and the test of "thmc", under microcanonical dynamics."""

    keeps_its_speed = True

    def normals(self) -> dict[str, Normal]:
        return {"normals": Normal((isokinetic.axes(self.target.size) + 2,), needed="controls")}

    def carry(self) -> Carry:
        state = self.state
        direction = state.x.new_zeros(len(state.x), isokinetic.axes(self.target.size))
        return super().carry() | {"point": PhasePoint(state.x, state.whitened_gradient, direction)}

    def step(self, carry: Carry, inputs: Carry) -> Carry:
        """Take a step. "initial_total" holds the first energy, less the kinetic energy that has been gained since."""
        now, begins, metric = carry["chain"], inputs["begins"] > 0, Metric.from_named(inputs)
        fresh, step = isokinetic.normalised(inputs["normals"][..., :-2]), now.log_step.exp() * inputs["stretch"]
        x, whitened, direction = either(begins, (now.x, now.whitened_gradient, fresh), carry["point"])
        direction, first_gain = isokinetic.turned(direction, whitened, step / 2)
        x = x + metric.push(direction[..., : x.shape[-1]] * (step * math.sqrt(direction.shape[-1])))
        energy, gradient = self.target.evaluate(x)
        energy, whitened = energy[:, None], metric.pull(gradient)
        direction, second_gain = isokinetic.turned(direction, whitened, step / 2)
        allowance = torch.where(begins, now.energy, carry["initial_total"]) - (first_gain + second_gain)
        now = tested(now, x, whitened, energy, energy - allowance, kinetic(inputs["normals"][..., -2:]), inputs)
        return {"chain": now, "point": PhasePoint(x, whitened, direction), "initial_total": allowance}
