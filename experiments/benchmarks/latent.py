"""This benchmark times a training step of a latent SDE whose drift looks up its context by time."""

from functools import partial

import torch
import torchsde
from torch import nn

import tamed_torch as tt
from experiments.benchmarks import answers
from experiments.benchmarks.timing import best_of

PATHS, LATENT, CONTEXT, WIDTH, STEPS, OUTPUTS = 256, 4, 64, 128, 200, 100


def perceptron(inputs):
    return nn.Sequential(
        nn.Linear(inputs, WIDTH), nn.Softplus(), nn.Linear(WIDTH, WIDTH), nn.Softplus(), nn.Linear(WIDTH, LATENT)
    )


class Latent(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self, context=CONTEXT):
        super().__init__()
        self.posterior, self.prior = perceptron(LATENT + context), perceptron(LATENT)
        self.noises = nn.ModuleList(
            nn.Sequential(nn.Linear(1, WIDTH), nn.Softplus(), nn.Linear(WIDTH, 1), nn.Sigmoid()) for _ in range(LATENT)
        )
        self.ts = self.context = None

    def f(self, t, y):
        row = min(torch.searchsorted(self.ts, t, right=True), len(self.ts) - 1)
        return self.posterior(torch.cat([y, self.context[row]], 1))

    def h(self, t, y):
        return self.prior(y)

    def g(self, t, y):
        return torch.cat([net(column) for net, column in zip(self.noises, y.split(1, 1), strict=True)], 1)


def training_step(options):
    model, y0, dt = Latent().to(options.device), torch.randn(PATHS, LATENT, device=options.device), 2 / STEPS
    model.ts = torch.linspace(0, 2, OUTPUTS, device=y0.device)
    # The context needs a gradient, as an encoder's does.
    model.context = nn.Parameter(torch.randn(OUTPUTS, PATHS, CONTEXT, device=y0.device))

    def step(library):
        # torchsde is faster on a Brownian object that knows the step.
        bm = (
            None if library is tt else torchsde.BrownianInterval(0.0, 2.0, (PATHS, LATENT + 1), device=y0.device, dt=dt)
        )
        ys, divergence = library.sdeint(model, y0, model.ts, bm, "euler", dt, logqp=True)
        model.zero_grad()
        (losses := ys.square().mean((0, 2)) + divergence.sum(0)).mean().backward()
        return losses

    answers.require(step(tt), step(torchsde), "the loss")
    times = best_of({library: partial(step, library) for library in (tt, torchsde)}, patience=8)
    yield "a training step", f"{times[tt] * 1e3:.0f} ms; {times[torchsde] / times[tt]:.1f}× torchsde"
