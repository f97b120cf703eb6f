"""Named state for a loop's step. Engines see flat tuples of tensors, and only this module knows their order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tamed_torch.loop import Feed, Loop, Normal, State

# Each part is a tensor, or a tuple or named tuple of tensors.
Carry = dict[str, Any]


class Layout:
    """The positions of named parts in a flat tuple, from `start` on, in the order of an example."""

    def __init__(self, example: Mapping[str, Any], start: int = 0) -> None:
        self._start = start
        self.positions: dict[str, range] = {}
        self._builders: dict[str, Callable[[Any], Any]] = {}
        for name, part in example.items():
            if isinstance(part, tuple):
                self._builders[name] = getattr(part, "_make", tuple)
            self.positions[name] = range(start, start := start + (len(part) if name in self._builders else 1))
        self.stop = start

    def pack(self, parts: Mapping[str, Any]) -> tuple[Any, ...]:
        """Flatten `parts`, which must have exactly the example's names, in any order."""
        if parts.keys() != self.positions.keys():
            raise KeyError(f"expected the parts {list(self.positions)}, but got {list(parts)}")
        if not self._builders:
            return tuple(map(parts.__getitem__, self.positions))
        groups = (parts[name] if name in self._builders else (parts[name],) for name in self.positions)
        return tuple(each for group in groups for each in group)

    def unpack(self, values: Sequence[Any]) -> Carry:
        """Name the values. If `values` ends early, as saved outputs do, the later parts are left out."""
        if not self._builders:  # This is the usual case, and an eager step would feel the cost of the other.
            return dict(zip(self.positions, values[self._start :], strict=False))
        return {
            name: self._builders[name](values[at.start : at.stop]) if name in self._builders else values[at.start]
            for name, at in self.positions.items()
            if at.stop <= len(values)
        }


class Signature:
    """The arguments of a step: a carry like the example, then the normals and the feeds, which are its inputs.

    The `needed` of a normal may name a part or a feed, and then stands for the first tensor of that.
    """

    def __init__(self, carry: Carry, normals: Mapping[str, Normal], feeds: Mapping[str, Feed]) -> None:
        if len({(each.stream, each.ahead) for each in normals.values()}) < len(normals):
            raise ValueError(f"the normals {list(normals)} would share numbers; give each a stream of its own")
        self.state = Layout(carry)
        self.inputs = Layout({**normals, **feeds}, self.state.stop)
        positions = self.state.positions | self.inputs.positions
        self.normals = tuple(
            replace(each, needed=positions[each.needed].start) if isinstance(each.needed, str) else each
            for each in normals.values()
        )
        self.feeds = tuple(feeds.values())

    def loop(self, step: Callable[[Carry, Carry], Carry], **options: Any) -> Loop:
        """Return the loop whose step is `step(carry, inputs)`, which returns the next carry."""

        def flat_step(*values: Any) -> State:
            return self.state.pack(step(self.state.unpack(values), self.inputs.unpack(values)))

        return Loop(flat_step, self.normals, self.feeds, **options)
