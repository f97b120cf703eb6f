"""The compiler that comes as a wheel. Kernels for macOS and Windows are built and inspected here, but not run."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.compiler.backend import cpu, fill, toolchain
from tamed_torch.engines import fused
from tests.compiler.test_operations import GROUPS, assert_alike
from tests.helpers import assert_engines_agree, cubic

ZIG = toolchain.zig()
pytestmark = pytest.mark.skipif(ZIG is None, reason="ziglang is not installed")


@pytest.fixture
def only_python_on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent))
    monkeypatch.delenv("CXX", raising=False)
    if len(toolchain.candidates("", str(Path(sys.executable).parent))) > 1:
        pytest.skip("there is a compiler beside this Python")


@pytest.mark.usefixtures("only_python_on_the_path")
@pytest.mark.parametrize("within", [False, True])
def test_it_builds_kernels_where_there_is_no_other(within, lanes_within, kernel_steps):
    lanes_within(within)
    assert_engines_agree(cubic, torch.randn(40, 30), taming="adaptive")
    for dtype in (torch.float32, torch.float64):
        assert_alike(GROUPS["functions"], torch.randn(50, 6, dtype=dtype))
    net, x0 = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2)).double(), torch.randn(20, 2).double()
    ends = (tt.TamedEulerSDE(net, engine=engine)(x0, 9, seed=0).sum() for engine in ("fused", "eager"))
    torch.testing.assert_close(*(torch.autograd.grad(end, net[0].weight) for end in ends))
    assert kernel_steps["backward"] == 9


def from_the_c_library(x):
    names = "tan asin acos atan asinh acosh atanh erfc lgamma sin cos erf log2 log10 floor ceil round trunc"
    pairs = (torch.fmod, torch.atan2, torch.hypot, torch.pow)
    return sum(getattr(x, name)() for name in names.split()) + sum(each(x, x.flip(1)) for each in pairs)


def sources_for(target, monkeypatch, lanes_within):
    monkeypatch.setattr(fused, "target_for", lambda device: target)
    monkeypatch.setattr(cpu, "target", lambda: target)
    net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))
    yield fill._source(target.dialect, torch.float32)
    lanes_within(False)
    yield tt.TamedEulerSDE(net, taming="adaptive").kernel_source(torch.zeros(64, 2))
    for dtype in (torch.float32, torch.float64):
        yield tt.TamedEulerSDE(from_the_c_library).kernel_source(torch.zeros(64, 2, dtype=dtype))
    lanes_within(True)
    yield tt.TamedEulerSDE(lambda x: x.roll(1, 1) - x**3).kernel_source(torch.zeros(1, 1 << 16, dtype=torch.float64))


@pytest.mark.parametrize(
    ("triple", "march", "opening", "lanes"),
    [("aarch64-macos", "apple-m1", b"\xcf\xfa\xed\xfe\x0c\0\0\x01", 4), ("x86_64-windows-gnu", "x86-64-v3", b"MZ", 8)],
    ids=["macos", "windows"],
)
def test_kernels_cross_compile(triple, march, opening, lanes, monkeypatch, lanes_within):
    compiler = replace(ZIG, command=(*ZIG.command, "-target", triple))
    sources = list(sources_for(cpu.Cpu(compiler, march), monkeypatch, lanes_within))
    assert f"#define LANES {lanes}" in sources[1]
    for source in sources:
        library = compiler.for_cpu(march).shared_library(source)
        assert library.startswith(opening) and b"run\0" in library


@pytest.mark.parametrize(("march", "register", "size"), [("x86-64-v3", "ymm", 32), ("x86-64-v4", "zmm", 64)])
def test_on_windows_a_function_that_spills_wide_vectors_aligns_its_stack(
    march, register, size, monkeypatch, lanes_within
):
    """Windows promises only 16 bytes, and an aligned move to any other address is a crash."""
    compiler, spilling = replace(ZIG, command=(*ZIG.command, "-target", "x86_64-windows-gnu")), 0
    for source in sources_for(cpu.Cpu(compiler, march), monkeypatch, lanes_within):
        assembly = compiler.for_cpu(march).output(source, "-S", "-masm=att").decode()
        for function in assembly.split(".seh_proc")[1:]:
            if re.search(rf"vmov(?:aps|apd|dqa\d*)\s(?=.*%{register})(?=.*\(%rsp)", function):
                spilling += 1
                assert re.search(rf"andq\s+\$-(?:{size}|64), %rsp", function), function[:200]
    assert spilling
