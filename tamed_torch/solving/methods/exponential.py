"""Exponential methods, which solve the linear part of a drift exactly and the rest explicitly.

The tamed one is that of Bréhier's companion paper on stochastic PDEs (arXiv:2010.00508). The one of order 2 is Cox and
Matthews's ETD2RK, with the noise in its first stage.
"""

import copy
import math
from typing import Self

from torch import Tensor

from tamed_torch.brownian.noise import AREA_STREAM
from tamed_torch.loop import Normal, State
from tamed_torch.solving.linear.flow import Factors, Flow, Steps
from tamed_torch.solving.stepper import (
    SECOND_ORDER_LIMIT,
    Carry,
    Interval,
    Point,
    Response,
    Step,
    Stepper,
    Traits,
)
from tamed_torch.solving.taming import TAMINGS


class Exponential(Stepper):
    """X′ = e^(hA) X + hφ₁(hA) f(X) + ∫ e^((h−s)A) σ dB(s), and then X′ + hφ₂(hA) (f(X′) − f(X)).

    It has weak order 2 for a constant noise once the step resolves A. Stiff modes lower that, so it declares 1.
    """

    traits = Traits(stiffness_limit=SECOND_ORDER_LIMIT, open_ended=True, drifts=2)
    _steps: Steps

    def __init__(self, flow: Flow) -> None:
        self.flow, self.traits = flow, self.traits._replace(areas=flow.has_residual)

    def for_steps(self, dt: float, halvings: int, has_outputs_inside: bool) -> Self:
        prepared = copy.copy(self)
        prepared._steps = self.flow.steps(dt, halvings, has_outputs_inside)
        return prepared

    def normals(self, shape: tuple[int, ...], dt: float) -> dict[str, Normal]:
        return {"normal": Normal(shape)} | ({"area": Normal(shape, AREA_STREAM)} if self.traits.areas else {})

    def step(self, start: Point, carry: Carry, interval: Interval) -> Step:
        basis, whole, y = self.flow.basis, self._factors(interval), start.y
        move, *diagnostics = self._move(start, interval)
        modes, push, normal, area = basis.modes(y), basis.modes(move), interval.normal, interval.noise.get("area")

        def change(factors: Factors, push: Tensor, normal: Tensor, area: Tensor | None) -> Tensor:
            total = basis.times(factors.first, push) + self._noise(start, factors, normal, area)
            return basis.times(factors.growth, modes) + total

        new, stages, bend = y + basis.state(change(whole, push, normal, area), y), [(1.0, start)], None
        if self.traits.drifts == 2:
            end = Point(start.equation, interval.end, new, alone=True)
            bend, stages = basis.modes(interval.h * end.drift - move), [(0.5, start), (0.5, end)]
            new = new + basis.state(basis.times(whole.second, bend), y)

        def inside() -> Tensor:
            part, share = interval.until_the_output()
            factors = self._steps(share if interval.node.length is None else share * interval.node.length, False)
            # The bridge follows the area's parabola, and the residual needs a normal that is independent of it.
            link = math.sqrt(3) * share.sqrt() * (1 - share)
            rest = area if area is None else (area - link * part.normal) * (1 - link * link).rsqrt()
            total = change(factors, share * push, part.normal, rest)
            return y + basis.state(total if bend is None else total + share**2 * basis.times(factors.second, bend), y)

        return Step(carry | {"y": new}, stages, tuple(diagnostics), inside=inside)

    def response(self, interval: Interval) -> Response:
        basis, factors = self.flow.basis, self._factors(interval)
        return Response(
            lambda y: factors.spread.reshape(y.shape[1:]),
            lambda drift: basis.applied(factors.first, interval.h * drift),
            lambda y: basis.applied(factors.growth, y),
        )

    def _factors(self, interval: Interval) -> Factors:
        return self._steps(interval.node.length, True)

    def _move(self, start: Point, interval: Interval) -> State:
        """Return h f(X), and then the step's diagnostics."""
        return (interval.h * start.drift,)

    def _noise(self, start: Point, factors: Factors, normal: Tensor, area: Tensor | None) -> Tensor:
        basis = self.flow.basis
        modes = basis.times(factors.noise, basis.modes(start.diffusion_increment(normal)))
        if factors.residual is None or area is None:
            return modes
        second = area.reshape(len(normal), -1)[:, : start.y[0].numel()]
        return modes + basis.times(factors.residual, basis.modes(second))


class TamedExponential(Exponential):
    """The first stage alone, with h f(X) tamed. It has weak order 1, and evaluates f once a step.

    A norm is a root mean square over the state, as the paper's L² norm is, so a finer grid is tamed no more.
    """

    traits = Traits(evaluates_once=True, fixed_length=True)

    def __init__(self, flow: Flow, taming: str, alpha: float) -> None:
        super().__init__(flow)
        self.taming, self.alpha = taming, alpha
        self.per_entry = 1.0 if taming == "coordinate" else 1 / math.sqrt(math.prod(flow.basis.shape))

    def _move(self, start: Point, interval: Interval) -> State:
        move = interval.h * start.drift
        return TAMINGS[self.taming](move, start.y, self.alpha * self.per_entry) if self.alpha else (move,)
