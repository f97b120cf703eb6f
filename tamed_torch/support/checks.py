"""Checks arguments, with errors that say what came, what was needed and what to try."""

import contextlib
import math
import numbers
from collections.abc import Collection
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor

from tamed_torch.support import torch_internals, transforms

_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")
# Below this many bytes the free memory is not looked up. It is a judgement, which spares small calls that cost.
_ALWAYS_FITS = 1 << 26
# Any solve holds at least the state before a step and the state after it.
_STATES_IN_A_SOLVE = 2


def number(name: str, value: Any) -> float:
    """Return `value` as a float, or raise `TypeError` if it is not a real number without a gradient."""
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        value = value.item()
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be a plain number, but got {describe(value)}")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a float, or raise unless it is finite and positive, or zero where `or_zero` allows that."""
    result = number(name, value)
    if not math.isfinite(result) or result < 0 or (result == 0 and not or_zero):
        needed = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {needed} and finite, but got {result}")
    return result


def integer(name: str, value: Any, least: int = 0, most: int = 2**62) -> int:
    """Return `value` as an int, or raise unless it is an integer from `least` to `most`."""
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, but got {describe(value)}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, but got {value}")
    return int(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, or raise `ValueError` if it is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}")
    return value


def seed(value: int | None) -> int:
    """Return the given seed, or else one from torch's generator, so that `torch.manual_seed` fixes it."""
    if value is None:
        if not (transforms.is_recording() or torch_internals.are_transforms_active()):
            return int(torch.randint(2**62, (), device="cpu"))
        # The seed must be one real number, even among fake tensors. The noise itself tells a vmap's copies apart.
        with torch_internals.without_dispatch_modes(), transforms.outside_independent_copies():
            return int(torch.randint(2**62, (), device="cpu"))
    return integer("seed", value, most=2**64 - 1)


def state(name: str, value: Any) -> Tensor:
    """Return `value`, or raise unless it is a floating-point tensor (paths, *shape) that a solve has memory for."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor (paths, *shape), but got {describe(value)}")
    if not value.is_floating_point():
        remedy = f"torch.view_as_real({name})" if value.is_complex() else f"{name}.float()"
        raise TypeError(f"{name} must have a floating-point dtype, but got {value.dtype}; try {remedy}")
    if value.ndim == 0 or value.numel() == 0:
        raise ValueError(
            f"{name} must have shape (paths, *shape) and hold at least one number, but got "
            f"{tuple(value.shape)}; a single point x is x.reshape(1, -1)"
        )
    # An expanded tensor holds few numbers, but a solve needs several states in full.
    fits_in_memory(f"a solve from {name}", _STATES_IN_A_SOLVE * value.numel(), value, "use fewer paths a call")
    return value


def device(name: str | torch.device) -> torch.device:
    """Return the device of this name, or raise `ValueError` if the name is invalid or names an absent GPU."""
    try:
        result = torch.device(name)
    except RuntimeError:
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', but got {name!r}") from None
    if result.type == "cuda" and (result.index or 0) >= torch.cuda.device_count():
        cause = (
            f"torch sees {torch.cuda.device_count()} CUDA device(s); check the driver and CUDA_VISIBLE_DEVICES"
            if torch.backends.cuda.is_built()
            else "this build of torch has no CUDA; install a CUDA build"
        )
        raise ValueError(f"device '{result}' was asked for, but {cause}, or use device 'cpu'")
    return result


def fits_in_memory(what: str, elements: int, like: Tensor, remedy: str) -> None:
    """Refuse at once an output that the system would grant lazily and then kill the process for."""
    needed = elements * like.element_size()
    if needed < _ALWAYS_FITS or type(like) is not Tensor or like.device.type not in ("cpu", "cuda"):
        return
    if like.is_cuda:
        cached = torch.cuda.memory_reserved(like.device) - torch.cuda.memory_allocated(like.device)
        free = torch.cuda.mem_get_info(like.device)[0] + cached
    else:
        free = psutil.virtual_memory().available
        with contextlib.suppress(OSError, ValueError):  # There may be no container, or no limit.
            free = min(free, int(_CGROUP_LIMIT.read_text()))
    if needed > free:
        raise ValueError(
            f"{what} would take {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB is free; {remedy}"
        )


def describe(value: Any) -> str:
    """Return a short phrase for `value`, for use in an error message."""
    if isinstance(value, Tensor):
        return f"a tensor of shape {tuple(value.shape)}"
    return repr(value) if isinstance(value, str | numbers.Number | None) else f"a {type(value).__name__}"
