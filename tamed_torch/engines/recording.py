"""Records a loop's step afresh for each call, or shows that the last recording still holds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from tamed_torch.brownian.tree import SOUND, TreeNode
from tamed_torch.carry import Layout
from tamed_torch.compiler.frontend.recorder import Recording, record, still_holds
from tamed_torch.compiler.frontend.splicing import recorded_unevaluated
from tamed_torch.compiler.frontend.tape import Tape
from tamed_torch.loop import Loop, Normal, Span, State, split
from tamed_torch.support.errors import FusionError
from tamed_torch.support.identity import ByIdentity
from tamed_torch.support.tensors import is_plain

# A step is recorded on these values of a node's fields, which are those of a whole step. Other fields are 0.
_SAMPLES = {"length": 1, "root": 1, "last": 1, "output_fraction": 0.5, "verdict": SOUND}


class _Summary(NamedTuple):
    """Holds the length of a tape, its numbers, and the sizes of the axes of its constants."""

    calls: int
    numbers: list[float]
    sizes: list[int]

    @classmethod
    def of(cls, tape: Tape) -> "_Summary":
        sizes = [size for tensor in tape.constants.values() for size in tensor.shape]
        return cls(len(tape.calls), list(tape.numbers.values()), sizes)

    def is_like(self, other: "_Summary") -> bool:
        """Return whether the numbers are the same, but for those that followed a size, as `len(table) - 1` does."""
        changes = {new - old for new, old in zip(self.sizes, other.sizes, strict=False)}
        pairs = zip(self.numbers, other.numbers, strict=False)
        is_as_long = (self.calls, len(self.numbers)) == (other.calls, len(other.numbers))
        return is_as_long and all(repr(new) == repr(old) or (new != old and new - old in changes) for new, old in pairs)


class _LastRecording(NamedTuple):
    """Holds what is known of a module that has shown no hidden state.

    That is a summary of its tape, the layout of its inputs, and its latest tape if another solve may use that again.
    """

    summary: _Summary
    layout: Any
    tape: Tape | None


_last_recordings = ByIdentity()


def record_step(loop: Loop, state: State, span: Span, earlier: Tape | None = None, weighs: bool = False) -> Tape:
    """Return the tape of the loop's step, or raise `FusionError` if the step cannot have one.

    A step that is new is recorded twice, and the tapes are compared. That reveals state which is kept where `effects`
    cannot look, as in a C extension. `earlier` is a tape of this very step, which is returned if it still holds.
    With `weighs`, the recording of a large network ends early, in `LargeWeightsError`.
    """
    steps = (span.steps[-1:] if span.backward else span.steps[:2]) or range(span.steps.start, span.steps.start + 1)
    like = state[0]
    if like.dtype not in (torch.float32, torch.float64):
        raise FusionError(f"kernels compute in float32 or float64, not {like.dtype}")
    if like.device.type not in ("cpu", "cuda") or not all(map(is_plain, state)):
        raise FusionError("the state is not a plain CPU or CUDA tensor, or is inside a torch.func transform")
    if loop.tree and loop.tree.brownian:
        raise FusionError("a kernel cannot ask a Brownian object for the noise inside a step")
    feeds = [feed.values(steps) for feed in loop.feeds]
    told, walk = loop.tree.told() if loop.tree else {}, loop.tree and loop.tree.walk
    arguments = Layout({"state": tuple(state), "normals": loop.normals, "feeds": tuple(feeds), **dict.fromkeys(told)})

    def step(*flat: Any) -> Sequence[torch.Tensor]:
        given = arguments.unpack(flat)
        node = [TreeNode(**{name: given[name] for name in told})] if loop.tree else []
        inputs = (*given["state"], *map(_scaled, given["normals"], loop.normals), *given["feeds"], *node)
        if walk:
            return (*(loop.step(*inputs) if walk.replays else ()), *walk.attempt(*inputs).flat())
        new, terms = split(loop.step(*inputs), len(state))
        return (*new, *(loop.tally(*terms) if loop.tally else terms))

    if earlier and still_holds(earlier, step):
        return earlier
    remembers = isinstance(loop.owner, torch.nn.Module)
    known: _LastRecording | None = _last_recordings.get(id(loop.owner)) if remembers else None
    shapes = [part.shape for part in state], [feed.shape[1:] for feed in feeds], [feed.per_path for feed in loop.feeds]
    layout = shapes, loop.normals, told, like.dtype, like.device
    if known and known.tape and known.layout == layout and still_holds(known.tape, step):
        return known.tape

    normals = [like.new_zeros(()).expand(len(like), *normal.shape) for normal in loop.normals]
    fields = {
        name: like.new_full(() if shape is None else (len(like), *shape), _SAMPLES.get(name, 0))
        for name, shape in told.items()
    }
    positions = arguments.positions
    shared_feeds = {at: feed for at, feed in zip(positions["feeds"], loop.feeds, strict=True) if not feed.per_path}
    shared_fields = {positions[name].start: each for name, each in fields.items() if not each.ndim}

    def timeline(steps: range) -> dict[int, torch.Tensor]:
        columns = {at: feed.values(steps) for at, feed in shared_feeds.items()}
        return columns | {at: each.expand(len(steps)) for at, each in shared_fields.items()}

    def recorded(parts: Sequence[torch.Tensor], row: int) -> Recording:
        inputs = arguments.pack({"state": parts, "normals": normals, "feeds": [feed[row] for feed in feeds], **fields})
        return record(step, inputs, {*shared_feeds, *shared_fields}, timeline, not span.backward, weighs)

    recording = recorded(state, 0)
    tape, summary = recording.tape, _Summary.of(recording.tape)
    is_stateless = loop.is_tried or (known is not None and summary.is_like(known.summary))
    # A backward step is made from a forward one that has already been compared.
    if len(steps) > 1 and not is_stateless:
        recording = recorded(state, 0) if tape.assumptions else recorded(recording.results[: len(state)], 1)
        if not (is_stateless := tape.same_as(recording.tape)):
            raise FusionError("two calls of it did different things, so it keeps state or branches in Python")
    if is_stateless and remembers:
        # What Python read may be different at the start of another solve.
        cache = None if recording.tape.assumptions else recording.tape.trace_cache
        kept = recording.tape if cache and not cache.holds_a_graph else None
        _last_recordings.remember(loop.owner, _LastRecording(summary, layout, kept))
    return tape


def _scaled(zeros: torch.Tensor, normal: Normal) -> torch.Tensor:
    return zeros if normal.scale == 1 else _times(zeros, normal.scale)[0]


@recorded_unevaluated
def _times(zeros: torch.Tensor, factor: float) -> State:
    return (factor * zeros,)
