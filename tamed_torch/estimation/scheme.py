"""Chooses the estimator's method for an equation, and keeps it within the SDE's walls."""

import functools
from dataclasses import dataclass, replace

from torch import Tensor

from tamed_torch.estimation.methods import Scale, ScaledBAOAB, ScaledEuler, ScaledExponential, ScaledHeun
from tamed_torch.estimation.walls import Walls
from tamed_torch.solving.boundary import Boundary
from tamed_torch.solving.stepper import Equation, Point, Stepper
from tamed_torch.solving.wrappers.reflected import Reflected


@dataclass(frozen=True)
class Scheme:
    """The user's equation, with what the pilot has learned so far about its walls and its scale."""

    users_equation: Equation
    boundary: Boundary
    walls: Walls
    scale: Scale | None = None
    own_taming: tuple[str, float] | None = None
    heat: float = 1.0  # A factor on the variance of the noise. It is applied even at 1, so that one kernel serves.
    drift_rate: float = 0  # How fast the drift changes with the state, without any linear part.
    caution: float = 0  # If this is not 0, the drift rotates, and Heun's method takes steps that are so much shorter.

    @functools.cached_property
    def equation(self) -> Equation:
        """The equation, truncated at the walls."""
        forms, factor = self.users_equation.forms, self.heat**0.5
        noises = forms.keys() & {"g", "g_prod", "g_velocity"}
        heated = {name: lambda *inputs, g=forms[name]: factor * g(*inputs) for name in noises}
        return replace(self.users_equation, forms={**forms, **heated}).bounded(self.walls.bounds())

    @functools.cached_property
    def stepper(self) -> Stepper:
        method = self.boundary.around(self._method(), self.users_equation)
        return Reflected(method, mirrors) if (mirrors := self.walls.bounds(only_mirrors=True)) else method

    def _method(self) -> Stepper:
        assert self.scale is not None
        if flow := self.users_equation.linear:
            return ScaledExponential(flow, self.scale)
        if self.users_equation.inertia:
            return ScaledBAOAB(self.scale, self.users_equation)
        return ScaledHeun(self.scale) if self.caution else ScaledEuler(self.scale, self.own_taming)

    def terms(self, x: Tensor, dW: Tensor, with_linear: bool = True) -> tuple[Tensor, Tensor]:
        """Return the drift and the diffusion increment at `x`."""
        point = Point(self.equation, x.new_zeros(()) if self.equation.timed else None, x)
        drift = point.drift + flow.applied(x) if with_linear and (flow := self.equation.linear) else point.drift
        return drift, point.diffusion_increment(dW)

    def noise_size(self, x: Tensor) -> Tensor:
        return Point(self.equation, None, x, alone=True).noise_size

    def inside(self, x: Tensor) -> Tensor:
        """Mirror or wrap points that have been scattered beyond a wall."""
        x = self.equation.period.wrap(x) if self.equation.period else x
        return self.equation.bounds.fold(x) if self.equation.bounds else x
