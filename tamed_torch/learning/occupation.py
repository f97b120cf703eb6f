"""The term of the loss that makes the model's invariant law agree with where the data spend their time.

Transitions say little about the weights of wells, which depend exponentially on the drift between them. But under an
invariant law, the generator's Lψ = f·∇ψ + ½σσᵀ:∇²ψ has mean 0 for every ψ, and for a slowly relaxing ψ that mean is the
net flow between the wells. The ψ here are the slowest functions of the data, each a sum of ridges erf(w·z + b). Faster
ones hold the fine shape of the law, which a coarse series' transitions have blurred.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

_MOST_ROWS, _ROWS_A_RIDGE = 1 << 14, 40
_ALONG_A_DIRECTION, _SCATTERED = 20, 64
_MOST_MODES, _MOST_WELLS = 16, 3
# The slowest modes outweigh their own noise this many times, so that they decide where the transitions disagree.
_INSISTENCE = 30.0
_FEWEST_RELAXATIONS, _MOST_FLOW = 4.0, 3.5  # In the whole of the data; and in standard errors.
_BLURRED = 0.3  # A mode's rate times the interval.


class Modes(NamedTuple):
    directions: Tensor  # (d, ridges)
    offsets: Tensor
    coefficients: Tensor  # (ridges, modes), the slow modes first.
    slow: int
    transitions: int

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Modes":
        directions, offsets, coefficients = (torch.tensor(stored[name]) for name in cls._fields[:3])
        return cls(directions, offsets, coefficients, stored["slow"], stored["transitions"])

    def flows(
        self, z: Tensor, interval: Tensor, drift: Tensor, sigma: Tensor, with_fast: bool
    ) -> tuple[Tensor, Tensor]:
        """Lψ (rows, modes), and for each mode the variance that one row counts with."""
        directions, coefficients = self.directions.to(z), self.coefficients.to(z)[:, : None if with_fast else self.slow]
        u = z @ directions + self.offsets.to(z)
        slopes = 2 / math.sqrt(math.pi) * (-u * u).exp()
        is_matrix = sigma.ndim == 3
        spread = (sigma[0].T @ directions).square().sum(0) if is_matrix else sigma.square() @ directions.square()
        flows = (slopes * (drift @ directions - u * spread)) @ coefficients
        with torch.no_grad():
            some = slice(None, None, 1 + len(z) // 4096)
            gradients = (slopes[some] @ (coefficients[:, :, None] * directions.T[:, None]).flatten(1)).unflatten(
                1, (-1, z.shape[1])
            )
            shocks = gradients @ sigma[0] if is_matrix else gradients * sigma[some, None]
            variance = shocks.square().sum(2).mean(0) / interval.mean() + flows.var(0)
            variance[: self.slow] /= _INSISTENCE
        return flows, variance.clamp_min(1e-12)

    def misfit(self, flows: Tensor, variance: Tensor) -> Tensor:
        """As a negative log-likelihood for each transition. A batch's own noise is taken out of the square."""
        noise = flows.var(0) * max(0.0, 1 / len(flows) - 1 / self.transitions)
        return 0.5 * ((flows.mean(0).square() - noise) / variance).sum()


def find_modes(start: Tensor, end: Tensor, interval: Tensor) -> dict[str, Any] | None:
    """`Modes`, as plain lists. None if the runs are still relaxing, or too short to show their law."""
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
    slopes = 2 / math.sqrt(math.pi) * (-u * u).exp()
    stiffness = (slopes.T @ slopes / len(z)) * (directions.T @ half_diffusion @ directions)
    # The ridge charges a function for a jump between two points, which would else look infinitely slow.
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
    return {name: each.tolist() for name, each in tensors.items()} | {
        "slow": int(is_slow[kept].sum()),
        "transitions": len(start),
    }


def _slowest(stiffness: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Increasing rates, and their combinations, each of variance 1."""
    ridge = 1e-9 * stiffness.diagonal().mean() * torch.eye(len(stiffness), dtype=stiffness.dtype)
    inverse = torch.linalg.inv(torch.linalg.cholesky(stiffness + ridge))
    times, axes = (each.flip(-1) for each in torch.linalg.eigh(inverse @ covariance @ inverse.T))
    times = times.clamp_min(1e-12 * times[0])
    return 1 / times, inverse.T @ axes / times.sqrt()


def _ridges(z: Tensor, slow_axes: Tensor) -> tuple[Tensor, Tensor]:
    """Evenly along the slowest directions, and others through points of the data."""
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
