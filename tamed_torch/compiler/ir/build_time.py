"""This module estimates how long a compiler would take over a kernel, from the size of its code alone.

The weights were fitted to the times of g++ 12 on 17 kernels that took from 2 to 33 s: perceptrons, U-Nets and long
formulas, forward and backward. They are rounded up, and the estimates lie within a factor of about 2 of those times.
"""

from collections.abc import Sequence

from tamed_torch.compiler.ir import loops

# These weigh each statement, each of its copies after unrolling, each loop across paths that stays a loop, and each
# weight matrix's gradient, whose prelude unrolls a transpose and a tile of products.
_STATEMENT, _COPY, _LOOP, _OUTER_PRODUCT = 5.3e-4, 1.9e-4, 6.5e-3, 0.06
_GROWTH = 1.5  # The kernel is one function, on which an optimiser's time grows faster than the size.


def seconds_to_build(body: Sequence[loops.Statement], within: bool) -> float:
    """Return the estimate for a task's statements. With lanes `within` a path, loops add little to the time."""
    return _weight(body, 1, 0 if within else _LOOP) ** _GROWTH


def _weight(body: Sequence[loops.Statement], copies: int, of_a_loop: float) -> float:
    weight = 0.0
    for statement in body:
        weight, inner = weight + _STATEMENT + _COPY * copies, copies
        if isinstance(statement, loops.For) and statement.unrolling == "always":
            inner *= _trips(statement)
        elif isinstance(statement, loops.For):
            weight += of_a_loop
        elif isinstance(statement, loops.Expression) and statement.name == "add_outer":
            weight += _OUTER_PRODUCT
        weight += _weight([*getattr(statement, "body", ()), *getattr(statement, "otherwise", ())], inner, of_a_loop)
    return weight


def _trips(loop: loops.For) -> int:
    count = (loop.test.operands or (1,))[-1]
    return count if isinstance(count, int) else 1
