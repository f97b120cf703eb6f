"""The fused engine: records the step afresh for each call, and runs the whole loop in its kernel."""

import functools
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import torch

from tamed_torch.brownian.tree import SOUND, Node
from tamed_torch.compiler.backend import cpu, cuda
from tamed_torch.compiler.backend.kernel import Kernel, target_for
from tamed_torch.compiler.backend.render import render
from tamed_torch.compiler.frontend import integers
from tamed_torch.compiler.frontend.lower import Outline, lower
from tamed_torch.compiler.frontend.recorder import record, recorded_unevaluated
from tamed_torch.compiler.frontend.tape import Ref, Tape
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.engines.first_use import check_against_eager
from tamed_torch.loop import Loop, Normal, Outcome, Span, State
from tamed_torch.support.errors import FusionError, KernelError
from tamed_torch.support.tensors import is_plain

_MOST_PROGRAMS = 128
_MOST_POSITIONS = 1 << 23  # A program holds tables as large as its tensors.


@dataclass
class _Structure:
    """What all calls with one structure share. Failures are kept as text, so that they are not repeated."""

    program: ir.Program | str
    integers: Sequence[Ref] = ()
    kernels: dict[Any, Kernel | str] = field(default_factory=dict)

    @functools.cached_property
    def positions(self) -> int:
        nodes = () if isinstance(self.program, str) else self.program.nodes
        tables = [node.index for node in nodes if isinstance(node, ir.PathConstant)]
        return sum(table.size for table in (*tables, *(read.index for node in nodes for read in node.reads)))


_structures: OrderedDict[Any, _Structure] = OrderedDict()
_stateless: WeakKeyDictionary[Any, tuple[int, str]] = WeakKeyDictionary()
_checked_sources: set[tuple[Any, str]] = set()


class Traced:
    """A loop's step, recorded and lowered but not yet built. Raises `FusionError` if it cannot be fused."""

    def __init__(self, loop: Loop, state: State, span: Span) -> None:
        like = state[0]
        if like.dtype not in (torch.float32, torch.float64):
            raise FusionError(f"kernels compute in float32 or float64, not {like.dtype}")
        if like.device.type not in ("cpu", "cuda") or not all(map(is_plain, state)):
            raise FusionError("the state is not a plain CPU or CUDA tensor, or is inside a torch.func transform")
        if loop.tree and loop.tree.brownian:
            raise FusionError("a kernel cannot ask a Brownian object for the noise inside a step")
        self.loop, self.like = loop, like
        self.tape = record_step(loop, state, span)
        outline = Outline.of(loop, len(state))
        key = (self.tape.calls, self.tape.outputs, outline)
        structure = _structures.get(key)
        if structure is None:
            try:
                structure = _Structure(lower(self.tape, outline), integers.results(self.tape))
            except FusionError as error:
                structure = _Structure(str(error))
            except Exception as error:  # The step ran, so the fault is the compiler's, and eager can do without it.
                structure = _Structure(f"the compiler failed on it ({type(error).__name__}: {error})")
            _structures[key] = structure
            _forget_the_oldest()
        if isinstance(structure.program, str):
            raise FusionError(structure.program)
        integers.refuse_inexact(self.tape, structure.integers, like.dtype)
        self.program, self.kernels = structure.program, structure.kernels

    def source(self, target: str) -> str:
        try:
            dialect = cuda.DIALECT if target == "cuda" else cpu.target().dialect
        except KernelError:
            dialect = cpu.dialect()
        return render(self.program, dialect, self.like.dtype).source


class Fused:
    """Runs any span of the loop, with the values that the step captured when it was traced."""

    name = "fused"

    def __init__(self, traced: Traced, state: State, span: Span, reason: str = "it was asked for") -> None:
        self.loop, self.tape, self.reason = traced.loop, traced.tape, reason
        target = target_for(traced.like.device)
        try:
            kernel = traced.kernels.get(target) or Kernel(traced.program, target, traced.like.dtype)
            if isinstance(kernel, str):
                raise KernelError(kernel)
            self._kernel = kernel
            with torch.no_grad():
                self._arguments = kernel.arguments(self.tape, traced.like.device)
            if (target, kernel.rendered.source) not in _checked_sources and span.steps:
                check_against_eager(self._run, self.loop, state, span)
                _checked_sources.add((target, kernel.rendered.source))
        except KernelError as error:
            traced.kernels[target] = str(error)
            raise
        traced.kernels[target] = kernel

    def run(self, state: State, span: Span) -> Outcome:
        return self._run(self.loop, state, span)

    def _run(self, loop: Loop, state: State, span: Span) -> Outcome:
        with torch.no_grad():
            return self._kernel.run(self.tape, self._arguments, loop, state, span)


def _forget_the_oldest() -> None:
    """The last two stay whatever their size, since training takes turns between a step and its gradient."""
    while len(_structures) > _MOST_PROGRAMS or (
        sum(structure.positions for structure in list(_structures.values())[:-2]) > _MOST_POSITIONS
    ):
        _structures.popitem(last=False)


def record_step(loop: Loop, state: State, span: Span) -> Tape:
    """Records two steps and compares them, which shows most state that is kept in Python."""
    steps = (span.steps[-1:] if span.backward else span.steps[:2]) or range(span.steps.start, span.steps.start + 1)
    like = state[0]
    normals = [like.new_zeros(()).expand(len(like), *normal.shape) for normal in loop.normals]
    feeds = [feed.values(steps) for feed in loop.feeds]
    told, walk = loop.tree.told() if loop.tree else {}, loop.tree and loop.tree.walk
    samples = {"length": 1, "root": 1, "last": 1, "look": 0.5, "verdict": SOUND}
    fields = [
        like.new_full(() if shape is None else (len(like), *shape), samples.get(name, 0))
        for name, shape in told.items()
    ]

    def step(*inputs: Any) -> Sequence[torch.Tensor]:
        parts, given = inputs[: len(state)], inputs[len(state) : len(inputs) - len(told)]
        node = [Node(**dict(zip(told, inputs[len(inputs) - len(told) :], strict=True)))] if loop.tree else []
        inputs = (*parts, *map(_scaled, given, loop.normals), *given[len(normals) :], *node)
        if walk:
            return (*(loop.step(*inputs) if walk.replays else ()), *walk.attempt(*inputs))
        results = loop.step(*inputs)
        return (*results[: len(state)], *loop.tally(*results[len(state) :])) if loop.tally else results

    tape, results = record(step, [*state, *normals, *(feed[0] for feed in feeds), *fields])
    outline = (len(tape.calls), repr(tape.numbers))
    remembers = isinstance(loop.owner, torch.nn.Module)
    # A backward step is made from a forward one that has already been compared.
    if len(steps) > 1 and not (remembers and _stateless.get(loop.owner) == outline):
        again, _ = record(step, [*results[: len(state)], *normals, *(feed[1] for feed in feeds), *fields])
        if not tape.same_as(again):
            raise FusionError("two calls of it did different things, so it keeps state or branches in Python")
        if remembers:
            _stateless[loop.owner] = outline
    return tape


def _scaled(zeros: torch.Tensor, normal: Normal) -> torch.Tensor:
    return zeros if normal.scale == 1 else _times(zeros, normal.scale)[0]


@recorded_unevaluated
def _times(zeros: torch.Tensor, factor: float) -> State:
    return (factor * zeros,)


def snapshot(tape: Tape) -> Tape:
    return replace(tape, constants={call: tensor.clone() for call, tensor in tape.constants.items()})
