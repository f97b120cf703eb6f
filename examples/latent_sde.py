"""Trains a latent SDE with a Lightning `Trainer`, on noisy looks at paths that split up. It writes latent_sde.png."""

import lightning
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader

import tamed_torch as tt

torch.manual_seed(0)
np.random.seed(0)  # A named method takes its seed from NumPy, as in torchsde.
ts, ERROR = torch.linspace(0, 3, 16), 0.15
truth = tt.TamedEulerSDE(lambda x: 2 * (x - x**3), 0.5, taming="adaptive")
hidden = truth.path(torch.zeros(1024, 1), ts, seed=0)[..., 0].T
observed = hidden + ERROR * torch.randn_like(hidden)  # (runs, time)


class LatentSDE(lightning.LightningModule):
    """The prior's drift is `h`. The posterior's, `f`, adds a pull towards the next observation of its run."""

    sde_type, noise_type = "ito", "diagonal"

    def __init__(self):
        super().__init__()
        self.prior = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
        self.pull = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))
        self.log_sigma = nn.Parameter(torch.zeros(1))

    def h(self, t, y):
        return self.prior(y) - 2 * y**3  # It grows too fast for plain Euler; the guard splits a step that needs it.

    def f(self, t, y):
        following = torch.searchsorted(ts, t + 1e-4).clamp_max(len(ts) - 1)
        gap, wait = self.runs[following] - y, (ts[following] - t).expand_as(y)
        return self.h(t, y) + self.pull(torch.cat([y, 3 * gap, 5 * wait], 1))

    def g(self, t, y):
        return self.log_sigma.exp().expand_as(y)

    def training_step(self, batch, index):
        self.runs = batch.T[..., None].contiguous()
        ys, divergence = tt.sdeint(
            self, torch.zeros_like(self.runs[0]), ts, method="euler", dt=0.05, logqp=True, options={"guard": True}
        )
        return ((ys - self.runs) / ERROR).square().sum(0).mean() / 2 + divergence.sum(0).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


model = LatentSDE()
trainer = lightning.Trainer(max_epochs=40, accelerator="cpu", logger=False, enable_checkpointing=False)
trainer.fit(model, DataLoader(observed, 512, shuffle=True))

with torch.no_grad():
    made = tt.sdeint(model, torch.zeros(1024, 1), ts, dt=0.05, names={"drift": "h"})[..., 0].T
figure, (data, prior, ends) = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for axis, paths, colour, title in ((data, observed, "0.55", "Observations"), (prior, made, "C0", "The learned prior")):
    axis.plot(ts, paths[:40].T, color=colour, linewidth=0.6)
    axis.set(xlabel="time", title=title)
ends.hist(hidden[:, -1], 30, orientation="horizontal", color="0.75")
ends.hist(made[:, -1], 30, orientation="horizontal", histtype="step", linewidth=1.5)
ends.set(xlabel="runs", title="At the end: true and learned")
figure.savefig("latent_sde.png", dpi=110)
