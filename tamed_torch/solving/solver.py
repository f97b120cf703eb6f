"""Any method as a loop: alone, or under the guard, which splits a step where it is too long for a path."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.brownian.tree import MOST_DEPTH, SPLIT, TAMED, Attempt, Tree, TreeNode, Walk
from tamed_torch.loop import Feed, Loop, Normal, State
from tamed_torch.solving import guard
from tamed_torch.solving.clock import Clock
from tamed_torch.solving.equation import Equation, Point
from tamed_torch.solving.grid import as_column
from tamed_torch.solving.guard import Probe, Tolerance
from tamed_torch.solving.methods.euler import EULER
from tamed_torch.solving.methods.method import Interval, Method, Move
from tamed_torch.solving.outputs import looked_at
from tamed_torch.solving.stepper import Problem
from tamed_torch.support import transforms
from tamed_torch.support.tensors import along_paths

_BUDGET_FOR_A_TOLERANCE = 1 << 16


@dataclass(frozen=True)
class Solver:
    method: Method
    guarded: bool = False
    tolerance: Tolerance | None = None  # In place of the guard's own test.

    @property
    def splits(self) -> bool:
        return self.guarded or self.tolerance is not None

    @property
    def repeats_calls(self) -> bool:
        return self.splits or not (self.method is EULER or self.method.carries)

    def start(self, problem: Problem, y0: Tensor) -> State:
        results = (y0, y0.new_zeros(len(y0)))[: problem.results]
        if not self.method.carries:
            return results
        t0 = as_column(problem.grid.t0, y0)
        return *results, *_carried(Point(problem.equation, t0, y0), problem.results)

    def loop(self, problem: Problem, like: Tensor, parts: int, looks: bool) -> Loop:
        equation, given, areas = problem.equation, problem.noise, self.method.areas
        # The difference between a step and its halves sees the noise, which biases a method of strong order ½.
        doubles = self.tolerance is not None and self.method.strong_orders[equation.noise_type] >= 1
        clock = Clock(problem.grid, equation.timed, like)
        steps = _Steps(self, equation, clock, problem.results, problem.results * looks, parts, doubles)
        normals = tuple(Normal(equation.noise_shape, stream) for stream in (0, noise.AREA_STREAM)[: 1 + areas])
        feeds = clock.feeds
        if given:
            drawn = functools.lru_cache(1)(lambda span: [given.over(step) for step in span])
            columns = [lambda span, n=n: torch.stack([row[n] for row in drawn(span)]) for n in range(1 + areas)]
            normals, feeds = (), (*(Feed(column, True) for column in columns), *feeds)
        walk = None
        if self.tolerance:
            shortest = max(self.tolerance.dt_min / problem.grid.dt, 2.0**-MOST_DEPTH)
            depth = max(0, math.ceil(-math.log2(shortest)))
            walk = Walk(steps.attempt, depth, _BUDGET_FOR_A_TOLERANCE)
        elif self.guarded:
            walk = Walk(steps.attempt, guard.DEPTH, guard.BUDGET)
        bridges = looks and (given is None or given.bridges)
        inside = given.inside if given and (walk or bridges) else None
        tree = Tree(equation.noise_shape, areas, doubles, looks, bridges, walk, inside)
        return Loop(steps.step, normals, feeds, equation.owner, tree=tree)


@dataclass(frozen=True)
class _Steps:
    solver: Solver
    equation: Equation
    clock: Clock
    results: int
    outputs: int
    parts: int
    doubles: bool

    def step(self, *inputs: Any) -> State:
        outputs, state, over, node = self._read(inputs)
        equation, verdict = self.equation, node.verdict
        if verdict is not None:
            equation = equation.only_for((verdict != SPLIT) & (verdict != TAMED))
        start = self._start(equation, state, over)
        new, _ = self._accepted(state, start, over, node)
        new = (*looked_at(outputs, state, new, start, over.root, node), *new)
        if verdict is None or not (transforms.is_recording() or transforms.anywhere(verdict == TAMED)):
            return new
        start = Point(self.equation.only_for(verdict == TAMED), over.t, state[0])
        return self._with_backstop(verdict, new, outputs, state, start, over, node)

    def attempt(self, *inputs: Any) -> Attempt:
        outputs, state, over, node = self._read(inputs)
        method, tolerance, start = self.solver.method, self.solver.tolerance, self._start(self.equation, state, over)
        probe = None if self.doubles else Probe(start, over, method.stiffness_limit)
        new, move = self._accepted(state, start, over, node)
        proposal = (*looked_at(outputs, state, new, start, over.root, node), *new)
        with torch.no_grad():
            y, length, last_stage, leapt = new[0], _length(node), move.drifts[-1][1], None
            if tolerance is None:
                assert probe is not None
                leapt = None if last_stage is start else probe.leapt(last_stage.drift, length)
                doubt = probe.doubt(y) if leapt is None else probe.doubt(y) | leapt
            elif probe is None:
                error = self._advanced(state, start, over)[0][0] - y
                doubt = tolerance.missed(error, torch.maximum(y.abs(), state[0].abs()))
            else:
                doubt = tolerance.missed(probe.local_error() + (y - y), state[0])  # NaN on overflow.
            if not (transforms.is_recording() or transforms.anywhere(doubt)):
                return Attempt(proposal, doubt)
            too_long = doubt if tolerance or probe is None else doubt & probe.too_long(length)
            too_long = too_long if leapt is None else too_long | leapt
            # At the shortest step that the user allows, taming a finite result would only make it worse.
            verdict = guard.verdict(too_long, y, node.spent, start, strains=tolerance is not None)
        if not (transforms.is_recording() or transforms.anywhere(verdict == TAMED)):
            return Attempt(proposal, doubt, proposal, verdict)
        start = Point(self.equation, over.t, state[0]) if method.carries else start
        return Attempt(
            proposal, doubt, self._with_backstop(verdict, proposal, outputs, state, start, over, node), verdict
        )

    def _read(self, inputs: Sequence[Any]) -> tuple[State, State, Interval, Any]:
        first_noise, node = self.outputs + self.parts, inputs[-1]
        first_feed = first_noise + 1 + self.solver.method.areas
        over = Interval(*self.clock.read(inputs[first_feed:-1], node), *inputs[first_noise:first_feed])
        return tuple(inputs[: self.outputs]), tuple(inputs[self.outputs : first_noise]), over, node

    def _start(self, equation: Equation, state: State, over: Interval) -> Point:
        if not self.solver.method.carries:
            return Point(equation, over.t, state[0])
        drift, diffusion, z, *rate = state[self.results :]
        return Point(equation, over.t, z).knowing(drift, diffusion, *rate)

    def _accepted(self, state: State, start: Point, over: Interval, node: TreeNode) -> tuple[State, Move]:
        """The method's step; or, if there is a tolerance to meet, its two half steps, which are the better."""
        if not self.doubles:
            return self._advanced(state, start, over)
        assert node.left is not None and node.right is not None
        middle, half, root = over.at(0.5), 0.5 * over.h, math.sqrt(0.5) * over.root
        state, _ = self._advanced(state, start, Interval(over.t, middle, half, root, node.left, node.left_area))
        later = Interval(middle, over.end, half, root, node.right, node.right_area)
        return self._advanced(state, self._start(start.equation, state, later), later)

    def _advanced(self, state: State, start: Point, over: Interval) -> tuple[State, Move]:
        move = self.solver.method.move(state[0], start, over)

        def integral(values: Sequence[Tensor]) -> Tensor:
            terms = (
                value if weight == 1 else weight * value for (weight, _), value in zip(move.drifts, values, strict=True)
            )
            return over.h * functools.reduce(torch.add, terms)

        # The terms meet first, as in `tamed.py`.
        new = [state[0] + (integral([point.drift for _, point in move.drifts]) + move.shock)]
        new += [total + integral([point.rate for _, point in move.drifts]) for total in state[1 : self.results]]
        return (*new, *(_carried(move.carried, self.results) if move.carried else ())), move

    def _with_backstop(
        self, verdict: Tensor, others: State, outputs: State, state: State, start: Point, over: Interval, node: TreeNode
    ) -> State:
        (y,) = guard.backstop(state[0], start.shock(over.increment) + over.h * start.drift)
        new = (y, *(total + over.h * start.rate for total in state[1 : self.results]), *state[self.results :])
        tamed = (*looked_at(outputs, state, new, start, over.root, node._replace(bridge=None)), *new)
        return tuple(torch.where(along_paths(verdict == TAMED, a), a, b) for a, b in zip(tamed, others, strict=True))


def _carried(point: Point, results: int) -> State:
    """In the order of torchsde's extra state."""
    diffusion = point.diffusion
    return point.drift, diffusion, point.y, *([point.rate] if results > 1 else [])


def _length(node: TreeNode) -> Tensor | float:
    return 1.0 if node.length is None else node.length
