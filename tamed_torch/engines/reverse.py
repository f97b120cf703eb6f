"""The loop whose step is another's vector–Jacobian product. Its state is the adjoint."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian.tree import Attempt
from tamed_torch.carry import Layout
from tamed_torch.loop import Feed, Loop, Span, State, split
from tamed_torch.support.capture import Capture, reaches_beyond
from tamed_torch.support.errors import FusionError


class ReverseLoop:
    """Builds the backward loop of `forward`, and feeds it one segment of the forward run at a time.

    `trail` is the most nodes that a walk took in one step going forward, or 0 if every path took every step whole.
    """

    def __init__(self, forward: Loop, captured: Sequence[Tensor], has_cotangent: Sequence[bool], trail: int) -> None:
        self._forward, self._captured, self._has_cotangent = forward, captured, has_cotangent
        self._columns: list[Tensor] = []
        self._first = 0
        state, shared = (None,) * len(has_cotangent), (*forward.normals, *forward.feeds)
        cotangents = (None,) * sum(has_cotangent)
        self._layout = Layout({"adjoint": state, "shared": shared, "state": state, "cotangents": cotangents})
        feeds = [self._feed(column) for column in range(len(state + cotangents))]
        tree = forward.tree
        if tree and tree.walk:
            walk = replace(tree.walk, attempt=self._attempt, replays=self._layout.positions["state"], trail=trail)
            tree = replace(tree, walk=walk if trail else None)
        self.loop = Loop(self._step, forward.normals, (*forward.feeds, *feeds), tree=tree)

    def load(self, span: Span, start: State, after: State, cotangents: Sequence[Tensor]) -> None:
        """Feed the state before each step of a segment, and the cotangents of the states after them."""
        self._first = span.steps.start
        self._columns = [torch.cat([first[None], rest[:-1]]) for first, rest in zip(start, after, strict=True)]
        rows = torch.from_numpy(span.keep - self._first).to(start[0].device)
        self._columns += [c.new_zeros(len(span.steps), *c.shape[1:]).index_copy_(0, rows, c) for c in cotangents]

    def unload(self) -> None:
        """Free the segment. This object is in a cycle with its loop, so the memory would wait for the collector."""
        self._columns = []

    def _feed(self, column: int) -> Feed:
        return Feed(lambda steps: self._columns[column].narrow(0, steps.start - self._first, len(steps)), True)

    def _attempt(self, *inputs: Any) -> Attempt:
        assert self._forward.tree and self._forward.tree.walk
        given = self._layout.unpack(inputs)
        return self._forward.tree.walk.attempt(*given["state"], *given["shared"], inputs[-1])

    def _step(self, *inputs: Any) -> State:
        given = self._layout.unpack(inputs)
        node, extra = inputs[-1:] if self._forward.tree else (), iter(given["cotangents"])
        if node and node[0].last is not None:  # A step's result is that of its last node.
            extra = (torch.where(node[0].last > 0, cotangent, 0) for cotangent in extra)
        adjoint = [a + next(extra) if has else a for a, has in zip(given["adjoint"], self._has_cotangent, strict=True)]
        # Gradients decay along a contracting path, and subnormal numbers are very slow. Having the processor drop
        # them would drop a subnormal state too, and the slope of √y at 0 is infinite.
        info = torch.finfo(adjoint[0].dtype)
        adjoint = [torch.where(a.abs() < info.tiny / info.eps, 0, a) for a in adjoint]
        state = [part.detach().requires_grad_() for part in given["state"]]
        capture = Capture()
        wanted = [*state, *capture.stand_ins_for(self._captured)]
        with torch.enable_grad():
            with capture.around(state):
                results, _ = split(self._forward.step(*state, *given["shared"], *node), len(state))
            if reaches_beyond(results, wanted):
                raise FusionError("its gradient reaches tensors that it hides")
            return pulled_back(results, wanted, adjoint)


def pulled_back(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], cotangents: Sequence[Tensor | None], create_graph: bool = False
) -> State:
    """Return the vector–Jacobian product, with zeros for the inputs that no output depends on."""
    pairs = [(y, c) for y, c in zip(outputs, cotangents, strict=True) if c is not None and y.requires_grad]
    used, weights = zip(*pairs, strict=True)
    # Each gradient is computed in the dtype of its forward operation, which autocast would override.
    with torch.autocast(used[0].device.type, enabled=False):
        return torch.autograd.grad(used, inputs, weights, create_graph=create_graph, materialize_grads=True)
