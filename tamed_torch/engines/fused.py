"""The fused engine: lowers a step's tape once for each structure, and runs the whole loop in its kernel."""

import contextlib
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import torch

from tamed_torch.compiler.backend import cpu, cuda
from tamed_torch.compiler.backend.kernel import Kernel, target_for
from tamed_torch.compiler.backend.render import render
from tamed_torch.compiler.backend.target import BuildTarget
from tamed_torch.compiler.frontend.lower import LoopSpec, Lowered, lower
from tamed_torch.compiler.frontend.tables import without_lengths
from tamed_torch.compiler.frontend.tape import Tape, replayed_on_sums
from tamed_torch.engines import costs
from tamed_torch.engines.coverage import CoverageGaps
from tamed_torch.engines.first_use import check_against_eager
from tamed_torch.engines.recording import record_step
from tamed_torch.loop import Loop, Outcome, Span, State
from tamed_torch.support.errors import FusionError, KernelError

# The cache holds this many programs, and this many positions in their tables of irregular views. Both limits are
# judgements, which trade memory against lowering a step again.
_MOST_PROGRAMS = 128
_MOST_POSITIONS = 1 << 23


@dataclass
class _CacheEntry:
    """Holds what all tapes of one structure share. Failures are kept as text, so that they are not tried again."""

    lowered: Lowered | str
    kernels: dict[Any, Kernel | str] = field(default_factory=dict)

    @property
    def positions(self) -> int:
        return 0 if isinstance(self.lowered, str) else self.lowered.program.listed


_structures: OrderedDict[Any, _CacheEntry] = OrderedDict()
_rewritten: WeakKeyDictionary[Tape, Tape | None] = WeakKeyDictionary()
_checked_sources: set[Any] = set()
_coverage_gaps: dict[Any, CoverageGaps] = {}


def _with_open_lengths(tape: Tape, spec: LoopSpec) -> Tape | None:
    if tape not in _rewritten:  # The trace cache hands out one tape many times.
        _rewritten[tape] = without_lengths(tape, spec.gradients(tape))
    return _rewritten[tape]


def _entry_for(tape: Tape, spec: LoopSpec) -> _CacheEntry:
    """Return the cache's entry for a tape, which is lowered if its structure is new."""
    key = (tape.structure, spec)
    entry = _structures.get(key)
    if entry is None:
        try:
            entry = _CacheEntry(lower(tape, spec))
        except FusionError as error:
            entry = _CacheEntry(str(error))
        except Exception as error:  # The step ran, so the fault is the compiler's, and eager can do without it.
            entry = _CacheEntry(f"the compiler failed on it ({type(error).__name__}: {error})")
        _structures[key] = entry
        _forget_the_oldest()
    return entry


class Traced:
    """Holds a loop's step, recorded and lowered but not yet built. A step that cannot be fused raises `FusionError`."""

    def __init__(self, loop: Loop, state: State, span: Span, tape: Tape | None = None) -> None:
        like = state[0]
        self.loop, self.like = loop, like
        self.tape = tape or record_step(loop, state, span)
        spec = LoopSpec.of(loop, len(state), retraces=span.backward)
        self.totals = self.tape.outputs[spec.gradients(self.tape)]
        # The kernel is built from this tape, which leaves the lengths of tables open if that is possible.
        self.lowered_tape = _with_open_lengths(self.tape, spec) or self.tape
        entry = _entry_for(self.lowered_tape, spec)
        if isinstance(entry.lowered, str) and self.lowered_tape is not self.tape:
            self.lowered_tape, entry = self.tape, _entry_for(self.tape, spec)
        if isinstance(entry.lowered, str):
            raise FusionError(entry.lowered)
        self.lowered, self.program, self._entry = entry.lowered, entry.lowered.program, entry
        self.operations = frozenset(self.tape.operations)

    def recommendation(self, is_cuda: bool) -> costs.Recommendation:
        return costs.recommendation(self.program, len(self.tape.operations), self.like.dtype, is_cuda)

    def rendered(self, target: BuildTarget) -> Kernel:
        """Return the kernel for `target`, which may not have been built yet."""
        kernels = self._entry.kernels
        if target not in kernels:
            try:
                within = self.recommendation(self.like.is_cuda).within
                kernels[target] = Kernel(self.program, target, self.like.dtype, within)
            except FusionError as error:  # It is too large for any target.
                self._entry.lowered = str(error)
                raise
        if isinstance(kernel := kernels[target], str):
            raise KernelError(kernel)
        return kernel

    def kernel(self, target: BuildTarget) -> Kernel:
        """Return the kernel for `target`, which is built on first use."""
        kernel = self.rendered(target)
        try:
            kernel.build()
        except KernelError as error:
            self.reject(target, str(error))
            raise
        return kernel

    def seconds_to_build(self) -> float:
        """Estimate the time of a first build, whether or not there has been one."""
        return self.rendered(target_for(self.like.device)).seconds_to_build

    def reject(self, target: BuildTarget, reason: str) -> None:
        """Mark the kernel for `target` as faulty, so that later calls raise `KernelError` with `reason`."""
        self._entry.kernels[target] = reason

    def source(self, target: str) -> str:
        """Return the kernel's source code for the target "cpu" or "cuda", without building it."""
        try:
            dialect = cuda.DIALECT if target == "cuda" else cpu.target().dialect
        except KernelError:
            dialect = cpu.dialect()
        return render(self.program, dialect, self.like.dtype, self.recommendation(target == "cuda").within)[0]


class Fused:
    """Runs any span of the loop until an assumption fails, with what the step captured when it was traced."""

    name = "fused"

    def __init__(self, traced: Traced, state: State, span: Span, reason: str | None = None) -> None:
        self.loop, self.tape, self.program = traced.loop, traced.tape, traced.program
        self.reason, self.was_asked_for = reason or "it was asked for", reason is None
        target, self.operations = target_for(traced.like.device), traced.operations
        self.kernel, self._lowered = traced.kernel(target), traced.lowered
        self._totals, given = traced.totals or traced.lowered.totals, traced.lowered_tape
        with _without_gradients():
            self._captured = self.kernel.capture(given.numbers, given.constants, traced.like.device)
        try:
            # torch finishes some totals outside the kernel, so its source alone does not tell what was checked.
            if (key := (target, self.kernel.source, traced.operations)) not in _checked_sources and span.steps:
                self._check(key, state, span)
        except KernelError as error:
            traced.reject(target, str(error))
            raise

    def run(self, state: State, span: Span) -> Outcome:
        return self._run(self.loop, state, span)

    def _check(self, key: Any, state: State, span: Span) -> None:
        gaps = _coverage_gaps.get(key)
        if gaps is not None and not gaps.need_a_check(self.tape):
            return
        if outcome := check_against_eager(self._run, self.loop, state, span, self.tape.coarsest_eps):
            _coverage_gaps[key] = CoverageGaps.after(gaps, self.tape, outcome)
            if not _coverage_gaps[key]:
                _checked_sources.add(key)
                del _coverage_gaps[key]

    def _run(self, loop: Loop, state: State, span: Span) -> Outcome:
        with _without_gradients():
            outcome = self.kernel.run(self._captured, loop, state, span)
            if not self._totals:
                return outcome
            sums = dict(zip(self._lowered.summed, outcome.totals, strict=True))
            return replace(outcome, totals=tuple(replayed_on_sums(self.tape, self._totals, sums, state[0].device)))


def _without_gradients() -> contextlib.AbstractContextManager[Any]:
    """Return `no_grad`, or a cheaper empty context if gradients are off, since a short run feels that cost."""
    return torch.no_grad() if torch.is_grad_enabled() else contextlib.nullcontext()


def _forget_the_oldest() -> None:
    """Drop the oldest programs until the cache is within its limits.

    The last two stay whatever their size, since training alternates between a step and its gradient.
    """
    while len(_structures) > _MOST_PROGRAMS or (
        sum(entry.positions for entry in list(_structures.values())[:-2]) > _MOST_POSITIONS
    ):
        _structures.popitem(last=False)
