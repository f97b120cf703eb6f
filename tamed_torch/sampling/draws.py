"""The result of `sample`."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.sampling import statistics
from tamed_torch.sampling.targets.target import Shapes
from tamed_torch.support import checks, files

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, repr=False, eq=False)
class Draws:
    """Draws from a target, and all that `sample(..., resume=draws)` needs to go on exactly.

    Attributes:
        values: `(chains, draws, *shape)`. Named parameters lie end to end on the last axis; `draws[name]`
            gives one of them in its own shape.
        info: The method, engine, seed and step; the rate of acceptance; and the counts of gradients, of
            divergent and of non-finite proposals, and of chains that warm-up restarted. Where they apply, the
            rungs of a ladder, and the precision that a float32 energy was raised to.
    """

    values: Tensor
    info: dict[str, Any]
    _shapes: Shapes
    _settings: dict[str, Any] = field(default_factory=dict)
    _tensors: dict[str, Tensor] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._shapes:
            raise KeyError(f"there is no parameter {name!r}; the draws have {list(self._shapes)}")
        parts = self._flat().split([math.prod(shape) for shape in self._shapes.values()], 2)
        return parts[list(self._shapes).index(name)].reshape(*self.values.shape[:2], *self._shapes[name])

    @property
    def names(self) -> list[str]:
        """A label for each number of a draw."""
        entries = ((name, index) for name, shape in self._shapes.items() for index in np.ndindex(*shape))
        return [f"{name}[{', '.join(map(str, index))}]" if index else name for name, index in entries]

    def summary(self) -> "DataFrame":
        """Mean, sd, quantiles, the mean's Monte Carlo error, bulk and tail ESS and rank-normalised R-hat."""
        import pandas

        columns = statistics.by_coordinate(statistics.describe, self._flat(), torch.float64)
        return pandas.DataFrame({name: column.numpy() for name, column in columns.items()}, index=self.names)

    def plot(self, path: files.PathLike | None = None) -> "Figure":
        """Histograms and traces of the first coordinates, written to `path` if one is given."""
        from tamed_torch import plots

        return plots.finish(plots.draws(self._flat(), self.names), path)

    def to_arviz(self) -> Any:
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install 'tamed-torch[arviz]'") from error
        groups = {"posterior": {name: self[name].cpu().numpy() for name in self._shapes}}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def thin(self, every: int) -> "Draws":
        """Each `every`-th draw, as `sample(..., thin=every)` would have kept them."""
        count = self.values.shape[1]
        checks.integer("every", every, 1, max(count, 1))
        # The saved state follows the last draw, so a run can go on only if that draw is kept.
        resumable = self._settings and count % every == 0
        settings = self._settings | {"thin": self._settings["thin"] * every} if resumable else {}
        return replace(self, values=self.values[:, every - 1 :: every].clone(), _settings=settings)

    def save(self, path: files.PathLike) -> None:
        settings = {"info": self.info, "shapes": self._shapes, "sampler": self._settings}
        files.write_tensors(path, "draws", {"values": self.values, **self._tensors}, settings, files.VERSIONS["draws"])

    @classmethod
    def load(cls, path: files.PathLike) -> "Draws":
        tensors, settings = files.read_tensors(path, "draws")
        shapes = {name: tuple(shape) for name, shape in settings["shapes"].items()}
        return cls(tensors.pop("values"), settings["info"], shapes, settings["sampler"], tensors)

    def __repr__(self) -> str:
        facts = ", ".join(f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v!r}" for k, v in self.info.items())
        return f"Draws({tuple(self.values.shape)}, {facts})"

    def _flat(self) -> Tensor:
        return self.values.reshape(*self.values.shape[:2], math.prod(self.values.shape[2:]))
