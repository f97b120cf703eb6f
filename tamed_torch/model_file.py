"""The model file: settings and weights, and the names of the package's own networks, but never code."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from tamed_torch.effects.reach import Reach
from tamed_torch.networks import NETWORKS
from tamed_torch.solving.functions import Function, NegativeGradient, Temperatures
from tamed_torch.solving.taming import ADAPTIVE
from tamed_torch.support import files, packing
from tamed_torch.support.errors import warn

_SIDES = ("low", "high")
_BY_MODE = (nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm)


def write_model(
    path: files.PathLike,
    drift: Function,
    sigma: Any,
    options: Mapping[str, Any],
    bounds: Sequence[Any] | None,
    measurement_noise: Tensor | None,
) -> None:
    """Version 2 adds bounds, the adaptive taming, a β for each path, and measurement noise. Version 3 adds packing."""
    langevin = {"batched": drift.batched} if isinstance(drift, NegativeGradient) else None
    tensors = {} if measurement_noise is None else {"measurement_noise": measurement_noise}
    parts = {"drift": drift.energy if isinstance(drift, NegativeGradient) else drift, "sigma": sigma}
    parts |= {role: side for role, side in zip(_SIDES, bounds or (), strict=False) if side is not None}
    described = {role: _describe(role, part, tensors) for role, part in parts.items()}
    is_new = bounds or options["taming"] == ADAPTIVE or isinstance(sigma, Temperatures) or measurement_noise is not None
    plain, recipes = packing.pack(tensors)
    settings = {"options": options, "langevin": langevin, **described} | ({"packed": recipes} if recipes else {})
    files.write_tensors(path, "model", plain, settings, 3 if recipes else 2 if is_new else 1)


def read_model(path: files.PathLike, drift: Function | None, sigma: Any) -> tuple[Function, Any, dict[str, Any]]:
    tensors, settings = files.read_tensors(path, "model")
    try:
        tensors = packing.unpack(tensors, settings.get("packed", {}))
        if settings["langevin"] and isinstance(drift, NegativeGradient):
            drift = drift.energy
        restored = _restore(path, "drift", settings["drift"], tensors, drift)
        if settings["langevin"]:
            restored = NegativeGradient(restored, settings["langevin"]["batched"])
        bounds = tuple(settings.get(role) and _restore(path, role, settings[role], tensors, None) for role in _SIDES)
        options = settings["options"] | {"bounds": bounds, "measurement_noise": tensors.get("measurement_noise")}
        return restored, _restore(path, "sigma", settings["sigma"], tensors, sigma), options
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: its settings are incomplete ({error!r})") from error


def _describe(role: str, part: Any, tensors: dict[str, Tensor]) -> dict[str, Any]:
    if isinstance(part, Tensor):
        tensors[role] = part
        return {"kind": "parameter" if isinstance(part, nn.Parameter) else "tensor"}
    if not callable(part):
        return {"kind": "number", "value": float(part)}
    if isinstance(part, nn.Module):
        tensors.update(part.state_dict(prefix=f"{role}."))
    elif Reach([part]).has_weights:
        warn(
            f"the {role} is a function that uses trainable weights, and the file holds only those of a module. Make "
            f"the {role} an nn.Module that owns them, or save them yourself with torch.save",
            UserWarning,
        )
    if isinstance(part, Temperatures):
        return {"kind": "temperatures"}
    if type(part) in NETWORKS.values():
        return {"kind": "network", "name": type(part).__name__, "settings": part.settings}
    entry = {"kind": "own", "name": getattr(part, "__name__", type(part).__name__)}
    return entry | {"in_eval_mode": True} if _has_layers_in_mode(part, training=False) else entry


def _has_layers_in_mode(part: Any, training: bool) -> bool:
    layers = part.modules() if isinstance(part, nn.Module) else ()
    return any(isinstance(layer, _BY_MODE) and layer.training == training for layer in layers)


def _restore(path: files.PathLike, role: str, entry: dict[str, Any], tensors: dict[str, Tensor], given: Any) -> Any:
    kind = entry["kind"]
    if given is None and kind in ("number", "tensor", "parameter"):
        return (
            entry["value"] if kind == "number" else tensors[role] if kind == "tensor" else nn.Parameter(tensors[role])
        )
    if given is None and kind == "temperatures":
        return Temperatures(tensors[f"{role}.beta"])
    if given is None and kind != "network":
        raise ValueError(
            f"the {role} in {path} is your own {entry['name']!r}, and files hold no code; pass it as "
            f"load(path, {role}=...)"
        )
    weights = {name.removeprefix(f"{role}."): value for name, value in tensors.items() if name.startswith(f"{role}.")}
    module = given
    if given is None:
        with torch.device("meta"):  # Sizes from the file allocate nothing until they match its weights.
            module = NETWORKS[entry["name"]](**entry["settings"])
    expected = module.state_dict() if isinstance(module, nn.Module) else {}
    for name in sorted(expected.keys() | weights.keys()):  # Checked first, so that a mismatch changes nothing.
        saved, own = (_form(name, side) for side in (weights, expected))
        takes_any_shape = name in weights and name in expected and is_lazy(expected[name])
        if saved != own and not takes_any_shape:
            raise ValueError(
                f"the {role}'s weight {name!r} is {saved} in {path} but {own} in the module; pass a module built like "
                "the one that was saved"
            )
    if weights:
        module.load_state_dict(weights, assign=given is None)
    if entry.get("in_eval_mode") and not _has_layers_in_mode(module, training=False):
        warn(
            f"the {role} was saved in eval mode, but the module that you passed is in training mode, where its dropout "
            "or batch norm gives other paths. Call .eval() on it before you load it",
            UserWarning,
        )
    return module


def _form(name: str, state: Mapping[str, Any]) -> str:
    """Describe what must match for an entry to be copied from one state dict into another."""
    if name not in state:
        return "missing"
    value = state[name]
    if name.rpartition(".")[2] == "_extra_state" or not isinstance(value, Tensor) or is_lazy(value):
        return "present"
    form = f"{'complex ' * value.is_complex()}{tuple(value.shape)}"
    if value.layout == torch.strided:
        return form
    # torch resizes a COO tensor to take the values, but not a compressed one.
    return f"{form}, {value.layout}" + ("" if value.is_sparse else f" with values {tuple(value.values().shape)}")
