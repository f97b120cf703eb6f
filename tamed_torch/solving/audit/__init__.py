"""Checks a finished solve by further runs: is its step short enough, and does its gradient mean anything?

An audit changes no result, draws from none of the user's generators, and leaves an impure function alone. `schedule`
decides which calls get one, and `price` keeps each within its budget.
"""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from tamed_torch.effects import calls
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.snapshot import ImpureError
from tamed_torch.effects.trial import lasting_effects
from tamed_torch.loop import Span
from tamed_torch.solving.audit import gradients, schedule, seam, step_error
from tamed_torch.solving.audit.pairs import Readout, Stretch, states_alone
from tamed_torch.solving.driver import Driver, Solved
from tamed_torch.support import randomness, torch_internals, transforms
from tamed_torch.support.errors import StepWarning, TamingWarning, warn
from tamed_torch.support.precision import WithoutAutocastCache
from tamed_torch.support.tensors import is_plain


def audit(
    driver: Driver, solved: Solved, span: Span, results: Sequence[Tensor], readout: Readout = states_alone
) -> float | None:
    """Give the warnings that a solve deserves, and return the step's estimated error if that is known.

    `results` are the tensors that the user gets, and the first of them holds the states.
    """
    log = solved.log
    if not (driver.check and span.steps and is_plain(log.x0)) or transforms.is_recording():
        return None
    if (period := driver.problem.equation.period) and results[0].requires_grad:
        seam.watch(results[0], period, log.x0.shape[1:])
    history = schedule.history_of(driver.problem.equation.owner)
    chain = history.chain if history.chain.extended(driver, log, span, results[0]) else None
    if log.has_effects:
        return None
    verdict, is_due = history.verdict_for(driver, log)
    if is_due or chain:
        with _leaving_no_trace(driver, log.x0) as is_pure:
            if is_pure and is_due:
                verdict.gradient = gradients.problem(driver, solved) if torch.is_grad_enabled() else None
            if is_pure and is_due and not log.has_warned:
                stretch = Stretch(driver.problem.grid, span.steps, log.x0)
                verdict.take(step_error.estimated(driver, solved, stretch, span.seed, readout, verdict.seconds))
            if is_pure and chain and not (log.has_warned or verdict.step):
                chain.examine(driver, solved, span.seed, readout)
    if message := verdict.step or history.chain.message:
        warn(message, StepWarning)
    if verdict.gradient:
        on_backward(results, verdict.gradient)
    return verdict.error


def on_backward(results: Sequence[Tensor], message: str) -> None:
    """Warn when a gradient flows into any of the results, or at once if none can."""
    tracked = [each for each in results if each.requires_grad]
    for each in tracked:
        each.register_hook(lambda _: warn(message, TamingWarning))
    if not tracked:
        warn(message, TamingWarning)


@contextlib.contextmanager
def _leaving_no_trace(driver: Driver, x0: Tensor) -> Iterator[bool]:
    """Yield whether the user's functions may be called, and undo whatever the block does to them.

    A failure ends the block in silence. The solve itself has succeeded, and the functions may well refuse other paths.
    """
    snapshot, draws = driver.problem.equation.watcher.snapshot(1 << 20), randomness.state(x0.device)
    with contextlib.ExitStack() as stack:
        stack.enter_context(WithoutAutocastCache())
        if torch_internals.saves_through_hooks():  # `torch.utils.checkpoint` counts the tensors that are saved.
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach))
        stack.callback(randomness.restore, draws, x0.device)
        stack.callback(snapshot.take_back)
        is_pure = not snapshot.reach.is_irreversible and _is_pure(driver, x0, snapshot.reach, draws)
        with contextlib.suppress(Exception, ImpureError):
            yield is_pure


def _is_pure(driver: Driver, x0: Tensor, reach: Reach, draws: list[Tensor]) -> bool:
    """Judge the functions by trial calls, since a short or eager run has not. Random ones would blur a comparison."""

    def call() -> None:
        driver.problem.at(driver.problem.grid.t0, x0.detach().clone()).evaluated()

    try:
        with torch.no_grad():
            effects = lasting_effects(driver.problem.equation.watcher, calls.forbidding(call, reach))
    except (Exception, ImpureError):
        return False
    has_drawn = not all(map(torch.equal, draws, randomness.state(x0.device))) if draws else driver.problem.is_random(x0)
    return not (effects or has_drawn)
