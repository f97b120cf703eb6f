"""Takes snapshots of the user's functions, and searches again only when what they hold has changed."""

import contextlib
from collections.abc import Iterator

import torch

from tamed_torch.effects import contents
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.snapshot import References, Snapshot, without_modes
from tamed_torch.support import randomness

# A tensor or an array is copied if it has at most 16 kB for each step of the run, with a floor of 256 kB and a ceiling
# of 32 MB. All three are judgements. Only a copy lets a write be undone, but copying should cost little beside the run.
_LEAST_BYTES, _BYTES_PER_STEP, _MOST_BYTES = 1 << 18, 1 << 14, 1 << 25


class Watcher:
    """Takes snapshots of fixed functions, and keeps the latest search for as long as it stays true.

    A watcher that `outlives` a solve keeps no search that found a tensor with a graph, so that the graph can be freed.
    """

    def __init__(self, *functions: object, outlives: bool = False) -> None:
        self.functions, self._outlives = functions, outlives
        self._latest: Snapshot | None = None  # This holds only the reach and its reference watches.

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return tuple, ()  # A module may keep a watcher, but a copy or a pickle of that module starts afresh.

    def is_of(self, *functions: object) -> bool:
        """Return whether this watcher is for exactly these functions."""
        return list(map(id, functions)) == list(map(id, self.functions))

    def numbers(self) -> tuple[object, ...]:
        """Return what the slots now hold that held Python numbers at the latest search. This takes no snapshot."""
        return self._latest.references.numbers() if self._latest else ()

    def snapshot(self, steps: int = 0, thorough: bool = True) -> Snapshot:
        """Return a snapshot for a run of so many `steps`. A longer run can afford to copy larger tensors.

        Of a tensor that is not copied, only the version is saved. Without `thorough`, trainable weights are not copied
        either, and a large array is only sampled.
        """
        most_bytes = min(max(_LEAST_BYTES, steps * _BYTES_PER_STEP), _MOST_BYTES)
        with without_modes():
            if (latest := self._latest) is None or not latest.references.are_unchanged():
                reach = Reach(self.functions)
                latest = Snapshot(reach, References(reach.references), [])
                holds_graphs = self._outlives and any(each.grad_fn for each, _ in reach.tensors)
                self._latest = None if holds_graphs or reach.has_lazy_modules or reach.is_per_thread else latest
            reach = latest.reach
            watches = [watch.renewed() for watch in reach.contents]
            for values, label in reach.arrays:
                if values.nbytes <= most_bytes:
                    watches.append(contents.ArrayWatch(values, label))
                else:
                    watches.append(contents.ChecksumWatch(values, label, whole=thorough and reach.stores_items))
            watches += [contents.FrameWatch(frame, label, most_bytes) for frame, label in reach.frames]
            if torch.is_grad_enabled():
                watches.append(contents.RequiresGradWatch([x for x, _ in reach.tensors if x.is_leaf], "requires_grad"))
            for tensor, label in reach.tensors:
                if (thorough or not tensor.requires_grad) and contents.TensorWatch.can_copy(tensor, most_bytes):
                    watches.append(contents.TensorWatch(tensor, label))
                elif not tensor.is_inference():
                    watches.append(contents.VersionWatch(tensor, label))
        return Snapshot(reach, latest.references, watches)

    @contextlib.contextmanager
    def undone(self, device: torch.device, keeps_draws: bool = False) -> Iterator[Reach]:
        """Yield the reach, and afterwards undo the effects of the block, whose calls the plain loop would not make.

        With `keeps_draws`, torch's generators stay advanced, unless what was drawn may be in something that is undone.
        """
        snapshot, draws = self.snapshot(thorough=False), randomness.state(device)
        try:
            yield snapshot.reach
        finally:
            if has_changed := bool(snapshot.effects()):
                snapshot.restore()
            # A lazy module keeps the weights that it draws, so later calls must not draw the same numbers.
            if (has_changed or not keeps_draws) and not snapshot.reach.has_lazy_modules:
                randomness.restore(draws, device)
