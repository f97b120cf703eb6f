"""A loop by hand, and small models to run beside it."""

import contextlib
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import tamed_torch as tt

SDE, DT, STEPS = tt.TamedEulerSDE, 0.01, 100


ENGINES = ("auto", "eager", "fused")


def solved(drift, x0, engine, steps=STEPS):
    """Of a drift of (t, x), by plain Euler without noise. The engine None is the loop by hand."""
    if engine:
        return SDE(drift, 0.0, DT, alpha=0, engine=engine, time_dependent=True)(x0, steps, seed=0)
    for step in range(steps):
        x0 = x0 + DT * drift(x0.new_tensor(step * DT), x0)
    return x0


def protocol(f, g=lambda t, y: 0 * y, **more):
    return SimpleNamespace(f=f, g=g, sde_type="ito", noise_type="diagonal", **more)


def warns_under_auto(engine, match):
    return pytest.warns(tt.FallbackWarning, match=match) if engine == "auto" else contextlib.nullcontext()


def seed_all():
    torch.manual_seed(0), random.seed(0), np.random.seed(0)


class Controlled(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self):
        super().__init__()
        self.u, self.cost = nn.Parameter(torch.ones(())), 0.0

    def f(self, t, y):
        self.cost = self.cost + self.u**2 * DT
        return self.u.expand_as(y)

    def g(self, t, y):
        return torch.zeros_like(y)


class Network(nn.Module):
    def __init__(self, change):
        super().__init__()
        self.first, self.last = change(nn.Linear(4, 16)), nn.Linear(16, 4)

    def forward(self, t, x):
        return self.last(self.first(x).tanh()) - x
