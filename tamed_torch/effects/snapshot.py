"""Compares everything that some functions can reach with its state at an earlier moment, and restores that state."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

from tamed_torch.effects.contents import MemoWatch, VersionWatch
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.threads import concerning, warn_of_doubtful_undoing
from tamed_torch.effects.watches import Effect, ReferenceWatch, Watch
from tamed_torch.support import torch_internals
from tamed_torch.support.threads import Threads

_NUMBERS = (int, float)
_MOST_NUMBERS = 64  # A judgement: this covers the constants of a model, and not a list of data.


class ImpureError(BaseException):
    """Stops an optimised run that has met effects. It is not an `Exception`, which the user's code might catch."""

    def __init__(self, effects: list[Effect]) -> None:
        super().__init__(effects[0].text)
        self.effects = effects


class References:
    """The reference watches of a reach. While none of their targets changes, a new search would find the same reach."""

    def __init__(self, watches: list[ReferenceWatch]) -> None:
        self.watches = watches
        # Most targets can be compared in one pass that stays in C, which matters for a run of a few steps.
        views = [watch.view() for watch in watches]
        self._empty = [view for view in views if view is not None and not len(view)]
        self._views = [view for view in views if view is not None and len(view)]
        self._lengths, self._items = list(map(len, self._views)), list(itertools.chain.from_iterable(self._views))
        self._others = [watch for watch, view in zip(watches, views, strict=True) if view is None]

    def numbers(self) -> tuple[object, ...]:
        """Return the present values of the slots that held a number, with None for any that no longer does."""
        values = [get(key) for get, key in self._numbered]
        return tuple([value if isinstance(value, _NUMBERS) and value == value else None for value in values])

    @functools.cached_property
    def _numbered(self) -> list[tuple[Callable[[Any], Any], Any]]:
        slots = (
            (watch.get, key)
            for watch in self.watches
            for key, value in (watch.saved.items() if type(watch.saved) is dict else enumerate(watch.saved))
            if isinstance(value, _NUMBERS) and type(value) is not bool
        )
        return list(itertools.islice(slots, _MOST_NUMBERS))

    def are_unchanged(self) -> bool:
        """Return whether every slot still holds the same object."""
        return (
            not any(map(len, self._empty))
            and list(map(len, self._views)) == self._lengths
            and all(map(operator.is_, itertools.chain.from_iterable(self._views), self._items))
            and all(watch.is_unchanged() for watch in self._others)
        )


class Snapshot:
    """The state of a reach at one moment. `contents` are the watches on tensors, arrays, generators and the like."""

    def __init__(self, reach: Reach, references: References, contents: list[Watch]) -> None:
        self.reach, self.references, self.contents = reach, references, contents
        self._threads = Threads()

    def effects(self) -> list[Effect]:
        """Return the changes since the snapshot was taken."""
        return [effect for watch in self._changed() for effect in watch.effects()]

    def verify(self) -> None:
        """Raise `ImpureError` if anything has changed since the snapshot was taken."""
        if effects := self.effects():
            raise ImpureError(effects)

    def restore(self) -> list[Effect]:
        """Undo the changes since the snapshot was taken, and return those that could not be undone."""
        return _restore(self._to_undo())

    def take_back(self) -> list[Effect]:
        """Restore the state after an optimised run, and return the changes that could not be undone.

        Memos that have changed are emptied, since what an optimised run has cached may lack its graph.
        """
        changed = self._to_undo()
        for memo in (watch for watch in changed if isinstance(watch, MemoWatch)):
            memo.target.cache_clear()
        return _restore([watch for watch in changed if not isinstance(watch, MemoWatch)])

    @contextlib.contextmanager
    def restored(self) -> Iterator[list[Effect]]:
        """Restore the state for the length of a `with` block, and yield the changes that could not be undone.

        Afterwards the present state returns, so nothing that is done in the block lasts. Trainable weights stay as they
        are, since autograd takes a change to them for an error.
        """
        present = self
        if changed := self._changed(with_inputs=True):
            with without_modes():
                references = References([watch.renewed() for watch in self.references.watches])
                present = Snapshot(self.reach, references, [watch.renewed() for watch in self.contents])
        try:
            yield _restore([x for x in changed if not (isinstance(x, VersionWatch) and x.target.requires_grad)])
        finally:
            _restore(present._changed(with_inputs=bool(changed)))

    def _to_undo(self) -> list[Watch]:
        if (changed := self._changed()) and self._threads.may_have_interfered():
            warn_of_doubtful_undoing(changed, self.reach)
        return changed

    def _changed(self, with_inputs: bool = False) -> list[Watch]:
        """Return the changed watches, without what other threads have changed unless that is among the inputs."""
        watches = self.contents if self.references.are_unchanged() else [*self.references.watches, *self.contents]
        with without_modes():
            changed = [watch for watch in watches if not watch.is_unchanged()]
        if changed and self._threads.may_have_interfered():
            return list(concerning(changed, self.reach, with_inputs))
        return changed


def without_modes() -> contextlib.AbstractContextManager[object]:
    """Return a context that turns off torch's modes, since a watch's use of a tensor is no part of a recorded step."""
    is_in_a_mode = torch_internals.count_function_modes() or torch_internals.count_dispatch_modes()
    return _modes_turned_off() if is_in_a_mode else contextlib.nullcontext()


@contextlib.contextmanager
def _modes_turned_off() -> Iterator[None]:
    with torch_internals.without_function_modes(), torch_internals.without_dispatch_modes():
        yield


def _restore(watches: list[Watch]) -> list[Effect]:
    """Restore the watches' targets, and return the changes that could not be undone."""
    with without_modes():
        return [effect for watch in watches if not watch.restore() for effect in watch.effects()]
