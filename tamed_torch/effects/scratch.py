"""Proves that a slot is scratch space: each call writes it before reading it, as a pruning hook does with `weight`.

Before a call, the slot gets a poison value, which raises an error when it is used in any way. If the call still
succeeds, the old value did not matter.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from tamed_torch.effects.snapshot import ImpureError, Snapshot
from tamed_torch.effects.watches import Effect
from tamed_torch.support.errors import FusionError
from tamed_torch.support.transforms import RecordAgainError

_USES = "getattribute setattr call bool len iter contains getitem setitem int float index hash repr format round abs"
_USES += " neg pos invert eq ne lt le gt ge"
_OPERATORS = "add sub mul truediv floordiv mod matmul pow and or xor lshift rshift"


class _Poison:
    """The value of a slot under test. Any use of it adds the slot's `effect` to `read`, and raises `ImpureError`."""

    def __init__(self, effect: Effect, read: list[Effect]) -> None:
        object.__setattr__(self, "evidence", (effect, read))

    def _used(self, *_: Any, **__: Any) -> NoReturn:
        effect, read = object.__getattribute__(self, "evidence")
        read.append(effect)
        raise ImpureError([effect])


for _name in (*_USES.split(), *(side + name for name in _OPERATORS.split() for side in ("", "r"))):
    setattr(_Poison, f"__{_name}__", _Poison._used)


class _PoisonedSlot:
    """Holds a slot's old value while the slot holds poison. Only a weak reference to the poison is kept."""

    def __init__(self, effect: Effect, read: list[Effect]) -> None:
        assert effect.slot is not None
        self.effect, (self._watch, self._key) = effect, effect.slot
        self._old = self._watch.get(self._key)
        self._watch.put(self._key, poison := _Poison(effect, read))
        self.poison = weakref.ref(poison)

    def is_unwritten(self) -> bool:
        """Return whether the slot still holds its poison."""
        return self.poison() is not None and self._watch.get(self._key) is self.poison()

    def restore(self) -> None:
        """Put the slot's old value back."""
        self._watch.put(self._key, self._old)


def without_reading(function: Callable[..., Any], effects: Sequence[Effect]) -> Callable[..., Any]:
    """Wrap `function` to leave the slots of these effects as they were, and to raise `ImpureError` if it reads one."""

    def call(*inputs: Any) -> Any:
        read: list[Effect] = []
        slots = [_PoisonedSlot(effect, read) for effect in effects]
        try:
            value = function(*inputs)
        except Exception as error:
            unwritten = [slot.effect for slot in slots if slot.is_unwritten()]
            if not read and (isinstance(error, FusionError | RecordAgainError) or not unwritten):
                raise
            # Code in C rejects poison by its type. If the error has another cause, the plain loop meets it too.
            raise ImpureError(read or unwritten) from None
        else:
            for slot in filter(_PoisonedSlot.is_unwritten, slots):
                slot.restore()
            # Poison that is still alive has been moved or copied to another place, as in a rolling window.
            read += [slot.effect for slot in slots if slot.poison() is not None]
        finally:
            for slot in reversed(slots):
                slot.restore()
        if read:
            raise ImpureError(read)
        return value

    return call


def verify_written(effects: Sequence[Effect], snapshot: Snapshot) -> None:
    """Raise `ImpureError` unless the last step of a run, which is a plain one, has written every scratch slot.

    A slot that the last step left alone should hold what an earlier step wrote, but those writes were undone.
    """
    written = {effect.slot.identity for effect in snapshot.effects() if effect.slot}
    if stale := [effect for effect in effects if effect.slot and effect.slot.identity not in written]:
        raise ImpureError([effect._replace(slot=None) for effect in stale])
