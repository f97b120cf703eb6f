"""The second intermediate representation consists of nested loops of loads, stores and masked arithmetic.

It says what runs in what order. A back end decides how that is spelt, and whether the type "vreal" is a vector with a
lane for each path or one thread's number. The representation holds nothing of the user's but sizes and positions.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple


class Offset(int):
    """An offset marks an integer as an address. Code that repeats with only its offsets changed can be rerolled."""

    __slots__ = ()


def _operator(name: str, swapped: bool = False) -> Callable[["Expression", "Term"], "Expression"]:
    return lambda a, b: Expression(name, (b, a) if swapped else (a, b))


@dataclass(frozen=True, eq=False, slots=True)
class Expression:
    """An expression is a variable or, if it has operands, a primitive, an operator or a function of the preludes."""

    name: str
    operands: tuple["Term", ...] | None = None
    sizes: tuple["Term", ...] = ()  # These are template arguments, which must be known at compile time.

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __mul__, __floordiv__, __mod__ = map(_operator, ("sub", "mul", "div", "mod"))
    __lt__, __gt__, __ge__, equals, not_equal = map(_operator, ("lt", "gt", "ge", "eq", "ne"))
    __and__, logical_and, __getitem__ = map(_operator, ("bitwise_and", "logical_and", "entry"))

    def field(self, name: str) -> "Expression":
        return Expression("field", (self, Expression(name)))


Term = Expression | int | float
Unrolling = Literal["always", "never", "if it keeps registers"] | None


class Declare(NamedTuple):
    """This statement declares a variable of the C++ type `kind`, or an array of them if it has `sizes`."""

    kind: str
    variable: Expression
    value: Term | None = None
    sizes: tuple[Term, ...] = ()


class Assign(NamedTuple):
    target: Expression
    value: Term


class For(NamedTuple):
    variable: Expression
    start: Term
    test: Expression
    step: Term
    unrolling: Unrolling
    body: list["Statement"]


class Forever(NamedTuple):
    body: list["Statement"]


class If(NamedTuple):
    test: Expression
    body: list["Statement"]
    otherwise: list["Statement"]


class Scope(NamedTuple):
    body: list["Statement"]


class Callback(NamedTuple):
    """This statement makes a call whose last argument is `body`, as a lambda of `variable`.

    With `copies`, the lambda captures by value, so that other threads can run it.
    """

    call: Expression
    kind: str
    variable: Expression
    copies: bool
    body: list["Statement"]


class Jump(NamedTuple):
    kind: Literal["break", "continue"]


# An expression that stands as a statement is a call that is made for its side effects.
Statement = Expression | Declare | Assign | For | Forever | If | Scope | Callback | Jump
# Arrays up to this size are local variables, which compilers can keep in registers, and loops up to this length may be
# unrolled. The size is a judgement: a larger one would spill registers and lengthen builds.
SHORT = 16
LAUNCH, ARENA, GROUP, ROW, I = map(Expression, ("a", "arena", "group", "row", "i"))  # noqa: E741


def call(name: str, *operands: Term, sizes: Sequence[Term] = ()) -> Expression:
    return Expression(name, operands, tuple(sizes))


def splat(number: Term) -> Expression:
    """Return a vector with the same real in every lane."""
    return call("splat", call("real", number))


def select(mask: Expression, yes: Term, no: Term) -> Expression:
    return call("select", mask, yes, no)


def anywhere(mask: Expression) -> Expression:
    """Return a test of whether the mask is set in any lane."""
    return call("any_lane", mask)


def argument(name: str) -> Expression:
    """Return a field of the launch's arguments, which `backend/arguments.py` lists."""
    return LAUNCH.field(name)


ZERO, ONE = splat(0), splat(1)


class Builder:
    """A builder collects statements into the innermost open body."""

    def __init__(self) -> None:
        self.body: list[Statement] = []

    def add(self, *statements: Statement) -> None:
        self.body += statements

    def declare(self, kind: str, name: str, value: Term | None = None, sizes: Sequence[Term] = ()) -> Expression:
        self.add(Declare(kind, variable := Expression(name), value, tuple(sizes)))
        return variable

    def assign(self, target: Expression, value: Term) -> None:
        self.add(Assign(target, value))

    def do(self, name: str, *operands: Term, sizes: Sequence[Term] = ()) -> None:
        self.add(call(name, *operands, sizes=sizes))

    @contextlib.contextmanager
    def into(self, body: list[Statement]) -> Iterator[None]:
        """Collect statements into `body` while the context is open."""
        outer, self.body = self.body, body
        yield
        self.body = outer

    def inside(self, statement: For | Forever | If | Scope | Callback) -> contextlib.AbstractContextManager[None]:
        """Add a compound statement, and return a context that collects its body."""
        self.add(statement)
        return self.into(statement.body)

    @contextlib.contextmanager
    def loop(self, name: str, count: int, unroll: bool | None = None) -> Iterator[Expression]:
        """Open a loop from 0 to `count`, and yield its variable. By default, the target may unroll a short loop."""
        unrolling: Unrolling = "always" if unroll else "never"
        if unroll is None and count <= SHORT:
            unrolling = "if it keeps registers"
        variable = Expression(name)
        with self.inside(For(variable, 0, variable < count, 1, unrolling if count > 1 else None, [])):
            yield variable

    def when(self, test: Expression) -> contextlib.AbstractContextManager[None]:
        return self.inside(If(test, [], []))

    def jump_if(self, test: Expression, kind: Literal["break", "continue"]) -> None:
        self.add(If(test, [Jump(kind)], []))

    def otherwise(self) -> contextlib.AbstractContextManager[None]:
        """Open the else branch of the `when` that has just been closed."""
        branch = self.body[-1]
        assert isinstance(branch, If)
        return self.into(branch.otherwise)


def skeleton(item: Any, offsets: list[int]) -> Any:
    """Return a hashable copy of some code without its offsets, and append those to `offsets`."""
    if type(item) is Offset:
        offsets.append(item)
        return None
    if type(item) is Expression:
        return item.name, item.sizes, item.operands and skeleton(item.operands, offsets)
    if isinstance(item, tuple | list):
        return type(item), *[skeleton(part, offsets) for part in item]
    return repr(item)  # As text, −0 differs from 0.


def with_offsets(item: Any, offsets: Iterator[Term]) -> Any:
    """Return a copy of some code in which each offset is replaced by the next of `offsets`."""
    if type(item) is Offset:
        return next(offsets)
    if type(item) is Expression:
        return Expression(item.name, with_offsets(item.operands, offsets), item.sizes)
    if isinstance(item, tuple | list):
        parts = [with_offsets(part, offsets) for part in item]
        return type(item)(parts) if type(item) in (tuple, list) else type(item)(*parts)
    return item


def length(body: Sequence[Statement]) -> int:
    """Count the statements in a body, including nested ones."""
    return sum(1 + length(getattr(each, "body", ())) + length(getattr(each, "otherwise", ())) for each in body)
