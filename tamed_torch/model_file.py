"""Writes and reads the model file, which holds settings, weights and the names of our networks, but never code."""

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
from tamed_torch.support.torch_internals import EXTRA_STATE, LAYERS_WITH_A_TRAINING_MODE

_SIDES, _STDERR = ("low", "high"), "stderr."


def write_model(
    path: files.PathLike, drift: Function, sigma: Any, options: Mapping[str, Any], bounds: Sequence[Any] | None,
    measurement_noise: Tensor | None, stderr: Mapping[str, Tensor] | None, conventions: Mapping[str, Any] | None,
    kind: Mapping[str, Any],
) -> None:  # fmt: skip
    """Write a model in the oldest version of the format that can hold it, so that older releases can read it.

    Version 2 adds bounds, the adaptive taming, a β for each path, and measurement noise. Version 3 adds the entries of
    a state dict that are not plain tensors. Version 4 adds `refine`, `boundary` and the scheme None. Version 5 adds
    the parts in `kind`, which are a linear part, or a friction and a mass. Version 6 adds standard errors, a
    `ConfiningDrift`'s own count of directions, and the `conventions` of the data that the model was fitted to.
    """
    langevin = {"batched": drift.batched} if isinstance(drift, NegativeGradient) else None
    tensors = {} if measurement_noise is None else {"measurement_noise": measurement_noise}
    tensors |= {_STDERR + name: error for name, error in (stderr or {}).items()}
    parts = {"drift": drift.energy if isinstance(drift, NegativeGradient) else drift, "sigma": sigma}
    parts |= {role: side for role, side in zip(_SIDES, bounds or (), strict=False) if side is not None}
    parts |= (kind := {role: part for role, part in kind.items() if part is not None})
    described = {role: _describe(role, part, tensors) for role, part in parts.items()}
    is_new = bounds or options["taming"] == ADAPTIVE or isinstance(sigma, Temperatures) or measurement_noise is not None
    plain, recipes = packing.pack(tensors)
    options = {name: value for name, value in options.items() if value or name != "refine"}
    is_newest = options["scheme"] is None or "refine" in options or "boundary" in options
    settings = {"options": options, "langevin": langevin, **described} | ({"packed": recipes} if recipes else {})
    settings |= {"conventions": dict(conventions)} if conventions else {}
    is_fitted = stderr or conventions or "directions" in described["drift"].get("settings", ())
    version = 6 if is_fitted else 5 if kind else 4 if is_newest else 3 if recipes else 2 if is_new else 1
    files.write_tensors(path, "model", plain, settings, version)


def read_model(
    path: files.PathLike, drift: Function | None, sigma: Any, linear: Any = None
) -> tuple[Function, Any, dict[str, Any]]:
    """Return a file's drift, σ and options. A part that is given receives the stored weights."""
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
        errors = {name.removeprefix(_STDERR): each for name, each in tensors.items() if name.startswith(_STDERR)}
        options["stderr"], options["conventions"] = errors or None, settings.get("conventions")
        if linear is not None and "linear" not in settings:
            raise ValueError(f"the model in {path} has no linear part; leave out linear=")
        for role in settings.keys() & {"linear", "friction", "mass"}:
            options[role] = _restore(path, role, settings[role], tensors, linear if role == "linear" else None)
        return restored, _restore(path, "sigma", settings["sigma"], tensors, sigma), options
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: its settings are incomplete ({error!r})") from error


def _describe(role: str, part: Any, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Return the entry in the settings for one part of a model, and add the part's weights to `tensors`."""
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
    return entry | {"in_eval_mode": True} if _is_in_eval_mode(part) else entry


def _is_in_eval_mode(part: Any) -> bool:
    """Tell whether a module has a dropout or batch-norm layer that is in eval mode."""
    layers = part.modules() if isinstance(part, nn.Module) else ()
    return any(isinstance(layer, LAYERS_WITH_A_TRAINING_MODE) and not layer.training for layer in layers)


def _restore(path: files.PathLike, role: str, entry: dict[str, Any], tensors: dict[str, Tensor], given: Any) -> Any:
    """Rebuild one part of a model from its entry, or load its weights into the `given` part."""
    kind, module = entry["kind"], given
    if given is None:
        if kind == "number":
            return entry["value"]
        if kind in ("tensor", "parameter"):
            return tensors[role] if kind == "tensor" else nn.Parameter(tensors[role])
        if kind == "temperatures":
            return Temperatures(tensors[f"{role}.beta"])
        if kind != "network":
            remedy = f"pass it as load(path, {role}=...)"
            raise ValueError(f"the {role} in {path} is your own {entry['name']!r}, and files hold no code; {remedy}")
        with torch.device("meta"):  # Sizes from the file allocate nothing until they match its weights.
            module = NETWORKS[entry["name"]](**entry["settings"])
    weights = {name.removeprefix(f"{role}."): value for name, value in tensors.items() if name.startswith(f"{role}.")}
    expected = module.state_dict() if isinstance(module, nn.Module) else {}
    for name in sorted(expected.keys() | weights.keys()):  # All are checked first, so a mismatch changes nothing.
        saved, own = (_form(name, side) for side in (weights, expected))
        takes_any_shape = name in weights and name in expected and is_lazy(expected[name])
        if saved != own and not takes_any_shape:
            raise ValueError(
                f"the {role}'s weight {name!r} is {saved} in {path} but {own} in the module; pass a module built like "
                "the one that was saved"
            )
    if weights:
        module.load_state_dict(weights, assign=given is None)
    if given is not None and (lost := next((n for n in weights if _is_rounded(weights[n], expected[n])), None)):
        warn(
            f"the {role}'s weight {lost!r} is {weights[lost].dtype} in {path}, and the module that you passed has "
            f"rounded it to {expected[lost].dtype}. Call .to({weights[lost].dtype}) on the module before you load it",
            UserWarning,
        )
    if entry.get("in_eval_mode") and not _is_in_eval_mode(module):
        warn(
            f"the {role} was saved in eval mode, but the module that you passed is in training mode, where its dropout "
            "or batch norm gives other paths. Call .eval() on it before you load it",
            UserWarning,
        )
    return module


def _is_rounded(saved: Any, own: Any) -> bool:
    if not all(isinstance(each, Tensor) and each.is_floating_point() for each in (saved, own)):
        return False
    return saved.itemsize > own.dtype.itemsize and bool((saved.to(own.dtype) - saved).abs().gt(0).any())


def _form(name: str, state: Mapping[str, Any]) -> str:
    """Describe what must match for an entry to be copied from one state dict into another."""
    if name not in state:
        return "missing"
    value = state[name]
    if name.rpartition(".")[2] == EXTRA_STATE or not isinstance(value, Tensor) or is_lazy(value):
        return "present"
    form = f"{'complex ' * value.is_complex()}{tuple(value.shape)}"
    if value.layout == torch.strided:
        return form
    # torch resizes a COO tensor to take the values, but not a compressed one.
    return f"{form}, {value.layout}" + ("" if value.is_sparse else f" with values {tuple(value.values().shape)}")
