"""This experiment tests the companion paper's claims for the tamed exponential method, on the Allen–Cahn equation."""

import numpy as np
import torch

import tamed_torch as tt
from experiments.paper.common import slope, stationary_moment
from tamed_torch.plots import grid


def allen_cahn(paths, points, steps, horizon):
    figure, ((biases, moments),) = grid(1, 2, width=4.8, height=3.6)
    numbers = {}
    for size, marker in zip(points, "os", strict=True):
        truth = second_moment(size)
        for taming, line in (("norm", "C0-"), ("adaptive", "C1--")):
            means, errors = np.transpose([_moment(size, dt, taming, int(paths)) for dt in steps])
            label = f'"{taming}", {size} points'
            biases.errorbar(
                steps, means - truth, 2 * errors, fmt=line + marker, markersize=4, fillstyle="none", label=label
            )
            numbers[label] = {
                "truth": round(truth, 4),
                "bias": (means - truth).round(4).tolist(),
                "error": round(float(errors.max()), 4),
            }
            numbers[label] |= {"order": slope(steps, means - truth)} if taming == "norm" else {}
    biases.set(xlabel="Δt", ylabel="bias in E u²", xlim=(0, None))
    biases.legend(fontsize=8)
    for dt in steps[::2]:
        times = dt * np.unique(np.round(np.r_[0, np.geomspace(1, horizon * paths / 8192, 40)] / dt))
        us = _model(points[0], dt, "norm").path(torch.zeros(max(16, int(paths) // 32), points[0]), times, seed=0)[1:]
        fourth = us.pow(4).mean((1, 2))
        moments.semilogx(times[1:], fourth, label=f"Δt = {dt}")
        numbers[f"growth of E u⁴, Δt = {dt}"] = slope(times[1:][-25:], fourth[-25:].numpy())
    moments.set(xlabel="T", ylabel="E u⁴", ylim=(0, None))
    moments.legend(fontsize=8)
    return figure, numbers


def second_moment(points):
    """Return E u² under the invariant law on this grid, by the transfer operator from one site to the next."""
    u = np.linspace(-4.5, 4.5, 1201)
    half = np.exp(-(u**4 / 4 - u**2 / 2) / (2 * points))
    values, vectors = np.linalg.eigh(half[:, None] * np.exp(-points * (u[:, None] - u) ** 2 / 2) * half)
    weights = (values / values.max()) ** points
    return float((u**2 @ vectors**2) @ weights / weights.sum())


def _model(points, dt, taming):
    def laplacian(u):
        return points**2 * (u.roll(1, 1) + u.roll(-1, 1) - 2 * u)

    return tt.TamedEulerSDE(lambda u: u - u**3, (2 * points) ** 0.5, dt, linear=laplacian, taming=taming, check=False)


def _moment(points, dt, taming, paths):
    sde = _model(points, dt, taming)
    return stationary_moment(lambda times: sde.path(torch.zeros(paths, points), times, seed=0), dt)
