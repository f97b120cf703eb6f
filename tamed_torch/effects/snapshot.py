"""What some functions can reach at one moment."""

import contextlib
from collections.abc import Iterable, Iterator

import torch

from tamed_torch.effects.reach import Reach
from tamed_torch.effects.watches import Effect, Version, Watch
from tamed_torch.support import randomness

_LEAST_BYTES, _BYTES_A_STEP, _MOST_BYTES = 1 << 18, 1 << 14, 1 << 25


class ImpureError(BaseException):
    """Stops an optimised run. It is not an `Exception`, which the user's code might catch."""

    def __init__(self, effects: list[Effect]) -> None:
        super().__init__(effects[0].text)
        self.effects = effects


class Snapshot:
    """A run of more `steps` can afford to copy larger tensors. Of the others, only the version is noted."""

    def __init__(self, functions: Iterable[object], steps: int = 0) -> None:
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            self.reach = Reach(functions, min(max(_LEAST_BYTES, steps * _BYTES_A_STEP), _MOST_BYTES))

    def effects(self) -> list[Effect]:
        """What has changed since."""
        return [effect for watch in self._changed() for effect in watch.effects()]

    def verify(self) -> None:
        if effects := self.effects():
            raise ImpureError(effects)

    def restore(self) -> list[Effect]:
        """Returns the changes that could not be undone."""
        return _restore(self._changed())

    @contextlib.contextmanager
    def restored(self) -> Iterator[list[Effect]]:
        """Goes back to that moment for a while, and yields what could not be undone. Nothing done meanwhile lasts.

        Trainable weights stay as they are, since autograd takes a change to them for an error.
        """
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            changed = self._changed()
            same = set(map(id, self.reach.watches)) - set(map(id, changed))
            present = [watch if id(watch) in same else watch.again() for watch in self.reach.watches]
        try:
            yield _restore([each for each in changed if not (isinstance(each, Version) and each.place.requires_grad)])
        finally:
            _restore(_changed(present))

    def _changed(self) -> list[Watch]:
        return _changed(self.reach.watches)


@contextlib.contextmanager
def undone(functions: Iterable[object], device: torch.device | None) -> Iterator[Reach]:
    """For a call that the plain loop would not make. With a `device`, torch's generators are put back too."""
    snapshot = Snapshot(functions)
    # A lazy module keeps the weights that it draws, so later calls must not draw the same numbers.
    device = None if snapshot.reach.has_lazy_modules else device
    try:
        with randomness.replaying([], device) if device else contextlib.nullcontext():
            yield snapshot.reach
    finally:
        snapshot.restore()


def _changed(watches: list[Watch]) -> list[Watch]:
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        return [watch for watch in watches if not watch.is_unchanged()]


def _restore(watches: list[Watch]) -> list[Effect]:
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        return [effect for watch in watches if not watch.restore() for effect in watch.effects()]
