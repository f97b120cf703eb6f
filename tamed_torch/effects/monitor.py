"""Checks ordinary calls one by one, so that even a change that the next call reverses is seen."""

from collections.abc import Callable
from typing import Any

from tamed_torch.effects import calls
from tamed_torch.effects.snapshot import Snapshot
from tamed_torch.effects.watcher import Watcher
from tamed_torch.effects.watches import Effect
from tamed_torch.support import torch_internals
from tamed_torch.support.tensors import tensors_in

# Only this many calls are checked. No method makes so many in a step that the guard does not split, whereas a split
# step may make thousands. The margin above the methods' needs is a judgement.
_MOST_CALLS = 24


class SeenEnoughError(BaseException):
    """Ends a step whose first calls have had no effect. It is not an `Exception`, which the user's code might catch."""


class CallMonitor:
    """Collects the effects of the calls in one step, starting from a `snapshot` of the present state.

    `steps` is the length of the whole run. With `may_stop`, a long step without effects ends in `SeenEnoughError`.
    """

    def __init__(self, watcher: Watcher, snapshot: Snapshot, steps: int, may_stop: bool = False) -> None:
        self._watcher, self._snapshot, self._steps, self._may_stop = watcher, snapshot, steps, may_stop
        self._calls = 0
        self._effects: dict[Any, Effect] = {}

    @property
    def effects(self) -> list[Effect]:
        """Return the effects that have been seen so far, each of them once."""
        return list(self._effects.values())

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap `function` so that this monitor checks its calls."""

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
                noticed.append(Effect("writes in place to its own input", is_vital=True))
            if changes := self._snapshot.effects():
                self._snapshot = self._watcher.snapshot(self._steps)
            self._effects |= {each.slot.identity if each.slot else each.text: each for each in (*changes, *noticed)}
            return value

        return call


def _versions(inputs: tuple[Any, ...]) -> list[int]:
    return [torch_internals.version(tensor) for tensor in tensors_in(inputs) if not tensor.is_inference()]
