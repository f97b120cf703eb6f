"""Defines the package's warnings and exceptions."""

import inspect
import os
import warnings
from pathlib import Path

import torch


class TamingWarning(RuntimeWarning):
    """Warns that the paths are finite but biased.

    A fixed taming has removed a noticeable share of the drift, the guard has run out of splits and fallen back on
    taming, or rounding in float32 has changed the drift, the noise or the time. The message names the cause and a
    remedy, which is usually a smaller step or float64.

    Example:
        >>> import warnings
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(lambda x: -x**3, sigma=1.0, dt=0.5, taming="norm", engine="eager")
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     x = sde(torch.full((8, 1), 10.0), steps=10, seed=0)
        >>> any(each.category is tt.TamingWarning for each in caught)
        True
    """


class StepWarning(TamingWarning):
    """Warns that the step is too long for the answer.

    The library has run a few paths again with every step halved, and a mean or a variance has changed by over 5%. The
    message gives the estimated error, and the `refine` that should remove it.

    Example:
        >>> import warnings
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(lambda x: x, sigma=0.0, dt=0.25, alpha=0)
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     x = sde(torch.ones(8, 1), steps=20, seed=0)  # This gives 87, where the truth is 148.
        >>> any(each.category is tt.StepWarning for each in caught)
        True
    """


class NonFiniteWarning(RuntimeWarning):
    """Warns that some paths hold NaN or an infinity.

    The drift or the noise has overflowed or left its domain on those paths. The other paths are unharmed, and
    `torch.isfinite` tells them apart.

    Example:
        >>> import warnings
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(lambda x: x.sqrt(), sigma=0.1, dt=0.1, engine="eager")
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     x = sde(torch.tensor([[-1.0], [4.0]]), steps=5, seed=0)
        >>> any(each.category is tt.NonFiniteWarning for each in caught)
        True
        >>> x.isfinite().flatten().tolist()
        [False, True]
    """


class ConvergenceWarning(RuntimeWarning):
    """Warns that draws, an estimate or a fit should not be trusted as they stand.

    For example, the chains of `sample` disagree, or `estimate` has used up its budget before reaching its tolerance.
    The result is still returned, and the message names the cause and a remedy.

    Example:
        >>> import warnings
        >>> import torch
        >>> import tamed_torch as tt
        >>> def energy(x):  # No chain can cross the barrier between these two wells.
        ...     return 100 * (x.square() - 1).square().sum(1)
        >>> init = torch.tensor([[-1.0], [-1.0], [1.0], [1.0]])
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     draws = tt.sample(energy, init=init, method="tmala", warmup=50, draws=50, seed=0, engine="eager")
        >>> any(each.category is tt.ConvergenceWarning for each in caught)
        True
    """


class FitWarning(RuntimeWarning):
    """Warns that a fitted model does not explain its data.

    `fit` tests the residuals of its own result, and the message says which test failed. The model is still returned.
    In a program that must not go on with a poor model, turn the warning into an error.

    Example:
        >>> import warnings
        >>> import tamed_torch as tt
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", tt.FitWarning)
        ...     try:
        ...         warnings.warn("the residuals are correlated", tt.FitWarning)  # A call of tt.fit would go here.
        ...     except tt.FitWarning as warning:
        ...         print(warning)
        the residuals are correlated
    """


class FallbackWarning(RuntimeWarning):
    """Warns that a slower loop runs in place of a kernel. The result is still right.

    The drift or the noise has a side effect, a kernel has failed to build or to pass its check, or this release of
    torch lacks a private interface that the engines need.

    Example:
        >>> import warnings
        >>> import torch
        >>> import tamed_torch as tt
        >>> calls = []
        >>> def drift(x):
        ...     calls.append(len(calls))  # A kernel could not repeat this side effect.
        ...     return -x
        >>> sde = tt.TamedEulerSDE(drift, sigma=1.0, dt=0.01)
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     x = sde(torch.zeros(8, 1), steps=100, seed=0)
        >>> any(each.category is tt.FallbackWarning for each in caught)
        True
    """


class FusionError(RuntimeError):
    """Reports that a step cannot be compiled into a kernel, although `engine="fused"` demands one.

    The message gives the reason. Under the default, `engine="auto"`, the same step runs on the eager engine instead.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(lambda x: x.mean(0) - x, sigma=1.0, dt=0.01, engine="fused")
        >>> try:
        ...     sde(torch.zeros(8, 1), steps=100, seed=0)
        ... except tt.FusionError:
        ...     print("a drift that mixes paths cannot be fused")
        a drift that mixes paths cannot be fused
    """


class KernelError(FusionError):
    """The step could be fused, but its kernel failed to build, to launch or to match the eager engine."""


class HiddenStateError(FusionError):
    """Two calls of the user's function at the same time gave different numbers to torch."""


_LIBRARIES = (f"{Path(__file__).parents[1]}{os.sep}", f"{Path(torch.__file__).parent}{os.sep}")


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep inside the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
