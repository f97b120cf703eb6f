"""These benchmarks cover the cases where a compiler can lose: unusual drifts, cold starts, large sizes and memory."""

import os
import tempfile
from dataclasses import replace
from functools import partial

import torch

import tamed_torch as tt
from experiments.benchmarks import answers, steppers
from experiments.benchmarks.timing import best_of, in_new_process
from experiments.benchmarks.workloads import Workload, cubic, field, network

_MOMENT = 0.289602  # E x² for f = −x − x³ and σ = 1.
_FILTERS = torch.randn(8, 8, 3, 3) / 9

# By default glibc keeps freed blocks of under 32 MB, and cannot always use them again.
_NO_HOARDING = {"MALLOC_MMAP_THRESHOLD_": "100000"}


def convolution(xp, weights, x):
    return torch.nn.functional.conv2d(x, _FILTERS.to(x.device), padding=1) - x**3


def mean_field(xp, weights, x):
    return x.mean(0) - x - x**3


def auto_against_a_loop(device):
    for work in [
        Workload("one path, d = 100,000", cubic, (1, 100_000), 100),
        Workload("a network of width 1,024, 256 paths", network, (256, 2), 100, width=1024),
        Workload("a network of width 256, 256 paths", network, (256, 2), 100, width=256),
        Workload("a convolution, 32 × 8 × 16 × 16", convolution, (32, 8, 16, 16), 100),
        Workload("mixes paths, 1,024 × 10", mean_field, (1024, 10), 100),
        Workload("mixes paths, 16 × 2", mean_field, (16, 2), 100),
        Workload("the same for 1,000 steps", mean_field, (16, 2), 1000),
    ]:
        inputs, work = work.inputs(device), replace(work, order=2)
        runs = {"ours": steppers.ours(work, *inputs), "loop": steppers.torch_loop(work, *inputs)}
        answers.require(*(run() ** 2 for run in runs.values()), f"E x² of {work.name}")
        times = best_of(runs)
        yield work.name, f"{times['ours'] / times['loop']:.2f} × the loop's time"


def cold_start(device):
    cubic_sde = "tt.TamedEulerSDE(lambda x: -x - x**3, taming='adaptive')"
    calls = {
        "a run of the cubic drift": (f"x = {cubic_sde}(torch.zeros(1024, 100, device='{device}'), 500)"),
        "a run of the cubic drift, d = 10,000": (f"x = {cubic_sde}(torch.zeros(32, 10**4, device='{device}'), 150)"),
        "sample, d = 10": f"x = tt.sample(lambda x: (x**2 + x**4 / 2).sum(1), 10, device='{device}').values",
    }
    for name, call in calls.items():
        code = (
            "import time, torch\nbegan = time.perf_counter()\nimport tamed_torch as "
            f"tt\n{call}\nprint(time.perf_counter() - began)\nassert abs(x.square().mean() / {_MOMENT} - 1) < 0.05"
        )
        with tempfile.TemporaryDirectory() as cache:
            empty, full = (in_new_process(code, os.environ | {"TAMED_TORCH_CACHE": cache}) for _ in range(2))
        yield name, f"{empty:.1f} s with an empty cache, {full:.1f} s with a full one"


_INNER_LOOP = """
data = torch.randn(800)
def drift(x):
    variance, total = x[:, 0] ** 2, 0
    for value in data:
        variance = 0.1 + 0.1 * value**2 + 0.5 * x[:, 1].tanh() ** 2 * variance
        total = total + value / variance
    return total[:, None] / 800 - x
sde, x0 = tt.TamedEulerSDE(drift, engine="fused"), torch.ones(256, 2, device=device)
print(seconds(lambda: sde(x0, 50)))
found, sde.engine = sde(x0, 3, seed=0), "eager"
torch.testing.assert_close(found, sde(x0, 3, seed=0))
"""
_LARGE_STATE = """
sde, x0 = tt.TamedEulerSDE(lambda x: -x - x**3, taming="coordinate"), torch.zeros(1, 4_000_000, device=device)
before, start = peak(device), seconds(lambda: sde(x0, 5))
x = sde(x0, 200)
print({})
assert abs(x.square().mean() / 0.2896 - 1) < 0.05
"""


def large_programs(device):
    def cold(code, **settings):
        opening = (
            "import torch, tamed_torch as tt\nfrom experiments.benchmarks.timing import peak, seconds\n"
            f"device = '{device}'\n"
        )
        with tempfile.TemporaryDirectory() as cache:
            return in_new_process(opening + code, os.environ | {"TAMED_TORCH_CACHE": cache, **settings})

    yield "an inner loop of 800 iterations", f"{cold(_INNER_LOOP):.1f} s with an empty cache"
    yield "one path of 4,000,000", f"{cold(_LARGE_STATE.format('start')):.1f} s for its first 5 steps"
    memory = _LARGE_STATE.format("(peak(device) - before) / (2 * x0.nbytes)")
    used, held = cold(memory, **_NO_HOARDING), cold(memory)
    yield "its memory", f"{used:.1f} × that of its state and output; {held:.1f} × with what the allocator holds on to"


def scaling(device):
    base = Workload("base", cubic, (1024, 100), 500, order=2)
    works = [
        base,
        replace(base, name="paths", shape=(10240, 100)),
        replace(base, name="steps", steps=5000),
        replace(base, name="d", shape=(1024, 1000)),
    ]
    times = best_of({work.name: answers.right(base, steppers.ours(work, *work.inputs(device))) for work in works}, 3)
    for work in works[1:]:
        yield f"ten times the {work.name}", f"{times[work.name] / times['base']:.1f} × the time"
    fields = [Workload(f"{side}²", field, (1, side, side), 300, order=2) for side in (256, 810, 2560)]
    times = best_of({work: answers.right(fields[0], steppers.ours(work, *work.inputs(device))) for work in fields}, 1)
    for work in fields:
        code = (
            "import torch\nfrom experiments.benchmarks import steppers, timing, workloads as w\n"
            "def run(side):\n    work = w.Workload('', w.field, (1, side, side), 300, order=2)\n"
            f"    steppers.ours(work, *work.inputs('{device}'))()\n    return timing.peak('{device}')\n"
            f"before = run(64)\nprint(run({work.shape[1]}) - before)"
        )
        memory = in_new_process(code, os.environ | _NO_HOARDING)
        yield (
            f"a field of {work.name}",
            f"{times[work] / times[fields[0]]:.1f} × the first's time; {memory / 1e6:.0f} MB",
        )


def memory(device):
    cases = {
        "tamed_torch, forward": (False, "ours"),
        "tamed_torch, with gradients": (True, "ours"),
        "torchsde, backpropagation": (True, "with_torchsde"),
        "torchsde, adjoint": (True, "with_torchsde_adjoint"),
    }
    for name, (backward, stepper) in cases.items():
        code = (
            "from experiments.benchmarks import steppers, timing, workloads as w\npeaks = []\n"
            "for steps in (1000, 10_000):\n"
            f"    work = w.Workload('', w.network, (1024, 2), steps, {backward})\n"
            f"    steppers.{stepper}(work, *work.inputs('{device}'))()\n    peaks.append(timing.peak('{device}'))\n"
            "print(peaks[1] - peaks[0])"
        )
        yield name, f"{in_new_process(code) / 1e6:,.0f} MB more for 10,000 steps than for 1,000"


def estimator(device):
    sde, x0 = tt.TamedEulerSDE(lambda x: -x - x**3), torch.zeros(1, 1, device=device)

    def run(method):
        found = tt.estimate(sde, lambda x: x[:, 0] ** 2, x0, tol=2e-3, method=method, seed=0, progress=False)
        assert abs(found.value - _MOMENT) <= 1.5 * found.error <= 3e-3, found

    times = best_of({method: partial(run, method) for method in ("multilevel", "average", "single")}, 1)
    for method, elapsed in times.items():
        yield f"{method}, tol = 0.002", f"{elapsed:.1f} s"
