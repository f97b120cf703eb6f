"""This module estimates how long a compiler would take over a kernel, from the size of its code alone.

The weights were fitted to the times of g++ 12 on 20 kernels that took from 2 to 33 s: perceptrons, latent SDEs, U-Nets
and long formulas, forward and backward. They are rounded up, and the estimates lie within a factor of about 2.
"""

from collections.abc import Sequence

from tamed_torch.compiler.ir import loops

# These weigh each statement, each loop across paths that stays a loop, and each weight matrix's gradient, whose prelude
# unrolls a transpose and a tile of products. Counting the copies that other unrolling makes did not improve the fit.
_STATEMENT, _LOOP, _OUTER_PRODUCT = 7.7e-4, 0.0125, 0.1
_GROWTH = 1.25  # The kernel is one function, on which an optimiser's time grows faster than the size.


def seconds_to_build(body: Sequence[loops.Statement], within: bool) -> float:
    """Return the estimate for a task's statements. With lanes `within` a path, loops add little to the time."""
    return _weight(body, 0 if within else _LOOP) ** _GROWTH


def _weight(body: Sequence[loops.Statement], of_a_loop: float) -> float:
    weight = _STATEMENT * len(body)
    for statement in body:
        if isinstance(statement, loops.For) and statement.unrolling != "always":
            weight += of_a_loop
        elif isinstance(statement, loops.Expression) and statement.name == "add_outer":
            weight += _OUTER_PRODUCT
        weight += _weight([*getattr(statement, "body", ()), *getattr(statement, "otherwise", ())], of_a_loop)
    return weight
