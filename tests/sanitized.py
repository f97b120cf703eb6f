"""Runs CPU kernels that share a path among threads, for a test to watch with ThreadSanitizer."""

import os
import sys

import pytest
import torch

import tamed_torch as tt
from tamed_torch.compiler.backend import cpu, render, threads, toolchain
from tamed_torch.compiler.backend.target import LaunchConfig
from tamed_torch.engines import costs, fused
from tests.compiler.test_within_path import field, solved_with_gradients


def compare(name, taming):
    torch.testing.assert_close(*(solved_with_gradients(name, engine, taming, 1) for engine in ("fused", "eager")))


del os.environ["LD_PRELOAD"]  # The compiler need not be watched.
with pytest.MonkeyPatch.context() as patch:
    patch.setattr(fused, "check_against_eager", lambda *_: None)
    patch.setattr(costs, "recommendation", lambda *_: costs.Recommendation(True, None))
    patch.setattr(toolchain, "_FLAGS", (*toolchain._FLAGS, "-fsanitize=thread"))
    patch.setattr(threads, "_openmp", lambda: None)  # It cannot see OpenMP's own waiting.
    team, alone = LaunchConfig(3, 1, team_size=3), LaunchConfig(1, 1)
    patch.setattr(cpu.Cpu, "launch_config", lambda self, tasks, shares_work: team if shares_work else alone)
    compare("field", "norm")

    print("WITHOUT ORDERING", file=sys.stderr, flush=True)
    text = render.header_text
    patch.setattr(render, "header_text", lambda name: text(name).replace("__ATOMIC_ACQUIRE", "__ATOMIC_RELAXED"))
    fused._structures.clear()
    with torch.no_grad():
        tt.TamedEulerSDE(field, engine="fused", check=False)(torch.randn(1, 45, 131), 200)
