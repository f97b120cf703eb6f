"""These experiments show blow-up, moments over long times, contraction, and the bias of discarding paths."""

import numpy as np
import torch

import tamed_torch as tt
from experiments.paper.common import SIGMA, cubic, second_moment, slope
from tamed_torch.plots import grid


def blow_up(paths, dt, start):
    """Draw paths of plain Euler and of tamed Euler from the same distant start, and count those that are lost."""
    figure, (axes,) = grid(1, 2, height=2.4)
    times = dt * np.arange(41)
    for axis, alpha, title, colour in zip(axes, (0, 1), ("Euler", "Tamed Euler"), ("C3", "C0"), strict=True):
        sde = tt.TamedEulerSDE(cubic, SIGMA, dt, alpha=alpha, check=False)
        states = sde.path(torch.full((12, 1), float(start)), times, seed=0)[..., 0]
        lost = int((~sde(torch.full((int(paths), 1), float(start)), 40, seed=0).isfinite()).sum())
        axis.plot(times, states.clamp(-1e12, 1e12), color=colour, linewidth=0.7)
        axis.set(xlim=(0, times[-1]), xlabel="t", title=f"{title}: {lost:,} of {int(paths):,} paths lost")
    axes[0].set(yscale="symlog", ylim=(-1e10, 1e10), yticks=[-1e9, -1e4, 0, 1e4, 1e9], ylabel="X")
    return figure, {}


def moments(paths, horizon, steps, alphas, starts):
    """Draw the fourth moment over a long time, for each step, α and start."""
    figure, (axes,) = grid(1, len(steps), width=3.6)
    numbers = {}
    for axis, dt in zip(axes, steps, strict=True):
        times = dt * np.unique(np.r_[0, np.round(np.geomspace(1, horizon / dt, 60))])
        late = times >= horizon / 20
        for colour, alpha in enumerate(alphas):
            for start, style in zip(starts, ("-", "--"), strict=True):
                sde = tt.TamedEulerSDE(cubic, SIGMA, dt, alpha=alpha, check=False)
                states = sde.path(torch.full((int(paths), 1), float(start)), times, seed=0).double()
                fourth = states.pow(4).mean((1, 2)).numpy()
                axis.loglog(
                    times[1:],
                    fourth[1:],
                    style,
                    color=f"C{colour}" if alpha else "k",
                    linewidth=1,
                    label=f"α = {alpha}, x₀ = {start}",
                )
                name = f"dt={dt} alpha={alpha} x0={start}"
                if alpha:
                    numbers[f"growth exponent, {name}"] = slope(times[late], fourth[late])
                else:
                    numbers[f"share lost, {name}"] = float((~states[-1].isfinite()).double().mean())
        axis.set(xlabel="T", ylabel="E X⁴", title=f"Δt = {dt}", ylim=(1e-2, 1e6))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
    return figure, numbers


def contraction(paths, dt, starts):
    """Draw the slope of the tamed drift, and the distance between paths that share their noise."""
    figure, ((slopes, gaps),) = grid(1, 2)
    x = torch.linspace(0, 12, 601, dtype=torch.float64)[:, None]
    for step in (0.5, 0.1, 0.01):
        move = tt.TamedEulerSDE(cubic, 0.0, step).step(x, 0 * x) - x
        slopes.semilogy(x[1:], -move.diff(dim=0) / x.diff(dim=0) / step, label=f"Δt = {step}")
    slopes.axhline(1, color="k", linewidth=0.7, label="γ")
    slopes.set(xlabel="x", ylabel="−slope of the tamed drift", title="The tamed drift")
    sde, times, numbers = tt.TamedEulerSDE(cubic, SIGMA, dt, check=False), dt * np.arange(round(16 / dt)), {}
    for start in starts:
        first, second = (
            sde.path(torch.full((int(paths), 1), x0, dtype=torch.float64), times, seed=0) for x0 in (start, start + 1)
        )
        gap = (first - second).square().mean((1, 2)).sqrt().numpy()
        gaps.semilogy(times, gap, label=f"from {start} and {start + 1}")
        closing = (gap < 1e-2) & (gap > 1e-4)
        numbers[f"rate from {start}"] = -slope(times[closing], gap[closing], log_x=False)
    gaps.semilogy(times, np.exp(-times), "k", linewidth=0.7, label="exp(−γt)")
    gaps.set(xlabel="t", ylabel="root mean square distance", ylim=(1e-8, 3), title=f"Coupled paths, Δt = {dt}")
    slopes.legend(fontsize=8)
    gaps.legend(fontsize=8)
    return figure, numbers


def discarding(paths, dt, horizon, radii):
    """Draw the bias of plain Euler when the paths that leave a ball are discarded, beside the bias of taming."""
    figure, ((errors, shares),) = grid(1, 2)
    times, truth, numbers = dt * np.arange(round(horizon / dt) + 1), second_moment(), {}

    def run(**options):
        return (
            tt.TamedEulerSDE(cubic, SIGMA, dt, check=False, **options)
            .path(torch.zeros(int(paths), 1), times, seed=0)[..., 0]
            .double()
        )

    euler = run(alpha=0)
    kept = [(euler.abs() < radius).all(0) for radius in radii]
    bias = [float(euler[-1, rows].square().mean()) - truth for rows in kept]
    errors.semilogx(radii, bias, "ko-", label="Euler, discarding")
    for colour, taming in enumerate(("norm", "threshold")):
        numbers[f"bias, {taming} taming"] = round(float(run(taming=taming)[-1].square().mean()) - truth, 3)
        errors.axhline(numbers[f"bias, {taming} taming"], color=f"C{colour}", label=f"{taming} taming")
    errors.axhline(0, color="0.7", linewidth=0.7)
    errors.set(xlabel="radius", ylabel="bias in E X²", title=f"Δt = {dt}, T = {horizon}")
    errors.legend(fontsize=8)
    dropped = [1 - float(rows.double().mean()) for rows in kept]
    shares.loglog(radii, dropped, "ko-")
    shares.set(xlabel="radius", ylabel="share of paths discarded")
    return figure, numbers | {
        f"radius {r}: bias, share discarded": [round(b, 3), round(d, 4)]
        for r, b, d in zip(radii, bias, dropped, strict=True)
    }
