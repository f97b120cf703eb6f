"""These functions apply the kernel's primitives to values, entry by entry. The rules are written in terms of them."""

from functools import partial

from tamed_torch.compiler.frontend.values import Operand, Value, apply, lift
from tamed_torch.compiler.ir import nodes as ir

absolute, exp, expm1, log, log1p, sqrt, tanh, erf, floor, maximum, minimum, equal, unequal, where = (
    partial(apply, name)
    for name in "abs exp expm1 log log1p sqrt tanh erf floor maximum minimum eq ne where".split()  # noqa: SIM905
)


def is_nan(x: Operand) -> Value:
    return unequal(x, x)


def as_mask(x: Operand) -> Value:
    """Return 1 where `x` is not 0, and 0 elsewhere."""
    x = lift(x)
    return x if isinstance(x.node, ir.Map) and ir.PRIMITIVES[x.node.primitive].predicate else unequal(x, 0)


def assuming(x: Operand, holds: Value) -> Value:
    """Return `x`, and make the kernel check `holds` if it needs `x`. The eager engine takes a step that fails."""
    return apply("assume", x, holds)
