"""This module defines the drifts to time. Each takes `xp`, which is either `torch` or `jax.numpy`."""

from dataclasses import dataclass, replace

import torch
from torch import nn

DT, SIGMA = 0.01, 2**0.5


def cubic(xp, weights, x):
    return -x - x**3


def lattice(xp, weights, x):
    neighbours = sum(xp.roll(x, shift, axis) for axis in (1, 2, 3) for shift in (1, -1))
    return x + 0.2 * (neighbours - 6 * x) - x**3


def field(xp, weights, x):
    neighbours = sum(xp.roll(x, shift, axis) for axis in (1, 2) for shift in (1, -1))
    return neighbours - 4 * x + x - x**3


def particles(xp, weights, x):
    gaps = x[:, :, None] - x[:, None]
    return (xp.exp(-(gaps * gaps).sum(-1))[..., None] * gaps).sum(2) - x**3


def network(xp, weights, x):
    hidden = x
    for depth, (matrix, bias) in enumerate(zip(weights[::2], weights[1::2], strict=True)):
        hidden = xp.tanh(hidden) if depth else hidden
        hidden = nn.functional.linear(hidden, matrix, bias) if xp is torch else hidden @ matrix.T + bias
    return hidden - x**3


@dataclass(frozen=True)
class Workload:
    """A drift, with the shape of the state and the number of steps to time it on.

    At `order` 1 the solvers take the paper's tamed step, or Euler's. At order 2 they take Heun's, and ours is guarded.
    """

    name: str
    drift: object
    shape: tuple
    steps: int
    backward: bool = False
    width: int = 64
    order: int = 1
    seed: int = 0  # For the peers that take no seed from torch's generator.

    def inputs(self, device="cpu", dtype=torch.float32):
        """Return the drift's weights and the starting state, which are the same on every call."""
        torch.manual_seed(0)
        sizes = (self.shape[1], self.width, self.width, self.shape[1]) if self.drift is network else ()
        layers = [nn.Linear(a, b, device=device, dtype=dtype) for a, b in zip(sizes, sizes[1:], strict=False)]  # noqa: RUF007
        return [weight for layer in layers for weight in layer.parameters()], torch.randn(self.shape, dtype=dtype).to(
            device
        )


WORKLOADS = [
    Workload("cubic, 65,536 × 1 × 500", cubic, (65536, 1), 500),
    Workload("cubic, 1,024 × 100 × 500", cubic, (1024, 100), 500),
    Workload("cubic, 16 × 2 × 20,000", cubic, (16, 2), 20000),
    Workload("cubic, 1 × 2 × 200,000", cubic, (1, 2), 200_000),
    Workload("a field, 1 × 256² × 500", field, (1, 256, 256), 500),
    Workload("particles, 1 × (256, 3) × 200", particles, (1, 256, 3), 200),
    Workload("Ginzburg–Landau, 64 × 10³ × 500", lattice, (64, 10, 10, 10), 500),
    Workload("network, 1,024 × 2 × 500", network, (1024, 2), 500),
    Workload("network, 128 × 2 × 20", network, (128, 2), 20),
    Workload("network, forward and backward", network, (1024, 2), 500, backward=True),
]
# The section `steppers` checks the answers of these, and the other sections time the same calls.
GUARDED = [replace(work, order=2) for work in WORKLOADS]
