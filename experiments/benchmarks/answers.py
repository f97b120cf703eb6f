"""This module checks what a solver returns for a workload. A solver whose answer is biased is not timed."""

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch.utils.checkpoint import checkpoint

from experiments.benchmarks.workloads import DT, SIGMA, particles

MOST_BIAS = 0.05  # The error from which the library itself warns.
_NUMBERS, _MOST_STEPS = 1 << 16, 500  # So many numbers give a mean square to about 0.5%, and the laws settle by then.


def for_checking(work):
    """Return the workload on enough paths to show a bias. A box of particles is too dear for more than a few."""
    paths = 16 if work.drift is particles else -(-_NUMBERS // math.prod(work.shape[1:]) // (1 + 3 * work.backward))
    return replace(work, shape=(paths, *work.shape[1:]), steps=min(work.steps, _MOST_STEPS))


@functools.cache
def _reference(work):
    """Return the result of a plain loop in Heun's method with half the step, which shares no code with any solver."""
    (weights, x), h, generator = work.inputs(), DT / 2, torch.Generator().manual_seed(1)

    def advance(x, seed):
        for noise in SIGMA * math.sqrt(h) * torch.randn(10, *x.shape, generator=generator.manual_seed(seed)):
            first = work.drift(torch, weights, x)
            x = x + h / 2 * (first + work.drift(torch, weights, x + h * first + noise)) + noise
        return x

    with torch.set_grad_enabled(work.backward):
        for seed in range(1, work.steps // 5 + 1):
            x = checkpoint(advance, x, seed, use_reentrant=False) if work.backward else advance(x, seed)
        return _flat(torch.autograd.grad(x.square().mean(), weights) if work.backward else x)


def bias(work, build, device="cpu", dtype=torch.float32):
    """Return the relative error of a solver's E x², or that of its gradient along the true gradient."""
    work = for_checking(work)
    truth = _reference(replace(work, order=2))
    if not work.backward:
        found = _flat(build(work, *work.inputs(device, dtype))())
        return float(np.mean(found**2) / np.mean(truth**2) - 1)
    weights, x0 = work.inputs(device, dtype)  # Plain backpropagation over all the paths would not fit in memory.
    found = np.mean([_flat(build(replace(work, seed=n), weights, x)()) for n, x in enumerate(x0.split(1024))], 0)
    return float(found @ truth / (truth @ truth) - 1)


def require(found, expected, what):
    """Stop the benchmark unless two sets of independent values have one mean, to `MOST_BIAS` and 4 standard errors."""
    found, expected = _flat(found), _flat(expected)
    error = math.sqrt(found.var() / found.size + expected.var() / expected.size)
    if not abs(found.mean() - expected.mean()) <= MOST_BIAS * abs(expected.mean()) + 4 * error:
        raise RuntimeError(f"{what} is {found.mean():.4g}, and the reference has {expected.mean():.4g}")


def right(work, run):
    """Return `run`, once its own result has the mean square of the workload's reference. Its size may differ."""
    require(run() ** 2, _reference(replace(for_checking(work), order=2)) ** 2, f"E x² of {work.name}")
    return run


def _flat(result):
    parts = result if isinstance(result, tuple | list) else [result]
    return np.concatenate([np.ravel(x.detach().cpu() if torch.is_tensor(x) else x) for x in parts]).astype(float)
