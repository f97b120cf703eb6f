"""The occupation term of the loss, which makes the model's invariant law agree with where the data spend time.

Transitions say little about the weights of wells, which depend exponentially on the drift between them. But under an
invariant law, the generator's Lψ = f·∇ψ + ½σσᵀ:∇²ψ has mean 0 for every ψ, and for a slowly relaxing ψ that mean is the
net flow between the wells. The ψ here are the slowest functions of the data, each a sum of ridges erf(w·z + b). Faster
ones hold the fine shape of the law, which a coarse series' transitions have blurred.

The term is left out where the runs are still relaxing or are too short to show their law, and with measurement noise.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Every number here is a judgement. More ridges and modes resolve the law more finely, but need more rows and time.
_MOST_ROWS, _ROWS_A_RIDGE = 1 << 14, 40
_ALONG_A_DIRECTION, _SCATTERED = 20, 64  # The most ridges along each slow direction, and in random directions.
_MOST_MODES, _MOST_WELLS = 16, 3
# The slowest modes outweigh their own noise this many times, so that they decide where the transitions disagree.
_INSISTENCE = 30.0
# A mode must relax this often in the whole of the data. A net flow of more standard errors than the second number shows
# that the runs are not in equilibrium.
_FEWEST_RELAXATIONS, _MOST_FLOW = 4.0, 3.5
_BLURRED = 0.3  # Transitions have blurred a mode whose rate times the interval is above this.


class Modes(NamedTuple):
    """The slowest functions ψ of the data. Pickles of `DriftLearner` name this class, and hold its fields in order."""

    directions: Tensor  # (d, ridges)
    offsets: Tensor
    coefficients: Tensor  # (ridges, modes), the slow modes first.
    slow: int  # The number of slow modes.
    transitions: int  # The number of transitions in the whole of the data.

    def flows(self, z: Tensor, interval: Tensor, drift: Tensor, sigma: Tensor, fast: bool) -> tuple[Tensor, Tensor]:
        """Return Lψ (rows, modes), and each mode's variance for one row. The fast modes are included if `fast`."""
        directions, coefficients = self.directions.to(z), self.coefficients.to(z)[:, : None if fast else self.slow]
        u = z @ directions + self.offsets.to(z)
        derivatives, is_matrix = _erf_derivative(u), sigma.ndim == 3
        spread = (sigma[0].T @ directions).square().sum(0) if is_matrix else sigma.square() @ directions.square()
        flows = (derivatives * (drift @ directions - u * spread)) @ coefficients
        with torch.no_grad():
            some = slice(None, None, 1 + len(z) // 4096)
            weights = coefficients[:, :, None] * directions.T[:, None]
            gradients = (derivatives[some] @ weights.flatten(1)).unflatten(1, weights.shape[1:])
            diffusions = gradients @ sigma[0] if is_matrix else gradients * sigma[some, None]
            variance = diffusions.square().sum(2).mean(0) / interval.mean() + flows.var(0)
            variance[: self.slow] /= _INSISTENCE
        return flows, variance.clamp_min(1e-12)

    def misfit(self, flows: Tensor, variance: Tensor) -> Tensor:
        """Return the net flows' negative log-likelihood for one transition, less what a batch's own noise adds."""
        noise = flows.var(0) * max(0.0, 1 / len(flows) - 1 / self.transitions)
        return 0.5 * ((flows.mean(0).square() - noise) / variance).sum()


def find_modes(start: Tensor, end: Tensor, interval: Tensor) -> dict[str, Any] | None:
    """Return the fields of `Modes` as plain lists, or None if the runs are still relaxing or too short."""
    rows = slice(None, None, 1 + len(start) // _MOST_ROWS)
    z, moves, size = start[rows], ((end - start) / interval.sqrt())[rows], start.shape[1]
    if len(z) < 5 * _ROWS_A_RIDGE:
        return None
    half_diffusion = moves.T @ moves / (2 * len(z))
    sizes = half_diffusion.diagonal().sqrt()
    if not torch.linalg.eigvalsh((half_diffusion / sizes / sizes[:, None]).nan_to_num(0))[0] > 1e-6:
        return None  # Some sum of the variables never changes.
    linear_rates, axes = _slowest(half_diffusion, z.T.cov().reshape(size, size))
    directions, offsets = _ridges(z, axes[:, :2])
    u = z @ directions + offsets
    derivatives = _erf_derivative(u)
    stiffness = (derivatives.T @ derivatives / len(z)) * (directions.T @ half_diffusion @ directions)
    # The added diagonal charges a function for a jump between two points, which would otherwise look infinitely slow.
    stiffness = stiffness + (stiffness.diagonal() * 0.05 / len(z) + 1e-9).diag()
    rates, coefficients = _slowest(stiffness, u.erf().T.cov())
    count = min(_MOST_MODES, len(offsets) // 2)
    rates, coefficients = rates[:count], coefficients[:, :count]
    changes = torch.cat([
        ((later @ directions + offsets).erf() - (earlier @ directions + offsets).erf()).float() @ coefficients.float()
        for earlier, later in zip(start.split(_MOST_ROWS), end.split(_MOST_ROWS), strict=True)
    ])  # fmt: skip
    if (changes.sum(0).abs() > _MOST_FLOW * changes.norm(dim=0)).any():
        return None
    is_slow = (rates < 0.5 * linear_rates[0]) | (rates == rates[0])
    is_slow[_MOST_WELLS:] = False
    is_seen = changes.square().sum(0) > 2 * _FEWEST_RELAXATIONS
    is_fast = ~is_slow & (rates * interval.mean() > _BLURRED)
    if not (kept := is_seen & (is_slow | is_fast)).any():
        return None
    tensors = {"directions": directions, "offsets": offsets, "coefficients": coefficients[:, kept]}
    counts = {"slow": int(is_slow[kept].sum()), "transitions": len(start)}
    return {name: each.tolist() for name, each in tensors.items()} | counts


def _erf_derivative(u: Tensor) -> Tensor:
    return 2 / math.sqrt(math.pi) * (-u * u).exp()


def _slowest(stiffness: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Solve stiffness v = rate · covariance v. Return the increasing rates, and the vectors, each of variance 1."""
    ridge = 1e-9 * stiffness.diagonal().mean() * torch.eye(len(stiffness), dtype=stiffness.dtype)
    inverse = torch.linalg.inv(torch.linalg.cholesky(stiffness + ridge))
    times, axes = (each.flip(-1) for each in torch.linalg.eigh(inverse @ covariance @ inverse.T))
    times = times.clamp_min(1e-12 * times[0])
    return 1 / times, inverse.T @ axes / times.sqrt()


def _ridges(z: Tensor, slow_axes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the directions and offsets of ridges: some evenly along the slowest axes, some through random states."""
    generator, size = torch.Generator().manual_seed(0), z.shape[1]
    count = min(_ALONG_A_DIRECTION, len(z) // _ROWS_A_RIDGE // slow_axes.shape[1] + 2)
    directions, offsets = [], []
    for axis in slow_axes.T:
        low, high = (z @ axis).quantile(z.new_tensor([0.005, 0.995]))
        sharpness = 0.6 * count / (high - low).clamp_min(0.1)
        directions.append((sharpness * axis)[:, None].expand(-1, count))
        offsets.append(-sharpness * torch.linspace(low, high, count, dtype=z.dtype))
    scattered = min(_SCATTERED, len(z) // (2 * _ROWS_A_RIDGE)) * (size > 1)
    others = torch.randn(size, scattered, generator=generator, dtype=z.dtype)
    others = 1.5 * others / (z @ others).std(0) if scattered else others
    through = z[torch.randint(len(z), (scattered,), generator=generator)]
    return torch.cat([*directions, others], 1), torch.cat([*offsets, -(through * others.T).sum(1)])
