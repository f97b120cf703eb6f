"""Estimates what a step costs on each engine and in each mapping, from its program alone.

The unit is a vector instruction, as in `Program.cost`. The machine is taken to have two cores and vectors of 64 bytes,
so that one call gives one result whatever the threads.

The constants and factors here are judgements of orders of magnitude. A poor one picks a slower engine, but never gives
a wrong answer.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch

from tamed_torch.compiler.backend.cuda import BLOCK
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.compiler.ir.block_size import block_cost
from tamed_torch.compiler.ir.long_sums import MOST_WARPS, WARP, with_sums_split
from tamed_torch.compiler.ir.vectorise import cost_within, within_a_path

# Dispatching one torch operation takes a few microseconds, which is about this many instructions.
_CALL_COST = 15_000
# This is the cost of writing a vector to a tensor and reading it back.
_MEMORY_COST = 10
# This is a typical size for one core's second-level cache.
_CACHED_BYTES = 1 << 20
# Lanes within a path must win by this factor, since they lose more to short loops than the count shows.
_LEAST_GAIN = 1.5
# A GPU thread keeps its path in registers and local memory, which suit no more numbers than about this.
_LARGEST_GPU_STATE = 1024
# One GPU thread runs about this many instructions in the time that torch takes to launch an operation; and this many
# threads run at once.
_GPU_CALL_COST, _GPU_THREADS = 2_000, 1 << 14
# In the time of one such instruction, about 3 ns, a GPU's memory moves this many bytes. Its cache holds the second.
_GPU_BYTES, _GPU_CACHED_BYTES = 4_500, 4 << 20
_GPU_LOADS = 2  # With its loads and stores, a thread's PTX for a whole path is about this many times `Program.cost`.
_GRAPH_GAIN = 4  # An operation in a CUDA graph starts this many times sooner than one that torch launches.
_LARGEST_GPU_GRADIENT = 256  # About here, a copy for each path moves as many bytes as the whole eager step.
_CUBLAS_GAIN = 4  # A thread loads a weight for each product, and an SM does a quarter as many loads as products.


class Recommendation(NamedTuple):
    """Says which mapping suits a kernel, and whether the eager engine would beat it."""

    within: bool  # This is true if a kernel is faster with its lanes within a path.
    objection: str | None  # This is the reason why eager is faster still, if it is.


_recommendations: WeakKeyDictionary[ir.Program, dict[bool, Recommendation]] = WeakKeyDictionary()


def recommendation(program: ir.Program, calls: int, dtype: torch.dtype, is_cuda: bool) -> Recommendation:
    """Return the recommendation for `program`, whose eager step makes `calls` torch operations."""
    known = _recommendations.setdefault(program, {})
    if is_cuda not in known:
        known[is_cuda] = (_on_a_gpu if is_cuda else _on_a_cpu)(program, calls, dtype)
    return known[is_cuda]


def _within(program: ir.Program, width: int, to_beat: float) -> float:
    """Return the cost of one path with lanes within it, or infinity if that cannot be less than `to_beat`.

    Rewriting a long program takes a while, so it is done only where it may win.
    """
    least = sum(node.cost / width + 2 for node in program.nodes if node.cost)
    return cost_within(within_a_path(program, width), width) if least < to_beat else math.inf


def _on_a_cpu(program: ir.Program, calls: int, dtype: torch.dtype) -> Recommendation:
    lanes, paths = 64 // dtype.itemsize, program.paths
    products = sum(node.cost for node in program.nodes if isinstance(node, ir.Contract | ir.OuterTotal))
    weights = sum(node.size for node in program.nodes if isinstance(node, ir.Constant)) * dtype.itemsize
    sizes = [node.size for node in program.nodes if not isinstance(node, ir.Shared)]
    written, uncached = sum(sizes), sum(size for size in sizes if size * paths * dtype.itemsize > _CACHED_BYTES)
    # A kernel streams all the weights for each group of paths, where BLAS reuses them from the cache.
    streamed = products if weights > _CACHED_BYTES else 0
    # A group of long paths does not stay in the cache between loops.
    group_bytes = 64 * max(node.size for node, _ in program.updates)
    spilled = 0 if group_bytes <= _CACHED_BYTES else _MEMORY_COST * written * (1 + (group_bytes > 16 * _CACHED_BYTES))
    across = max(math.ceil(paths / lanes), 2) * (program.cost + streamed + spilled)
    within = _LEAST_GAIN * paths * (_within(program, lanes, across / paths / _LEAST_GAIN) + 4 * streamed / lanes)
    within += 0 if program.cost > lanes * 5000 else within * (paths == 1) / 2  # Its loops are too short to share.
    eager = calls * _CALL_COST + paths / lanes * (program.cost + _MEMORY_COST * (written + 3 * uncached))
    objection = None
    if min(across, within / _LEAST_GAIN) > eager:
        objection = f"{paths} path(s) would leave most SIMD lanes idle"
        objection = "its matrix products are large, and BLAS is faster at those" if streamed else objection
    return Recommendation(within < across, objection)


def _on_a_gpu(program: ir.Program, calls: int, dtype: torch.dtype) -> Recommendation:
    """Compare the times of a step, in units of one instruction that a thread must wait for."""
    paths, size = program.paths, max(node.size for node, _ in program.updates)
    share = paths / _GPU_THREADS  # One instruction for each path keeps the whole GPU busy for this long.
    across = program.cost * max(_GPU_LOADS, share) if size <= _LARGEST_GPU_STATE else math.inf
    within = _on_blocks(program, max(1, share * BLOCK), across)
    products = sum(node.cost for node in program.nodes if isinstance(node, ir.Contract))
    written = sum(node.size for node in program.nodes if not isinstance(node, ir.Shared))
    data = sum(node.size for node in program.nodes if isinstance(node, ir.Constant))
    traffic = paths * dtype.itemsize / _GPU_BYTES  # Moving one number for each path takes this long.
    is_streamed = data * dtype.itemsize > _GPU_CACHED_BYTES
    if is_streamed:  # Each block fetches the data for itself, where cuBLAS fetches them once for all paths.
        within = max(within, traffic * (products + data))
    launches = float(calls)
    if not (program.assumes or program.attempt or program.sums):  # The step is replayed, and its state copied out.
        launches = min(calls, calls / _GRAPH_GAIN + len(program.state) + 2)
    arithmetic = (program.cost - products * (1 - 1 / _CUBLAS_GAIN)) * share
    eager = launches * _GPU_CALL_COST + max(arithmetic, 2 * written * traffic)
    objection = None
    if any(isinstance(node, ir.OuterTotal) and node.size > _LARGEST_GPU_GRADIENT for node in program.nodes):
        objection = "a kernel would keep a copy of a weight's gradient for each path, where cuBLAS takes one product"
    elif min(across, within) > eager:
        objection = "its matrix products are large, and cuBLAS is faster at those"
        if 2 * products <= program.cost and not (products and is_streamed):
            objection = f"{paths:,} paths are too few to fill a GPU"
    return Recommendation(within < across, objection)


def _on_blocks(program: ir.Program, waves: float, to_beat: float) -> float:
    """Return the time of a step with a block for each path, or infinity if that cannot be less than `to_beat`."""
    if sum(max(node.cost, WARP) for node in program.nodes if node.cost) / BLOCK * waves >= to_beat:
        return math.inf
    cost = block_cost(within_a_path(with_sums_split(program), WARP, MOST_WARPS))
    return cost.time(BLOCK, waves)
