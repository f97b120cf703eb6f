"""Calls an SDE in the 16-bit dtype that it was written for, while the state accumulates in float32."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tamed_torch.support import transforms
from tamed_torch.support.errors import FusionError


@dataclass
class Narrow:
    """Calls functions with their inputs rounded to the 16-bit `dtype`.

    The time stays in float32, since bfloat16 cannot tell 64.25 from 64. A function that joins the time to the state for
    a layer then fails, and from there on gets the time rounded too.
    """

    dtype: torch.dtype
    rounds_time: bool = False

    def call(self, function: Callable[..., Any], *inputs: Tensor) -> Any:
        """Call `function` on the rounded inputs. The first of several is the time, and is untouched if it can be."""
        if len(inputs) > 1 and not self.rounds_time:
            try:
                return function(inputs[0], *(each.to(self.dtype) for each in inputs[1:]))
            except RuntimeError as error:
                if isinstance(error, FusionError):
                    raise
            self.rounds_time = True
            transforms.record_again()
        return function(*(each.to(self.dtype) for each in inputs))


def narrow_for(y0: Tensor) -> Narrow | None:
    """Return a `Narrow` for the dtype of `y0`, or None if that dtype has at least 32 bits."""
    return Narrow(y0.dtype) if y0.element_size() < 4 else None
