"""Sees the ways out of torch that never reach the dispatcher, by which a value could be frozen into a tape."""

from typing import Any, NoReturn, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.support.tensors import tensors_in

BRANCHES = "it reads the value of the state or the time in Python ({}), so it may branch on it or leave torch"
_EXITS = {
    "numpy", "tolist", "item", "data_ptr", "__array__", "__dlpack__", "__float__", "__int__", "__bool__", "__index__",
    "__complex__", "__repr__", "__format__", "__reduce_ex__",
}  # fmt: skip
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}  # They copy a list's tensors as plain numbers.


class Watched(Protocol):
    from_python: int  # Counts the tensors that were made from Python's data.

    def varies(self, tensor: Tensor) -> bool: ...

    def refuse(self, reason: str) -> NoReturn: ...


class ExitGuard(TorchFunctionMode):
    def __init__(self, recorder: Watched) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, recorder, kwargs = getattr(func, "__name__", ""), self._recorder, kwargs or {}
        if name in _EXITS and recorder.varies(args[0]):
            recorder.refuse(BRANCHES.format(name.strip("_")))
        before = recorder.from_python
        result = func(*args, **kwargs)
        if recorder.from_python == before:
            return result
        lists = [each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple)]
        if not any(map(recorder.varies, tensors_in(lists))):
            return result
        entries = _entries(lists[0])
        if name not in _CONSTRUCTORS or len(entries) != result.numel():
            recorder.refuse(BRANCHES.format(f"a list given to {name.strip('_')}"))
        return self._stacked(entries, result)

    def _stacked(self, entries: list[Any], frozen: Tensor) -> Tensor:
        """The same numbers as `frozen`, by operations that the recorder can follow."""
        parts = [
            entry.detach().reshape(()).to(number)
            if isinstance(entry, Tensor) and self._recorder.varies(entry)
            else number
            for entry, number in zip(entries, frozen.detach().flatten().unbind(), strict=True)
        ]
        stacked = torch.stack(parts).reshape(frozen.shape)
        return stacked.requires_grad_() if frozen.requires_grad else stacked


def _entries(data: Any) -> list[Any]:
    return [entry for item in data for entry in _entries(item)] if isinstance(data, list | tuple) else [data]
