"""A device without float64, as Apple's GPUs are. Its tensors live in host memory, and must not meet the host's own.

torch lets a process register one such device, for good, so tests use it in a process of their own.
"""

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("single")
torch._C._set_only_lift_cpu_tensors(True)  # Or `torch.tensor` would go there behind the mode's back.
DEVICE = torch.device("single", 0)
aten = torch.ops.aten
TAKE_HOST_TENSORS = (aten.copy_.default, aten.index.Tensor, aten.index_put_.default, aten.index_put.default)


class Resident(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype in (torch.float64, torch.complex128):
            raise AssertionError("float64 reached the device")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    def tolist(self):
        return self.held.tolist()

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


class Refusing(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


def run(func, args, kwargs):
    tensors = [each for each in pytree.tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    residents = {id(each.held): each for each in tensors if isinstance(each, Resident)}
    asked = kwargs.get("device")
    stays = asked.type == DEVICE.type if asked else bool(residents)
    if not residents and not stays:
        return func(*args, **kwargs)
    if (
        residents
        and func not in TAKE_HOST_TENSORS
        and any(type(each) is not Resident and each.ndim for each in tensors)
    ):
        raise AssertionError(f"{func} got tensors from two devices")
    if residents and kwargs.get("dtype") == torch.float64:
        raise AssertionError("the device was asked to convert to float64")
    if func is aten.copy_.default and not isinstance(args[0], Resident):
        return args[0].copy_(args[1].held)
    args, kwargs = pytree.tree_map_only(Resident, lambda each: each.held, (args, kwargs))
    result = func(*args, **kwargs | ({"device": torch.device("cpu")} if asked else {}))
    if not stays:
        return result
    return pytree.tree_map_only(
        torch.Tensor, lambda each: residents[id(each)] if id(each) in residents else Resident(each), result
    )
