"""These rules compute with complex numbers, as pairs of real values."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from tamed_torch.compiler.frontend import layers, operations, reductions
from tamed_torch.compiler.frontend.assembly import stack
from tamed_torch.compiler.frontend.primitives import absolute, equal, exp, log, maximum, sqrt, unequal, where
from tamed_torch.compiler.frontend.values import Operand, Value, apply, lift
from tamed_torch.support.errors import FusionError


class Pair(NamedTuple):
    """A pair is a complex tensor, held as its real and imaginary parts."""

    real: Value
    imag: Value

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    def each(self, function: Callable[..., Value], *args: Any) -> "Pair":
        """Apply `function` to both parts."""
        return Pair(function(self.real, *args), function(self.imag, *args))


Number = Pair | Operand | complex


def each_part(z: Pair | Value, function: Callable[..., Value], *args: Any) -> Any:
    """Apply `function` to a real value, or to both parts of a complex one."""
    return z.each(function, *args) if isinstance(z, Pair) else function(z, *args)


def pair(z: Number) -> Pair:
    """Return any number or value as a pair."""
    if isinstance(z, complex):
        return Pair(lift(z.real), lift(z.imag))
    return z if isinstance(z, Pair) else Pair(lift(z), lift(0).expand(lift(z).shape))


def by_parts(rule: Callable[..., Any], linear_in: Sequence[int], *args: Any) -> Any:
    """Apply a real rule to the real and the imaginary parts. It must be jointly linear in the arguments `linear_in`."""

    def part(arg: Any, which: int) -> Any:
        return tuple(part(item, which) for item in arg) if type(arg) is tuple else pair(arg)[which]

    parts = [rule(*(part(arg, which) if at in linear_in else arg for at, arg in enumerate(args))) for which in (0, 1)]
    return list(map(Pair, *parts)) if isinstance(parts[0], list) else Pair(*map(lift, parts))


def product(times: Callable[[Any, Any], Value], x: Number, y: Number) -> Pair:
    """Extend the real bilinear function `times` to complex arguments."""
    if not isinstance(y, Pair | complex):
        return pair(x).each(times, y)
    if not isinstance(x, Pair | complex):
        return pair(y).each(lambda part: times(x, part))
    (a, b), (c, d) = pair(x), pair(y)
    return Pair(times(a, c) - times(b, d), times(a, d) + times(b, c))


multiply = partial(product, partial(apply, "mul"))


def add(x: Number, y: Number, alpha: Number = 1) -> Pair:
    (a, b), (c, d) = pair(x), multiply(pair(y), alpha)
    return Pair(a + c, b + d)


def conjugate(z: Pair) -> Pair:
    return Pair(z.real, -z.imag)


def modulus(z: Pair) -> Value:
    return apply("hypot", *z)


def angle(z: Pair) -> Value:
    return apply("atan2", z.imag, z.real)


def divide(x: Number, y: Number) -> Pair:
    if not isinstance(y, Pair | complex):
        return pair(x).each(lambda part: part / y)
    scale = maximum(*map(absolute, pair(y)))  # Scaling keeps the squares from overflowing.
    unit = divide(pair(y), scale)
    return divide(multiply(x, conjugate(unit)), (unit.real * unit.real + unit.imag * unit.imag) * scale)


def polar(radius: Operand, phase: Value) -> Pair:
    return Pair(radius * apply("cos", phase), radius * apply("sin", phase))


def root(z: Pair) -> Pair:
    """Return the principal square root, by a formula that has no cancellation."""
    large = sqrt(0.5 * (modulus(z) + absolute(z.real)))
    small = where(equal(large, 0), 0, absolute(z.imag) / (2 * large))
    return Pair(where(z.real < 0, small, large), apply("copysign", where(z.real < 0, large, small), z.imag))


def power(z: Pair, exponent: Any) -> Pair:
    if isinstance(exponent, complex) and not exponent.imag:
        exponent = exponent.real
    if not isinstance(exponent, int | float) or (exponent % 1 and exponent != 0.5):
        raise FusionError("complex numbers are raised only to whole powers and to ½")
    return pair(operations.constant_power(z, exponent, multiply, divide, root))


def _sinusoid(z: Pair, own: str, other: str, sign: int) -> Pair:
    """Return own(x) cosh(y) + i · sign · other(x) sinh(y) for z = x + iy, which is a sine or a cosine."""
    cosh, sinh = (operations.RULES[name](z.imag) for name in ("cosh", "sinh"))
    return Pair(apply(own, z.real) * cosh, sign * apply(other, z.real) * sinh)


# Each of these operations is linear in the arguments at these positions. A view is linear in its first.
LINEAR: dict[str, Sequence[int]] = {
    **dict.fromkeys(("cat", "stack", "diag_embed", "tril", "triu", "gather", "index", "index_select"), (0,)),
    **dict.fromkeys(("select_backward", "slice_backward", "diagonal_backward", "unfold_backward"), (0,)),
    **dict.fromkeys(("neg", "_neg_view", "sum", "mean", "cumsum", "zero"), (0,)),
    **dict.fromkeys(("fill", "select_scatter", "slice_scatter"), (0, 1)),
    **dict.fromkeys(("masked_fill", "index_put", "_index_put_impl", "constant_pad_nd"), (0, 2)),
    **dict.fromkeys(("scatter", "scatter_add", "index_add"), (0, 3)),
    "where": (1, 2),
}
RULES: dict[str, Callable[..., Any]] = {
    "complex": Pair,
    "polar": polar,
    "view_as_real": lambda z: stack(z, -1),
    "view_as_complex": lambda x: Pair(x.select(-1, 0), x.select(-1, 1)),
    **dict.fromkeys(("_conj", "_conj_physical", "conj_physical"), conjugate),
    "add": add,
    "sub": lambda x, y, alpha=1: add(x, pair(y).each(Value.__neg__), alpha),
    "rsub": lambda x, y, alpha=1: add(y, pair(x).each(Value.__neg__), alpha),
    "mul": multiply,
    "div": divide,
    "reciprocal": lambda z: divide(1, z),
    "pow": power,
    "sqrt": root,
    "abs": modulus,
    "angle": angle,
    "sgn": lambda z: z.each(lambda part: where(equal(modulus(z), 0), 0, part / modulus(z))),
    "exp": lambda z: polar(exp(z.real), z.imag),
    "log": lambda z: Pair(log(modulus(z)), angle(z)),
    "sin": lambda z: _sinusoid(z, "sin", "cos", 1),
    "cos": lambda z: _sinusoid(z, "cos", "sin", -1),
    "eq": lambda x, y: math.prod(map(equal, pair(x), pair(y))),
    "ne": lambda x, y: sum(map(unequal, pair(x), pair(y))),
    **{name: partial(product, layers.RULES[name]) for name in ("mm", "bmm", "mv", "dot")},
    "linalg_vector_norm": lambda z, *args: reductions.vector_norm(modulus(z), *args),
}
