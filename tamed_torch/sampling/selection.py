"""The user's `keep`, which chooses what is stored of each draw."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tamed_torch.sampling.targets.target import Shapes, Target, by_name
from tamed_torch.support import checks, randomness

_UNNAMED = "kept"
_REPEATS = 8  # A judgement: so many calls of a random function rarely agree, even if it returns coin flips.


class Keep(NamedTuple):
    """The user's function, and whether it takes a batch of points, as the energy does, or one point."""

    function: Callable[[Any], Any]
    batched: bool


class KeptValues:
    """Maps a draw of each chain, with the parameters end to end, to the numbers that are kept of it.

    The function is first tried on `example`, which gives the names and the shapes of its results.
    """

    def __init__(self, keep: Keep, target: Target, example: Tensor) -> None:
        self._keep = keep.function if keep.batched else torch.vmap(keep.function, randomness="different")
        self._target = target
        results, self.named = self._results(example)
        self.shapes: Shapes = {name: tuple(result.shape[1:]) for name, result in results.items()}
        self.width = sum(map(math.prod, self.shapes.values()))
        if not self.width:
            raise ValueError("keep returned no numbers; keep at least one for each chain, as x[:, :1] does")
        self._refuse_mixing(example)

    def __call__(self, draw: Tensor) -> Tensor:
        results = self._results(draw)[0]
        if (shapes := {name: tuple(result.shape[1:]) for name, result in results.items()}) != self.shapes:
            raise ValueError(f"keep must return the same shapes for each draw, but {self.shapes} became {shapes}")
        return torch.cat([result.reshape(len(draw), -1).to(draw) for result in results.values()], 1)

    def gives(self, draw: Tensor, expected: Tensor) -> bool:
        """Return whether the results for `draw` are as expected, to rounding. Results that are random always pass."""
        with randomness.replaying([], draw.device):
            found, *others = (self(draw).nan_to_num(0, 0, 0) for _ in range(_REPEATS))
        expected, is_random = expected.nan_to_num(0, 0, 0), not all(torch.equal(found, other) for other in others)
        allowed = torch.finfo(draw.dtype).eps ** 0.5 * expected.abs().max()
        return is_random or bool(((found - expected).abs() <= allowed).all())

    def _results(self, draw: Tensor) -> tuple[dict[str, Tensor], bool]:
        """Return the function's results by name, and whether the names are the user's."""
        values = by_name(draw.clone(), self._target.shapes)  # The function may change its argument in place.
        argument = values if self._target.named else values.popitem()[1]
        result = self._keep(argument)
        results = dict(result) if isinstance(result, Mapping) else {_UNNAMED: result}
        for name, each in results.items():
            if not isinstance(name, str) or not isinstance(each, Tensor) or each.is_complex():
                got = f"{checks.describe(each)} for {name!r}" if isinstance(result, Mapping) else checks.describe(each)
                raise TypeError(f"keep must return a real tensor, or a dict of them by name, but returned {got}")
            if each.shape[:1] != draw.shape[:1]:
                raise ValueError(
                    f"keep must return a row for each of the {len(draw)} chains, but returned {checks.describe(each)}. "
                    "The first axis holds the chains, so write x[:, :3] for x[:3], and .mean(1) for .mean()"
                )
        return results, isinstance(result, Mapping)

    def _refuse_mixing(self, example: Tensor) -> None:
        """Raise if a chain's results change when it moves to another row, or when the other chains move."""
        with randomness.replaying([], example.device):
            kept = self(example)
        if not (
            self.gives(example.roll(1, 0), kept.roll(1, 0)) and self.gives(example[:1].expand_as(example), kept[:1])
        ):
            raise ValueError(
                "keep mixes chains: its result for one chain depends on the others, or on the chain's row. The first "
                "axis holds the chains, so index and reduce over the others alone, as in x[:, :3] or x.mean(1)"
            )
