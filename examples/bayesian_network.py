"""Samples a network's weights on minibatches, under a Lightning `Trainer`. It writes bayesian_network.png."""

import lightning
import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import tamed_torch as tt

torch.manual_seed(0)
x = torch.cat([-3 + 2 * torch.rand(64, 1), 1 + 2 * torch.rand(64, 1)])  # There are no data between −1 and 1.
y, grid = (2 * x).sin() + 0.3 * torch.randn_like(x), torch.linspace(-4.5, 4.5, 181)[:, None]


class BayesianNetwork(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network, self.curves = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1)), []

    def training_step(self, batch, batch_index):
        """Return the mean negative log likelihood, less the log prior over the size of the data set."""
        misfit = (self.network(batch[0]) - batch[1]).square().mean() / (2 * 0.3**2)
        return misfit + sum(weights.square().sum() / 2 for weights in self.parameters()) / len(x)

    def on_train_epoch_end(self):
        if self.current_epoch >= 1000 and self.current_epoch % 10 == 0:  # The first epochs are the warm-up.
            self.curves.append(self.network(grid).detach()[:, 0])

    def configure_optimizers(self):
        return tt.TamedSGLD(self.parameters(), lr=1e-3, num_data=len(x), momentum=0.93, seed=0)


model = BayesianNetwork()
quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
trainer = lightning.Trainer(max_epochs=4000, accelerator="cpu", **quiet)
trainer.fit(model, DataLoader(TensorDataset(x, y), batch_size=64, shuffle=True))

curves = torch.stack(model.curves)
figure, axis = plt.subplots(figsize=(7, 3.4), layout="constrained")
axis.fill_between(grid[:, 0], *curves.quantile(torch.tensor([0.025, 0.975]), 0), alpha=0.3, label="95% band")
axis.plot(grid, curves.mean(0), label="posterior mean")
axis.plot(grid, (2 * grid).sin(), "k--", linewidth=1, label="truth")
axis.plot(x, y, ".", color="0.5", markersize=3, label="data")
axis.set(xlabel="x", ylabel="y")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig("bayesian_network.png", dpi=110)
