"""Counts the work that a run has done."""

from typing import NamedTuple

import torch

from tamed_torch.solving.driver import Solved
from tamed_torch.solving.solver import Solver
from tamed_torch.support import transforms


class Work(NamedTuple):
    """Each count is a sum over the paths."""

    steps: int  # A path that has stopped takes no more.
    splits: int
    attempts: int  # The nodes of the steps' trees that were tried, including those that were then halved.
    drift_evaluations: int

    def mean_step(self, dt: float, refine: int) -> float:
        """Return the mean length of the pieces that the steps ended in."""
        return dt / 2**refine / (1 + self.splits / max(self.steps, 1))

    @classmethod
    def of(cls, solver: Solver, solved: Solved) -> "Work":
        log, controller = solved.log, solver.controller
        steps = len(log.steps) * len(log.x0)
        if running := solver.stepper.traits.runs_while:
            taken = ((solved.carry["stop_time"].detach() - log.problem.grid.t0) / log.problem.grid.dt).ceil()
            steps = round(transforms.total(torch.where(solved.carry[running] > 0, len(log.steps), taken)))
        splits = round(transforms.total(log.tallies().splits)) if controller and log.sums else 0
        attempts = (steps + splits) * (2 ** (solver.refine + 1) - 1) + splits
        probes = controller.probes if controller else 0
        return cls(steps, splits, attempts, attempts * (solver.stepper.traits.drifts + probes) + (2 - probes) * splits)
