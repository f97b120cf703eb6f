"""Effective sample sizes and R-hat, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

The last two axes of each argument are the chains and the draws, and any before them hold the quantities.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from tamed_torch.support.precision import in_float64

FEWEST_DRAWS = 4  # Each half of a chain needs two draws to have a variance.
CONVERGENCE = ("ess_bulk", "ess_tail", "r_hat")
_NUMBERS_AT_ONCE = 1 << 17  # This is a megabyte of float64, which by judgement stays in a core's cache.
Columns = dict[str, Tensor]


def by_coordinate(statistic: Callable[[Tensor], Columns], values: Tensor, dtype: torch.dtype) -> Columns:
    """Apply a statistic to each coordinate of draws with shape (chains, draws, coordinates).

    The work is done in pieces that stay in the cache. Sorting uses one thread, so the pieces run in parallel.
    """
    pieces = values.split(max(1, _NUMBERS_AT_ONCE // max(1, values[..., 0].numel())), 2)
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        found = list(pool.map(lambda piece: statistic(piece.permute(2, 0, 1).cpu().to(dtype).contiguous()), pieces))
    return {name: torch.cat([each[name] for each in found]) for name in found[0]}


def mean_and_sd(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's mean and standard deviation. Pieces are summed in float64, as offsets from the first row."""
    anchor = in_float64(rows[:1]).sum(0)
    sums, squares = torch.zeros_like(anchor), torch.zeros_like(anchor)
    for piece in rows.split(max(1, _NUMBERS_AT_ONCE // rows.shape[1])):
        offsets = in_float64(piece) - anchor
        sums += offsets.sum(0)
        squares += offsets.square_().sum(0)
    return anchor + sums / len(rows), ((squares - sums**2 / len(rows)).clamp_min(0) / (len(rows) - 1)).sqrt()


def describe(values: Tensor) -> Columns:
    """Return the columns of `Draws.summary`."""
    low, median, high = (each.double() for each in _quantiles(values.flatten(-2), (0.05, 0.5, 0.95)))
    pooled = values.flatten(-2).double()
    sd = pooled.std(-1) if pooled.shape[-1] > 1 else torch.full_like(low, math.nan)
    columns = {"mean": pooled.mean(-1), "sd": sd, "q5": low, "median": median, "q95": high}
    if values.shape[-1] < FEWEST_DRAWS:
        return columns | dict.fromkeys(("mcse_mean", *CONVERGENCE), torch.full_like(sd, math.nan))
    standard = ((values - columns["mean"][..., None, None]) / sd[..., None, None]).to(values.dtype)
    error = sd / effective_size(split(standard.nan_to_num_(0))).sqrt()
    found = {name: column.double() for name, column in convergence(values).items()}
    return columns | {"mcse_mean": error.where(sd > 0, math.nan)} | found


def convergence(values: Tensor) -> Columns:
    """Return the bulk and tail effective sample sizes and the rank-normalised R-hat, or NaN for a constant."""
    halves = split(values)
    scores, median = _normal_scores(halves)
    folded, _ = _normal_scores((halves - median[..., None, None]).abs())
    bounds = _quantiles(values.flatten(-2), (0.05, 0.95))
    tails = [effective_size((halves <= bound[..., None, None]).to(values.dtype)) for bound in bounds]
    found = effective_size(scores), torch.minimum(*tails), torch.maximum(r_hat(scores), r_hat(folded))
    varies = values.amax((-2, -1)) > values.amin((-2, -1))
    return {name: column.where(varies, math.nan) for name, column in zip(CONVERGENCE, found, strict=True)}


def split(values: Tensor) -> Tensor:
    """Return each chain's two halves as two chains, so that a trend counts as disagreement."""
    half = values.shape[-1] // 2
    return torch.cat([values[..., :half], values[..., -half:]], -2)


def r_hat(halves: Tensor) -> Tensor:
    """Return the square root of the ratio of the pooled variance to the variance within chains."""
    means, length = halves.mean(-1, keepdim=True), halves.shape[-1]
    within = (halves - means).square_().mean((-2, -1)) * (length / (length - 1))
    return r_hat_of_moments(means[..., 0], within, length)


def r_hat_of_moments(means: Tensor, within: Tensor, length: float) -> Tensor:
    """Return R-hat from the means of halves of this length, and from the mean of their variances."""
    return ((length - 1) / length + means.var(-1) / within).sqrt()


def effective_size(halves: Tensor) -> Tensor:
    """Return the effective sample size by Geyer's initial monotone sequence, pooling the chains' autocorrelations."""
    length, total = halves.shape[-1], math.prod(halves.shape[-2:])
    means, padded = halves.mean(-1, keepdim=True), _quick_length(2 * length)
    parts = torch.view_as_real(torch.fft.rfft(halves - means, padded)).square_().flatten(-2).mean(-2)
    power = parts[..., ::2] + parts[..., 1::2]
    covariance = torch.fft.irfft(power, padded)[..., :length] / length
    pooled = covariance[..., :1] + means.var(-2)
    correlation = 1 - (covariance[..., :1] * length / (length - 1) - covariance) / pooled
    correlation[..., 0] = 1
    pairs = correlation[..., : max(1, (length - 1) // 2) * 2].unflatten(-1, (-1, 2)).sum(-1)
    count = (pairs > 0).cumprod(-1).sum(-1, keepdim=True).clamp_max(pairs.shape[-1] - 1)
    counted = pairs.cummin(-1).values * (torch.arange(pairs.shape[-1], device="cpu") < count)
    time = 2 * counted.sum(-1) - 1 + correlation.gather(-1, 2 * count)[..., 0].clamp_min(0)
    return torch.where(pooled[..., 0] > 0, total / time.clamp_min(1 / math.log10(total)), total)


def _quick_length(least: int) -> int:
    """Round a length up to one with only small factors, since the Fourier transform of a prime length is slow."""
    unit = 1 << max(1, least.bit_length() - 3)
    return -(-least // unit) * unit


def _quantiles(rows: Tensor, shares: tuple[float, ...]) -> list[Tensor]:
    """Return each row's quantiles at these shares, by linear interpolation."""
    ordered, last = np.sort(rows.numpy()), rows.shape[-1] - 1
    places = [(math.floor(share * last), share * last % 1) for share in shares]
    between = [ordered[..., at] + part * (ordered[..., min(at + 1, last)] - ordered[..., at]) for at, part in places]
    return [torch.from_numpy(np.asarray(each)) for each in between]


def _normal_scores(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the normal scores of the ranks, and the median."""
    rows = values.flatten(-2).numpy().reshape(-1, count := math.prod(values.shape[-2:]))
    order = (_order(rows) + count * np.arange(len(rows))[:, None]).ravel()
    ordered, table = rows.take(order), _scores_by_half_rank(count, values.dtype)
    in_order, repeats = np.tile(table[::2], len(rows)), ordered[1:] == ordered[:-1]
    repeats[count - 1 :: count] = False
    if len(tied := np.flatnonzero(repeats)):  # Equal values share their mean rank.
        begins = np.flatnonzero(np.diff(tied, prepend=-2) > 1)
        lengths = np.diff(begins, append=len(tied))
        in_order[tied] = in_order[tied + 1] = np.repeat(table[2 * (tied[begins] % count) + lengths], lengths)
    scores = np.empty_like(ordered)
    scores[order] = in_order
    median = (ordered[(count - 1) // 2 :: count] + ordered[count // 2 :: count]) / 2
    return torch.from_numpy(scores).view_as(values), torch.from_numpy(median).view(values.shape[:-2])


def _order(rows: np.ndarray) -> np.ndarray:
    """Return the positions that sort each row. A float32 and its position fit in one number, which sorts faster."""
    if rows.dtype != np.float32 or rows.shape[1] >= 1 << 29 or not np.isfinite(rows.sum()):
        return np.argsort(rows)
    keys = rows.astype(np.float64)  # This leaves 29 bits of zeros.
    keys[rows == 0] = 2.0**-900  # A position must not make it a denormal number, which a CPU may read as 0.
    bits = keys.view(np.int64)
    bits |= np.arange(rows.shape[1])
    keys.sort()
    return bits & ((1 << 29) - 1)


@functools.lru_cache(maxsize=1)
def _scores_by_half_rank(count: int, dtype: torch.dtype) -> np.ndarray:
    """Return Blom's normal scores of the ranks 1, 1.5, 2, …, `count`. Ties can have half ranks."""
    ranks = 1 + torch.arange(2 * count - 1, dtype=torch.float64, device="cpu") / 2
    return torch.special.ndtri((ranks - 0.375) / (count + 0.25)).to(dtype).numpy()
