"""Records `out[mask] = f(y[mask])` as work on every entry, since the size of `y[mask]` depends on the state."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tamed_torch.support import torch_internals
from tamed_torch.support.errors import FusionError

_REFUSAL = "it selects by a mask, and then uses {}, which is not entry by entry"
_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "mod", "floordiv", "and", "or", "xor")
_BY_ROWS = ("linear", "matmul", "__matmul__")
_OPERATORS: tuple[str, ...] = ("neg", "abs", "invert", "matmul", "lt", "le", "gt", "ge", "eq", "ne")
_OPERATORS += (*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC))
_ENTRY_BY_ENTRY = {
    *(f"__{name}__" for name in _OPERATORS), "where", "square", "clip", "clone", "detach", "to", "float", "double",
    "zeros_like", "ones_like", "full_like", "softplus", "log_sigmoid", "negative", "absolute",
}  # fmt: skip


def is_basic(index: Sequence[Any]) -> bool:
    """Return whether `index` has only integers, slices, None and an ellipsis, so that it gives a view."""
    return all(each is None or each is Ellipsis or type(each) in (int, slice) for each in index)


class Selection:
    """Stands for `dense[mask]`. The other entries hold 1 and get no gradient, so that no NaN comes from them."""

    def __init__(self, dense: Tensor, mask: Tensor) -> None:
        self._mask, self._mask_version = mask, torch_internals.version(mask)
        self._dense = torch.where(self._spread(dense), dense, dense.new_ones(()))

    @classmethod
    def of(cls, x: Tensor, index: Sequence[Any]) -> "Selection":
        """Return the selection `x[index]`, where the first item of `index` is a mask."""
        mask, *rest = index
        if not is_basic(rest) or x.shape[: mask.ndim] != mask.shape or not mask.ndim:
            raise FusionError(_REFUSAL.format("other indices"))
        return cls(x[(*[slice(None)] * mask.ndim, *rest)], mask)

    def write_to(self, x: Tensor, index: Sequence[Any]) -> None:
        """Carry out `x[index] = self`."""
        mask, *rest = index
        if not isinstance(mask, Tensor) or not is_basic(rest):
            raise FusionError(_REFUSAL.format("other indices"))
        self._agrees_with(mask)
        target = x[(*[slice(None)] * mask.ndim, *rest)]
        if target.ndim != self._dense.ndim or target.dtype != self._dense.dtype:
            raise FusionError(_REFUSAL.format("a target of another rank or dtype"))
        target.copy_(torch.where(self._spread(target), self._dense, target))

    def _spread(self, like: Tensor) -> Tensor:
        return self._mask.reshape(*self._mask.shape, *[1] * (like.ndim - self._mask.ndim))

    def _agrees_with(self, mask: Tensor) -> None:
        """Refuse a mask that differs from this selection's own.

        The user may write `y > 0` twice. The equality of the two masks then becomes an assumption of the tape.
        """
        if torch_internals.version(self._mask) != self._mask_version or (
            mask is not self._mask and not (mask.shape == self._mask.shape and (mask == self._mask).all())
        ):
            raise FusionError(_REFUSAL.format("another mask"))

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> "Selection":
        name, kwargs = func.__name__, kwargs or {}
        first = next((each for each in (*args, *kwargs.values()) if isinstance(each, Selection)), None)
        by_rows = name in _BY_ROWS and first is not None and first is args[0] and first.ndim > 1
        by_rows = by_rows and isinstance(args[1], Tensor) and args[1].ndim == 2
        if first is None or not (by_rows if name in _BY_ROWS else _is_pointwise(name)):
            raise FusionError(_REFUSAL.format(name.strip("_")))

        def dense(arg: Any) -> Any:
            if isinstance(arg, Selection) and arg._dense.ndim == first._dense.ndim:
                first._agrees_with(arg._mask)
                return arg._dense
            has_rows = isinstance(arg, Tensor) and arg.ndim > first._dense.ndim - first._mask.ndim and not by_rows
            if isinstance(arg, Selection) or (has_rows and (arg.ndim > first.ndim or len(arg) > 1)):
                raise FusionError(_REFUSAL.format("a tensor with a row for each selected entry"))
            return arg

        result = func(*map(dense, args), **{key: dense(value) for key, value in kwargs.items()})
        if not isinstance(result, Tensor) or result.ndim != first._dense.ndim:
            raise FusionError(_REFUSAL.format(name.strip("_")))
        return cls(result, first._mask)

    @property
    def ndim(self) -> int:
        return self._dense.ndim - self._mask.ndim + 1

    def __getitem__(self, index: Any) -> "Selection":
        first, *rest = index if type(index) is tuple else (index,)
        if not (isinstance(first, slice) and first == slice(None) and is_basic(rest)):
            raise FusionError(_REFUSAL.format("a position among the selected"))
        return Selection.of(self._dense, (self._mask, *rest))

    def __getattr__(self, name: str) -> Any:
        if name in ("dtype", "device"):
            return getattr(self._dense, name)
        if not _is_pointwise(name):
            raise FusionError(_REFUSAL.format(name))
        return functools.partial(_method(name), self)

    def __bool__(self) -> bool:
        raise FusionError(_REFUSAL.format("its truth"))

    def __len__(self) -> int:
        raise FusionError(_REFUSAL.format("its length"))


def _method(name: str) -> Any:
    return lambda *args, **kwargs: Selection.__torch_function__(getattr(Tensor, name), (), args, kwargs)


for _name in _OPERATORS:
    setattr(Selection, f"__{_name}__", _method(f"__{_name}__"))


@functools.cache
def _is_pointwise(name: str) -> bool:
    if name in _ENTRY_BY_ENTRY:
        return True
    packet = None if name.endswith("_") or name in ("max", "min") else getattr(torch.ops.aten, name, None)
    return packet is not None and any(torch.Tag.pointwise in getattr(packet, each).tags for each in packet.overloads())
