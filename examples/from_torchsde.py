"""A torchsde script, moved over: a population that is released far above its capacity. It writes from_torchsde.png."""

import matplotlib.pyplot as plt
import numpy as np
import torch
import torchsde

import tamed_torch


class Population(torch.nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def f(self, t, n):
        return 3 * n * (1 - n / 1e6)

    def g(self, t, n):
        return 0.4 * n


n0, ts = torch.linspace(1e5, 2e7, 200)[:, None], torch.linspace(0, 3, 61)
torch.manual_seed(0)
np.random.seed(0)  # torchsde takes its seed from NumPy.
theirs = torchsde.sdeint(Population(), n0, ts, dt=0.05)
ours = tamed_torch.sdeint(Population(), n0, ts, dt=0.05)  # The only change.

# To check a move, name a method and give both one Brownian path. Where torchsde is stable, the numbers are the same.
bm = torchsde.BrownianInterval(0.0, 3.0, size=(10, 1), entropy=0)
same = [each.sdeint(Population(), n0[:10], ts, bm, "milstein", dt=0.05) for each in (torchsde, tamed_torch)]
torch.testing.assert_close(*same, rtol=1e-4, atol=0)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for axis, paths, name in zip(axes, (theirs, ours), ("torchsde", "tamed_torch"), strict=True):
    lost = ~(paths > 0).all(0)[:, 0] | ~paths.isfinite().all(0)[:, 0]
    for path, is_lost in zip(paths[:, ::4, 0].T, lost[::4], strict=True):
        axis.plot(ts, path.clamp(-1e9, 1e9) / 1e6, "C3" if is_lost else "C0", linewidth=0.6)
    axis.set(xlabel="years", ylim=(-5, 21), title=f"{name}: {int(lost.sum())} of 200 paths lost")
axes[0].set_ylabel("population, in millions")
figure.savefig("from_torchsde.png", dpi=110)
