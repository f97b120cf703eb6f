"""Takes snapshots of the user's functions, and searches again only when what they hold has changed."""

import contextlib
import operator
from collections.abc import Iterator
from typing import Any

import torch

from tamed_torch.effects.contents import Array, Digest, Frame, Trainable, Values, Version
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.snapshot import Links, Snapshot, unseen
from tamed_torch.effects.watches import Table, Watch
from tamed_torch.support import randomness

_LEAST_BYTES, _BYTES_A_STEP, _MOST_BYTES = 1 << 18, 1 << 14, 1 << 25


class Watcher:
    """One that `outlives` a solve lets go of tensors with a history, which would keep their graphs alive."""

    def __init__(self, *functions: object, outlives: bool = False) -> None:
        self.functions, self._outlives = functions, outlives
        self._latest: tuple[Reach, Links, list[Watch]] | None = None

    def __reduce__(self) -> Any:
        return tuple, ()  # A module may keep one, but a copy or a pickle of that module starts afresh.

    def is_of(self, *functions: object) -> bool:
        return len(functions) == len(self.functions) and all(map(operator.is_, functions, self.functions))

    def snapshot(self, steps: int = 0, thorough: bool = True) -> Snapshot:
        """A run of more `steps` can afford to copy larger tensors. Of the others, only the version is noted.

        Unless it is `thorough`, that holds for trainable weights too, and a large array is only sampled.
        """
        most_bytes = min(max(_LEAST_BYTES, steps * _BYTES_A_STEP), _MOST_BYTES)
        with unseen():
            if (latest := self._latest) is None or not latest[1].are_unchanged():
                reach = Reach(self.functions)
                links = Links([watch for watch in reach.watches if isinstance(watch, Table)])
                latest = reach, links, [watch for watch in reach.watches if not isinstance(watch, Table)]
                holds_graphs = self._outlives and any(each.grad_fn for each, _ in reach.tensors)
                self._latest = None if holds_graphs or reach.has_lazy_modules or reach.is_per_thread else latest
            reach, links, others = latest
            contents = [watch.again() for watch in others]
            for values, label in reach.arrays:
                is_small, whole = values.nbytes <= most_bytes, thorough and reach.stores_items
                contents.append(Array(values, label) if is_small else Digest(values, label, whole))
            contents += [Frame(frame, label, most_bytes) for frame, label in reach.frames]
            if torch.is_grad_enabled():
                contents.append(Trainable([each for each, _ in reach.tensors if each.is_leaf], "requires_grad"))
            for tensor, label in reach.tensors:
                if (thorough or not tensor.requires_grad) and Values.can_copy(tensor, most_bytes):
                    contents.append(Values(tensor, label))
                elif not tensor.is_inference():
                    contents.append(Version(tensor, label))
        return Snapshot(reach, links, contents)

    @contextlib.contextmanager
    def undone(self, device: torch.device, keeps_draws: bool = False) -> Iterator[Reach]:
        """For a call that the plain loop would not make.

        With `keeps_draws`, torch's generators stay advanced, unless what was drawn may be in something that is undone.
        """
        snapshot, draws = self.snapshot(thorough=False), randomness.state(device)
        try:
            yield snapshot.reach
        finally:
            has_changed = bool(snapshot.effects())
            if has_changed:
                snapshot.restore()
            # A lazy module keeps the weights that it draws, so later calls must not draw the same numbers.
            if (has_changed or not keeps_draws) and not snapshot.reach.has_lazy_modules:
                randomness.restore(draws, device)
