"""Chooses the engine from the call alone, never from timings or the cache, so one call gives one result."""

import functools
import math
from weakref import WeakKeyDictionary

from torch import Tensor

from tamed_torch.compiler.frontend.recorder import RecordingError
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused, Traced
from tamed_torch.engines.normals import eager_engine
from tamed_torch.engines.stretches import Stretches
from tamed_torch.loop import Loop, Span, State
from tamed_torch.support.errors import FallbackWarning, FusionError, KernelError, warn

ENGINES = ("auto", "eager", "fused")
Runner = Eager | Fused | Stretches

_SHORT_STEPS, _SHORT_NUMBERS = 50, 1 << 24
_SHORT_WALK = 8  # A step that is split costs eager a call for each node that any path needs.
_FEW_PATHS, _LARGE_STATE = 2, 1 << 16
_IDLE_LANES = "{} path(s) would leave most SIMD lanes idle"
_FEWEST_GPU_PATHS, _LARGEST_GPU_STATE = 256, 1024
# The cost model counts vector instructions, as `Program.cost` does.
_CALL_COST = 15_000  # Dispatching one torch operation.
_MEMORY_COST = 10  # Writing a vector to a tensor and reading it back.
_CACHED_BYTES = 1 << 20

_warned: set[str] = set()
_objections: WeakKeyDictionary[ir.Program, dict[bool, str | None]] = WeakKeyDictionary()


def choose(loop: Loop, state: State, span: Span, engine: str, *, repeats: bool = False) -> Runner:
    """`repeats` says that many more spans of this loop follow, so that even a short one is worth compiling."""
    again = functools.partial(_for_one_stretch, loop, engine, repeats)
    runner = again(state, span)
    if isinstance(runner, Fused) and runner.program.assumes and not span.backward:
        return Stretches(runner, again)
    return runner


def _for_one_stretch(loop: Loop, engine: str, repeats: bool, state: State, span: Span) -> Eager | Fused:
    if engine == "eager":
        return eager_engine(loop)
    if engine == "auto" and (objection := _why_not_record(loop, state[0], len(span.steps), repeats)):
        return eager_engine(loop, objection)
    try:
        traced = Traced(loop, state, span)
        if engine == "fused":
            return Fused(traced, state, span)
        if objection := _why_eager_is_faster(traced):
            return eager_engine(loop, objection)
        return Fused(traced, state, span, "the step compiles, and the run is long enough to repay it")
    except FusionError as error:
        kind, failure = type(error), str(error)
    if engine == "fused":
        if kind is RecordingError:  # If the fault is the step's own, this raises it as it is.
            eager_engine(loop.shallow(0)).run(state, span.opening(1).unseen())
        raise (KernelError if kind is KernelError else FusionError)(
            f"engine='fused' cannot run this step: {failure}. Try engine='auto'"
        )
    if kind is KernelError and failure not in _warned:
        _warned.add(failure)
        warn(f"{failure}; using the slower eager engine", FallbackWarning)
    return eager_engine(loop, f"the step cannot be compiled: {failure}")


def _why_not_record(loop: Loop, like: Tensor, steps: int, repeats: bool) -> str | None:
    few = _SHORT_WALK if loop.tree and loop.tree.walk else _SHORT_STEPS
    if not repeats and steps < few and steps * like.numel() < _SHORT_NUMBERS:
        return f"{steps} steps are too few to repay compiling"
    if like.is_cpu and len(like) <= _FEW_PATHS and like.numel() > len(like) * _LARGE_STATE:
        return _IDLE_LANES.format(len(like))
    return None


def _why_eager_is_faster(traced: Traced) -> str | None:
    program, like = traced.program, traced.like
    known = _objections.setdefault(program, {})
    if like.is_cuda not in known:
        calls = sum(call.func is not None for call in traced.tape.calls)
        known[like.is_cuda] = _gpu_objection(program, calls) if like.is_cuda else _cpu_objection(program, calls, like)
    return known[like.is_cuda]


def _cpu_objection(program: ir.Program, calls: int, like: Tensor) -> str | None:
    lanes = 64 // like.element_size()
    groups = math.ceil(program.paths / lanes)
    products = sum(node.cost for node in program.nodes if isinstance(node, ir.Contract | ir.OuterTotal))
    weights = sum(node.size for node in program.nodes if isinstance(node, ir.Constant)) * like.element_size()
    written = sum(node.size for node in program.nodes if not isinstance(node, ir.Shared))
    # A kernel streams all the weights for each group of paths, where BLAS reuses them from the cache.
    fused = max(groups, 2) * (program.cost + (products if weights > _CACHED_BYTES else 0))
    eager = calls * _CALL_COST + program.paths / lanes * (program.cost + _MEMORY_COST * written)
    if fused <= eager:
        return None
    if weights > _CACHED_BYTES:
        return "its matrix products are large, and BLAS is faster at those"
    return _IDLE_LANES.format(program.paths)


def _gpu_objection(program: ir.Program, calls: int) -> str | None:
    size = max(node.size for node, _ in program.updates)
    if size > _LARGEST_GPU_STATE:
        return f"a state of {size:,} numbers is too large for one thread"
    # One thread runs about as many instructions as this in the time that torch takes to launch an operation.
    too_long = program.cost > calls * 2_000 * max(1, program.paths / 2**14)
    if program.paths < _FEWEST_GPU_PATHS or too_long:
        return f"{program.paths:,} paths are too few to fill a GPU with one thread a path"
    return None
