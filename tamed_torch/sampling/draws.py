"""`Draws`, the result of `sample`."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from tamed_torch.sampling import export, statistics
from tamed_torch.sampling.moments import DrawMoments
from tamed_torch.sampling.targets.target import Shapes, by_name, labels
from tamed_torch.support import checks, files

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from tamed_torch.sampling.targets.pyro_model import ObservedData

STATISTICS = "statistics"  # The tensor of this name has the sampler's statistics at each draw.
_METHODS_OF_VERSION_2 = ("thmc", "nuts", "tempered", "tmala", "tula")


@dataclass(frozen=True, repr=False, eq=False)
class Draws:
    """The draws that `sample` returns, with all that `sample(..., resume=draws)` needs in order to go on exactly.

    Make one with `sample` or `Draws.load`. The fields that begin with an underscore are private.

    Args:
        values: See the attribute of this name.
        info: See the attribute of this name.
        _shapes: The shape of each named parameter.
        _settings: The settings of the run. It is empty if the run cannot be resumed.
        _tensors: The state of the chains after the last draw, and the sampler's statistics.
        _model: The Pyro model that was sampled, if any. It is neither saved nor pickled.

    Attributes:
        values: The draws, with shape `(chains, draws, *shape)`. Named parameters lie end to end on the last axis, and
            `draws[name]` gives one of them in its own shape. With `keep`, these are the results of that function.
        info: Facts about the run. `"method"`, `"engine"`, `"seed"` and `"dt"` say what ran, and `"leapfrogs"` is the
            mean number of steps in a trajectory. `"iterations"`, the rate of `"acceptance"`, and the counts of
            `"divergent"` and `"not_finite"` proposals cover the time after warm-up. `"gradients"` includes warm-up,
            and `"restarts"` counts the chains that warm-up restarted. A tempered run adds its `"rungs"`, and
            `"precision"` is present if a float32 energy had to be run in float64. `"mclmc"` adds `"bias"`. That
            is the largest bias of any coordinate's mean over its standard deviation, or the largest relative bias of a
            variance. It is 0 if none stood out from chance, and None if the run allowed no such measurement.

    Raises:
        KeyError: If `draws[name]` names no parameter.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> def energy(p):
        ...     return (p["beta"].square().sum(1) + p["offset"].square()) / 2
        >>> draws = tt.sample(energy, {"beta": 2, "offset": ()}, chains=64, draws=100, engine="eager", seed=0)
        >>> draws.names
        ['beta[0]', 'beta[1]', 'offset']
        >>> draws["beta"].shape
        torch.Size([64, 100, 2])
        >>> draws.thin(10).save("draws.safetensors")
        >>> tt.Draws.load("draws.safetensors").values.shape
        torch.Size([64, 10, 3])
    """

    values: Tensor
    info: dict[str, Any]
    _shapes: Shapes
    _settings: dict[str, Any] = field(default_factory=dict)
    _tensors: dict[str, Tensor] = field(default_factory=dict)
    _model: "ObservedData | None" = None

    def __getitem__(self, name: str) -> Tensor:
        """Return the draws of one parameter.

        Args:
            name: A key of the dict that was passed as `dim`, or `"x"` if the parameters have no names. With `keep`, it
                is a key of the dict that the function returned, or `"kept"` if it returned a tensor.

        Returns:
            A tensor of shape `(chains, draws, *shape)`, where `shape` is that of the parameter.

        Raises:
            KeyError: If there is no such parameter.
        """
        if name not in self._shapes:
            raise KeyError(f"there is no parameter {name!r}; the draws have {list(self._shapes)}")
        return by_name(self._flat(), self._shapes)[name]

    @property
    def mean(self) -> Tensor:
        """The mean of every coordinate over all chains and draws, with or without `keep`.

        It has the shape of a point. Named parameters lie end to end, in the order of `dim`.
        """
        return self._mean_and_sd[0].to(self.values, copy=True)

    @property
    def sd(self) -> Tensor:
        """The standard deviation of every coordinate, in the shape of `mean`."""
        return self._mean_and_sd[1].to(self.values, copy=True)

    @property
    def names(self) -> list[str]:
        """A label for each number in a draw, such as `"x[0]"`."""
        return labels(self._shapes)

    def summary(self) -> "DataFrame":
        """Return a table of statistics and convergence diagnostics.

        Returns:
            A DataFrame with a row for each of `names`. Its columns are `mean`, `sd`, the quantiles `q5`, `median` and
            `q95`, the mean's Monte Carlo error `mcse_mean`, the effective sample sizes `ess_bulk` and `ess_tail`, and
            the rank-normalised `r_hat`. The last four are NaN for a constant, or with under four draws a chain.
        """
        import pandas

        columns = statistics.by_coordinate(statistics.describe, self._flat(), self.values.dtype)
        return pandas.DataFrame({name: column.numpy() for name, column in columns.items()}, index=self.names)

    def plot(self, path: files.PathLike | None = None) -> "Figure":
        """Plot histograms and traces of the first coordinates.

        Args:
            path: If given, the figure is also written to this file.

        Returns:
            The Matplotlib figure.

        Raises:
            OSError: If the file cannot be written.
            ValueError: If the file's suffix names no format of Matplotlib.
        """
        from tamed_torch import plots

        return plots.finish(plots.draws(self._flat(), self.names), path)

    def to_arviz(self) -> Any:
        """Convert the draws for ArviZ.

        Returns:
            An `InferenceData`, or a `DataTree` from ArviZ 1 on, whose posterior holds each parameter. Its
            `sample_stats` hold `lp`, `diverging`, `acceptance_rate` and `step_size`. Draws that `sample` has just made
            from a Pyro model, without `keep`, also have `log_likelihood` and `observed_data`, so `arviz.loo` works.

        Raises:
            ImportError: If ArviZ is not installed.
        """
        groups = {"posterior": by_name(self._flat(), self._shapes)}
        if STATISTICS in self._tensors:
            groups["sample_stats"] = export.sampler_statistics(self._tensors[STATISTICS], self.info)
        if self._model is not None:
            groups |= self._model.groups(groups["posterior"])
        return export.to_arviz(groups)

    def thin(self, every: int) -> "Draws":
        """Keep one draw in `every`, as `sample(..., thin=every)` would have done.

        Args:
            every: The spacing of the kept draws, from 1 to the number of draws in a chain.

        Returns:
            The thinned draws. They can be resumed only if `every` divides the number of draws in a chain. After
            a run with `keep`, their `mean` and `sd` are still those of all the draws.

        Raises:
            TypeError: If `every` is not an integer.
            ValueError: If `every` is out of range.
        """
        count = self.values.shape[1]
        checks.integer("every", every, 1, max(count, 1))
        # The saved state follows the last draw, so a run can go on only if that draw is kept.
        resumable = self._settings and count % every == 0
        settings = self._settings | {"thin": self._settings["thin"] * every} if resumable else {}
        kept, tensors = slice(every - 1, None, every), dict(self._tensors)
        if STATISTICS in tensors:
            tensors[STATISTICS] = tensors[STATISTICS][:, kept].clone()
        return replace(self, values=self.values[:, kept].clone(), _settings=settings, _tensors=tensors)

    def save(self, path: files.PathLike) -> None:
        """Write the draws and the sampler's state to a safetensors file.

        Args:
            path: The file to write. An existing file is replaced only once the new one is complete.

        Raises:
            OSError: If the file cannot be written.
        """
        settings = {"info": self.info, "shapes": self._shapes, "sampler": self._settings}
        is_old = self.info.get("method") in _METHODS_OF_VERSION_2 and DrawMoments.from_named(self._tensors) is None
        files.write_tensors(path, "draws", {"values": self.values, **self._tensors}, settings, 2 if is_old else 3)

    @classmethod
    def load(cls, path: files.PathLike) -> "Draws":
        """Read draws that `save` or a checkpoint wrote.

        Args:
            path: The file to read.

        Returns:
            The draws, on the CPU.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If the file is damaged, holds something else, or comes from a newer release.
        """
        tensors, settings = files.read_tensors(path, "draws")
        shapes = {name: tuple(shape) for name, shape in settings["shapes"].items()}
        return cls(tensors.pop("values"), settings["info"], shapes, settings["sampler"], tensors)

    def __repr__(self) -> str:
        facts = ", ".join(f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v!r}" for k, v in self.info.items())
        return f"Draws({tuple(self.values.shape)}, {facts})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_model", "_mean_and_sd")}

    @functools.cached_property
    def _mean_and_sd(self) -> tuple[Tensor, Tensor]:
        if (moments := DrawMoments.from_named(self._tensors)) is not None:
            return moments.mean_and_sd()
        mean, sd = statistics.mean_and_sd(self._flat().flatten(0, 1))
        return mean.view(self.values.shape[2:]), sd.view(self.values.shape[2:])

    def _flat(self) -> Tensor:
        """Return the values with shape (chains, draws, numbers)."""
        return self.values.reshape(*self.values.shape[:2], math.prod(self.values.shape[2:]))
