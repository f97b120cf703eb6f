"""The package's warnings and its one exception type."""

import inspect
import os
import warnings
from pathlib import Path

import torch


class TamingWarning(RuntimeWarning):
    """The result is biased: by a fixed taming, by the guard's falling back on taming, or by float32's rounding."""


class NonFiniteWarning(RuntimeWarning):
    """Some paths hold NaN or an infinity."""


class ConvergenceWarning(RuntimeWarning):
    """Draws, an estimate or a fit should not be trusted as they stand."""


class FitWarning(RuntimeWarning):
    """A fitted model does not explain its data."""


class FallbackWarning(RuntimeWarning):
    """A slower loop runs in a kernel's place: the kernel failed, or the drift or the noise has a side effect."""


class FusionError(RuntimeError):
    """The fused engine cannot run this step; the message says why."""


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
