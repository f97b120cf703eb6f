"""Makes zero times a masked element zero, as indicators of censoring, row weights and hurdles need.

From an energy's first mask until it returns, a mode follows whatever is computed from masked results. So an energy
with no mask pays nothing, and other products keep torch's arithmetic.
"""

import contextlib
import math
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack, _pop_mode, _push_mode

from tamed_torch.sampling.targets import membership
from tamed_torch.support import transforms
from tamed_torch.support.tensors import tensors_in

_PRODUCTS = {"mul", "multiply", "__mul__", "__rmul__"}
_PRODUCTS_IN_PLACE = {"mul_", "multiply_", "__imul__"}
_CONTRACTIONS = {"matmul", "__matmul__", "mv", "dot", "inner"}


class _Follower(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.marked: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()
        self.depth, self.is_on = len(_get_current_function_mode_stack()), False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not any(id(each) in self.marked for each in tensors_in((*args, *kwargs.values()))):
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        result = _weighted(name, *args) if len(args) == 2 and not kwargs else None
        result = func(*args, **kwargs) if result is None else result
        for each in tensors_in([args[0] if name == "__setitem__" else result]):
            if each.is_floating_point():
                self.marked[id(each)] = each
        return result

    def switch(self, on: bool) -> None:
        """It goes beneath the modes that the energy has entered, since each of those pops the top one as it ends."""
        if on == self.is_on:
            return
        modes = [_pop_mode() for _ in _get_current_function_mode_stack()][::-1]
        modes = [*modes[: self.depth], self, *modes[self.depth :]] if on else [m for m in modes if m is not self]
        for mode in modes:
            _push_mode(mode)
        self.is_on = on


class _Thread(threading.local):
    follower: _Follower | None = None


_thread = _Thread()


@contextlib.contextmanager
def honoured() -> Iterator[None]:
    if _thread.follower is not None:
        yield
        return
    follower = _thread.follower = _Follower()
    try:
        yield
    finally:
        _thread.follower = None
        follower.switch(False)


def mark(result: Tensor) -> Tensor:
    if (follower := _thread.follower) is not None:
        follower.marked[id(result)] = result
        follower.switch(True)
    return result


def _weighted(name: str, left: Any, right: Any) -> Tensor | None:
    """None where torch's own operation is right."""
    is_by_vector = name in _CONTRACTIONS and isinstance(right, Tensor) and left.ndim and right.ndim == 1
    if not (name in _PRODUCTS or name in _PRODUCTS_IN_PLACE or (is_by_vector and left.shape[-1] == len(right))):
        return None
    if not (_may_cancel(left, right) or _may_cancel(right, left)):
        return None
    first = left.clone() if name in _PRODUCTS_IN_PLACE else left  # Autograd may need the old values.
    product = (_cleared(first, right) if _may_cancel(left, right) else first) * (
        _cleared(right, first) if _may_cancel(right, left) else right
    )
    if name in _PRODUCTS_IN_PLACE:
        return left.copy_(product)
    return product.sum(-1) if is_by_vector else product


def _may_cancel(terms: Any, weights: Any) -> bool:
    if _thread.follower is None or id(terms) not in _thread.follower.marked:
        return False
    if isinstance(weights, Tensor):
        return not membership.is_readable(weights) or transforms.anywhere(weights == 0)
    return isinstance(weights, int | float) and weights == 0


def _cleared(terms: Tensor, weights: Any) -> Tensor:
    return torch.where((terms.abs() < math.inf) | (weights != 0), terms, 0)
