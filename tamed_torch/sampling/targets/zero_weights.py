"""Makes zero times a masked element zero, as indicators of censoring, row weights and hurdles need.

From an energy's first mask until it returns, a mode follows whatever is computed from masked results. So an energy
with no mask pays nothing, and other products keep torch's arithmetic.
"""

import contextlib
import math
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.sampling.targets import membership
from tamed_torch.sampling.targets.context import current, setting
from tamed_torch.support import torch_internals, transforms
from tamed_torch.support.tensors import tensors_in

_PRODUCTS = {"mul", "multiply", "__mul__", "__rmul__"}
_PRODUCTS_IN_PLACE = {"mul_", "multiply_", "__imul__"}
_CONTRACTIONS = {"matmul", "__matmul__", "mv", "dot", "inner"}


class _Follower(TorchFunctionMode):
    """A torch function mode that marks whatever is computed from a marked tensor, and mends products with it."""

    def __init__(self) -> None:
        super().__init__()
        self.marked: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()
        self.depth, self.is_on = len(torch_internals.function_modes()), False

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


@contextlib.contextmanager
def honoured() -> Iterator[None]:
    """Follow the results that are marked within this block. A nested block shares the outer block's mode."""
    follower = (outer := current.follower) or _Follower()
    try:
        with setting(follower=follower):
            yield
    finally:
        if follower.is_on and not outer:
            torch_internals.remove_function_mode(follower)


def mark(result: Tensor) -> Tensor:
    """Note that `result` may hold masked elements, and return it."""
    if (follower := current.follower) is not None:
        follower.marked[id(result)] = result
        if not follower.is_on:
            # The mode goes beneath those that the energy has entered, since each of them pops the top one as it ends.
            torch_internals.insert_function_mode(follower, follower.depth)
            follower.is_on = True
    return result


def _weighted(name: str, left: Any, right: Any) -> Tensor | None:
    """Return the product in which zero times a masked element is zero, or None where torch's own result is right."""
    is_by_vector = name in _CONTRACTIONS and isinstance(right, Tensor) and left.ndim and right.ndim == 1
    if not (name in _PRODUCTS or name in _PRODUCTS_IN_PLACE or (is_by_vector and left.shape[-1] == len(right))):
        return None
    clears_left, clears_right = _may_cancel(left, right), _may_cancel(right, left)
    if not (clears_left or clears_right):
        return None
    first = left.clone() if name in _PRODUCTS_IN_PLACE else left  # Autograd may need the old values.
    product = (_cleared(first, right) if clears_left else first) * (_cleared(right, first) if clears_right else right)
    if name in _PRODUCTS_IN_PLACE:
        return left.copy_(product)
    return product.sum(-1) if is_by_vector else product


def _may_cancel(terms: Any, weights: Any) -> bool:
    """Return whether `terms` may hold a masked element and `weights` may hold a zero."""
    if current.follower is None or id(terms) not in current.follower.marked:
        return False
    if isinstance(weights, Tensor):
        return not membership.is_readable(weights) or transforms.anywhere(weights == 0)
    return isinstance(weights, int | float) and weights == 0


def _cleared(terms: Tensor, weights: Any) -> Tensor:
    """Return the terms with 0 wherever one is not finite and has no weight."""
    return torch.where((terms.abs() < math.inf) | (weights != 0), terms, 0)
