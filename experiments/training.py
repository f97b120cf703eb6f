"""This experiment trains one network from one start, through torchsde's Euler method and through the guard.

Run it with `python -m experiments.training`.
"""

import argparse
import time

import numpy as np
import torch
import torchsde
from torch import nn

import tamed_torch as tt

TIMES = torch.tensor([0.0, 1.0, 2.0, 4.0])


class Model(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))

    def f(self, t, y):
        return self.network(y) - y**3

    def g(self, t, y):
        return torch.full_like(y, 0.7)


def train(solve, dt, iterations):
    """Fit the quantiles over time of a double well whose paths start spread out.

    Return the first loss, the mean of the last ten losses, and the seconds that training took.
    """
    torch.manual_seed(0)
    np.random.seed(0)  # Both libraries seed a named method from NumPy's generator.
    model, y0 = Model(), torch.linspace(-4, 4, 512)[:, None]
    target = tt.TamedEulerSDE(lambda x: 2 * x - x**3, 0.7, 1e-3, taming="threshold").path(y0, TIMES).sort(1).values
    optimizer, losses = torch.optim.Adam(model.parameters(), 0.02), []
    solve(model, y0, TIMES, dt).sum().backward()  # This call keeps compilation out of the time.
    began = time.perf_counter()
    for _ in range(iterations):
        loss = (solve(model, y0, TIMES, dt).sort(1).values - target).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses[0], sum(losses[-10:]) / len(losses[-10:]), time.perf_counter() - began


SOLVERS = {
    "torchsde's Euler": lambda model, y0, ts, dt: torchsde.sdeint(
        model, y0, ts, torchsde.BrownianInterval(0.0, 4.0, y0.shape, dt=dt), "euler", dt
    ),
    "guarded Euler": lambda model, y0, ts, dt: tt.sdeint(model, y0, ts, method="euler", dt=dt, options={"guard": True}),
    "the default": lambda model, y0, ts, dt: tt.sdeint(model, y0, ts, dt=dt),
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=100)
    options = parser.parse_args(arguments)
    for dt in (1 / 4, 1 / 32):
        for name, solve in SOLVERS.items():
            first, last, seconds = train(solve, dt, options.iterations)
            print(f"dt {dt:g}, {name}: loss {first:.4f} to {last:.4f} in {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
