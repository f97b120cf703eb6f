"""Kernels hold integers as reals. This shows, for one call's numbers, that none of them can round or wrap."""

import math
from collections.abc import Iterable
from typing import Any

import torch

from tamed_torch.compiler.frontend import movement
from tamed_torch.compiler.frontend.tape import Call, Ref, Tape
from tamed_torch.support.errors import FusionError

Range = tuple[float, float]
_ANYTHING = (-math.inf, math.inf)
# No result lies outside of the operands and 0.
_CHOOSING = {
    *(movement.NAMES - movement.ADDING), "_to_copy", "copy", "fill", "zero", "where", "masked_fill", "scatter", "relu",
    "clamp", "clamp_min", "clamp_max", "maximum", "minimum", "amax", "amin", "max", "min",
}  # fmt: skip


def is_integer(dtype: torch.dtype) -> bool:
    return not (dtype.is_floating_point or dtype.is_complex or dtype == torch.bool)


def results(tape: Tape) -> list[Ref]:
    return [
        Ref(number, position)
        for number, call in enumerate(tape.calls)
        for position, (_, dtype) in enumerate(call.results)
        if is_integer(dtype) and call.name != "constant"
    ]


def refuse_inexact(tape: Tape, refs: Iterable[Ref], real: torch.dtype) -> None:
    known: dict[Ref, Range] = {}

    def range_of(ref: Ref) -> Range:
        if ref.call in tape.numbers:
            return tape.numbers[ref.call], tape.numbers[ref.call]
        if _result(tape, ref)[1] == torch.bool:
            return 0, 1
        if (constant := tape.constants.get(ref.call)) is not None:
            return (constant.min().item(), constant.max().item()) if constant.numel() else (0, 0)
        return known.get(ref, _ANYTHING)

    exact = 2 / torch.finfo(real).eps
    for ref in refs:
        call, dtype = tape.calls[ref.call], _result(tape, ref)[1]
        operands = call.refs()
        sizes = [math.prod(_result(tape, each)[0]) for each in operands if each.call not in tape.numbers]
        low, high = known[ref] = _range(call, ref.position, list(map(range_of, operands)), sizes)
        if not (max(torch.iinfo(dtype).min, 1 - exact) <= low and high <= min(torch.iinfo(dtype).max, exact - 1)):
            raise FusionError(f"it computes integers ({call.name}) that may wrap in {dtype} or be rounded in {real}")


def _result(tape: Tape, ref: Ref) -> tuple[Any, torch.dtype]:
    return tape.calls[ref.call].results[ref.position]


def _range(call: Call, position: int, operands: list[Range], sizes: list[int]) -> Range:
    name, size = call.name, max(1, math.prod(call.results[position][0]))
    if name in ("argmax", "argmin") or (name in ("max", "min") and position == 1):
        return 0, sizes[0] // size
    if name in _CHOOSING:
        return _hull([0, *(end for each in operands for end in each)])
    if name in ("add", "sub", "rsub"):
        first, second = operands[1::-1] if name == "rsub" else operands[:2]
        alpha = operands[2] if len(operands) > 2 else (call.args[2], call.args[2])
        term = _product(_product(second, alpha), (1, 1) if name == "add" else (-1, -1))
        return first[0] + term[0], first[1] + term[1]
    if name == "mul":
        return _product(*operands)
    if name in ("sum", "cumsum"):
        terms = sizes[0] // size if name == "sum" else call.results[0][0][call.args[1]] if call.results[0][0] else 1
        return _product(operands[0], (0, terms))
    if name in ("neg", "abs", "sign", "sgn", "remainder", "fmod", "floor_divide", "div"):
        largest = max(abs(end) for each in operands for end in each)
        return 0 if name != "neg" and all(low >= 0 for low, _ in operands) else -largest, largest
    if name == "pow" and len(operands) == 1 and isinstance(call.args[1], int) and call.args[1] >= 0:
        return _hull([0, *(end ** call.args[1] for end in operands[0])])
    return _ANYTHING


def _product(first: Range, second: Range) -> Range:
    return _hull([a * b for a in first for b in second])


def _hull(values: list[float]) -> Range:
    return _ANYTHING if any(map(math.isnan, values)) else (min(values), max(values))
