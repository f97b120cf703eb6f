"""The machine in `tests/ptx` is tested on small kernels whose results, and whose faults, are known."""

import math

import pytest
import torch

from tamed_torch.compiler.backend import nvrtc
from tests.helpers import needs_nvrtc
from tests.ptx import machine
from tests.ptx.instructions import UnknownInstructionError
from tests.ptx.machine import Buffer, DeviceFault, Module

needs_nvrtc()
ORDERS = pytest.mark.parametrize("is_reversed", [False, True])


def ptx_of(body, kind="int"):
    opening = f'struct Given {{ {kind}* x; }};\nextern "C" __global__ void run(Given given) {{'
    return nvrtc.compile_ptx(f"{opening} {kind}* x = given.x; const int i = threadIdx.x; {body} }}", 80)


def run(body, x, blocks=1, threads=64, is_reversed=False):
    kind = {torch.int32: "int", torch.float32: "float", torch.float64: "double"}[x.dtype]
    return Module(ptx_of(body, kind)).launch(blocks, threads, [x.data_ptr()], [Buffer("x", x)], is_reversed)


def integers(*shape):
    return torch.zeros(shape, dtype=torch.int32)


@ORDERS
def test_shuffles_and_votes(is_reversed):
    expected = {
        "__shfl_xor_sync(~0u, i, 5)": lambda i: i ^ 5,
        "__shfl_sync(~0u, i, 11, 8)": lambda i: i // 8 * 8 + 3,
        "__shfl_up_sync(~0u, i, 3, 16)": lambda i: i - 3 * (i % 16 >= 3),
        "__shfl_down_sync(~0u, i, 3, 16)": lambda i: i + 3 * (i % 16 < 13),
        "__shfl_xor_sync(~0u, i + 0.5, 1) * 2": lambda i: 2 * (i ^ 1) + 1,
        "i % 32 < 8 ? __shfl_xor_sync(255, i, 7) : -1": lambda i: i ^ 7 if i % 32 < 8 else -1,
        "__ballot_sync(~0u, i == 2 || i == 36)": lambda i: 4 if i < 32 else 16,
        "__any_sync(~0u, i == 40)": lambda i: i >= 32,
        "__all_sync(~0u, i != 40)": lambda i: i < 32,
        "__syncthreads_count(i % 3 == 0)": lambda i: 22,
        "__syncthreads_or(i == 40)": lambda i: 1,
        "__syncthreads_and(i != 40)": lambda i: 0,
    }
    x = integers(len(expected), 64)
    run("".join(f"x[{64 * row} + i] = {code};" for row, code in enumerate(expected)), x, is_reversed=is_reversed)
    assert x.tolist() == [[int(value(i)) for i in range(64)] for value in expected.values()]


@ORDERS
def test_atomics_and_the_order_of_the_threads(is_reversed):
    body = """const int n = 64 * blockIdx.x + i; atomicAdd(x, n); atomicMax(x + 1, n); atomicExch(x + 2, n);
        atomicCAS(x + 3, 0, n + 1); atomicInc((unsigned*)x + 4, 99); atomicOr(x + 5, n);"""
    run(body, x := integers(6), blocks=2, is_reversed=is_reversed)
    assert x.tolist() == [127 * 64, 127, *((0, 128) if is_reversed else (127, 1)), 28, 127]


SHARED = "__shared__ int s[64]; s[i] = i;"
LAST_BLOCK = "if (i) return; x[2 + blockIdx.x] = 7; %s if (atomicAdd(x, 1) == 1) x[1] = x[2] + x[3];"


@ORDERS
@pytest.mark.parametrize(
    ("body", "barrier", "blocks", "second"),
    [
        (SHARED + "%s x[i] = s[63 - i];", "__syncthreads();", 1, 62),
        (SHARED + "%s x[i] = s[i ^ 2];", "__syncwarp();", 1, 3),
        (SHARED + "__syncthreads(); x[i] = s[5]; %s s[i] = 0;", "__syncthreads();", 1, 5),
        (SHARED + "__syncwarp(); %s x[i] = s[i ^ 32];", "__syncthreads();", 1, 33),
        (LAST_BLOCK, "__threadfence();", 2, 14),
    ],
)
def test_a_race_is_a_fault_in_either_order(body, barrier, blocks, second, is_reversed):
    run(body % barrier, x := integers(64), blocks, is_reversed=is_reversed)
    assert x[1] == second
    with pytest.raises(DeviceFault, match="race"):
        run(body % "", integers(64), blocks, is_reversed=is_reversed)


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("x[i + 1] = 0;", "thread 63 of block 0 is out of bounds: it reaches byte 256 of x, which has 256"),
        ("x[i] = x[i - 1000000];", "out of bounds: it reaches byte -4000000 of x"),
        (SHARED + "__syncthreads(); x[i] = s[i + 1];", "thread 63 .* out of bounds"),
        ("int own[40]; for (int k = 0; k < 40; ++k) own[k] = x[k]; if (own[i]) __trap();", "thread 40 .* bounds"),
        ("if (!i) *(long long*)(x + 1) = 0;", "misaligned"),
        ("if (i % 2) __syncthreads(); else x[i] = __shfl_xor_sync(~0u, i, 1);", "lanes that never come"),
        ("x[i] = __shfl_xor_sync(1, i, 1);", "not in its own mask"),
        ("while (!((volatile int*)x)[0]) {}", "does not end"),
    ],
)
def test_what_a_gpu_leaves_undefined_is_a_fault(body, fault, monkeypatch):
    monkeypatch.setattr(machine, "MOST_INSTRUCTIONS", 10_000)
    with pytest.raises(DeviceFault, match=fault):
        run(body, integers(64))


def test_every_block_starts_with_dirty_shared_memory():
    run("__shared__ float s[64]; x[64 * blockIdx.x + i] = s[i]; s[i] = 1;", x := torch.zeros(128), blocks=2)
    assert x.isnan().all()


@pytest.mark.parametrize(
    "line",
    ["brev.b32 %r1, %r1;", "add.sat.s32 %r1, %r1, %r1;", "mov.u32 %r1, %clock;", "setp.eq.s32 %r1, %r1, %r1, %r1;"],
)
def test_an_unknown_instruction_is_an_error(line):
    with pytest.raises(UnknownInstructionError):
        Module(ptx_of("x[i] = i;").replace("ret;", line + "ret;"))


def test_each_thread_counts_its_instructions_and_barriers():
    straight = ptx_of("x[i] = i;").partition("{")[2].splitlines()
    counts = run("x[i] = i;", integers(64))
    assert (counts.instructions == sum(line.endswith(";") and ".reg" not in line for line in straight)).all()
    body = '__syncthreads(); _Pragma("unroll 1") for (int k = 0; k < i; ++k) x[i] = x[i] * x[i] + k; __syncthreads();'
    counts = run(body, integers(64))
    (each_pass,) = set(counts.instructions[0, 2:] - counts.instructions[0, 1:-1])
    assert 3 <= each_pass <= 8 and (counts.barriers == 2).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_cudas_own_functions_are_right_to_a_few_units_in_the_last_place(dtype):
    """These use tables, calls, carries and directed rounding, so they exercise much of the machine."""
    names = ["sin", "cos", "tan", "exp", "expm1", "log", "log1p", "tanh", "asinh", "acosh", "atan", "asin"]
    names += ["erf", "erfc", "lgamma", "sqrt", "rsqrt", "floor"]
    values = [0.0, -0.0, 1e-30, 1e-40, 1e5, -3e9, 1e30, math.inf, -math.inf, math.nan, 1.0, -0.5]
    given = torch.cat([torch.tensor(values), 3 * torch.randn(52).abs()]).to(dtype)
    x = given.repeat(len(names), 1)
    run("".join(f"x[{64 * row} + i] = {name}(x[{64 * row} + i]);" for row, name in enumerate(names)), x)
    expected = torch.stack([getattr(torch, name)(given.double()) for name in names]).to(dtype)
    eps, tiny = torch.finfo(dtype).eps, torch.finfo(dtype).tiny
    torch.testing.assert_close(x, expected, rtol=8 * eps, atol=tiny, equal_nan=True)
