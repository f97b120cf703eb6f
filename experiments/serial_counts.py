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
from experiments import gpu_counts
from experiments.benchmarks import samplers
from tamed_torch.compiler.backend import cuda
from tamed_torch.compiler.backend.render import render
from tamed_torch.compiler.ir.block_size import block_cost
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
def step_count(energy, dim, blocks=True, **options):
    """Return the count for a sampler's second step, which draws noise. `blocks` chooses the mapping."""
    loop, state, span = first_loop(energy, dim, 2, **options)
    with pytest.MonkeyPatch.context() as patch:
        host = cuda_on_host.install(patch, blocks)
        patch.setattr(host.target, "launch_cost", 1e15)  # Both steps must fall in one launch.
        patch.setattr(fused, "_structures", type(fused._structures)())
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


def described(name, energy, dim, **options):
    """Return a row of the manual's table. The estimate and the choice are those for 216 chains, as on an A100."""
    count = step_count(energy, dim, **options)
    with torch.no_grad():
        traced = fused.Traced(*first_loop(energy, dim, 216, **options))
    verdict = traced.recommendation(is_cuda=True)
    chosen = "eager" if verdict.objection else "a block" if verdict.within else "a thread"
    estimate = block_cost(render(traced.program, cuda.DIALECT, torch.float32, within=True)[1].program).serial
    return f"| {name} | {count.threads} | {count.instructions:,} | {count.barriers} | {estimate:,.0f} | {chosen} |"


def main():
    print("| target | threads | serial instructions | barriers | estimate | engine's choice |")
    if samplers.POSTERIORS.is_dir():
        build = samplers.reference_energies().build
        print(described("eight_schools", *build("eight_schools", torch.float32)[:2]))
        for method in ("thmc", "mams", "nuts"):
            print(described(f"german_credit, {method}", *build("german_credit", torch.float32)[:2], method=method))
    else:
        print("the real posteriors are skipped: ../shared/posteriors is not here", file=sys.stderr)
    for rows, columns in ((1000, 3), (1000, 200), *((rows, 25) for rows in (100, 1000, 3000, 10**4, 30_000, 10**5))):
        print(described(f"logistic, {rows:,} × {columns}", logistic(rows, columns), columns))
    print(described("1,000 rows in 80 groups", varying_intercepts(1000, 80), 80))
    with torch.no_grad():
        longest = fused.Traced(*first_loop(logistic(10**5, 25), 25, 216))
    print("100,000 rows, 216 chains:", gpu_counts.counted(longest, must_fuse=True))


if __name__ == "__main__":
    main()
