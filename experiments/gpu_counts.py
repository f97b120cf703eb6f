"""This experiment counts the launches, registers and memory traffic that two jobs would take on a GPU.

The counts come from the generated source and from NVIDIA's assembler, ptxas, so no GPU is needed. Run it with `python
-m experiments.gpu_counts`.
"""

import math
import re
import sys
from unittest import mock

import torch

import tamed_torch as tt
from experiments.benchmarks import samplers, steppers, workloads
from tamed_torch.compiler.backend import cuda, nvrtc
from tamed_torch.compiler.backend.kernel import Kernel
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.engines import fused

ARCHITECTURE, BYTES = 80, 4


class _Unlaunched(cuda.Cuda):
    """This CUDA target renders a kernel's source without loading it, so it needs no device."""

    def __init__(self):
        pass

    def build(self, source):
        return None


def traced_by(job):
    """Run a job on the CPU, and return the steps that it traces, with each distinct program once."""
    found, original = {}, fused.Traced.__init__

    def noting(self, *args):
        original(self, *args)
        found[self.program] = self

    with mock.patch.object(fused.Traced, "__init__", noting):
        job()
    return list(found.values())


def counted(traced, must_fuse=False):
    """Return a line that says what a traced step would cost on a GPU, as one kernel and on the eager engine."""
    program, verdict = traced.program, traced.recommendation(is_cuda=True)
    if verdict.objection and not must_fuse:
        return f"eager, since {verdict.objection}: {_eager(traced.tape)}"
    kernel = Kernel(program, _Unlaunched(), torch.float32, verdict.within)
    mapped, report = kernel.mapped, nvrtc.compile_cubin(kernel.source, ARCHITECTURE)[1]
    steps, paths = kernel.launch_size(1000, kernel.program.paths)
    registers, shared, local = (
        int((re.search(rf"(\d+) {words}", report) or [0, 0])[1]) for words in ("registers", "bytes smem", "bytes stack")
    )
    in_global = [node for node in mapped.memory.plan.offsets if shared < BYTES * mapped.arena_size]
    reads = [read for node in mapped.program.nodes for read in node.reads]
    own = sum(node.size for node in in_global) + sum(read.index.size for read in reads if read.node in in_global)
    own += 2 * mapped.memory.totals_size
    common = sum(read.index.size for read in reads if isinstance(read.node, ir.Constant | ir.SharedFeed))
    return (
        f"a {'block' if verdict.within else 'thread'} for each path; {math.ceil(program.paths / paths) / steps:.3f} "
        f"launches a step; {registers} registers, {shared:,} bytes shared, "
        f"{local:,} local; a step moves {BYTES * own * program.paths / 1e6:,.1f} MB of the paths' own, and loads "
        f"{BYTES * common * program.paths / 1e6:,.1f} MB from {BYTES * mapped.memory.constants_size / 1e3:,.0f} kB "
        f"that all share. Eager would take {_eager(traced.tape)}"
    )


def _eager(tape):
    """Describe the eager cost, assuming that each operation but a view reads its arguments and writes its results."""
    calls = [call for call in tape.calls if call.func is not None and not call.func.is_view]
    layouts = [layout for call in calls for layout in call.results]
    layouts += [tape.calls[ref.call].results[ref.position] for call in calls for ref in call.refs()]
    moved = sum(torch.Size(shape).numel() * dtype.itemsize for shape, dtype in layouts)
    return f"{len(calls)} launches a step, which move {moved / 1e6:,.1f} MB"


def main():
    if samplers.POSTERIORS.is_dir():
        energy, dim, _ = samplers.reference_energies().build("german_credit", torch.float32)
        print("german_credit:", counted(traced_by(lambda: tt.sample(energy, dim, seed=0, progress=False))[-1]))
    else:
        print("german_credit is skipped: the posteriors in ../shared are not here", file=sys.stderr)
    for width in (16, 256):
        work = workloads.Workload("", workloads.network, (65_536, 2), 2, backward=True, width=width)
        steps = traced_by(steppers.ours(work, *work.inputs(), engine="fused", check=False))
        for way, traced in zip(("forward", "backward"), steps, strict=True):
            print(f"a network of width {width}, 65,536 paths, {way}:", counted(traced))


if __name__ == "__main__":
    main()
