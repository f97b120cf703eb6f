"""Composes a problem and a solver into the loop that an engine runs."""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from tamed_torch.brownian.tree import Attempt, Tree, TreeNode
from tamed_torch.carry import Carry, Signature
from tamed_torch.loop import Feed, Loop, Normal, State
from tamed_torch.solving.methods.backstop import Backstop
from tamed_torch.solving.observers.observer import Observed
from tamed_torch.solving.problem import GivenNoise, Problem
from tamed_torch.solving.solver import Solver
from tamed_torch.solving.step_times import StepTimes
from tamed_torch.solving.stepper import Equation, Interval
from tamed_torch.solving.wrappers.idling import Idling
from tamed_torch.solving.wrappers.windowed import Windowed, can_be_slowed

_WHOLE_STEP = TreeNode()
# For a linear part with waves, by whether a kernel can take cosines for them.
_ADVICE = {
    False: ("eager", "its linear part needs Fourier transforms, and torch is faster at those"),
    True: ("fused", "a kernel takes cosines in place of Fourier transforms"),
}


def loop_of(problem: Problem, solver: Solver, example: Carry, dense: bool) -> Loop:
    """Return the loop for carries like `example`. With `dense`, the engine tells each step where an output is due."""
    (equation, grid, given, shares), (method, controller, observers, refine) = problem, solver
    parts = [each for each in observers if each.name]
    walk = controller.walk(lambda *values: attempt(*values), grid.dt).refined(refine) if controller else None
    if equation.linear:
        method = method.rebuilt(lambda inner: inner.for_steps(grid.dt, walk.depth if walk else 0, dense))
    method = Windowed(method) if shares else method
    prepared = method.rebuilt(lambda inner: controller.prepared(inner, equation)) if controller else method
    prepared = Idling(prepared) if prepared.traits.primed else prepared
    stepper = Observed(prepared, parts) if parts else prepared  # An eager step would feel even an idle wrapper.
    backstop = Observed(method.rebuilt(lambda _: Backstop()), parts) if controller else stepper
    traits, tally = stepper.traits, next((each.tally for each in observers if each.tally), None)
    times = StepTimes(grid, equation.timed, example["y"], traits)
    normals = stepper.normals(equation.noise_shape, grid.dt)
    feeds = _feeds_of(given, normals) | times.feeds if given else times.feeds
    feeds |= {"share": Feed(shares, per_path=True)} if shares else {}
    signature = Signature(example, {} if given else normals, feeds)
    has_tree = bool(controller or dense or traits.halves)

    is_slowed = shares and can_be_slowed(equation, traits)

    def read(values: Sequence[Any]) -> tuple[Equation, Carry, Interval]:
        inputs, node = signature.inputs.unpack(values), values[-1] if has_tree else _WHOLE_STEP
        seen = equation.slowed(inputs["share"]) if is_slowed else equation
        return seen, signature.state.unpack(values), Interval(*times.read(inputs, node), inputs, node)

    def step(*values: Any) -> State:
        seen, carry, interval = read(values)
        if controller and (verdict := interval.node.verdict) is not None:
            return signature.state.pack(controller.repeat(stepper, backstop, seen, carry, interval, verdict))
        taken = stepper.step(stepper.start(seen, carry, interval.t), carry, interval)
        return signature.state.pack(taken.carry) + (taken.diagnostics if tally else ())

    def attempt(*values: Any) -> Attempt:
        assert controller is not None
        proposal, doubt, reviewed, verdict = controller.attempt(stepper, backstop, *read(values))
        return Attempt(signature.state.pack(proposal), doubt, reviewed and signature.state.pack(reviewed), verdict)

    bridges = dense and (given is None or given.bridges)
    inside = given.inside if given and (walk or bridges) else None
    tree = Tree(equation.noise_shape, traits.areas, traits.halves, dense, bridges, walk, inside) if has_tree else None
    lean = None if has_tree or len(example) > 1 else method.fast_path(problem, example["y"])
    runs_while = signature.state.positions[traits.runs_while].start if traits.runs_while else None
    advice = _ADVICE[bool(flow.basis.cosines)] if (flow := equation.linear) and flow.basis.waves else None
    return Loop(
        step,
        signature.normals,
        signature.feeds,
        equation.owner,
        tally,
        tree,
        lean,
        runs_while=runs_while,
        advice=advice,
    )


def _feeds_of(given: GivenNoise, normals: dict[str, Normal]) -> dict[str, Feed]:
    """Return feeds that bring the given noise in place of these normals."""
    drawn = functools.lru_cache(1)(lambda steps: [dict(zip(normals, given.over(n), strict=True)) for n in steps])

    def values(name: str, steps: range) -> torch.Tensor:
        return normals[name].scaled(torch.stack([row[name] for row in drawn(steps)]))

    return {name: Feed(functools.partial(values, name), per_path=True) for name in normals}
