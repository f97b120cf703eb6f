"""A new sampler kernel: random-walk Metropolis. The row `"walk": RandomWalk` in `KERNELS` makes it a `method`."""

from tamed_torch.carry import Carry
from tamed_torch.loop import Normal
from tamed_torch.sampling.adaptation.warmup import WarmUpPlan
from tamed_torch.sampling.chains import Adaptation, Report
from tamed_torch.sampling.kernels.base import SamplerKernel
from tamed_torch.sampling.transition import MetropolisTest, kinetic

BEST_ACCEPTANCE = 0.234  # The optimal rate for a random walk in many dimensions.


class RandomWalk(SamplerKernel):
    """Proposes a Gaussian move, and accepts it by the Metropolis test."""

    @staticmethod
    def thinning(dt: float | None) -> int:
        return 10  # A random walk mixes slowly, so ten iterations make one draw.

    def normals(self) -> dict[str, Normal]:
        # All randomness is declared, so that it follows from the seed. Give each normal its own stream.
        return {"move": Normal((self.target.size,)), "test": Normal((2,), stream=2)}

    def step(self, carry: Carry, inputs: Carry) -> Carry:
        # Both engines run this one definition. It chooses with tensors, never with Python's `if`, so that it compiles.
        now = carry["chain"]
        x = now.x + now.log_step.exp() * inputs["move"]
        energy, gradient = self.target.evaluate(x)
        test = MetropolisTest.of(energy[:, None] - now.energy)
        accepted = test.error < kinetic(inputs["test"])  # Half the sum of two squared normals is exponential.
        now = now.moved(accepted, x, gradient, energy[:, None])  # With no metric, the gradient is already whitened.
        # "gain" is the rate at which the step size adapts, and is 0 after warm-up. "ends" is 1 where an iteration ends.
        log_growth = inputs["gain"] * (test.probability - BEST_ACCEPTANCE)
        test = test._replace(error=0 * test.error)  # A far proposal is normal for a walk, and is no divergence.
        return {"chain": now.counted(inputs["ends"] > 0, test, test.probability, log_growth)}

    def warm_up(self, plan: WarmUpPlan, report: Report) -> None:
        # Each chain adapts its own step, unless the user has given one.
        self.iterate(plan.iterations, Adaptation(gain=0.1 if self.dt is None else 0.0), report)
