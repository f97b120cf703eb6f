"""What some functions can reach at one moment."""

import contextlib
import itertools
import operator
from collections.abc import Iterator

import torch

from tamed_torch.effects.contents import Memo, Version
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.watches import Effect, Watch


class ImpureError(BaseException):
    """Stops an optimised run. It is not an `Exception`, which the user's code might catch."""

    def __init__(self, effects: list[Effect]) -> None:
        super().__init__(effects[0].text)
        self.effects = effects


class Links:
    """The watches on places that hold other objects. While none of them changes, a search finds the same again."""

    def __init__(self, watches: list[Watch]) -> None:
        self.watches = watches
        # Most can be compared in one pass that stays in C, which matters for a run of a few steps.
        views = [watch.view() for watch in watches]
        self._empty = [view for view in views if view is not None and not len(view)]
        self._views = [view for view in views if view is not None and len(view)]
        self._lengths, self._items = list(map(len, self._views)), list(itertools.chain.from_iterable(self._views))
        self._others = [watch for watch, view in zip(watches, views, strict=True) if view is None]

    def are_unchanged(self) -> bool:
        return (
            not any(map(len, self._empty))
            and list(map(len, self._views)) == self._lengths
            and all(map(operator.is_, itertools.chain.from_iterable(self._views), self._items))
            and all(watch.is_unchanged() for watch in self._others)
        )


class Snapshot:
    """`contents` are the watches on tensors, arrays and random generators."""

    def __init__(self, reach: Reach, links: Links, contents: list[Watch]) -> None:
        self.reach, self.links, self.contents = reach, links, contents

    def effects(self) -> list[Effect]:
        """What has changed since."""
        return [effect for watch in self._changed() for effect in watch.effects()]

    def verify(self) -> None:
        if effects := self.effects():
            raise ImpureError(effects)

    def restore(self) -> list[Effect]:
        """Returns the changes that could not be undone."""
        return _restore(self._changed())

    def take_back(self) -> list[Effect]:
        """As `restore`, after calls that were not ordinary ones. What they cached may lack its graph."""
        changed = self._changed()
        for memo in (watch for watch in changed if isinstance(watch, Memo)):
            memo.place.cache_clear()
        return _restore([watch for watch in changed if not isinstance(watch, Memo)])

    @contextlib.contextmanager
    def restored(self) -> Iterator[list[Effect]]:
        """Goes back to that moment for a while, and yields what could not be undone. Nothing done meanwhile lasts.

        Trainable weights stay as they are, since autograd takes a change to them for an error.
        """
        present = self
        if changed := self._changed():
            with unseen():
                links, contents = ([watch.again() for watch in each] for each in (self.links.watches, self.contents))
            present = Snapshot(self.reach, Links(links), contents)
        try:
            yield _restore([each for each in changed if not (isinstance(each, Version) and each.place.requires_grad)])
        finally:
            present.restore()

    def _changed(self) -> list[Watch]:
        watches = self.contents if self.links.are_unchanged() else [*self.links.watches, *self.contents]
        if not watches:
            return []
        with unseen():
            return [watch for watch in watches if not watch.is_unchanged()]


def unseen() -> contextlib.AbstractContextManager[object]:
    """Looking at a tensor is no part of a step, so no mode of torch's may see it."""
    is_in_a_mode = torch._C._len_torch_function_stack() or torch._C._len_torch_dispatch_stack()
    return _without_modes() if is_in_a_mode else _NOTHING


_NOTHING = contextlib.nullcontext()


@contextlib.contextmanager
def _without_modes() -> Iterator[None]:
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        yield


def _restore(watches: list[Watch]) -> list[Effect]:
    with unseen():
        return [effect for watch in watches if not watch.restore() for effect in watch.effects()]
