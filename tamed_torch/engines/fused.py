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
from tamed_torch.compiler.backend.target import Target
from tamed_torch.compiler.frontend.lower import Lowered, Outline, lower
from tamed_torch.compiler.frontend.recorder import record, recorded_unevaluated
from tamed_torch.compiler.frontend.tape import Tape, replayed
from tamed_torch.engines import costs
from tamed_torch.engines.first_use import check_against_eager
from tamed_torch.loop import Loop, Normal, Outcome, Span, State
from tamed_torch.support.errors import FusionError, KernelError
from tamed_torch.support.tensors import is_plain

_MOST_PROGRAMS = 128
_MOST_POSITIONS = 1 << 23  # In the tables of irregular views.


@dataclass
class _Structure:
    """What all calls with one structure share. Failures are kept as text, so that they are not repeated."""

    lowered: Lowered | str
    calls: int = 0
    kernels: dict[Any, Kernel | str] = field(default_factory=dict)

    @property
    def positions(self) -> int:
        return 0 if isinstance(self.lowered, str) else self.lowered.program.listed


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
        outline = Outline.of(loop, len(state), retraces=span.backward)
        key = (self.tape.calls, self.tape.outputs, outline)
        structure = _structures.get(key)
        if structure is None:
            try:
                structure = _Structure(
                    lower(self.tape, outline), sum(call.func is not None for call in self.tape.calls)
                )
            except FusionError as error:
                structure = _Structure(str(error))
            except Exception as error:  # The step ran, so the fault is the compiler's, and eager can do without it.
                structure = _Structure(f"the compiler failed on it ({type(error).__name__}: {error})")
            _structures[key] = structure
            _forget_the_oldest()
        if isinstance(structure.lowered, str):
            raise FusionError(structure.lowered)
        self.lowered, self.program, self._structure = structure.lowered, structure.lowered.program, structure

    @functools.cached_property
    def verdict(self) -> costs.Verdict:
        return costs.verdict(self.program, self._structure.calls, self.like.dtype, self.like.is_cuda)

    def kernel(self, target: Target) -> Kernel:
        kernels = self._structure.kernels
        if target not in kernels:
            try:
                kernels[target] = Kernel(self.program, target, self.like.dtype, self.verdict.within)
            except KernelError as error:
                kernels[target] = str(error)
            except FusionError as error:  # It is too large for any target.
                self._structure.lowered = str(error)
                raise
        if isinstance(kernel := kernels[target], str):
            raise KernelError(kernel)
        return kernel

    def reject(self, target: Target, reason: str) -> None:
        self._structure.kernels[target] = reason

    def source(self, target: str) -> str:
        try:
            dialect = cuda.DIALECT if target == "cuda" else cpu.target().dialect
        except KernelError:
            dialect = cpu.dialect()
        within = costs.verdict(self.program, self._structure.calls, self.like.dtype, target == "cuda").within
        return render(self.program, dialect, self.like.dtype, within)[0]


class Fused:
    """Runs any span of the loop until an assumption fails, with what the step captured when it was traced."""

    name = "fused"

    def __init__(self, traced: Traced, state: State, span: Span, reason: str = "it was asked for") -> None:
        self.loop, self.tape, self.program, self.reason = traced.loop, traced.tape, traced.program, reason
        target = target_for(traced.like.device)
        self._kernel, self._lowered = traced.kernel(target), traced.lowered
        with torch.no_grad():
            self._captured = self._kernel.capture(self.tape.numbers, self.tape.constants, traced.like.device)
        try:
            known = (target, self._kernel.source)
            if known not in _checked_sources and span.steps and check_against_eager(self._run, self.loop, state, span):
                _checked_sources.add(known)
        except KernelError as error:
            traced.reject(target, str(error))
            raise

    def run(self, state: State, span: Span) -> Outcome:
        return self._run(self.loop, state, span)

    def _run(self, loop: Loop, state: State, span: Span) -> Outcome:
        with torch.no_grad():
            outcome = self._kernel.run(self._captured, loop, state, span)
            if not self._lowered.totals:
                return outcome
            sums = dict(zip(self._lowered.summed, outcome.totals, strict=True))
            return replace(outcome, totals=tuple(replayed(self.tape, self._lowered.totals, sums, state[0].device)))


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

    first_feed = len(state) + len(normals)
    shared_feeds = {at: feed for at, feed in enumerate(loop.feeds, first_feed) if not feed.per_path}
    shared_fields = {at: each for at, each in enumerate(fields, first_feed + len(feeds)) if not each.ndim}

    def timeline(steps: range) -> dict[int, torch.Tensor]:
        columns = {at: feed.values(steps) for at, feed in shared_feeds.items()}
        return columns | {at: each.expand(len(steps)) for at, each in shared_fields.items()}

    def recorded(parts: Sequence[torch.Tensor], row: int) -> tuple[Tape, list[torch.Tensor]]:
        inputs = [*parts, *normals, *(feed[row] for feed in feeds), *fields]
        return record(step, inputs, {*shared_feeds, *shared_fields}, timeline)

    tape, results = recorded(state, 0)
    outline = (len(tape.calls), repr(tape.numbers))
    remembers = isinstance(loop.owner, torch.nn.Module)
    # A backward step is made from a forward one that has already been compared.
    if len(steps) > 1 and not (remembers and _stateless.get(loop.owner) == outline):
        again, _ = recorded(state, 0) if tape.assumptions else recorded(results[: len(state)], 1)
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
