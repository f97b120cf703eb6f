"""Runs single and coupled paths of one SDE at any step, and counts the work."""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.carry import Carry
from tamed_torch.engines.choice import choose
from tamed_torch.engines.normals import normals_like
from tamed_torch.estimation.scheme import Scheme
from tamed_torch.estimation.tails import HEAT, hidden_jump, rare_jump
from tamed_torch.loop import Loop, Outcome, Span, State
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.solving.functions import Function
from tamed_torch.solving.grid import Grid
from tamed_torch.solving.problem import Problem
from tamed_torch.solving.solver import Solver, module_solver
from tamed_torch.solving.stepper import Stepper
from tamed_torch.solving.taming import ADAPTIVE
from tamed_torch.solving.work import Work
from tamed_torch.solving.wrappers.coupled import Coupled, CoupledWithHalves
from tamed_torch.support import checks
from tamed_torch.support.precision import in_float64
from tamed_torch.support.ranks import Ranks

_NONE = np.arange(0)


class BudgetError(Exception):
    """The next piece of work would exceed the budget. If there is a message, it says why so much is needed."""


class Simulator:
    """Runs the estimator's paths within a budget. Every rank passes in all the paths, and gets all of them back."""

    def __init__(
        self, scheme: Scheme, engine: str, phi: Function, seed: int, budget: float, ranks: Ranks,
        update: Callable[[int], object],
    ) -> None:  # fmt: skip
        self.scheme, self.budget, self.cost = scheme, budget, 0
        self.tamed_paths = 0  # Those for which the guard ran out of splits.
        self.value_shape: tuple[int, ...] = ()
        self.widest = torch.zeros((), dtype=torch.float64, device="cpu")  # The widest range of φ in any batch so far.
        self._phi, self._seed, self._ranks, self._update = phi, seed, ranks, update
        self._engine, self._seeds_used, self._has_run = engine, 0, False

    def observe(self, x: Tensor) -> Tensor:
        """Return φ(x) as (paths, values), in float64, and note its range."""
        values = self._values(self.scheme.equation.clamp(x))
        if not math.isfinite(values.sum()):
            culprit = "phi" if x.isfinite().all() else "the state itself"
            raise ValueError(f"{culprit} is not finite on some paths; check the domains of phi, the drift and sigma")
        self.widest = torch.maximum(self.widest, (values.amax(0) - values.amin(0)).cpu())
        return values

    def scan_tails(self, states_of: Callable[["Simulator"], Tensor], tol: float) -> None:
        """Widen the known range of φ by its values on the states that a heated simulator gives."""
        hot = copy.copy(self)  # The copy leaves our seeds unused.
        hot.scheme, hot._seed = replace(self.scheme, heat=HEAT), noise.derived_seed(self._seed, 0)
        with contextlib.suppress(ValueError, IndexError, RuntimeError):  # φ or the SDE may refuse a state so far out.
            x = self.scheme.equation.clamp(states_of(hot))
            self.widest = torch.maximum(self.widest, rare_jump(self._values(x), tol))
            self.widest = self.widest.clamp_min(hidden_jump(self._values, x))
        self.cost = hot.cost

    def _values(self, x: Tensor) -> Tensor:
        values = self._phi(x)
        if isinstance(values, tuple | list):
            values = torch.stack(list(values), 1)
        if not isinstance(values, Tensor) or values.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"phi must map a state {tuple(x.shape)} to (paths,) or (paths, values), but returned "
                f"{checks.describe(values)}"
            )
        self.value_shape = tuple(values.shape[1:])
        return in_float64(values.reshape(len(x), -1))

    def normals(self, like: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
        return normals_like(like, self._fresh_seed(), shape)

    def noise(self, x: Tensor) -> Tensor:
        return self.normals(x, self.scheme.equation.noise_shape)

    def terms(self, x: Tensor, dW: Tensor, with_linear: bool = True) -> State:
        self._spend(len(x))
        return self.scheme.terms(x, dW, with_linear)

    def single(self, x: Tensor, dt: float, steps: int, keep: np.ndarray = _NONE) -> Solved:
        """Advance one batch of paths, and save it after the steps in `keep`."""
        return self._solve(self.scheme.stepper, {"y": x}, dt, steps, 1, keep)

    def together(self, x: Tensor, partner: Tensor, dt: float, steps: int, keep: np.ndarray = _NONE) -> Solved:
        """Advance two batches on the same noise."""
        return self._solve(Coupled(self.scheme.stepper), {"y": x, "partner": partner}, dt, steps, 2, keep)

    def coupled(self, fine: Tensor, coarse: Tensor, dt: float, coarse_steps: int) -> tuple[Tensor, Tensor]:
        """Take two steps of `dt` beside each step of 2·`dt`, on one Brownian path."""
        stepper = CoupledWithHalves(self.scheme.stepper)
        end = self._solve(stepper, {"y": fine, "partner": coarse}, 2 * dt, coarse_steps, 3, _NONE).carry
        return end["y"], end["partner"]

    def refined(
        self, x: Tensor, dt: float, steps: int, refines: Sequence[int], cost: float
    ) -> tuple[list[Tensor], float]:
        """Return the ends of guarded runs on one Brownian path, one for each of `refines`, and the splits of a step.

        `cost` is the caller's guess of the evaluations for one path, which must fit in the budget.
        """
        equation, share, seed = self.scheme.equation, self._ranks.share(len(x)), self._fresh_seed()
        guarded = module_solver(equation, ADAPTIVE, 0, None)
        guarded = Solver(self.scheme.boundary.around(guarded.stepper, equation), guarded.controller)
        self._spend(guess := math.ceil(len(x) * cost))
        a_step = guess // (steps * len(refines))
        ends, counts = [], x.new_zeros(len(x[share]), 3)
        for solver in map(guarded.refined, refines):
            driver = Driver(Problem(equation, Grid(0, dt)), solver, check=False, run_loop=self._run)
            span = Span(range(steps), seed, share.start, on_progress=lambda done: self._update(done * a_step))
            solved = driver.solve(driver.start(x[share]), span)
            work, tamed = Work.of(solver, solved), solved.log.tallies().unsound > 0
            counts += x.new_tensor([work.drift_evaluations, work.splits / steps, int(tamed.sum())]) / len(counts)
            ends.append(self._ranks.gather(solved.carry["y"]))
        evaluations, splits, tamed_paths = self._ranks.gather(counts).sum(0).tolist()  # Every rank must decide alike.
        self.cost, self.tamed_paths = self.cost - guess + round(evaluations), self.tamed_paths + round(tamed_paths)
        return ends, splits / len(x) / len(ends)

    def _solve(self, stepper: Stepper, carry: Carry, dt: float, steps: int, cost: int, keep: np.ndarray) -> Solved:
        """Run this rank's share of the paths. A step of one path takes `cost` steps of the method."""
        paths, share, gather = len(carry["y"]), self._ranks.share(len(carry["y"])), self._ranks.gather
        cost *= stepper.traits.drifts
        self._spend(paths * steps * cost)
        span = Span(range(steps), self._fresh_seed(), share.start, keep)
        span = replace(span, on_progress=lambda done: self._update(done * paths * cost))
        driver = Driver(Problem(self.scheme.equation, Grid(0, dt)), Solver(stepper), check=False, run_loop=self._run)
        end, saved, log = driver.solve({name: part[share] for name, part in carry.items()}, span)
        return Solved({name: gather(end[name]) for name in end}, {name: gather(saved[name], 1) for name in saved}, log)

    def _run(self, loop: Loop, state: State, span: Span) -> Outcome:
        loop, self._has_run = replace(loop, is_tried=self._has_run), True
        return choose(loop, state, span, self._engine, repeats=True).run(state, span)

    def _spend(self, evaluations: int) -> None:
        if self.cost + evaluations > self.budget:
            raise BudgetError
        self.cost += evaluations

    def _fresh_seed(self) -> int:
        self._seeds_used += 1
        return noise.derived_seed(self._seed, self._seeds_used)
