"""Sees the places where a user's function switches: its comparisons, signs and roundings."""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.support.tensors import tensors_in

_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal"})
# These functions have a derivative of 0, or none, wherever they have a value that varies.
_SWITCHES = _COMPARISONS | {
    "sign", "sgn", "signbit", "heaviside", "round", "floor", "ceil", "trunc", "floordiv", "rfloordiv", "floor_divide",
    "argmax", "argmin", "searchsorted", "bucketize", "long", "int",
}  # fmt: skip


class Switches(TorchFunctionMode):
    """Collects the arguments of switches, and cuts their results from the graph.

    It counts the comparisons that give more than one truth, and reverses the one whose number is `reversed_one`.
    """

    def __init__(self, reversed_one: int | None = None) -> None:
        super().__init__()
        self.inputs: list[Tensor] = []
        self.comparisons, self._reversed_one = 0, reversed_one

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "").strip("_")
        if name not in _SWITCHES or not isinstance(result, Tensor):
            return result
        self.inputs += tensors_in(args)
        if name in _COMPARISONS and result.numel() > 1:
            self.comparisons += 1
            if self.comparisons - 1 == self._reversed_one:
                return result.logical_not()
        return result.detach()
