"""This experiment counts the PTX instructions of a sampler's step, by executing NVRTC's output on the host.

It needs NVRTC and a C compiler, but no GPU. Run it with `python -m experiments.serial_counts`.
"""

import sys
from typing import NamedTuple
from unittest import mock

import pytest
import torch
from torch.nn import functional

import tamed_torch as tt
from experiments.benchmarks import samplers
from tamed_torch.engines import fused
from tamed_torch.sampling import chains
from tests import cuda_on_host


class StepCount(NamedTuple):
    """This holds the size of a block, and what its busiest thread does in one step."""

    threads: int
    instructions: int
    barriers: int


class _Chosen(Exception):
    pass


def first_loop(energy, dim, count, **options):
    """Return the loop, state and span with which `sample` would choose an engine for `count` chains."""

    def stop(loop, state, span, *_, **__):
        raise _Chosen(loop, state, span)

    with mock.patch.object(chains, "choose", stop), pytest.raises(_Chosen) as chosen:
        tt.sample(energy, dim, chains=count, draws=1, seed=0, **options)
    return chosen.value.args


@torch.no_grad()
def step_count(energy, dim, **options):
    """Return the count for a sampler's second step, which draws noise, where a block carries each chain."""
    loop, state, span = first_loop(energy, dim, 2, **options)
    with pytest.MonkeyPatch.context() as patch:
        host = cuda_on_host.install(patch, blocks=True)
        patch.setattr(fused, "check_against_eager", lambda *_: None)
        runner, totals = fused.Fused(fused.Traced(loop, state, span), state, span), []
        for steps in (1, 2):
            runner.run(state, span.opening(steps))
            totals.append(host.driver.launches[-1])
    instructions, barriers = (later - earlier for earlier, later in zip(*totals, strict=True))
    return StepCount(instructions.shape[1], int(instructions.max()), int(barriers.max()))


def logistic(rows, columns):
    """Return the energy of a logistic regression on made-up data."""
    generator = torch.Generator().manual_seed(0)
    design, response = torch.randn(rows, columns, generator=generator), torch.rand(rows, generator=generator).round()

    def energy(x):
        logits = x @ design.T
        return (functional.softplus(logits) - response * logits).sum(1) + x.square().sum(1) / 2

    return energy


def varying_intercepts(rows, groups):
    """Return the energy of a linear model with an intercept for each group, on made-up data."""
    generator = torch.Generator().manual_seed(0)
    group, response = torch.randint(groups, (rows,), generator=generator), torch.randn(rows, generator=generator)
    return lambda x: ((x[:, group] - response).square().sum(1) + x.square().sum(1)) / 2
