"""The paper's scheme with a fixed taming: X′ = X + tame(Δt f(X)) + σΔB."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian.tree import Tree
from tamed_torch.compiler.frontend.recorder import recorded_once, recorded_unevaluated
from tamed_torch.loop import Feed, Loop, Normal, State
from tamed_torch.stepping.equation import Point
from tamed_torch.stepping.grid import as_column
from tamed_torch.stepping.outputs import looked_at
from tamed_torch.stepping.schemes import SCHEMES
from tamed_torch.stepping.stepper import Problem
from tamed_torch.stepping.taming import TAMINGS, lengths
from tamed_torch.support.tensors import is_plain
from tamed_torch.support.transforms import is_recording

_lengths = recorded_unevaluated(lengths)


def _drifted(x: Tensor, drift: Tensor, dt: float, taming: str, alpha: float) -> State:
    move, *sizes = TAMINGS[taming](dt * drift, x, alpha) if alpha else (dt * drift,)
    return x + move, *sizes


@recorded_once
def _tamed_euler(x: Tensor, drift: Tensor, shock: Tensor, *settings: Any) -> State:
    moved, *sizes = _drifted(x, drift, *settings)
    return moved + shock, *sizes


@dataclass(frozen=True)
class Tamed:
    taming: str
    alpha: float
    scheme: str = "euler"
    weighed: bool = False  # Whether the loop tallies the drift's moves, before and after taming.

    def start(self, problem: Problem, y0: Tensor) -> State:
        return (y0, y0.new_zeros(len(y0)))[: problem.results]

    def advance(self, start: Point, dt: float, *increments: Tensor) -> State:
        """The next state, and then the arguments for `taming.lengths`."""
        increment, settings = SCHEMES[self.scheme].combine(*increments), (dt, self.taming, self.alpha)
        if start.equation.constant is None or is_recording() or not is_plain(start.y):
            shock = start.shock(increment)  # First, as its form may give the drift too.
            return _tamed_euler(start.y, start.drift, shock, *settings)
        moved, *sizes = _drifted(start.y, start.drift, *settings)  # The same, with two arrays fewer alive at once.
        return moved.add_(start.shock(increment)), *sizes

    def loop(self, problem: Problem, like: Tensor, parts: int, looks: bool) -> Loop:
        equation, grid, given = problem.equation, problem.grid, problem.noise
        count, root, weighs = SCHEMES[self.scheme].increments, math.sqrt(grid.dt), bool(self.weighed and self.alpha)
        first = parts * looks
        noise = slice(first + parts, first + parts + count)

        def step(*inputs: Any) -> State:
            start = Point(equation, inputs[noise.stop] if equation.timed else None, inputs[first])
            x, *sizes = self.advance(start, grid.dt, *inputs[noise])
            new: State = (x,) if parts == 1 else (x, inputs[first + 1] + grid.dt * start.rate)
            if looks:
                new = (*looked_at(inputs[:first], inputs[first:], new, start, root, inputs[-1]), *new)
            return (*new, *sizes) if weighs else new

        normals = tuple(Normal(equation.noise_shape, ahead=ahead, scale=root) for ahead in range(count))
        feeds = [Feed(lambda steps: as_column(grid.points(steps)[:-1], like))] * equation.timed
        if given:
            normals = ()
            feeds.insert(0, Feed(lambda steps: root * torch.stack([given.over(n)[0] for n in steps]), True))
        inside = given.inside if given else None
        tree = Tree(equation.noise_shape, looks=True, bridges=True, brownian=inside) if looks else None
        return Loop(step, normals, tuple(feeds), equation.owner, _lengths if weighs else None, tree)
