"""Times the escape from a well at several temperatures, beside Kramers' law. It writes escape.png."""

import math

import matplotlib.pyplot as plt
import torch

import tamed_torch as tt


def energy(x):
    """Two wells at ±1, with a barrier of height 1 between them."""
    return (x[:, 0] ** 2 - 1) ** 2


betas, times = torch.arange(2.0, 8), []
for beta in betas:
    sde = tt.TamedEulerSDE.langevin(energy, dt=0.01, beta=float(beta), taming="adaptive")
    # A path has escaped once it is well down the far side. The solve ends when the last path has.
    times.append(tt.solve(sde, -torch.ones(2000, 1), [0, 1e6], seed=0, stop=lambda t, x: 0.8 - x).stop_time)
means = torch.stack(times).mean(1)
kramers = 2 * math.pi / math.sqrt(8 * 4) * betas.exp()  # The curvatures are 8 in the well and −4 on the barrier.
print("the mean time over Kramers' law:", means / kramers)

figure, (law, waits) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
law.semilogy(betas, kramers, color="0.4", label="Kramers' law")
law.semilogy(betas, means, "o", label="mean of 2,000 paths")
law.set(xlabel="height of the barrier, over the temperature", ylabel="time to escape")
scaled = (times[-1] / means[-1]).sort().values
waits.semilogy(scaled, torch.linspace(1, 1 / 2000, 2000), label="paths at a barrier of 7")
waits.semilogy([0, 7], [1, math.exp(-7)], "--", color="0.4", label="exponential law")
waits.set(xlabel="time, over its mean", ylabel="share still in the well")
law.legend(frameon=False), waits.legend(frameon=False)
figure.savefig("escape.png", dpi=110)
