"""Shows that a call writes a slot before it reads it, as a pruning hook does with `weight`. Such a slot holds no state.

The slot gets a value that cannot be used in any way. If the call then succeeds, the old value did not matter.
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


class _Unreadable:
    def __init__(self, use: Callable[[], NoReturn]) -> None:
        object.__setattr__(self, "use", use)

    def _used(self, *_: Any, **__: Any) -> NoReturn:
        raise object.__getattribute__(self, "use")()


for _name in (*_USES.split(), *(side + name for name in _OPERATORS.split() for side in ("", "r"))):
    setattr(_Unreadable, f"__{_name}__", _Unreadable._used)


def without_reading(function: Callable[..., Any], effects: Sequence[Effect]) -> Callable[..., Any]:
    """`function` leaves the slots of these effects as they were, and raises `ImpureError` if it reads one."""
    slots = [effect.slot for effect in effects if effect.slot]

    def call(*inputs: Any) -> Any:
        read: list[Effect] = []
        before = [table.get(key) for table, key in slots]
        marks = {id(effect): _planted(effect, read) for effect in effects}
        try:
            value = function(*inputs)
        except Exception as error:
            in_place = [effect for effect in effects if _is_in_place(effect, marks[id(effect)])]
            if not read and (isinstance(error, FusionError | RecordAgainError) or not in_place):
                raise
            # Code in C refuses the value by its type. If the fault is another, the plain loop meets it too.
            raise ImpureError(read or in_place) from None
        else:
            for effect, old in zip(effects, before, strict=True):
                if effect.slot and _is_in_place(effect, marks[id(effect)]):
                    effect.slot.table.put(effect.slot.key, old)
            # A value that is still alive has been moved or copied to another place, as in a rolling window.
            read += [effect for effect in effects if marks[id(effect)]() is not None]
        finally:
            for (table, key), old in zip(slots, before, strict=True):
                table.put(key, old)
        if read:
            raise ImpureError(read)
        return value

    return call


def verify_written(effects: Sequence[Effect], snapshot: Snapshot) -> None:
    """After the last step. A slot that it left alone should hold what some step before it wrote, and does not."""
    written = {effect.slot.identity for effect in snapshot.effects() if effect.slot}
    if stale := [effect for effect in effects if effect.slot and effect.slot.identity not in written]:
        raise ImpureError([effect._replace(slot=None) for effect in stale])


def _planted(effect: Effect, read: list[Effect]) -> weakref.ref[_Unreadable]:
    def use() -> NoReturn:
        read.append(effect)
        raise ImpureError([effect])

    assert effect.slot is not None
    value = _Unreadable(use)
    effect.slot.table.put(effect.slot.key, value)
    return weakref.ref(value)


def _is_in_place(effect: Effect, mark: weakref.ref[_Unreadable]) -> bool:
    return effect.slot is not None and mark() is not None and effect.slot.table.get(effect.slot.key) is mark()
