"""This module lists what a launch passes to a kernel. One table gives both the C++ struct and its packing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Struct:
    """A struct has fields of eight bytes each. After them come the ports, with an address and three strides each."""

    name: str
    fields: Mapping[str, str]

    def text(self, ports: int = 0) -> str:
        """Return the C++ definition of the struct."""
        lines = [f"{kind} {name};" for name, kind in self.fields.items()] + [f"Port ports[{ports}];"] * bool(ports)
        return f"struct {self.name} {{\n" + "".join(f"    {line}\n" for line in lines) + "};\n"

    def pack(self, values: Mapping[str, int | Tensor | None], ports: Sequence[Tensor | None] = ()) -> np.ndarray:
        """Return the struct's memory. A tensor stands for its address, and a field that is left out is 0."""
        given = map(values.get, self.fields)
        words = [(value or 0) if type(value) in _PLAIN else _word(value) for value in given]
        for port in ports:
            words += (0, 0, 0, 0) if port is None else (port.data_ptr(), *port.stride())
        return np.array(words, np.uint64)


_PLAIN = (int, bool, type(None))  # Asking whether a value is a tensor is slow, which a short run would feel.


def _word(value: Any) -> Any:
    return value.data_ptr() if isinstance(value, Tensor) else value


def _indices(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, "index")


_COUNTERS = _indices("taken", "workers")  # CPU threads increment these. `own_copy` needs them to come first.
LAUNCH = Struct(
    "Arguments",
    {
        **_COUNTERS,
        **_indices("begin", "end", "tasks", "first_path", "first_step", "steps", "backward"),
        "seed": "wide",
        "slots": "const int*",  # Each step has the slot in which its state is kept, or −1.
        "output_fractions": "const double*",
        "constants": "const real*",
        "tables": "const int*",
        "arena": "real*",
        "totals": "real*",
        **_indices("arena_size", "totals_size"),
        "stops": "int*",  # Each task has the number of steps that it may take, which it lowers if an assumption fails.
        "iterations_done": "int*",  # In a walk, each tile records how many steps it has finished.
        **_indices("allowance", "depth", "budget", "trail", "refine"),
        "team": "void*",
        "survivors": "const unsigned*",  # If the kernel runs on a list of paths, `begin` and `end` are places in it.
    },
)
FILL = Struct(
    "Fill",
    {
        **_COUNTERS,
        "out": "real*",
        "first_blocks": "const index*",
        "streams": "const index*",
        "seed": "wide",
        **_indices("rows", "paths", "blocks", "first_path"),
    },
)
