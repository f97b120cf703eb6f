"""Predicts the time that a run would take, by counting. No clock is read, so one call gives one verdict.

The constants are measured on two x86-64 cores, and rounded up. On another machine the budgets scale with its speed.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tamed_torch.compiler.ir import loops
from tamed_torch.engines.choice import Runner
from tamed_torch.engines.eager import Eager
from tamed_torch.engines.fused import Fused
from tamed_torch.engines.retracing import Retracer
from tamed_torch.loop import Loop, Span, State
from tamed_torch.solving.work import Work
from tamed_torch.support.tensors import tensors_in

# The seconds for a call of torch's, for a number that it writes, and for a multiplication inside a matrix product.
_CALL, _NUMBER, _PRODUCT = 3e-6, 9e-10, 3e-11
_INSTRUCTION, _LANES = 1.2e-10, 16  # A kernel's seconds for each unit of `Kernel.cost`, which serves so many paths.
# The seconds to trace a step, to build any kernel, and for each of its statements. Those of a costly step take double.
_RECORDING, _BUILD, _STATEMENT, _COSTLY = 0.03, 0.1, 7e-4, 30_000
_PRODUCTS = ("linear", "matmul", "__matmul__", "mm", "addmm", "bmm", "einsum", "conv1d", "conv2d", "conv3d")
# Paths that run together visit every node that any of them needs. This is a judgement of how many more that makes.
_UNION = 4


class Price(NamedTuple):
    """The seconds that an engine takes to begin, for each attempt at a step, and for each path in that attempt."""

    engine: str
    start: float
    attempt: float
    path: float

    def seconds(self, paths: int, steps: int, work: Work, refine: int) -> float:
        """Predict a run in which each step is split as often as it was in the run that did `work`."""
        splits = work.splits / max(work.steps, 1)
        splits *= 1 if splits > 1 else min(_UNION * (1 + _UNION * (self.engine == "eager")), 1 / max(splits, 1e-9))
        attempts = steps * ((1 + splits) * (2 ** (refine + 1) - 1) + splits)
        return attempts * (self.attempt + paths * self.path)


def fused_price(runner: Runner, builds: int, is_timed: bool) -> list[Price]:
    """Return the price of kernels like that of `runner`, of which so many are new, or nothing if none would serve."""
    if isinstance(runner, Retracer):  # A kernel that looks its times up in a table knows no others.
        runner = runner.first
        if is_timed and "searchsorted" in runner.operations:
            return []
    if not isinstance(runner, Fused):
        return []
    kernel = runner.kernel
    build = _BUILD + _STATEMENT * loops.length(kernel.mapped.body) * (1 + (kernel.cost > _COSTLY))
    step = _INSTRUCTION * kernel.cost
    if kernel.within:
        return [Price("fused", _RECORDING + builds * build, 0, step)]
    return [
        Price("fused", _RECORDING + builds * build, 2 * step, step / _LANES)
    ]  # Few paths leave lanes and cores idle.


def eager_price(loop: Loop, state: State, span: Span) -> Price:
    """Return the eager engine's price, from the torch calls of a few attempts at a step."""
    steps = 1 if loop.tree else min(4, len(span.steps))  # Several plain steps dilute the cost of starting.
    attempts = 3 if loop.tree else steps
    with _Tally() as tally:
        Eager(loop.shallow(1), filler=lambda like: _no_noise).run(state, span.opening(steps))
    return Price("eager", 0, _CALL * tally.calls / attempts, tally.seconds / len(state[0]) / attempts)


def _no_noise(source: Any, first_blocks: Tensor, streams: Tensor, count: int) -> Tensor:
    return torch.zeros(len(streams), source.paths, 4 * count, dtype=source.dtype, device=source.device)


class _Tally(TorchFunctionMode):
    """Counts the calls that return tensors, and the seconds of their arithmetic."""

    def __init__(self) -> None:
        super().__init__()
        self.calls, self.seconds = 0, 0.0
        self._before_the_graph = (0, 0.0)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "")
        if name == "requires_grad_":
            self._before_the_graph = self.calls, self.seconds
        elif func is torch.autograd.grad:  # No mode sees a backward pass, which costs about twice the forward one.
            calls, seconds = self._before_the_graph
            self.calls, self.seconds = 3 * self.calls - 2 * calls + 10, 3 * self.seconds - 2 * seconds
            self._before_the_graph = self.calls, self.seconds
        for output in tensors_in([result]):
            self.calls, self.seconds = self.calls + 1, self.seconds + _NUMBER * output.numel()
            if name in _PRODUCTS:
                first, *_, last = (*tensors_in(args), output)[:2]
                terms = math.prod(last.shape[1:]) if name.startswith("conv") else first.shape[-1]
                self.seconds += _PRODUCT * output.numel() * terms
        return result
