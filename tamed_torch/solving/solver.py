"""A solver is a choice of stepper, controller and observers. The usual choices are built here."""

import functools
from typing import NamedTuple

from tamed_torch.solving.controllers.controller import Controller
from tamed_torch.solving.controllers.guard import Guard
from tamed_torch.solving.methods.euler import Euler
from tamed_torch.solving.methods.tamed import SCHEMES
from tamed_torch.solving.observers.non_finite import NonFiniteCheck
from tamed_torch.solving.observers.observer import Observer
from tamed_torch.solving.observers.rounding import RoundingCheck
from tamed_torch.solving.observers.taming_bias import TamingBiasCheck
from tamed_torch.solving.stepper import Stepper
from tamed_torch.solving.taming import ADAPTIVE


class Solver(NamedTuple):
    """How to solve. Without a controller, every step is taken whole."""

    stepper: Stepper
    controller: Controller | None = None
    observers: tuple[Observer, ...] = ()


def method_solver(method: Stepper, controller: Controller | None) -> Solver:
    """Return the solver for an untamed method, with its checks."""
    if controller:
        return Solver(method, controller, (NonFiniteCheck(), controller, RoundingCheck()))
    return Solver(method, None, (NonFiniteCheck("use options={'guard': True} or a smaller dt"), RoundingCheck()))


@functools.lru_cache(maxsize=64)  # A short solve would feel the cost of building it.
def tamed_solver(taming: str, alpha: float, scheme: str = "euler") -> Solver:
    """Return the solver for the settings of a `TamedEulerSDE`, with its checks."""
    if taming == ADAPTIVE:
        return method_solver(Euler(), Guard())
    untamed = NonFiniteCheck("use taming='adaptive', alpha > 0 or a smaller dt")
    checks = (NonFiniteCheck(), TamingBiasCheck(taming, alpha)) if alpha else (untamed,)
    return Solver(SCHEMES[scheme](taming, alpha), None, (*checks, RoundingCheck()))
