"""This experiment checks that the Monte Carlo error is still right when `ess=` has decided where a run stops.

Run it with `python -m experiments.stopping`.
"""

import argparse
import warnings

import torch

import tamed_torch as tt

SHAPES = torch.tensor([0.5, 2.0, 10.0])
ROTATION = torch.linalg.qr(torch.randn(30, 30, generator=torch.Generator().manual_seed(0)))[0]
# Each target has an energy, a dimension and an exact mean.
TARGETS = {
    "a rotated Gaussian at 4,000": (
        lambda x: ((x - 4000) @ ROTATION / torch.logspace(0, 3, 30)).square().sum(1) / 2,
        30,
        4000,
    ),
    "logarithms of Gamma variables": (lambda x: (x.exp() - SHAPES * x).sum(1), 3, SHAPES.digamma()),
    "a banana": (lambda x: x[:, 0] ** 2 / 2 + 2 * (x[:, 1] - x[:, 0] ** 2 / 2) ** 2, 2, torch.tensor([0, 0.5])),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    for name, (energy, size, truth) in TARGETS.items():
        scores = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for seed in range(options.seeds):
                summary = tt.sample(energy, size, ess=1000, method=options.method, seed=seed, progress=False).summary()
                mean, error = (torch.tensor(summary[column].to_numpy()) for column in ("mean", "mcse_mean"))
                scores.append((mean - truth) / error)
        scores = torch.stack(scores)
        print(
            f"{name} | error over reported error, root mean square {scores.square().mean().sqrt():.2f} | "
            f"within 1.96: {(scores.abs() < 1.96).double().mean():.1%} | warnings: {len(caught)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
