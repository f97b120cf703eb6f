"""`Polytope`, a convex body that is given by linear inequalities and equalities."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.support import checks


class Polytope:
    """The set of points x with Ax ≤ b and A_eq·x = b_eq, as the domain of `sample`.

    Pass it as `dim`, or as one entry of a dict `dim`. The sampler finds a point inside, removes the equalities, rounds
    the body, and reflects its trajectories at the faces. Inequalities that can only hold as equalities are found too.

    Args:
        A: A matrix with a row for each inequality and a column for each coordinate, as a tensor, an array or lists.
        b: The bound of each row. An infinite bound leaves its row out.
        A_eq: A matrix with a row for each equality.
        b_eq: The value of each of those rows.

    Attributes:
        A: The matrix of the inequalities. This and the other three are copies, as float64 tensors on the CPU.
        b: The bounds.
        A_eq: The matrix of the equalities, with no rows if there are none.
        b_eq: Their values.

    Raises:
        ValueError: If the shapes do not match, or an entry is NaN. `sample` raises it if the body is empty or is a
            single point, or if it is unbounded and there is no energy.
        TypeError: If an argument does not hold real numbers.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> triangle = tt.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])  # x ≥ 0, y ≥ 0 and x + y ≤ 1.
        >>> draws = tt.sample(None, triangle, draws=50, seed=0)
        >>> [round(mean, 1) for mean in draws.mean.tolist()]
        [0.3, 0.3]
    """

    def __init__(self, A: Any, b: Any, A_eq: Any = None, b_eq: Any = None) -> None:
        if (A_eq is None) != (b_eq is None):
            raise ValueError("A_eq and b_eq must be given together")
        given = [_tensor(*each) for each in (("A", A), ("b", b), ("A_eq", A_eq), ("b_eq", b_eq)) if each[1] is not None]
        floats = [
            each.dtype for each, value in zip(given, (A, b, A_eq, b_eq), strict=False) if _has_a_dtype(value, each)
        ]
        # Rows that agree only to this precision count as the same, and the draws of a uniform law take this dtype.
        self._eps = max((torch.finfo(dtype).eps for dtype in floats), default=torch.finfo(torch.float64).eps)
        self._dtype = torch.float64 if torch.float64 in floats else torch.float32 if floats else None
        self._device = next((each.device for each in given if not each.is_cpu), None)
        self.A, self.b = _system("A", "b", A, b, None)
        empty = A_eq is None
        self.A_eq, self.b_eq = (
            (self.A[:0], self.b[:0]) if empty else _system("A_eq", "b_eq", A_eq, b_eq, self.A.shape[1])
        )
        if not self.b_eq.isfinite().all():
            raise ValueError("b_eq must be finite; leave out a row that is no equality")

    def __repr__(self) -> str:
        return f"Polytope({self.A.shape[1]} coordinates, {len(self.b)} inequalities, {len(self.b_eq)} equalities)"


def _has_a_dtype(value: Any, tensor: Tensor) -> bool:
    return hasattr(value, "dtype") and tensor.is_floating_point()


def _tensor(name: str, value: Any) -> Tensor:
    """Return a dense tensor of real numbers, in the dtype and on the device that the value has."""
    try:
        if not isinstance(value, Tensor):
            value = torch.from_numpy(np.array(value.toarray() if hasattr(value, "toarray") else value, order="C"))
        if not value.is_complex():
            return value.detach().to_dense()
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a tensor, an array or lists of real numbers, but got {checks.describe(value)}")


def _system(left: str, right: str, matrix: Any, bounds: Any, columns: int | None) -> tuple[Tensor, Tensor]:
    """Return a matrix and its right-hand side in float64, after checking their shapes and values."""
    rows, values = (_tensor(*each).to("cpu", torch.float64, copy=True) for each in ((left, matrix), (right, bounds)))
    if rows.ndim != 2 or not rows.shape[1] or columns not in (None, rows.shape[1]):
        needed = f"(rows, {columns or 'coordinates'})"
        raise ValueError(f"{left} must have shape {needed}, but has {tuple(rows.shape)}; a single row a is [a]")
    if values.shape not in ((len(rows),), (len(rows), 1)) and not (values.ndim == 0 and len(rows) == 1):
        raise ValueError(
            f"{right} must have one number for each of the {len(rows)} rows of {left}, but has shape "
            f"{tuple(values.shape)}"
        )
    if not rows.isfinite().all() or values.isnan().any():
        raise ValueError(f"{left} must be finite, and {right} must hold no NaN")
    return rows, values.flatten()
