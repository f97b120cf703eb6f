"""A solver is a choice of stepper, controller and observers. The usual choices are built here."""

import functools
from typing import NamedTuple

from tamed_torch.solving.controllers.controller import Controller
from tamed_torch.solving.controllers.fixed import Fixed
from tamed_torch.solving.controllers.guard import Guard
from tamed_torch.solving.controllers.inertial_guard import InertialGuard
from tamed_torch.solving.controllers.stage_guard import StageGuard
from tamed_torch.solving.equation import Equation
from tamed_torch.solving.methods.baoab import BAOAB, TamedBAOAB
from tamed_torch.solving.methods.euler import Euler
from tamed_torch.solving.methods.exponential import Exponential, TamedExponential
from tamed_torch.solving.methods.platen import platen_for
from tamed_torch.solving.methods.tamed import SCHEMES
from tamed_torch.solving.observers.non_finite import NonFiniteCheck
from tamed_torch.solving.observers.observer import Observer
from tamed_torch.solving.observers.rounding import RoundingCheck
from tamed_torch.solving.observers.seeded_growth import SeededGrowthCheck
from tamed_torch.solving.observers.taming_bias import TamingBiasCheck
from tamed_torch.solving.observers.temperature import TemperatureCheck
from tamed_torch.solving.stepper import Stepper, Wrapper
from tamed_torch.solving.taming import ADAPTIVE

MOST_REFINE = 20  # A judgement: a million pieces in each step is nearly always a slip for a number of pieces.


class Solver(NamedTuple):
    """How to solve. Without a controller, every step is taken whole."""

    stepper: Stepper
    controller: Controller | None = None
    observers: tuple[Observer, ...] = ()
    refine: int = 0  # Each piece that the controller accepts is halved so many times more.

    @property
    def name(self) -> str:
        """Describe the method and its controller."""
        method = self.stepper
        while isinstance(method, Wrapper):
            method = method.inner
        split = f" under {self.controller.title}" if self.controller and self.controller.title else ""
        return type(method).__name__ + split + (f", refined {self.refine} time(s)" if self.refine else "")

    def refined(self, times: int) -> "Solver":
        """Return the solver with so many more halvings. A walk has its own tallies, so other tallies are dropped."""
        if not times:
            return self
        observers = tuple(each for each in self.observers if not each.tally)
        return Solver(self.stepper, self.controller or Fixed(), observers, self.refine + times)


def method_solver(method: Stepper, controller: Controller | None) -> Solver:
    """Return the solver for an untamed method, with its checks."""
    if controller:
        return Solver(method, controller, (NonFiniteCheck(), controller, RoundingCheck()))
    return Solver(method, None, (NonFiniteCheck("use options={'guard': True} or a smaller dt"), RoundingCheck()))


def module_solver(equation: Equation, taming: str, alpha: float, scheme: str | None) -> Solver:
    """Return the solver for the settings of a `TamedEulerSDE`, with its checks."""
    if equation.linear:
        return _exponential_solver(equation, taming, alpha)
    if equation.inertia:
        return _inertial_solver(equation, taming, alpha)
    if taming == ADAPTIVE:
        guard = StageGuard() if equation.constant is not None and not scheme else Guard()
        return method_solver(Euler() if scheme else platen_for(equation), guard)
    return tamed_solver(taming, alpha, scheme or "euler")


@functools.lru_cache(maxsize=64)  # A short solve would feel the cost of building it.
def tamed_solver(taming: str, alpha: float, scheme: str = "euler") -> Solver:
    """Return the solver for a fixed taming, with its checks."""
    return _with_checks(SCHEMES[scheme](taming, alpha), taming, alpha)


def _with_checks(method: Stepper, taming: str, alpha: float, factor: float = 1.0) -> Solver:
    untamed = NonFiniteCheck("use taming='adaptive', alpha > 0 or a smaller dt")
    checks = (NonFiniteCheck(), TamingBiasCheck(taming, alpha, factor)) if alpha else (untamed,)
    return Solver(method, None, (*checks, RoundingCheck()))


def _exponential_solver(equation: Equation, taming: str, alpha: float) -> Solver:
    assert equation.linear is not None
    if taming == ADAPTIVE:
        guard = StageGuard if equation.noise_type == "additive" else Guard
        solver = method_solver(Exponential(equation.linear), guard(equation.linear.most_halvings))
    else:
        method = TamedExponential(equation.linear, taming, alpha)
        solver = _with_checks(method, taming, alpha, method.per_entry)
    return (
        solver._replace(observers=(SeededGrowthCheck(), *solver.observers)) if equation.linear.basis.mixed else solver
    )


def _inertial_solver(equation: Equation, taming: str, alpha: float) -> Solver:
    if taming == ADAPTIVE:
        solver = method_solver(BAOAB(equation), InertialGuard())
    else:
        solver = _with_checks(TamedBAOAB(equation, taming, alpha), taming, alpha)
    return solver._replace(observers=(*solver.observers, TemperatureCheck()))
