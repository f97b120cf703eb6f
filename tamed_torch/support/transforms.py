"""Sees through the transforms of `torch.func`, for control flow, for warnings and for noise."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from tamed_torch.support import torch_internals

outside = torch_internals.without_transforms  # Work on `bare` values belongs in this context.
is_wrapped = torch_internals.is_wrapped  # This says whether a transform has wrapped a tensor.
unwrapped = torch.func.debug_unwrap  # This takes all such wrappers off a tensor.


class RecordAgainError(Exception):
    """The step has just learnt how to call the user's function, and what was recorded so far is of no use."""


def new_leaf(tensor: Tensor) -> Tensor:
    """Return `tensor.detach().requires_grad_()`, even inside a transform, which would forbid that."""
    allowed = torch_internals.may_set_requires_grad()
    torch_internals.allow_setting_requires_grad(True)
    try:
        return tensor.detach().requires_grad_()
    finally:
        torch_internals.allow_setting_requires_grad(allowed)


def is_batched(tensor: Tensor) -> bool:
    """Return whether a transform has wrapped `tensor`, or the older vmap of `torch.autograd.functional` has."""
    return is_wrapped(tensor) or torch_internals.is_legacy_batched(tensor)


def is_recording() -> bool:
    """Return whether a dispatch mode, such as the compiler's recorder, stands in for real execution."""
    return bool(torch_internals.count_dispatch_modes())


def record_again() -> None:
    """Make the compiler's recorder start the step again, if it is active."""
    if is_recording() and getattr(torch_internals.top_dispatch_mode(), "can_start_again", False):
        raise RecordAgainError


def bare(tensor: Tensor) -> Tensor | None:
    """Return the values of `tensor`, with an extra axis for each vmap, or None for a meta or fake tensor."""
    tensor = unwrapped(tensor)
    return None if tensor.is_meta or isinstance(tensor, torch_internals.FakeTensor) else tensor


def anywhere(mask: Tensor) -> bool:
    """Return whether `mask` is true for any path, in any copy that vmap makes."""
    values = bare(mask)
    if values is None:
        return False
    with outside():
        return bool(values.any())


def may_skip(needed: Tensor) -> bool:
    """Return whether a step may leave out work that only the paths of a mask need.

    A recording must hold all the work, and one step under autograd must show every tensor that can get a gradient.
    """
    return not (is_recording() or torch.is_grad_enabled() or anywhere(needed))


def total(tensor: Tensor) -> float:
    """Return the sum of `tensor` over all entries and all of vmap's copies, or 0 if it has no values."""
    values = bare(tensor)
    if values is None:
        return 0
    with outside():
        return (values.sum() if values.ndim else values).item()


def independent_copies(device: torch.device) -> list[Tensor]:
    """Return the number of the current copy, for each enclosing vmap with randomness="different"."""
    numbers = []
    for level, size in torch_internals.independent_vmaps():
        with outside():
            copies = torch.arange(size, device=device)
        numbers.append(torch_internals.add_batch_axis(copies, 0, level))
    return numbers


def outside_independent_copies() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which a draw is one number for all the copies of such a vmap."""
    return outside() if torch_internals.independent_vmaps() else contextlib.nullcontext()
