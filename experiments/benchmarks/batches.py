"""These benchmarks train a latent SDE on batches as they come: each has a new length and new time stamps."""

import statistics
from functools import partial

import torch
import torchsde
from torch import nn

import tamed_torch as tt
from experiments.benchmarks import answers
from experiments.benchmarks.latent import LATENT, STEPS, Latent
from experiments.benchmarks.timing import seconds

PATHS, CONTEXT, HORIZON = 64, 2, 2.0
LENGTHS = range(20, 100, 4)


def batch(length, device):
    """Return irregular times and the series that were observed at them."""
    gaps = torch.empty(length - 1, device=device).exponential_() + 0.01
    ts = torch.cat([gaps.new_zeros(1), gaps.cumsum(0)])
    ts = HORIZON * ts / ts[-1]
    return ts, torch.sin(3 * ts[:, None, None] + 6 * torch.rand(PATHS, LATENT, device=device))


def training_step(model, encoder, is_mixed, library, ts, observed):
    """Return each path's loss, once the gradient of their mean has been taken."""
    device, dt = ts.device, HORIZON / STEPS
    # torchsde is faster on a Brownian object that knows the step.
    bm = None if library is tt else torchsde.BrownianInterval(0.0, HORIZON, (PATHS, LATENT + 1), device=device, dt=dt)
    with torch.autocast(device.type, torch.bfloat16, enabled=is_mixed):
        model.ts, model.context = ts, encoder(observed)
        ys, divergence = library.sdeint(model, observed[0], ts, bm, "euler", dt, logqp=True)
    losses = (ys - observed).square().mean((0, 2)) + divergence.sum(0)
    model.zero_grad(), encoder.zero_grad()
    losses.mean().backward()
    return losses


def new_lengths(options):
    for name, is_mixed in (("float32", False), ("bf16-mixed", True)):
        torch.manual_seed(0)
        model, encoder = Latent(CONTEXT).to(options.device), nn.Linear(LATENT, CONTEXT).to(options.device)
        step = partial(training_step, model, encoder, is_mixed)
        # The check takes the first batches, and so pays for the one build. No timed batch has their lengths.
        losses, slopes = {tt: [], torchsde: []}, {tt: [], torchsde: []}
        for data in (batch(length + 1, options.device) for length in LENGTHS[::2]):
            for library in losses:
                losses[library].append(step(library, *data))
                slopes[library].append(encoder.weight.grad.norm())
        answers.require(*losses.values(), "the loss")
        answers.require(*slopes.values(), "the size of the encoder's gradient")
        times = {library: [] for library in losses}
        for data in (batch(LENGTHS[at], options.device) for at in torch.randperm(len(LENGTHS))):
            for library in times:
                times[library].append(seconds(partial(step, library, *data)))
        # A full garbage collection takes longer than a batch, and falls on either library by chance.
        ours, theirs = (statistics.median(times[library]) for library in (tt, torchsde))
        yield (
            name,
            f"{ours * 1e3:.0f} ms a batch, and at most {max(times[tt]) * 1e3:.0f}; {theirs / ours:.1f}× torchsde",
        )
