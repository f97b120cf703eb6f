"""Effective sample sizes and R-hat, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each function takes one quantity's draws, (chains, draws), in float64.
"""

import math

import numpy as np
import torch
from torch import Tensor

FEWEST_DRAWS = 4


def describe(values: Tensor) -> dict[str, float]:
    low, median, high = np.quantile(values.numpy(), (0.05, 0.5, 0.95)).tolist()
    sd = float(values.std()) if values.numel() > 1 else math.nan
    row = {"mean": float(values.mean()), "sd": sd, "q5": low, "median": median, "q95": high}
    if values.shape[1] < FEWEST_DRAWS or not sd > 0:
        return row | dict.fromkeys(("mcse_mean", "ess_bulk", "ess_tail", "r_hat"), math.nan)
    halves = split(values)
    scores = _normal_scores(halves)
    folded = _normal_scores((halves - float(np.median(halves.numpy()))).abs())
    return row | {
        "mcse_mean": sd / math.sqrt(effective_size(halves)),
        "ess_bulk": effective_size(scores),
        "ess_tail": min(effective_size((halves <= bound).double()) for bound in (low, high)),
        "r_hat": float(torch.maximum(r_hat(scores), r_hat(folded))),
    }


def split(values: Tensor) -> Tensor:
    """Each chain's two halves as two chains, so that a trend counts as disagreement."""
    half = values.shape[1] // 2
    return torch.cat([values[:, :half], values[:, -half:]])


def r_hat(halves: Tensor) -> Tensor:
    """Further axes, after the chains and the draws, are kept."""
    means = halves.mean(1, keepdim=True)
    length = halves.shape[1]
    within = (halves - means).square_().mean(1).mean(0) * (length / (length - 1))
    return ((length - 1) / length + means[:, 0].var(0) / within).sqrt()


def effective_size(halves: Tensor) -> float:
    """Geyer's initial monotone sequence, on autocorrelations pooled over the chains."""
    length, total = halves.shape[1], halves.numel()
    means = halves.mean(1, keepdim=True)
    power = torch.fft.rfft(halves - means, 2 * length).abs().square().mean(0)
    covariance = torch.fft.irfft(power)[:length] / length
    pooled = covariance[0] + means.var()
    if not pooled > 0:
        return float(total)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / pooled
    correlation[0] = 1
    pairs = correlation[: max(1, (length - 1) // 2) * 2].reshape(-1, 2).sum(1)
    count = min(int((pairs > 0).cumprod(0).sum()), len(pairs) - 1)
    time = 2 * pairs[:count].cummin(0).values.sum() - 1 + correlation[2 * count].clamp_min(0)
    return total / max(float(time), 1 / math.log10(total))


def _normal_scores(values: Tensor) -> Tensor:
    _, which, counts = np.unique(values.numpy(), return_inverse=True, return_counts=True)
    ranks = torch.from_numpy(np.cumsum(counts) - (counts - 1) / 2)  # Ties share their mean rank.
    return torch.special.ndtri((ranks - 0.375) / (values.numel() + 0.25))[torch.from_numpy(which)].view_as(values)
