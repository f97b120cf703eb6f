"""Seeing through `torch.func`'s transforms, for control flow, for warnings and for noise."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.utils._python_dispatch import _get_current_dispatch_mode


class RecordAgainError(Exception):
    """The step has just learnt how to call the user's function, and what was recorded so far is of no use."""


def outside() -> contextlib.AbstractContextManager[Any]:
    """For working on `bare` values."""
    return torch._C._DisableFuncTorch()


def new_leaf(tensor: Tensor) -> Tensor:
    """`tensor.detach().requires_grad_()`, which a transform inside the user's drift would forbid."""
    allowed = _functorch.get_inplace_requires_grad_allowed()
    _functorch.set_inplace_requires_grad_allowed(True)
    try:
        return tensor.detach().requires_grad_()
    finally:
        _functorch.set_inplace_requires_grad_allowed(allowed)


def is_wrapped(tensor: Tensor) -> bool:
    return _functorch.is_functorch_wrapped_tensor(tensor)


def is_batched(tensor: Tensor) -> bool:
    """Also by the older vmap, which `torch.autograd.functional` uses."""
    return is_wrapped(tensor) or _functorch.is_legacy_batchedtensor(tensor)


def is_recording() -> bool:
    """Whether a dispatch mode, such as the compiler's recorder, stands in for real execution."""
    return bool(torch._C._len_torch_dispatch_stack())


def record_again() -> None:
    if is_recording() and getattr(_get_current_dispatch_mode(), "can_start_again", False):
        raise RecordAgainError


def unwrapped(tensor: Tensor) -> Tensor:
    while is_wrapped(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def bare(tensor: Tensor) -> Tensor | None:
    """The values themselves, with an extra axis for each vmap; None if there are none, as on the meta device."""
    tensor = unwrapped(tensor)
    return None if tensor.is_meta or isinstance(tensor, torch._subclasses.FakeTensor) else tensor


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
    for level, size in _independent_vmaps():
        with outside():
            copies = torch.arange(size, device=device)
        numbers.append(_functorch._add_batch_dim(copies, 0, level))
    return numbers


def outside_independent_copies() -> contextlib.AbstractContextManager[Any]:
    return outside() if _independent_vmaps() else contextlib.nullcontext()


def _independent_vmaps() -> list[tuple[int, int]]:
    stack = _functorch.get_interpreter_stack() or ()
    vmaps = [_functorch.CVmapInterpreterPtr(each) for each in stack if each.key() == _functorch.TransformType.Vmap]
    different = _functorch.RandomnessType.Different
    return [(vmap.level(), vmap.batchSize()) for vmap in vmaps if vmap.randomness() == different]
