"""Seeing through `torch.func`'s transforms, for control flow, for warnings and for noise."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from tamed_torch.support import torch_internals

outside = torch_internals.without_transforms  # A context for working on `bare` values.
is_wrapped = torch_internals.is_wrapped  # Says whether a transform has wrapped a tensor.
unwrapped = torch.func.debug_unwrap  # Takes all such wrappers off a tensor.


class RecordAgainError(Exception):
    """The step has just learnt how to call the user's function, and what was recorded so far is of no use."""


def new_leaf(tensor: Tensor) -> Tensor:
    """`tensor.detach().requires_grad_()`, which a transform inside the user's drift would forbid."""
    allowed = torch_internals.may_set_requires_grad()
    torch_internals.allow_setting_requires_grad(True)
    try:
        return tensor.detach().requires_grad_()
    finally:
        torch_internals.allow_setting_requires_grad(allowed)


def is_batched(tensor: Tensor) -> bool:
    """Also by the older vmap, which `torch.autograd.functional` uses."""
    return is_wrapped(tensor) or torch_internals.is_legacy_batched(tensor)


def is_recording() -> bool:
    """Whether a dispatch mode, such as the compiler's recorder, stands in for real execution."""
    return bool(torch_internals.count_dispatch_modes())


def record_again() -> None:
    if is_recording() and getattr(torch_internals.top_dispatch_mode(), "can_start_again", False):
        raise RecordAgainError


def bare(tensor: Tensor) -> Tensor | None:
    """The values themselves, with an extra axis for each vmap; None if there are none, as on the meta device."""
    tensor = unwrapped(tensor)
    return None if tensor.is_meta or isinstance(tensor, torch_internals.FakeTensor) else tensor


def anywhere(mask: Tensor) -> bool:
    """Whether it holds for any path, in any copy that vmap makes."""
    values = bare(mask)
    if values is None:
        return False
    with outside():
        return bool(values.any())


def total(tensor: Tensor) -> float:
    """The sum over all of it and all copies; 0 if there are no values."""
    values = bare(tensor)
    if values is None:
        return 0
    with outside():
        return (values.sum() if values.ndim else values).item()


def independent_copies(device: torch.device) -> list[Tensor]:
    """The number of the copy, for each enclosing vmap with randomness="different"."""
    numbers = []
    for level, size in torch_internals.independent_vmaps():
        with outside():
            copies = torch.arange(size, device=device)
        numbers.append(torch_internals.add_batch_axis(copies, 0, level))
    return numbers


def outside_independent_copies() -> contextlib.AbstractContextManager[Any]:
    return outside() if torch_internals.independent_vmaps() else contextlib.nullcontext()
