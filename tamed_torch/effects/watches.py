"""Watches on places that hold other objects. Each remembers what its place held, and can put it back."""

import contextlib
import copy
import itertools
import operator
from collections.abc import Collection, Iterable, Iterator
from types import CellType
from typing import Any, NamedTuple, Self

from tamed_torch.support.tensors import tensors_in

ABSENT: Any = object()


class Effect(NamedTuple):
    text: str  # Follows "it", as in "it changes `nfe`".
    slot: "Slot | None" = None  # Where one value took the place of another.
    is_vital: bool = False  # Whether results or gradients hang on it, as they need not on a counter or a log.


class Watch:
    __slots__ = ("label", "place", "then")

    def __init__(self, place: Any, label: str) -> None:
        self.place, self.label = place, label
        self.then = self.read()

    def read(self) -> Any:
        raise NotImplementedError

    def restore(self) -> bool:
        """Returns whether that was possible."""
        raise NotImplementedError

    def is_unchanged(self) -> bool:
        return bool(self.read() == self.then)

    def view(self) -> Collection[Any] | None:
        """A live collection, if there is one, whose items stay the same objects for as long as it is unchanged."""
        return None

    def effects(self) -> Iterator[Effect]:
        yield Effect(f"changes `{self.label}`")

    def again(self) -> Self:
        """A watch on what the same place holds now."""
        other = copy.copy(self)
        other.then = self.read()
        return other


class Table(Watch):
    """A dictionary, such as an object's attributes. Its subclasses present other places as one."""

    __slots__ = ()

    def read(self) -> dict[Any, Any]:
        return dict(self.place)

    def view(self) -> Collection[Any] | None:
        return self.place.values()

    def get(self, key: Any) -> Any:
        return self.place.get(key, ABSENT)

    def put(self, key: Any, value: Any) -> None:
        if value is ABSENT:
            self.place.pop(key, None)
        else:
            self.place[key] = value

    def is_unchanged(self) -> bool:
        now, then = self.read(), self.then
        return _are_the_same(now.values(), then.values()) and _are_the_same(now, then)

    def restore(self) -> bool:
        for key, _ in self._differences():
            self.put(key, self.then.get(key, ABSENT))
        if not self.is_unchanged():  # Only the order differs, which matters for hooks.
            for key, value in self.then.items():
                self.put(key, ABSENT)
                self.put(key, value)
        return True

    def effects(self) -> Iterator[Effect]:
        for key, value in self._differences():
            tensors = list(tensors_in([value]))
            if self.then.get(key, ABSENT) is ABSENT or value is ABSENT:
                yield Effect(f"changes `{self._name(key)}`", None, any(each.requires_grad for each in tensors))
            else:
                is_vital = any(each.is_floating_point() for each in tensors)
                yield Effect(f"changes `{self._name(key)}`", Slot(self, key), is_vital)

    def _name(self, key: Any) -> str:
        return self.label or str(key)

    def _differences(self) -> list[tuple[Any, Any]]:
        now = self.read()
        pairs = ((key, now.get(key, ABSENT)) for key in self.then | now)
        return [(key, value) for key, value in pairs if value is not self.then.get(key, ABSENT)]


class Slot(NamedTuple):
    table: Table
    key: Any

    @property
    def identity(self) -> tuple[int, Any]:
        return id(self.table.place), self.key


class Globals(Table):
    """Some entries of a module's namespace. Other code changes the rest."""

    __slots__ = ("_keys",)

    def __init__(self, place: dict[str, Any], keys: Iterable[str]) -> None:
        self._keys = keys
        super().__init__(place, "")

    def read(self) -> dict[Any, Any]:
        place = self.place
        return {key: place.get(key, ABSENT) for key in self._keys}

    def view(self) -> Collection[Any] | None:
        return None

    def is_unchanged(self) -> bool:
        return all(map(operator.is_, map(self.place.get, self.then, itertools.repeat(ABSENT)), self.then.values()))


class ClassAttributes(Table):
    __slots__ = ()

    def read(self) -> dict[Any, Any]:
        return vars(self.place).copy()

    def view(self) -> Collection[Any] | None:
        return vars(self.place).values()

    def get(self, key: Any) -> Any:
        return vars(self.place).get(key, ABSENT)

    def put(self, key: Any, value: Any) -> None:
        if value is not ABSENT:
            setattr(self.place, key, value)
        elif key in vars(self.place):
            delattr(self.place, key)


class Members(Table):
    """The attributes of an object with `__slots__`, by their descriptors."""

    __slots__ = ("_members",)

    def __init__(self, place: object, members: Iterable[Any]) -> None:
        self._members = members
        super().__init__(place, "")

    def read(self) -> dict[Any, Any]:
        return {member: self.get(member) for member in self._members}

    def view(self) -> Collection[Any] | None:
        return None

    def is_unchanged(self) -> bool:
        return all(map(operator.is_, map(self.get, self.then), self.then.values()))

    def get(self, key: Any) -> Any:
        try:
            return key.__get__(self.place)
        except (AttributeError, ValueError):
            return ABSENT

    def put(self, key: Any, value: Any) -> None:
        if value is not ABSENT:
            key.__set__(self.place, value)
        else:
            with contextlib.suppress(AttributeError):
                key.__delete__(self.place)

    def _name(self, key: Any) -> str:
        return self.label or key.__name__


class Cell(Members):
    """A variable of an enclosing function."""

    __slots__ = ()

    def __init__(self, place: CellType, label: str) -> None:
        super().__init__(place, _CONTENTS)
        self.label = label


_CONTENTS = (vars(CellType)["cell_contents"],)


class Variable(Table):
    """A `ContextVar`. One that had no value cannot lose it again."""

    __slots__ = ()

    def read(self) -> dict[Any, Any]:
        return {None: self.get(None)}

    def view(self) -> Collection[Any] | None:
        return None

    def get(self, key: Any) -> Any:
        try:
            return self.place.get()
        except LookupError:
            return ABSENT

    def put(self, key: Any, value: Any) -> None:
        if value is not ABSENT:
            self.place.set(value)


class Items(Table):
    """A list or a deque."""

    __slots__ = ()

    def read(self) -> Any:
        return list(self.place)

    def view(self) -> Collection[Any] | None:
        return self.place

    def get(self, key: Any) -> Any:
        return self.place[key] if key < len(self.place) else ABSENT

    def put(self, key: Any, value: Any) -> None:
        if key < len(self.place):  # If the length has changed, the snapshot shows that.
            self.place[key] = value

    def is_unchanged(self) -> bool:
        return _are_the_same(self.place, self.then)

    def restore(self) -> bool:
        self.place.clear()
        self.place.extend(self.then)
        return True

    def effects(self) -> Iterator[Effect]:
        now, text = self.read(), f"changes `{self.label}`"
        if len(now) != len(self.then):
            yield Effect(text, None, any(each.requires_grad for each in tensors_in(now[len(self.then) :])))
            return
        for index, (value, earlier) in enumerate(zip(now, self.then, strict=True)):
            if value is not earlier:
                yield Effect(text, Slot(self, index), any(each.is_floating_point() for each in tensors_in([value])))


def _are_the_same(now: Any, then: Any) -> bool:
    return len(now) == len(then) and all(map(operator.is_, now, then))
