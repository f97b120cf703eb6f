"""Builds are bounded: in time, in size, in attempts, and in the memory that they keep."""

import ctypes
import gc
import shlex
import shutil

import psutil
import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.compiler.backend import toolchain
from tamed_torch.compiler.backend.kernel import Kernel
from tamed_torch.compiler.ir import time_loop
from tamed_torch.engines import choice
from tests.helpers import assert_engines_agree, cubic

SDE = tt.TamedEulerSDE


def compiler(folder, name, when_building):
    """A script that passes for g++, and counts its builds."""
    script, log = folder / name, folder / "builds"
    real = shlex.quote(shutil.which("c++") or "g++")
    building = f"echo >> {shlex.quote(str(log))}; {when_building}"
    script.write_text(f'#!/bin/sh\ncase "$*" in *-shared*) {building};; esac\nexec {real} "$@"\n')
    script.chmod(0o700)
    return str(script), lambda: len(log.read_text())


@pytest.mark.parametrize(("action", "cause"), [("exit 1", "failed"), ("sleep 600", "did not finish within 1 s")])
def test_a_build_that_fails_or_hangs_is_tried_once_with_one_warning(tmp_path, monkeypatch, action, cause):
    script, builds = compiler(tmp_path, "c++", action)
    monkeypatch.setenv("CXX", script)
    monkeypatch.setattr(toolchain, "MOST_SECONDS", 1)
    with pytest.warns(tt.FallbackWarning, match=cause) as caught:
        results = [SDE(cubic)(torch.ones(8, 2), 60, seed=0) for _ in range(20)]
    assert len(caught) == 1 and builds() == 2  # The step's kernel, and then eager's for the noise.
    torch.testing.assert_close(results[-1], SDE(cubic, engine="eager")(torch.ones(8, 2), 60, seed=0))
    assert not [child for child in psutil.Process().children(recursive=True) if child.name() == "sleep"]


def test_a_compiler_may_have_any_name(tmp_path, monkeypatch):
    script, builds = compiler(tmp_path, "o'brien's c++", "true")
    monkeypatch.setenv("CXX", script)
    assert_engines_agree(cubic, torch.ones(8, 2))
    assert builds()


def recursion(iterations):
    data = torch.randn(iterations, dtype=torch.float64)

    def drift(x):
        level, history = x[:, 0], []
        for value in data:
            level = 0.9 * level.tanh() + x[:, 1] * value
            history.append(level)
        return torch.stack(history, 1).mean(1, keepdim=True) - x

    return drift


def test_an_inner_loop_is_rerolled(backend):
    x0 = torch.randn(9, 2, dtype=torch.float64)
    short, long = (SDE(recursion(iterations)).kernel_source(x0).count("\n") for iterations in (200, 800))
    assert long < short + 100
    assert_engines_agree(recursion(300), x0, steps=3)


def test_a_step_that_is_too_large_stays_eager_with_a_reason(monkeypatch):
    monkeypatch.setattr(time_loop, "_MOST_STATEMENTS", 50)
    assert "too long to build" in SDE(recursion(21)).explain(torch.zeros(64, 2, dtype=torch.float64), 100)


class UNet(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        sizes = [(1, width), (width, 2 * width), (2 * width, 2 * width), (4 * width, width), (2 * width, width)]
        self.blocks = nn.ModuleList(nn.Sequential(*self.layers(i, o), *self.layers(o, o)) for i, o in sizes)
        self.last = nn.Conv2d(width, 1, 1)

    @staticmethod
    def layers(inputs, outputs):
        return nn.Conv2d(inputs, outputs, 3, padding=1), nn.GroupNorm(4, outputs), nn.SiLU()

    def forward(self, x):
        skips = [self.blocks[0](x)]
        for block in self.blocks[1:3]:
            skips.append(block(nn.functional.avg_pool2d(skips[-1], 2)))
        y = skips.pop()
        for block in self.blocks[3:]:
            y = block(torch.cat([nn.functional.interpolate(y, scale_factor=2.0), skips.pop()], 1))
        return self.last(y) - x


def test_auto_declines_a_long_build_before_any_compiler_starts(monkeypatch):
    monkeypatch.setattr(Kernel, "build", lambda _: pytest.fail("it was built"))
    reason = SDE(UNet(), 0.1, 0.01, taming="adaptive").explain(torch.randn(16, 1, 8, 8), 50)
    assert reason.startswith("eager") and "over the limit of 20 s" in reason


def test_auto_declines_a_huge_step_before_lowering_it(monkeypatch):
    monkeypatch.setattr(choice, "_SECONDS_TO_LOWER", 1)
    monkeypatch.setattr(choice, "Traced", lambda *_: pytest.fail("it was lowered"))
    assert "over the limit" in SDE(recursion(21)).explain(torch.zeros(64, 2, dtype=torch.float64), 100)


def test_fused_builds_both_kernels_anyway_and_auto_ignores_that_they_exist(monkeypatch, kernel_steps):
    monkeypatch.setattr(Kernel, "seconds_to_build", 21)
    x0 = torch.randn(64, 2, requires_grad=True)
    for engine in ("fused", "auto"):
        SDE(torch.sin, engine=engine, check=False)(x0, 70).sum().backward()
        assert kernel_steps == {"forward": 70, "backward": 70}


def test_the_gradient_through_an_energy_with_layer_norm_builds(kernel_steps):
    net = nn.Sequential(nn.Linear(3, 32), nn.SiLU(), nn.LayerNorm(32), nn.Linear(32, 1)).double()
    x0 = torch.randn(64, 3, dtype=torch.float64)
    sdes = (SDE.langevin(lambda x: net(x)[:, 0], engine=engine, check=False) for engine in ("fused", "eager"))
    torch.testing.assert_close(*(torch.autograd.grad(sde(x0, 70, seed=0).sum(), net[0].weight) for sde in sdes))
    assert kernel_steps["backward"] == 70


def test_a_large_state_leaves_no_memory_behind():
    def resident():
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # The allocator holds on to what has been freed.
        return psutil.Process().memory_info().rss

    sde, sizes = SDE(lambda x: x.roll(1, 1) - x**3, engine="fused", check=False), []
    for paths in range(2, 7):
        sde(torch.zeros(paths, 10**6), 1)
        sizes.append(resident())
    assert sizes[-1] - sizes[0] < 50e6
