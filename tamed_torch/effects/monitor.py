"""Watches ordinary calls one by one, so that it also sees a change that the next call takes back."""

from collections.abc import Callable, Sequence
from typing import Any

from tamed_torch.effects import calls
from tamed_torch.effects.snapshot import Snapshot
from tamed_torch.effects.watcher import Watcher
from tamed_torch.effects.watches import Effect
from tamed_torch.support.tensors import tensors_in

# No method makes this many calls in a step that is not split. A step that is split may make thousands.
_MOST_CALLS = 24


class SeenEnoughError(BaseException):
    """Many calls have changed nothing. It is not an `Exception`, which the user's code might catch."""


class CallMonitor:
    """`snapshot` is of the functions as they are now. With `may_stop`, it ends a long step that has had no effect."""

    def __init__(self, watcher: Watcher, snapshot: Snapshot, steps: int, may_stop: bool = False) -> None:
        self._watcher, self._snapshot, self._steps, self._may_stop = watcher, snapshot, steps, may_stop
        self._calls = 0
        self._effects: dict[Any, Effect] = {}

    @property
    def effects(self) -> list[Effect]:
        return list(self._effects.values())

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*inputs: Any) -> Any:
            self._calls += 1
            if self._calls > _MOST_CALLS:
                if self._may_stop and not self._effects:
                    raise SeenEnoughError
                return function(*inputs)
            noticed: list[Effect] = []
            versions = _versions(inputs)
            with calls.noticing(lambda effect, _: noticed.append(effect), self._snapshot.reach):
                value = function(*inputs)
            if _versions(inputs) != versions:
                noticed.append(Effect("writes in place to its own input", None, True))
            if changes := self._snapshot.effects():
                self._snapshot = self._watcher.snapshot(self._steps)
            self._effects |= {each.slot.identity if each.slot else each.text: each for each in (*changes, *noticed)}
            return value

        return call


def _versions(inputs: Sequence[Any]) -> list[int]:
    return [tensor._version for tensor in tensors_in(inputs) if not tensor.is_inference()]
