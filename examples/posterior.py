"""Samples a log-concave posterior: how the rate of accidents grows with the traffic. It writes posterior.png."""

import matplotlib.pyplot as plt
import torch

import tamed_torch as tt

torch.manual_seed(0)
vehicles = 40_000 * torch.rand(200)  # A day, on each of 200 roads. Nothing needs to be standardised.
accidents = torch.poisson((0.3 + 6e-5 * vehicles).exp())


def energy(p):
    """A Poisson regression. Its gradient grows exponentially, which is what taming is for."""
    log_rates = p["intercept"][:, None] + p["slope"][:, None] * vehicles
    prior = (p["intercept"] / 5) ** 2 / 2 + (p["slope"] / 1e-3) ** 2 / 2
    return prior + (log_rates.exp() - accidents * log_rates).sum(1)


draws = tt.sample(energy, init={"intercept": torch.zeros(1), "slope": torch.zeros(1)}, ess=4000, seed=0)
print(draws.summary())

intercepts, slopes, traffic = draws["intercept"].flatten(), draws["slope"].flatten(), torch.linspace(0, 40_000, 50)
low, high = (intercepts[:, None] + slopes[:, None] * traffic).exp().quantile(torch.tensor([0.025, 0.975]), 0)
figure, (cloud, curve) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
cloud.plot(intercepts[:3000], 10_000 * slopes[:3000], ".", markersize=2, alpha=0.4, label="posterior")
cloud.plot(0.3, 0.6, "C3+", markersize=14, label="truth")
cloud.set(xlabel="intercept", ylabel="slope, for 10,000 vehicles")
curve.plot(vehicles, accidents, ".", color="0.6", label="data")
curve.fill_between(traffic, low, high, alpha=0.6, zorder=3, label="95% band of the rate")
curve.set(xlabel="vehicles a day", ylabel="accidents", xticks=range(0, 40_001, 10_000))
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig("posterior.png", dpi=110)
