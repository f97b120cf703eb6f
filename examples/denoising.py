"""Samples the posterior of a noisy image under a total-variation prior. It writes denoising.png."""

import matplotlib.pyplot as plt
import torch

import tamed_torch as tt

torch.manual_seed(0)
rows, columns = torch.meshgrid(torch.linspace(-1, 1, 96), torch.linspace(-1, 1, 96), indexing="ij")
truth = 0.6 * (rows**2 + columns**2 < 0.6) + 0.4 * ((rows.abs() < 0.25) & (columns > -0.3))
is_seen = (rows + 0.55).abs() + (columns + 0.5).abs() > 0.25  # A patch of the image is missing.
noisy = truth + 0.15 * torch.randn_like(truth)


def energy(u):
    misfit = (is_seen * (u - noisy)).square().sum((1, 2)) / (2 * 0.15**2)
    variation = sum((u.diff(dim=axis).square() + 0.01**2).sqrt().sum((1, 2)) for axis in (1, 2))
    return misfit + 8 * variation


# Only one pixel's draws are stored. Every pixel still gets its mean, its sd and a check of convergence.
draws = tt.sample(energy, (96, 96), chains=4, draws=4000, method="mclmc", keep=lambda u: u[:, 48, 48], seed=0)
print(draws.summary())

figure, axes = plt.subplots(1, 3, figsize=(9, 3.1), layout="constrained")
for axis, image, title in zip(
    axes, (noisy.where(is_seen, torch.nan), draws.mean), ("data", "posterior mean"), strict=False
):
    axis.imshow(image, cmap=plt.get_cmap("gray").with_extremes(bad="C0"), vmin=-0.1, vmax=1.1)
    axis.set(title=title, xticks=[], yticks=[])
figure.colorbar(axes[2].imshow(draws.sd, cmap="magma"))
axes[2].set(title="posterior sd", xticks=[], yticks=[])
figure.savefig("denoising.png", dpi=110)
