"""The paper's scheme with a fixed taming: X′ = X + tame(Δt f(X)) + σΔB."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian.tree import Tree
from tamed_torch.compiler.frontend.splicing import recorded_once, recorded_unevaluated
from tamed_torch.loop import Feed, Loop, Normal, State
from tamed_torch.solving.equation import Point
from tamed_torch.solving.grid import as_column
from tamed_torch.solving.lean import lean_loop
from tamed_torch.solving.outputs import looked_at
from tamed_torch.solving.schemes import SCHEMES
from tamed_torch.solving.stepper import Problem
from tamed_torch.solving.taming import TAMINGS, lengths

_lengths = recorded_unevaluated(lengths)


@recorded_once
def _tamed_euler(x: Tensor, drift: Tensor, shock: Tensor, dt: float, taming: str, alpha: float) -> State:
    move, *sizes = TAMINGS[taming](dt * drift, x, alpha) if alpha else (dt * drift,)
    # Added to a large state by itself, a small move would round away. With the noise, rounding keeps its mean.
    return x + (move + shock), *sizes


@dataclass(frozen=True)
class Tamed:
    taming: str
    alpha: float
    scheme: str = "euler"
    weighed: bool = False  # Whether the loop tallies the drift's moves, before and after taming.
    splits = repeats_calls = False

    def start(self, problem: Problem, y0: Tensor) -> State:
        return (y0, y0.new_zeros(len(y0)))[: problem.results]

    def advance(self, start: Point, dt: float, *increments: Tensor) -> State:
        """The next state, and then the arguments for `taming.lengths`."""
        shock = start.shock(SCHEMES[self.scheme].combine(*increments))
        return _tamed_euler(start.y, start.drift, shock, dt, self.taming, self.alpha)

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
        tree = Tree(equation.noise_shape, dense_output=True, bridges=True, brownian=inside) if looks else None
        loop = Loop(step, normals, tuple(feeds), equation.owner, _lengths if weighs else None, tree)
        is_the_default = (self.taming, count, parts, tree) == ("norm", 1, 1, None) and self.alpha and like.ndim > 1
        if is_the_default and equation.constant is not None:
            return replace(loop, lean=functools.partial(lean_loop, loop, equation, like, grid.dt, self.alpha))
        return loop
