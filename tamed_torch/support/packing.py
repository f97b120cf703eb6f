"""Turns the entries of a state dict that safetensors cannot hold into plain tensors and JSON, and back."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from tamed_torch.support import torch_internals
from tamed_torch.support.safetensors_reader import DTYPES

_SEQUENCES = {"list": list, "tuple": tuple}
# These methods return the tensors that the constructor of each sparse layout takes.
_BY_ROWS = Tensor.crow_indices, Tensor.col_indices, Tensor.values
_BY_COLUMNS = Tensor.ccol_indices, Tensor.row_indices, Tensor.values
_SPARSE: dict[torch.layout, tuple[Any, ...]] = {
    torch.sparse_coo: (torch_internals.coo_indices, torch_internals.coo_values),
    torch.sparse_csr: _BY_ROWS,
    torch.sparse_bsr: _BY_ROWS,
    torch.sparse_csc: _BY_COLUMNS,
    torch.sparse_bsc: _BY_COLUMNS,
}
_LAYOUTS = {str(layout): layout for layout in _SPARSE}


def pack(state: Mapping[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return plain tensors, and a recipe for each entry of `state` that is not one itself.

    Raises:
        ValueError: An entry cannot be stored without code.
    """
    tensors: dict[str, Tensor] = {}
    recipes = {}
    for name, value in state.items():
        if _is_plain(value):
            tensors[name] = value
        else:
            recipes[name] = _recipe(name, value, tensors)
    return tensors, recipes


def unpack(tensors: Mapping[str, Tensor], recipes: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `pack`."""
    plain = {name: tensor for name, tensor in tensors.items() if not name.startswith("packed.")}
    return plain | {name: _rebuilt(recipe, tensors) for name, recipe in recipes.items()}


def _is_plain(value: Any) -> bool:
    return _holds_numbers(value) and value.layout == torch.strided and value.dtype in DTYPES.values()


def _holds_numbers(value: Any) -> bool:
    """Return whether `value` is a tensor with data of its own. A subclass such as DTensor only wraps other tensors."""
    if not isinstance(value, Tensor) or type(value).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return False
    return not (is_lazy(value) or value.is_meta or value.is_nested)


def _recipe(name: str, value: Any, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Return a description of `value` in JSON's types, and add the plain tensors inside it to `tensors`."""

    def recipe(kind: str, parts: Any, **more: Any) -> dict[str, Any]:
        return {"kind": kind, "parts": [_recipe(name, part, tensors) for part in parts], **more}

    # Types must match exactly, as a subclass such as a named tuple would come back as its base.
    if value is None or type(value) in (bool, int, float, str):
        return {"kind": "value", "value": value}
    if type(value) in _SEQUENCES.values():
        return recipe(type(value).__name__, value)
    if type(value) is dict:
        return recipe("dict", value.items())
    if _is_plain(value):
        key = f"packed.{len(tensors)}"
        tensors[key] = value
        return {"kind": "tensor", "name": key}
    if _holds_numbers(value) and value.layout in _SPARSE:
        parts = [method(value.detach()) for method in _SPARSE[value.layout]]
        coalesced = value.is_sparse and value.is_coalesced()
        return recipe("sparse", parts, layout=str(value.layout), shape=list(value.shape), coalesced=coalesced)
    if _holds_numbers(value) and value.is_complex():
        return recipe("complex", [torch.view_as_real(value.resolve_conj())])
    raise ValueError(f"cannot save {name!r}: {_objection(value)}")


def _objection(value: Any) -> str:
    """Return why `value` cannot be stored, and what the user can do about that."""
    if not isinstance(value, Tensor):
        return (
            f"it holds a {type(value).__name__}, but a file holds only tensors, numbers, strings and None, and plain "
            "lists, tuples and dicts of those. Convert it to those in get_extra_state, or use torch.save"
        )
    if is_lazy(value):
        return "it belongs to a lazy module and has no values yet. Run the model once, and then save it"
    if value.is_meta:
        return "it is on the meta device and has no values. Give the module its weights, and then save it"
    return (
        f"it is a {'nested ' * value.is_nested}{type(value).__name__} of {value.dtype} and {value.layout}, but a file "
        "holds only ordinary dense and sparse tensors. Convert it to one of those, or use torch.save"
    )


def _rebuilt(recipe: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Any:
    kind, parts = recipe["kind"], [_rebuilt(part, tensors) for part in recipe.get("parts", ())]
    if kind == "value":
        return recipe["value"]
    if kind == "tensor":
        return tensors[recipe["name"]]
    if kind == "complex":
        return torch.view_as_complex(*parts)
    if kind == "dict":
        return dict(parts)
    if kind == "sparse":
        layout = _LAYOUTS[recipe["layout"]]
        options: dict[str, Any] = {"size": recipe["shape"], "device": "cpu", "check_invariants": True}
        if layout == torch.sparse_coo:
            return torch.sparse_coo_tensor(*parts, is_coalesced=recipe["coalesced"], **options)
        return torch.sparse_compressed_tensor(*parts, layout=layout, **options)
    return _SEQUENCES[kind](parts)
