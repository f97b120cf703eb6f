"""Catches the calls that take a value out of torch unseen by the dispatcher, which could freeze it into a tape.

Where Python would read a value only to hand it back to torch, as in `table[i]`, the call is made in another form that
the recorder can follow.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.compiler.frontend import masked
from tamed_torch.support import torch_internals
from tamed_torch.support.errors import FusionError
from tamed_torch.support.tensors import tensors_in

if TYPE_CHECKING:
    from tamed_torch.compiler.frontend.recorder import Recorder

BRANCHES = "it reads the value of the state in Python ({}), so it may branch on it or leave torch"
READS = {"item", "tolist", "numpy", "__array__", "__float__", "__int__", "__index__", "__bool__", "__complex__"}
_ESCAPES = {"data_ptr", "__dlpack__", "__repr__", "__format__", "__reduce_ex__", "__deepcopy__"}
# These copy a list's tensors as plain numbers.
CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
# These fill a tensor with a value, which is the argument at the listed position.
_FILLS = {"full": 1, "full_like": 1, "new_full": 2}


class ExitGuard(TorchFunctionMode):
    """Sees each call to torch from Python while a step is recorded, and rewrites or refuses those that hide a value.

    Each method in `_OTHER_FORMS` returns `NotImplemented` where the call may be made as it was written.
    """

    def __init__(self, recorder: "Recorder") -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._recorder.logged_call(func, args, kwargs or {}, self._call)

    def _call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, recorder = getattr(func, "__name__", ""), self._recorder
        if name in _OTHER_FORMS and (result := _OTHER_FORMS[name](self, func, *args, **kwargs)) is not NotImplemented:
            return result
        if isinstance(out := kwargs.get("out"), Tensor):
            result = self._call(func, args, {key: kwargs[key] for key in kwargs.keys() - {"out"}})
            if isinstance(result, Tensor) and (result.shape, result.dtype) == (out.shape, out.dtype):
                return out.copy_(result)
        before = recorder.from_python
        result = func(*args, **kwargs)
        if recorder.from_python == before:
            return result
        lists = [each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple)]
        if not any(map(recorder.varies, tensors_in(lists))):
            return result
        if name in ("__getitem__", "__setitem__") and not any(map(self._hides_a_value, _listed(args[1]))):
            return result
        entries = _entries(lists[0])
        if name not in CONSTRUCTORS or len(entries) != result.numel():
            recorder.refuse(BRANCHES.format(f"a list given to {name.strip('_')}"))
        return self._stacked(entries, result)

    def _varies(self, value: Any) -> bool:
        return isinstance(value, Tensor) and bool(self._recorder.varies(value))

    def _hides_a_value(self, index: Any) -> bool:
        return isinstance(index, list | tuple) and any(map(self._varies, _entries(index)))

    def _stacked(self, entries: list[Any], frozen: Tensor) -> Tensor:
        """Return the same numbers as `frozen`, built from `entries` by operations that the recorder can follow."""
        parts = [
            entry.detach().reshape(()).to(number) if self._varies(entry) else number
            for entry, number in zip(entries, frozen.detach().flatten().unbind(), strict=True)
        ]
        stacked = torch.stack(parts).reshape(frozen.shape)
        return stacked.requires_grad_() if frozen.requires_grad else stacked

    def _read(self, func: Any, tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
        if not self._varies(tensor):
            return NotImplemented
        self._recorder.read(tensor, func.__name__.strip("_"))
        with torch_internals.without_dispatch_modes():
            return func(tensor, *args, **kwargs)

    def _escape(self, func: Any, tensor: Tensor, *_: Any, **__: Any) -> Any:
        if self._varies(tensor):
            self._recorder.refuse(BRANCHES.format(func.__name__.strip("_")))
        return NotImplemented

    def _filled(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        at = _FILLS[func.__name__]
        value: Any = args[at] if at < len(args) else kwargs.get("fill_value")
        if not self._varies(value) or kwargs.get("requires_grad"):
            return NotImplemented
        zero = 0.0 if value.is_floating_point() else 0j if value.is_complex() else value.dtype != torch.bool and 0
        kwargs.pop("fill_value", None)
        return func(*args[:at], zero, *args[at + 1 :], **kwargs).copy_(value.detach())

    def _item_of(self, func: Any, x: Tensor, index: Any) -> Any:
        index = _listed(index)
        if index and self._varies(index[0]) and index[0].dtype == torch.bool:
            return masked.Selection.of(x, index)
        single = [at for at, i in enumerate(index) if self._varies(i) and not i.ndim and i.dtype != torch.bool]
        if not single:
            return NotImplemented
        # torch would return a view, and this is a copy.
        self._recorder.seal(x, "a tensor that it has indexed by a computed number")
        for at in single:
            is_late = any(each is Ellipsis for each in index[:at])
            dim = x.ndim - sum(map(_axes_taken, index[at:])) if is_late else sum(map(_axes_taken, index[:at]))
            x, index[at] = torch.ops.aten.index.Tensor(x, [*[None] * dim, index[at].long()[None]]), 0
        self._recorder.seal(x, "an entry that it has taken by a computed number")
        return self._call(func, (x, tuple(index)), {})

    def _set_item(self, func: Any, x: Tensor, index: Any, value: Any) -> Any:
        if isinstance(value, masked.Selection):
            return value.write_to(x, _listed(index))
        index = _listed(index)
        if not (index and self._varies(mask := index[0]) and mask.dtype == torch.bool and masked.is_basic(index[1:])):
            return NotImplemented
        target = x[(*[slice(None)] * mask.ndim, *index[1:])]
        is_a_weight = isinstance(value, Tensor) and value.requires_grad and value.ndim <= target.ndim - mask.ndim
        if is_a_weight and value.dtype == x.dtype and x.shape[: mask.ndim] == mask.shape and mask.ndim:
            # torch's gradient for the value would select by the mask.
            return masked.Selection(value.expand_as(target), mask).write_to(x, index)
        return func(target, mask, value) if len(index) > 1 else NotImplemented

    def _split(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        """Report the cuts of `tensor_split` as read, since torch takes them straight from memory."""
        cuts = args[1] if args[1:] else kwargs.get("tensor_indices_or_sections")
        if isinstance(cuts, Tensor) and self._varies(cuts):
            self._recorder.read(cuts, "tensor_split")
        return NotImplemented

    def _one_hot(self, func: Any, tensor: Tensor, num_classes: int = -1) -> Any:
        if not self._varies(tensor) or num_classes < 0:
            return NotImplemented
        matches = tensor.unsqueeze(-1) == torch.arange(num_classes, device=tensor.device)
        if not matches.any(-1).all():
            raise FusionError("one of its classes is out of range")
        return matches.long()

    def _pdist(self, func: Any, input: Tensor, p: float = 2) -> Any:
        """Compute `pdist` by indexing, since under vmap torch would take the paths one by one."""
        if not self._varies(input) or input.ndim != 2:
            return NotImplemented
        first, second = torch.triu_indices(len(input), len(input), 1, device=input.device)
        return torch.linalg.vector_norm(input[first] - input[second], p, -1)


_OTHER_FORMS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(READS, ExitGuard._read),
    **dict.fromkeys(_ESCAPES, ExitGuard._escape),
    **dict.fromkeys(_FILLS, ExitGuard._filled),
    "__getitem__": ExitGuard._item_of,
    "__setitem__": ExitGuard._set_item,
    "tensor_split": ExitGuard._split,
    "one_hot": ExitGuard._one_hot,
    "pdist": ExitGuard._pdist,
}


def _listed(index: Any) -> list[Any]:
    return list(index) if type(index) is tuple else [index]


def _axes_taken(index: Any) -> int:
    if index is None or index is Ellipsis or isinstance(index, bool):
        return 0
    return index.ndim if isinstance(index, Tensor) and index.dtype == torch.bool else 1


def _entries(data: Any) -> list[Any]:
    return [entry for item in data for entry in _entries(item)] if isinstance(data, list | tuple) else [data]
