"""These experiments measure the two terms of the error, the cost of a tolerance, and the bias of each taming."""

import numpy as np
import torch

import tamed_torch as tt
from experiments.paper.common import SIGMA, cubic, schemes_moment, second_moment, slope, square
from tamed_torch.plots import grid
from tamed_torch.solving.methods.tamed import SCHEMES
from tamed_torch.solving.taming import TAMINGS


def _bias_line(axis, steps, truth, label, numbers, **options):
    """Plot the bias in E X² against the step, and return the biases."""
    means, errors = np.transpose([schemes_moment(dt, numbers, **options) for dt in steps])
    axis.errorbar(steps, abs(means - truth), 2 * errors, fmt="o-", markersize=3, label=label)
    axis.set(xscale="log", yscale="log", xlabel="Δt", ylabel="|bias| in E X²")
    return means - truth


def error_terms(paths, steps):
    """Draw how the transient decays with time, and how the bias falls with the step."""
    figure, ((transient, bias),) = grid(1, 2)
    times = np.arange(17) / 4
    means = (
        tt.TamedEulerSDE(cubic, SIGMA, 1 / 128)
        .path(torch.full((4 * int(paths), 1), 2.0), times, seed=0)
        .mean((1, 2))
        .abs()
        .numpy()
    )
    transient.semilogy(times, means, "o-", markersize=3, label="from x₀ = 2")
    transient.semilogy(times, 2 * np.exp(-times), "k", linewidth=0.7, label="2 exp(−γT)")
    transient.set(xlabel="T", ylabel="error in E X", title="The transient")
    biases = _bias_line(bias, steps, second_moment(), "the paper's scheme", paths)
    bias.plot(steps, steps, "k", linewidth=0.7, label="order 1")
    bias.set(title="The step")
    transient.legend()
    bias.legend()
    return figure, {
        "decay rate": -slope(times[2:10], means[2:10], log_x=False),
        "order in dt": slope(steps, biases),
    }


def cost(tolerances):
    """Draw the work that each method of `estimate` needs to reach a tolerance."""
    figure, ((per_path, total),) = grid(1, 2)
    numbers = {}
    for method, tols in tolerances.items():
        results = [
            tt.estimate(
                tt.TamedEulerSDE(cubic),
                square,
                torch.zeros(1, 1),
                tol=tol,
                method=method,
                seed=0,
                progress=False,
            )
            for tol in tols
        ]
        work = [result.cost for result in results]
        total.loglog(tols, work, "o-", markersize=3, label=method)
        numbers[f"exponent of the work, {method}"] = slope(tols, work)
        if method == "single":
            lengths, eps = [result.horizon / result.dt for result in results], np.array(tols)
            per_path.loglog(tols, lengths, "o-", markersize=3, label="single level")
            per_path.loglog(tols, np.log(1 / eps) / eps, "k", linewidth=0.7, label="|log ε| / ε")
            numbers["exponent of the steps a path"] = slope(tols, lengths)
    per_path.set(xlabel="ε", ylabel="steps a path", title="The corollary's plan")
    total.set(xlabel="ε", ylabel="drift evaluations", title="Total work")
    per_path.legend()
    total.legend()
    return figure, numbers


def extensions(paths, steps):
    """Draw the order of the bias for a σ that depends on the state, a rotating drift and a degenerate noise."""

    def bounded(x):
        return 1 + 0.5 * x.sin()  # 2⟨δf, δx⟩ + ‖δσ‖² ≤ (−2 + 1/4)‖δx‖²

    turn, spiral = torch.tensor([[1.0, 1], [-1, 1]]), torch.tensor([[-1.0, 1], [-1, -1]])
    cases = {
        "bounded σ(x)": (second_moment(sigma=bounded), {"sigma": bounded}),
        "no gradient": (second_moment(), {"drift": lambda x: cubic(x) @ turn, "size": 2}),
        # AC + CAᵀ + σσᵀ = 0 has trace C = 1/2 here.
        "K = 1, d = 2": (
            0.25,
            {"drift": lambda x: x @ spiral.T, "sigma": torch.tensor([[0.0], [1]]), "size": 2},
        ),
    }
    figure, ((axis,),) = grid(1, 1, width=5)
    numbers = {
        f"order, {name}": slope(steps, _bias_line(axis, steps, truth, name, paths, **options))
        for name, (truth, options) in cases.items()
    }
    axis.legend()
    return figure, numbers


def choices(paths, steps, dimensions, dt):
    """Draw the bias of each scheme and taming, against the step and against the dimension."""
    figure, axes = grid(len(SCHEMES), 2)
    truth, numbers = second_moment(), {}
    for (by_step, by_size), scheme in zip(axes, SCHEMES, strict=True):
        for taming in TAMINGS:
            options = {"scheme": scheme, "taming": taming}
            biases = _bias_line(by_step, steps, truth, taming, paths, **options)
            means, errors = np.transpose([schemes_moment(dt, paths, size, **options) for size in dimensions])
            by_size.errorbar(dimensions, abs(means - truth), 2 * errors, fmt="o-", markersize=3)
            numbers[f"{scheme}, {taming}"] = {
                "by dt": biases.round(4).tolist(),
                "by d": (means - truth).round(4).tolist(),
            }
        by_step.set(title=f"{scheme}, d = 1", ylim=(1e-4, 1))
        by_size.set(xscale="log", yscale="log", xlabel="d", title=f"{scheme}, Δt = {dt}", ylim=(1e-4, 10))
    axes[0, 0].legend(fontsize=8)
    return figure, numbers
