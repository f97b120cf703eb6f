"""Hamiltonian Monte Carlo with tamed kicks, and with trajectories whose lengths are set ahead."""

import math

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Carry
from tamed_torch.compiler.frontend.splicing import recorded_once
from tamed_torch.loop import Normal
from tamed_torch.sampling.adaptation.warmup import WarmUpPlan, WindowedWarmUp
from tamed_torch.sampling.chains import Adaptation, Controls, Report, Tuning
from tamed_torch.sampling.kernels.base import SamplerKernel
from tamed_torch.sampling.kernels.leapfrog import Dynamics, PhasePoint, TamedForce
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.transition import TARGET_ACCEPTANCE, ChainState, MetropolisTest, either, kinetic

# The multiples of these numbers, modulo 1, are low-discrepancy sequences that are independent of each other.
_IRRATIONALS = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1, math.sqrt(3) - 1
_FIRST_LEAPFROGS = 3.0  # A judgement: trajectories are short until warm-up has measured the target's width.
# If trajectories still diverge at the end of warm-up, the curvature varies. Each iteration then shortens its step by a
# random factor of up to 8, so that chains can enter and leave the tails. That factor is a judgement, and costs steps.
_DEPTH = math.log(8)


class TamedHMC(SamplerKernel):
    """The kernel of method="thmc". An iteration is one trajectory, with a Metropolis test at its end."""

    decorrelates = True
    tunes_length = True  # Whether warm-up sets the length of a trajectory.

    @property
    def force(self) -> TamedForce:
        """The force of a kick, which is tamed only where the gradient is far larger than usual."""
        if self.dt is None:  # A standard normal's gradient has a length of about √d, so this radius leaves it alone.
            return TamedForce("threshold", 1 / (2 * math.sqrt(self.target.size) + 6))
        return self.force_for(self.dt)

    @staticmethod
    def force_for(dt: float) -> TamedForce:
        """Return the force for the user's `dt`. It is cut only where it would move a chain by more than one unit."""
        return TamedForce("threshold", 1.0, dt**2 / 2)

    def normals(self) -> dict[str, Normal]:
        """Return a momentum, and two more normals whose squares make the Metropolis test's exponential variable."""
        return {"normals": Normal((self.target.size + 2,), needed="controls")}

    def carry(self) -> Carry:
        return opening(self.state)

    def step(self, carry: Carry, inputs: Carry) -> Carry:
        return trajectory_step(self.dynamics(inputs), carry, inputs)[0]

    def dynamics(self, inputs: Carry) -> Dynamics:
        """Return the Hamiltonian system under the metric that is fed to a step."""
        return Dynamics(self.target.evaluate, self.force.at, Metric.from_named(inputs))

    def controls(self, iterations: int, tuning: Tuning, adaptation: Adaptation) -> tuple[Controls, np.ndarray]:
        return trajectories(self.counters.iterations, iterations, tuning, adaptation)

    def probe(self) -> Controls:
        """Return controls whose first two steps, which are recorded, stand still so that no error can spoil them."""
        controls = super().probe()
        for name, column in controls.items():
            column[:2] = name in ("uses_normals", "begins")
        return controls | {"unadjusted": np.zeros_like(controls["unadjusted"])}

    def warm_up(self, plan: WarmUpPlan, report: Report) -> None:
        self.tuning.leapfrogs = _FIRST_LEAPFROGS
        still_diverges = WindowedWarmUp(self, plan, report, self.tunes_length).run()
        self.tuning.depth = _DEPTH if still_diverges and self.dt is None else 0.0

    def _build(self) -> None:
        dt, dtype = self.dt, self.state.x.dtype
        if self.force.weight * torch.finfo(dtype).max < 1:
            raise ValueError(f"dt={dt} is so small that a step underflows in {dtype}; leave dt out, and it is learned")
        super()._build()


def opening(state: ChainState) -> Carry:
    """Return the carry before a trajectory. Its first step overwrites all but the chain's state."""
    point = PhasePoint(state.x, state.whitened_gradient, state.whitened_gradient)
    return {"chain": state, "point": point, "initial_total": state.energy}


def trajectory_step(dynamics: Dynamics, carry: Carry, inputs: Carry) -> tuple[Carry, Tensor]:
    """Take one leapfrog step of a trajectory. Return the next carry, and the energy at the trajectory's moving end."""
    now, begins = carry["chain"], inputs["begins"] > 0
    momentum, exponential = inputs["normals"][..., :-2], kinetic(inputs["normals"][..., -2:])
    initial_total = torch.where(begins, now.energy + kinetic(momentum), carry["initial_total"])
    point = either(begins, PhasePoint(now.x, now.whitened_gradient, momentum), carry["point"])
    point, energy = dynamics.leapfrog(point, now.log_step.exp() * inputs["stretch"])
    error = energy + kinetic(point.momentum) - initial_total
    now = tested(now, point.x, point.whitened_gradient, energy, error, exponential, inputs)
    return {"chain": now, "point": point, "initial_total": initial_total}, energy


def tested(
    now: ChainState, x: Tensor, gradient: Tensor, energy: Tensor, error: Tensor, exponential: Tensor, inputs: Carry
) -> ChainState:
    """Return the chain's state after a step, which moves to the proposal if a trajectory ends and is accepted."""
    controls = (inputs[name] for name in ("ends", "unadjusted", "gain"))
    return ChainState(*_tested(x, gradient, energy, error, exponential, *controls, *now))


@recorded_once
def _tested(
    x: Tensor, gradient: Tensor, energy: Tensor, error: Tensor, exponential: Tensor,
    ends: Tensor, unadjusted: Tensor, gain: Tensor, *state: Tensor,
) -> tuple[Tensor, ...]:  # fmt: skip
    test = MetropolisTest.of(error)
    accepted = (ends > 0) & ((test.error < exponential) | ((unadjusted > 0) & test.finite))
    now = ChainState(*state).moved(accepted, x, gradient, energy)
    return now.counted(ends > 0, test, ends * test.probability, ends * gain * (test.credit - TARGET_ACCEPTANCE))


def trajectories(first: int, count: int, tuning: Tuning, adaptation: Adaptation) -> tuple[Controls, np.ndarray]:
    """Return the controls of `count` trajectories, which follow `first` earlier ones, and the steps that end them.

    Lengths vary from half to one and a half times their mean, and steps by the jitter, so that no trajectory resonates
    with the target.
    """
    numbers = first + 1 + np.arange(count)
    length_jitter, step_jitter, descent = (numbers * irrational % 1 for irrational in _IRRATIONALS)
    shortening = np.exp(tuning.depth * descent**2)
    lengths = np.maximum(1, np.ceil(tuning.leapfrogs * shortening * (0.5 + length_jitter) - 0.5)).astype(np.int64)
    return laid_out(lengths, (1 + tuning.jitter * (2 * step_jitter - 1)) / shortening, adaptation)


def laid_out(lengths: np.ndarray, stretches: np.ndarray, adaptation: Adaptation) -> tuple[Controls, np.ndarray]:
    """Return the controls of trajectories with these numbers of steps and factors on the step, and their last steps."""
    last, stretch = np.cumsum(lengths) - 1, np.repeat(stretches, lengths)
    begins, ends, unadjusted = np.zeros((3, len(stretch)))
    begins[last - lengths + 1], ends[last] = 1, 1
    controls = {"uses_normals": np.maximum(begins, ends), "begins": begins, "ends": ends, "stretch": stretch}
    return controls | {"gain": np.full_like(stretch, adaptation.gain), "unadjusted": unadjusted}, last
