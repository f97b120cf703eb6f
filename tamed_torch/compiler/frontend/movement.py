"""Operations that only move numbers about.

One rule serves nearly all: torch runs the operation itself on tensors of positions, for two paths, and the
result says where each entry came from and whether the paths stayed apart.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tamed_torch.compiler.frontend.tape import Call, Indices, invoke, signature
from tamed_torch.compiler.frontend.values import MIXES_PATHS, Value, aligned, lift, whole, with_common_paths
from tamed_torch.compiler.ir import nodes as ir
from tamed_torch.support.errors import FusionError

_RESHAPES = {"view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze", "alias", "detach", "clone"}
# These may name the path axis: they relabel axes, or the shape of their result shows any mixing.
_RELABELLING = {"t", "transpose", "permute", "stack", "slice", "repeat"}
_SELECTING = {
    "select", "unbind", "split", "split_with_sizes", "unsafe_split", "cat", "roll", "flip", "index", "index_select",
    "gather", "diagonal", "diag_embed", "unfold", "tril", "triu", "constant_pad_nd", "reflection_pad1d",
    "replication_pad1d", "select_scatter", "slice_scatter",
}  # fmt: skip
# The gradient of a selection puts its first argument back where the selection took it from.
_ADJOINTS = {
    "select_backward": torch.ops.aten.select.int,
    "slice_backward": torch.ops.aten.slice.Tensor,
    "diagonal_backward": torch.ops.aten.diagonal.default,
    "unfold_backward": torch.ops.aten.unfold.default,
}
_PUTS = {"index_put", "_index_put_impl", "index_add", "scatter_add"}
ADDING = _PUTS | {"unfold_backward"}  # These may sum several entries into one.
NAMES = _RESHAPES | _RELABELLING | _SELECTING | set(_ADJOINTS) | _PUTS | {"expand", "write"}


def lower(call: Call, args: list[Any]) -> list[Value]:
    shape = call.results[0][0]
    if call.name in _RESHAPES:
        return [args[0].reshape(shape)]
    if call.name == "expand":
        return [args[0].expand(shape)]
    if call.name == "write":
        base, value, view, position = args
        return [_put(base, value, view, view.args[1:], position)]
    if call.name in _ADJOINTS:
        view = _selection(_ADJOINTS[call.name], args[0])
        return [_put(lift(0).expand(shape), args[0], view, args[2:], adds=call.name == "unfold_backward")]
    if call.name in _PUTS:
        return [_put_by_index(call.name, args)]
    return _move(call, args)


def _selection(func: Any, result: Value) -> Call:
    return Call(signature(func).name, func, (), ((result.shape, torch.int64),))


def _put_by_index(name: str, args: list[Any]) -> Value:
    aten, base = torch.ops.aten, args[0]
    if name in ("index_add", "scatter_add"):
        dim, index, value = args[1:4]
        if name == "index_add":
            return _put(base, value * args[4], _selection(aten.index_select.default, value), [dim, index], adds=True)
        return _put(base, value, _selection(aten.gather.default, value), [dim, index, False], adds=True)
    indices, value, adds = args[1:4]
    shape = aten.index.Tensor(torch.empty(()).expand(base.shape), _as_tensors(indices)).shape
    value = value.expand(shape)
    return _put(base, value, _selection(aten.index.Tensor, value), [indices], adds=adds)


def _put(base: Value, value: Value, view: Call, args: Sequence[Any], position: int = 0, adds: bool = False) -> Value:
    """`base`, with `value` written or added to the entries that the selection `view` picks."""
    for trial in _with_paths_like(base, value):
        positions = whole(ir.Node(trial.index.size), trial.index.shape, trial.axis, trial.paths)
        try:
            picked, source = aligned([lower(view, [positions, *args])[position], value])
        except FusionError:
            continue
        if picked.node is not positions.node or (picked.axis is not None and trial.axis is None):
            continue
        summed, targets = trial.summed or source.summed, picked.index.ravel()
        if adds:
            node = ir.Assemble(
                trial.index.size, (trial.read(), source.read()), (positions.index.ravel(), targets), True
            )
            return whole(node, trial.index.shape, trial.axis, trial.paths, summed)
        origins = positions.index.flatten()
        origins[targets] = trial.index.size + np.arange(targets.size)
        return Value(*_gather([trial, source], origins.reshape(trial.index.shape)), trial.axis, trial.paths, summed)
    raise FusionError(f"{MIXES_PATHS}, or indexes by the state")


def _with_paths_like(base: Value, value: Value) -> list[Value]:
    """A constant, such as fresh zeros, has no path axis until a per-path value is written to it."""
    if base.axis is not None or value.axis is None:
        return [base]
    return [base.along_paths(axis, value.paths) for axis, size in enumerate(base.shape) if size % value.paths == 0]


def _move(call: Call, args: list[Any]) -> list[Value]:
    args = list(args)
    listed = isinstance(args[0], tuple)
    sources = [value for value in args[0] if value.index.size] if listed else [args[0]]
    if call.name in ("select_scatter", "slice_scatter"):
        func = _ADJOINTS[call.name.replace("scatter", "backward")]
        return [_put(args[0], args[1], _selection(func, args[1]), args[2:])]
    sources = with_common_paths(sources)
    axis, paths = sources[0].axis, sources[0].paths
    filler = lift(0)
    if call.name == "constant_pad_nd":
        filler, args[2] = lift(args[2]), 0
    args[1:] = [_as_tensors(arg) for arg in args[1:]]
    if axis is not None:
        _keep_paths_apart(call, args, sources[0], axis)

    # Position 0 is the filler; the second path's positions are the first's, negated.
    probes, offset = [], 1
    for source in sources:
        positions = offset + torch.arange(source.index.size, device="cpu").reshape(source.index.shape)
        probes.append(positions if axis is None else torch.cat([positions, -positions], axis))
        offset += source.index.size
    moved = invoke(call.func, [probes if listed else probes[0], *args[1:]])

    results = []
    for probe, (shape, _) in zip(moved if isinstance(moved, list | tuple) else [moved], call.results, strict=True):
        new_axis, origins = (None, probe.numpy()) if axis is None else _split_paths(probe.numpy(), shape, paths)
        node, index = _gather([filler, *sources], origins)
        results.append(Value(node, index, new_axis, paths, any(source.summed for source in sources)))
    return results


def _as_tensors(arg: Any) -> Any:
    if isinstance(arg, Value):
        raise FusionError("it indexes by the state or the time")
    if isinstance(arg, tuple):
        return [_as_tensors(item) for item in arg]
    return arg.tensor() if isinstance(arg, Indices) else arg


def _keep_paths_apart(call: Call, args: list[Any], source: Value, axis: int) -> None:
    """Two paths cannot stand for all where an operation works along the path axis itself."""
    if call.name in _RELABELLING:
        return
    named = {name: arg for (name, _), arg in zip(signature(call.func).parameters, args, strict=True)}
    dims = [dim for name, arg in named.items() if name.startswith("dim") for dim in np.ravel(arg).tolist()]
    if call.name == "index":
        spans = [1 if index is None or index.dtype != torch.bool else index.ndim for index in args[1]]
        dims = np.flatnonzero(np.repeat([index is not None for index in args[1]], spans)).tolist()
    elif call.name in ("tril", "triu"):
        dims = [-1, -2]
    elif call.name == "diag_embed":
        dims = [-1]
    elif call.name == "roll" and not dims:
        dims = [axis]
    if axis in [dim % source.ndim for dim in dims]:
        raise FusionError(f"{MIXES_PATHS} ({call.name})")
    if call.name == "gather":
        rows = args[2].unflatten(axis, (source.paths, -1))
        if not (rows == rows.narrow(axis, 0, 1)).all():
            raise FusionError("it gathers other entries for each path")
        args[2] = rows.narrow(axis, 0, 2).flatten(axis, axis + 1)


def _split_paths(probe: np.ndarray, shape: tuple[int, ...], paths: int) -> tuple[int, np.ndarray]:
    for axis, size in enumerate(probe.shape):
        if size % 2 == 0 and shape == (*probe.shape[:axis], size // 2 * paths, *probe.shape[axis + 1 :]):
            first, second = np.split(probe, 2, axis)
            if (first >= 0).all() and np.array_equal(first, -second):
                return axis, first
    raise FusionError(MIXES_PATHS)


def _gather(sources: Sequence[Value], origins: np.ndarray) -> tuple[ir.Node, np.ndarray]:
    """The entries `origins` of the sources laid end to end. It copies only if they lie in several nodes."""
    nodes = list(dict.fromkeys(source.node for source in sources))
    owner = np.concatenate([np.full(source.index.size, nodes.index(source.node)) for source in sources])[origins]
    position = np.concatenate([source.index.ravel() for source in sources])[origins]
    used = np.unique(owner).tolist()
    if len(used) <= 1:
        return nodes[used[0] if used else 0], np.asarray(position)
    targets = tuple(np.flatnonzero(owner == which) for which in used)
    reads = tuple(ir.Read(nodes[which], position.ravel()[to]) for which, to in zip(used, targets, strict=True))
    assembled = whole(ir.Assemble(origins.size, reads, targets), origins.shape)
    return assembled.node, assembled.index


def shifted(value: Value, dim: int, by: int) -> Value:
    """`value` moved `by` places up along `dim`, with zeros coming in."""
    if dim == value.axis:
        raise FusionError(MIXES_PATHS)
    origins = np.roll(1 + np.arange(value.index.size).reshape(value.index.shape), by, dim)
    np.moveaxis(origins, dim, 0)[:by] = 0
    node, index = _gather([lift(0), value], origins)
    return replace(value, node=node, index=index)
