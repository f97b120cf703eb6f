"""Finds and replaces the tensors that a user's function captures."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.support import torch_internals, transforms
from tamed_torch.support.tensors import tensors_in


def reaches_beyond(outputs: Iterable[Tensor], known: Iterable[Tensor]) -> bool:
    """Return whether a gradient of `outputs` flows to any leaf other than through `known`."""
    stops = {_node(tensor) for tensor in known if tensor.requires_grad}
    return any(hasattr(node, "variable") for node in nodes_behind(outputs, stops))


def leaves_behind(outputs: Iterable[Tensor]) -> list[Tensor]:
    """Return the leaves to which a gradient of `outputs` flows."""
    return [node.variable for node in nodes_behind(outputs, set()) if hasattr(node, "variable")]


def reached(outputs: Iterable[Tensor], sources: Sequence[Tensor]) -> list[bool]:
    """Return, for each of `sources`, whether a gradient of `outputs` flows to it."""
    nodes = set(nodes_behind(outputs, set()))
    return [_node(source) in nodes for source in sources]


def needs_plain_autograd(outputs: Iterable[Tensor]) -> bool:
    """Return whether the graph of `outputs` has a node that checkpoints cannot serve.

    Our sums of gradients would make a sparse gradient dense, and a reentrant checkpoint refuses `autograd.grad`.
    """
    nodes, is_sparse = nodes_behind(outputs, set()), torch_internals.has_sparse_gradient
    return any(is_sparse(node) or node.name() == "CheckpointFunctionBackward" for node in nodes)


def nodes_behind(outputs: Iterable[Tensor], seen: set[Any], first: int = 0) -> Iterator[Any]:
    """Yield each autograd node behind `outputs` once, but stop at those in `seen` or numbered before `first`."""
    pending = [_node(tensor) for tensor in outputs if tensor.requires_grad]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen and (not first or torch_internals.node_number(node) >= first):
            yield node
            seen.add(node)
            pending.extend(parent for parent, _ in node.next_functions)


def _node(tensor: Tensor) -> Any:
    with torch_internals.without_function_modes():
        return tensor.grad_fn or torch.autograd.graph.get_gradient_edge(tensor).node


class Substitution(TorchFunctionMode):
    """Passes each tensor argument of every torch call through `replace`."""

    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._replace = replace

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self._swap(args), **{name: self._swap(value) for name, value in (kwargs or {}).items()})

    def _swap(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._replace(value)
        if type(value) in (list, tuple):
            return type(value)(self._swap(item) for item in value)
        return value


class Capture(Substitution):
    """Collects the outside tensors that need a gradient, and runs the function on stand-ins for them.

    With stand-ins, a gradient stops at the captured tensor: it fires none of the user's hooks, and is not
    counted twice where one captured tensor was computed from another.
    """

    def __init__(self, *, connected: bool = False) -> None:
        super().__init__(self._stand_in)
        self.captured: list[Tensor] = []
        self.stand_ins: list[Tensor] = []
        self._connected = connected
        self._position: dict[int, int] = {}
        self._inside: dict[int, Tensor] = {}
        self._inputs: Sequence[Tensor] = ()
        self._entered: float = math.inf

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        makes_a_leaf = func is Tensor.requires_grad_ or func == Tensor.requires_grad.__set__  # type: ignore[attr-defined]
        if makes_a_leaf and not args[0].requires_grad:
            self._inside[id(args[0])] = args[0]
        result = super().__torch_function__(func, types, args, kwargs)
        with torch_internals.without_function_modes():  # Other modes need not see our own queries.
            self._inside |= {id(tensor): tensor for tensor in tensors_in([result]) if tensor.requires_grad}
        return result

    @contextlib.contextmanager
    def around(self, inputs: Iterable[Tensor]) -> Iterator[None]:
        """Activate this mode for one call of a function of `inputs`."""
        self._inputs = tuple(inputs)
        self._inside = {id(tensor): tensor for tensor in (*self._inputs, *self.stand_ins)}
        self._entered = torch_internals.next_node_number()
        try:
            with self:
                yield
        finally:
            self._inside, self._inputs, self._entered = {}, (), math.inf

    def stand_ins_for(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Capture `tensors` now, and return their stand-ins."""
        return [self._stand_in(tensor) for tensor in tensors]

    def _stand_in(self, tensor: Tensor) -> Tensor:
        if id(tensor) in self._inside:
            return tensor
        with torch_internals.without_function_modes():
            if not tensor.requires_grad or transforms.is_wrapped(tensor):
                return tensor
        if id(tensor) not in self._position:
            # Results of TorchScript and of custom autograd functions never pass through this mode.
            if tensor.grad_fn and self._was_made_inside(tensor.grad_fn):
                return tensor
            self._position[id(tensor)] = len(self.captured)
            self.captured.append(tensor)
            with torch.enable_grad(), transforms.outside():
                self.stand_ins.append(tensor.view_as(tensor) if self._connected else transforms.new_leaf(tensor))
        return self.stand_ins[self._position[id(tensor)]]

    def _was_made_inside(self, node: Any) -> bool:
        """Return whether this call of the function made an autograd node."""
        number = torch_internals.node_number(node)
        if not self._entered <= number < torch_internals.next_node_number():
            return False
        # Each thread has its own numbers. If this call gave the number to another node, this one is from elsewhere.
        with torch_internals.without_function_modes():
            given = {each.grad_fn for each in (*self._inputs, *self.stand_ins) if each.grad_fn}
            results = [each for each in self._inside.values() if each.grad_fn]
        ours = nodes_behind(results, given, number)
        return not any(each is not node and torch_internals.node_number(each) == number for each in ours)
