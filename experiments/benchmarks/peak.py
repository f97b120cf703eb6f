"""This benchmark measures how near three kernels come to the CPU's peak rate of arithmetic."""

import numpy as np
import torch

from experiments.benchmarks import steppers, workloads
from experiments.benchmarks.timing import best_of
from tamed_torch.compiler.backend import cpu
from tamed_torch.compiler.backend.render import prelude

_ITERATIONS, _CHAINS = 20_000_000, 12
_MULTIPLY_ADDS = f"""
extern "C" void run(real* given) {{
    vreal sums[{_CHAINS}], factor = splat(given[0]);
    UNROLL for (int i = 0; i < {_CHAINS}; ++i) sums[i] = splat(given[i]);
    for (int n = 0; n < {_ITERATIONS}; ++n) {{
        UNROLL for (int i = 0; i < {_CHAINS}; ++i) sums[i] = tt_fma(sums[i], factor, factor);
    }}
    UNROLL for (int i = 0; i < {_CHAINS}; ++i) given[i] = sums[i][0];
}}
"""
# These are the scalar operations in one step of one path, counted from the formulas and the C++ preludes.
_EXP, _TANH, _NORMAL, _GUARDED_STEP = 18, 15, 60, 20
_OPERATIONS = {
    workloads.field: 256**2 * (2 * 10 + _GUARDED_STEP + _NORMAL),
    workloads.particles: 2 * 256**2 * (9 + _EXP + 6),
    workloads.network: 2 * (2 * 64 + 64 * 64 + 64 * 2 + 128 * (1 + _TANH)),
}


def share_of_the_peak(device):
    if device != "cpu":
        return
    target, threads = cpu.target(), torch.get_num_threads()
    launch = target.build(prelude(target.dialect, torch.float32) + _MULTIPLY_ADDS)
    works = [next(work for work in workloads.GUARDED if work.drift is drift) for drift in _OPERATIONS]
    runs = {work: steppers.ours(work, *work.inputs()) for work in works}
    times = best_of({**runs, "peak": lambda: launch(np.zeros(_CHAINS, np.float32), threads)})
    peak = threads * _ITERATIONS * _CHAINS * target.dialect.lanes(torch.float32) / times["peak"]
    for work in works:
        rate = _OPERATIONS[work.drift] * work.shape[0] * work.steps / times[work]
        yield work.name, f"{rate / peak:.0%} of {peak / 1e9:.0f} billion multiply-adds a second"
