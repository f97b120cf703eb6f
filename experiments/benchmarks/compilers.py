"""These benchmarks compare Zig's kernels with the system compiler's, and time `torch.compile` around a solve."""

import os
import sys
from pathlib import Path
from unittest import mock

import torch
from torch import nn

import tamed_torch as tt
from experiments.benchmarks.steppers import ours
from experiments.benchmarks.timing import ratio, seconds, with_empty_caches
from experiments.benchmarks.workloads import GUARDED
from tamed_torch.compiler.backend import toolchain


def against_the_system(options):
    for work in GUARDED if toolchain.zig() else ():
        run = ours(work, *work.inputs(), engine="fused")
        with_zig = mock.patch.dict(os.environ, PATH=str(Path(sys.executable).parent), CXX="")(run)
        yield f"Zig, {work.name}", f"{ratio(with_zig, run, patience=3):.2f} times the time"
    yield "torch.compile around a solve, first call and backward", f"{with_empty_caches(__file__)[0]:.1f} s"


def first_compiled_step():
    """Return the seconds of the first forward and backward pass of a compiled module that holds a solve."""

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.before, self.after = nn.Linear(8, 2), nn.Linear(2, 1)
            self.sde = tt.TamedEulerSDE(nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2)))

        def forward(self, x):
            return self.after(self.sde(self.before(x), 200, seed=0))

    return seconds(lambda: torch.compile(Model())(torch.randn(256, 8)).sum().backward())


if __name__ == "__main__":
    print(first_compiled_step())
