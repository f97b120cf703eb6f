"""This module finds and applies the rule for one call of the tape.

A rule takes the arguments of the operator's schema in order, except for the dtype and those in `_IMMATERIAL`. Its
formula follows torch's own at the edges (NaN, infinities, ties), since the engines must agree there too.
"""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from tamed_torch.compiler.frontend import (
    activations,
    assembly,
    dtypes,
    factorisations,
    fourier,
    indexing,
    layers,
    lookups,
    operations,
    ordering,
    pairs,
    pooling,
    reductions,
    special,
    views,
)
from tamed_torch.compiler.frontend.pairs import Pair
from tamed_torch.compiler.frontend.primitives import absolute
from tamed_torch.compiler.frontend.tape import Call, signature
from tamed_torch.compiler.frontend.values import Value, lift
from tamed_torch.support.errors import FusionError

RealOrComplex = Value | Pair
_CASTS = ("_to_copy", "copy")
# These only choose entries, which is exact in any dtype.
_MOVES = views.RULES | indexing.SELECTING
# These put entries in place, or add up a gradient there. In 16 bits, their results need no rounding.
_PLACES = {*assembly.RULES, *indexing.RULES}
_RULES: dict[str, Callable[..., Any]] = {
    **_MOVES, **assembly.RULES, **indexing.RULES, **ordering.RULES, **pooling.RULES, **factorisations.RULES,
    **operations.RULES, **activations.RULES, **reductions.RULES, **layers.RULES, **special.RULES,
}  # fmt: skip
_COMPLEX_RULES = pairs.RULES | fourier.RULES
NAMES = {*_RULES, *views.RESHAPES, *_COMPLEX_RULES, *_CASTS, "as_strided"}
# These arguments say how a result is stored or computed, and do not change it. Any other goes to the rule.
_IMMATERIAL = {"layout", "device", "pin_memory", "non_blocking", "memory_format", "sparse_grad", "stable"}
_POSITIONS = {"index", "indices", "pivots", "mask", "condition"}


def lowered(call: Call, args: list[Any], working: torch.dtype, real: torch.dtype) -> list[RealOrComplex]:
    """Return the results of a call that torch computes in the dtype `working`, for a kernel of the dtype `real`."""
    if not any(math.prod(shape) for shape, _ in call.results):
        return [_fitted(0, *each) for each in call.results]
    if call.name == "accumulate":  # Its result stays in the table, where nothing reads it.
        return [lookups.accumulate(*args)]
    if call.func is None and call.name in lookups.RULES:
        results: list[Any] = [lookups.RULES[call.name](*args)]
    elif call.name in views.RESHAPES or call.name in views.RULES:
        results = _listed(_view(call, args))
    elif call.name in _CASTS:
        results = [_cast(args[_CASTS.index(call.name)], call.results[0][1], real)]
    elif call.name == "write":
        results = [_written(*args)]
    else:
        results = _computed(call, args, working, real)
    # A rule leaves out the last results if nothing may use them, as with the statistics of a batch norm.
    return [_fitted(result, *each) for result, each in zip(results, call.results, strict=False)]


def _view(call: Call, args: Sequence[Any]) -> Any:
    x, (shape, dtype) = args[0], call.results[0]
    if isinstance(x, Pair):
        return pairs.by_parts(lambda part: _view(call, [part, *args[1:]]), [0], x)
    if call.name == "view" and isinstance(args[1], torch.dtype) and dtype != x.dtype:
        raise FusionError(f"it reads the bits of a tensor as {dtype}")
    if call.name in views.RESHAPES:
        return views.RESHAPES[call.name](x, shape)
    result = views.RULES[call.name](*(_with_an_axis(call, args) if call.func else args))
    return list(map(assembly.forwarded, result)) if isinstance(result, list) else assembly.forwarded(result)


def _written(base: RealOrComplex, value: RealOrComplex, view: Call, position: int) -> RealOrComplex:
    """Return `base` after `value` has been written to it through result number `position` of the call `view`."""
    if view.name == "view_as_real" and isinstance(value, Value):
        return pairs.RULES["view_as_complex"](value)
    if view.name not in views.RESHAPES and view.name not in views.RULES:
        raise FusionError(f"it writes through {view.name}")
    if isinstance(base, Pair):
        return pairs.by_parts(_written, (0, 1), base, value, view, position)
    assert isinstance(value, Value)
    if view.name in views.RESHAPES and math.prod(value.shape) == math.prod(base.shape) and value.dtype == base.dtype:
        return value.reshape(base.shape)
    return assembly.put(base, value, lambda x: _listed(_view(view, [x, *view.args[1:]]))[position])


def _cast(x: Any, dtype: torch.dtype, real: torch.dtype) -> RealOrComplex:
    if dtype.is_complex:
        dtypes.check("complex", dtype, real)
        return pairs.pair(x)
    if isinstance(x, Pair) and dtype == torch.bool:
        raise FusionError("it takes a complex number for a truth value")
    return dtypes.cast(x.real if isinstance(x, Pair) else lift(x), dtype, real)


def _computed(call: Call, args: list[Any], working: torch.dtype, real: torch.dtype) -> list[Any]:
    """Apply an ordinary rule, with the conversions that make its operands and results behave as torch's dtypes do."""
    names = [name for name, _ in signature(call.func).parameters]
    named = {name: arg for name, arg in zip(names, _with_an_axis(call, args), strict=True) if name not in _IMMATERIAL}
    if (dtype := named.pop("dtype", None)) is not None:
        named[names[0]] = _cast(named[names[0]], dtype, real)
    is_complex = working.is_complex or any(isinstance(arg, Pair | complex) for arg in _flat(named.values()))
    rule, moves = _rule(call, len(named), is_complex), call.name in _MOVES
    if not moves:
        dtypes.check(call.name, working, real)
        if working != real and not is_complex:
            named |= {key: _operand(call, arg, working, real) for key, arg in named.items() if key not in _POSITIONS}
    if dtypes.is_integer(working) and call.name == "pow" and isinstance(args[1], Value):
        raise FusionError("it raises an integer to a power that is computed or large")
    results = _listed(rule(*named.values()))
    if dtypes.is_integer(working) and call.name == "sum" and args[0].dtype != torch.bool:
        # Terms that cancel may have passed through a sum that was rounded.
        sizes = dtypes.result(rule(absolute(args[0]), *list(named.values())[1:]), torch.int64, real)
        results = [results[0] + 0 * sizes]
    is_exact = moves or (working in dtypes.SIXTEEN_BITS and call.name in _PLACES)
    return [
        result if is_exact or isinstance(result, Pair) else dtypes.result(lift(result), dtype, real)
        for result, (_, dtype) in zip(results, call.results, strict=False)
    ]


@functools.cache
def _takes(rule: Callable[..., Any], count: int) -> bool:
    """Return whether a rule accepts `count` positional arguments."""
    try:
        inspect.signature(rule).bind(*range(count))
    except TypeError:
        return False
    return True


def _rule(call: Call, count: int, is_complex: bool) -> Callable[..., Any]:
    by_parts = is_complex and call.name in pairs.LINEAR
    rule = (_COMPLEX_RULES if is_complex and not by_parts else _RULES).get(call.name)
    if rule is None:
        raise FusionError(f"the compiler has no rule for the operation {call.name}{' of complex numbers' * is_complex}")
    if not _takes(rule, count):
        raise FusionError(f"the compiler has no rule for the arguments of {call.func}")
    return functools.partial(pairs.by_parts, rule, pairs.LINEAR[call.name]) if by_parts else rule


def _operand(call: Call, arg: Any, working: torch.dtype, real: torch.dtype) -> Any:
    if type(arg) is tuple:
        return tuple(_operand(call, item, working, real) for item in arg)
    return replace(dtypes.operand(call.name, arg, working, real), dtype=arg.dtype) if isinstance(arg, Value) else arg


def _with_an_axis(call: Call, args: Sequence[Any]) -> Sequence[Any]:
    """Give a 0-d first argument an axis if the operation works along one, as torch does."""
    first = args[0]
    has_axis = any(name.startswith("dim") for name, _ in signature(call.func).parameters)
    if has_axis and isinstance(first, Value | Pair) and not first.shape:
        return [pairs.each_part(first, Value.with_rank, 1), *args[1:]]
    return args


def _fitted(result: Any, shape: tuple[int, ...], dtype: torch.dtype) -> RealOrComplex:
    """Give a rule's result the shape and dtype that the tape recorded."""
    if dtype.is_complex:
        return pairs.pair(result).each(_fitted, shape, dtype.to_real())  # type: ignore[arg-type]
    value = lift(result if math.prod(shape) else 0)
    value = value.reshape(shape) if value.ndim > len(shape) else value.expand(shape)
    return Value(value.node, value.index, value.axis, value.paths, value.summed, dtype)


def _listed(results: Any) -> list[Any]:
    return results if isinstance(results, list) else [results]


def _flat(args: Any) -> list[Any]:
    return [item for arg in args for item in (arg if type(arg) is tuple else [arg])]
