"""A weak dictionary by identity, for the fixed cost of a solve: torch's own is slow to look up."""

import weakref
from typing import Any


class ByIdentity(dict[int, Any]):
    """Maps `id(owner)` to a value for as long as the owner lives. An owner needs no hash."""

    def remember(self, owner: object, value: Any) -> Any:
        """Store `value` and return it. An owner that allows no weak reference is not remembered."""
        if type(owner).__weakrefoffset__:
            if id(owner) not in self:
                weakref.finalize(owner, self.pop, id(owner), None).atexit = False
            self[id(owner)] = value
        return value
