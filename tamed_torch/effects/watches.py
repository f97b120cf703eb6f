"""Defines effects and watches, and the watches on targets that hold other objects, such as dictionaries and lists."""

import abc
import copy
import itertools
import operator
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple, Self

import torch

from tamed_torch.support.tensors import tensors_in

ABSENT: Any = object()  # This stands for the value of a slot that does not exist.


class Effect(NamedTuple):
    """One side effect of a call."""

    text: str  # A message puts "it" before this, as in "it changes `nfe`".
    slot: "Slot | None" = None  # This is given if one value replaced another, so that the slot may be scratch space.
    is_vital: bool = False  # Results or gradients may depend on the effect, as they need not on a counter or a log.
    is_in_doubt: bool = False  # The call may well be pure, but that cannot be shown.


def use_of_foreign_code(label: str) -> Effect:
    """Return the effect that must be assumed of foreign code."""
    return Effect(f"uses the foreign code `{label}`, which cannot be looked into", is_in_doubt=True)


class Slot(NamedTuple):
    """One entry of the target of a reference watch."""

    watch: "ReferenceWatch"
    key: Any

    @property
    def identity(self) -> tuple[int, Any]:
        """Return a value that is equal for the same slot in different snapshots."""
        return id(self.watch.target), self.key


class Watch(abc.ABC):
    """Saves the state of a target, to detect and undo later changes. Messages call the target by `label`."""

    effect = Effect("changes `{}`")  # This is what a change amounts to. The label takes the place of the braces.

    def __init__(self, target: Any, label: str) -> None:
        self.target, self.label = target, label
        self.saved = self.read()

    @abc.abstractmethod
    def read(self) -> Any:
        """Return the target's present state, in a form that later changes to the target do not alter."""

    def restore(self) -> bool:
        """Put the saved state back, and return whether that was possible. By default, a watch only detects changes."""
        return False

    def is_unchanged(self) -> bool:
        """Return whether the target still has the saved state."""
        return bool(self.read() == self.saved)

    def effects(self) -> Iterator[Effect]:
        """Describe the changes to a target that is known to have changed."""
        yield self.effect._replace(text=self.effect.text.format(self.label))

    def renewed(self) -> Self:
        """Return a watch that has saved the present state of the same target."""
        other = copy.copy(self)
        other.saved = self.read()
        return other


class ReferenceWatch(Watch):
    """Watches which object each slot of a target holds. Objects are compared by identity.

    The slots are those with the given `keys`, unless a subclass reads the whole target. Without a label, messages call
    each slot by its key.
    """

    def __init__(self, target: Any, label: str = "", keys: Iterable[Any] = ()) -> None:
        self._keys = keys
        super().__init__(target, label)

    @abc.abstractmethod
    def get(self, key: Any) -> Any:
        """Return the object in a slot, or `ABSENT`."""

    @abc.abstractmethod
    def put(self, key: Any, value: Any) -> None:
        """Store an object in a slot, or remove the slot if the object is `ABSENT`."""

    def read(self) -> Any:
        return {key: self.get(key) for key in self._keys}

    def view(self) -> Collection[Any] | None:
        """Return a live collection of the objects in the slots, or None if the target offers no such collection."""
        return None

    def is_unchanged(self) -> bool:
        return all(map(operator.is_, map(self.get, self.saved), self.saved.values()))

    def restore(self) -> bool:
        for key, old, _ in self.differences():
            self.put(key, old)
        if not self.is_unchanged():  # Only the order differs, which matters for hooks.
            for key, value in self.saved.items():
                self.put(key, ABSENT)
                self.put(key, value)
        return True

    def effects(self) -> Iterator[Effect]:
        for key, old, new in self.differences():
            text = f"changes `{self.label or getattr(key, '__name__', key)}`"
            if old is ABSENT or new is ABSENT:
                yield Effect(text, is_vital=any(each.requires_grad for each in tensors_in([new])))
            else:
                yield Effect(text, Slot(self, key), any(each.is_floating_point() for each in tensors_in([new])))

    def differences(self) -> list[tuple[Any, Any, Any]]:
        """Return the key, the saved object and the present object of each slot that has changed."""
        saved, now = (dict(enumerate(each)) if type(each) is list else each for each in (self.saved, self.read()))
        slots = ((key, saved.get(key, ABSENT), now.get(key, ABSENT)) for key in saved | now)
        return [(key, old, new) for key, old, new in slots if new is not old]


class EntriesWatch(ReferenceWatch):
    """Watches some entries of a dictionary whose other entries may change freely, such as a module's globals."""

    def get(self, key: Any) -> Any:
        return self.target.get(key, ABSENT)

    def put(self, key: Any, value: Any) -> None:
        if value is ABSENT:
            self.target.pop(key, None)
        else:
            self.target[key] = value

    def is_unchanged(self) -> bool:
        # Unlike the inherited method, this one runs no Python for each key.
        return all(map(operator.is_, map(self.target.get, self.saved, itertools.repeat(ABSENT)), self.saved.values()))


class DictWatch(EntriesWatch):
    """Watches a whole dictionary, such as an object's attributes, including the order of its keys."""

    def read(self) -> Any:
        return dict(self.target)

    def view(self) -> Collection[Any]:
        return self.target.values()

    def is_unchanged(self) -> bool:
        now = self.read()
        return _are_identical(now.values(), self.saved.values()) and _are_identical(now, self.saved)


class ClassWatch(DictWatch):
    """Watches the attributes that a class itself defines."""

    def read(self) -> Any:
        return vars(self.target).copy()

    def view(self) -> Collection[Any]:
        return vars(self.target).values()

    def get(self, key: Any) -> Any:
        return vars(self.target).get(key, ABSENT)

    def put(self, key: Any, value: Any) -> None:
        if value is not ABSENT:
            setattr(self.target, key, value)
        elif key in vars(self.target):
            delattr(self.target, key)


class DescriptorWatch(ReferenceWatch):
    """Watches attributes that are in no dictionary, such as `__slots__` or a closure's cell. Keys are descriptors."""

    def get(self, key: Any) -> Any:
        try:
            return key.__get__(self.target)
        except (AttributeError, ValueError):
            return ABSENT

    def put(self, key: Any, value: Any) -> None:
        if value is not ABSENT:
            key.__set__(self.target, value)
        elif self.get(key) is not ABSENT:
            key.__delete__(self.target)


class ContextVarWatch(ReferenceWatch):
    """Watches a `ContextVar`, which has one slot. A variable that gains its first value cannot lose it again."""

    def get(self, key: Any) -> Any:
        try:
            return self.target.get()
        except LookupError:
            return ABSENT

    def put(self, key: Any, value: Any) -> None:
        if value is not ABSENT:
            self.target.set(value)


class ScriptWatch(ReferenceWatch):
    """Watches the attributes of a compiled TorchScript module, which live in C++ and reach Python only as copies."""

    saved: Any = None

    def get(self, key: Any) -> Any:
        """Return a copy of an attribute. While the attribute is unchanged, return the saved copy itself."""
        try:
            value = self.target.getattr(key)
        except RuntimeError:  # A loaded module may hold an instance of a class that Python does not know.
            return ABSENT
        return self.saved[key] if self.saved and _fingerprint(value) == _fingerprint(self.saved[key]) else value

    def put(self, key: Any, value: Any) -> None:
        self.target.setattr(key, value)

    def effects(self) -> Iterator[Effect]:
        # An attribute accepts only values of its own type, so `scratch.py` cannot test it.
        return (effect._replace(slot=None) for effect in super().effects())


def _fingerprint(value: Any) -> object:
    """Return something that is equal for two copies of a TorchScript value. Tensors and modules count by identity."""
    if isinstance(value, torch.Tensor | torch.ScriptObject):
        return hash(value)
    if isinstance(value, list | tuple | dict):
        return list(map(_fingerprint, value.items() if isinstance(value, dict) else value))
    return _fingerprint(vars(value)) if hasattr(value, "__dict__") else repr(value)


class ListWatch(ReferenceWatch):
    """Watches every item of a list or a deque. Keys are indices."""

    def read(self) -> Any:
        return list(self.target)

    def view(self) -> Collection[Any]:
        return self.target

    def get(self, key: Any) -> Any:
        return self.target[key] if key < len(self.target) else ABSENT

    def put(self, key: Any, value: Any) -> None:
        if key < len(self.target):  # If the length has changed, the snapshot shows that.
            self.target[key] = value

    def is_unchanged(self) -> bool:
        return _are_identical(self.target, self.saved)

    def restore(self) -> bool:
        self.target.clear()
        self.target.extend(self.saved)
        return True

    def effects(self) -> Iterator[Effect]:
        if len(self.target) == len(self.saved):
            return super().effects()
        added = tensors_in(self.read()[len(self.saved) :])
        return iter([Effect(f"changes `{self.label}`", is_vital=any(each.requires_grad for each in added))])


def _are_identical(now: Any, saved: Any) -> bool:
    """Return whether two collections hold the very same objects in the same order."""
    return len(now) == len(saved) and all(map(operator.is_, now, saved))
