"""The guard's two tests of whether a step is too long for a path, and its backstop.

A test has two stages. Its `doubt` is cheap, and errs towards doubting; `too_long` is needed only where there is one.
Neither has a unit: each coordinate is compared with itself.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from tamed_torch.brownian.tree import SOUND, SPLIT, STRAINED, TAMED
from tamed_torch.compiler.frontend.splicing import recorded_once, recorded_unevaluated
from tamed_torch.solving.equation import Point
from tamed_torch.solving.methods.method import Interval
from tamed_torch.support import randomness
from tamed_torch.support.tensors import along_paths

DEPTH, BUDGET = 48, 1024
# The noise is too wild once √h times its slope passes this: σy then crosses 0 by a draw of 3.5 standard deviations.
_NOISE_LIMIT = 0.2873
_ROUNDING = 8  # Differences within this many units in the last place say nothing.
# A coordinate that starts from exactly 0 grows like a power of t, at every scale. That is worth a few splits only.
_SHORTEST_FOR_GROWTH = 2.0**-3
# A drift such as −√y reaches a bound in finite time, ever stiffer. From this share of a step on, it may cross.
_SHORTEST_BESIDE_A_BOUND = 2.0**-16
# A path that a jump holds, as dry friction does, crosses it in every step of any length.
_SHORTEST_AT_A_JUMP = 2.0**-4
# A drift that is switched on within a step leaps at every scale, until the noise is the larger.
_SHORTEST_FOR_A_LEAP = 2.0**-24
# On a parabola the first turn misses moves of 1.65 times the state or more. Halfway, the drift is then nearly 0.
_VAULT, _BEND = 1.5, 0.3


class Probe:
    """Two turns of a power iteration on h·f, and on √h·g, by differences at one time. Neither sees the noise.

    With k = √h|g|: δ₀ = h f + k sign f, and δₙ₊₁ = h (f(x + δₙ) − f(x)); ε₀ = k, and εₙ₊₁ = √h |g(x + εₙ) − g(x)|.
    Make it before the method's step, so that a random drift can be made to draw the same numbers again.
    """

    def __init__(self, start: Point, over: Interval, limit: float) -> None:
        self._start, self._h, self._root, self._limit = start, over.h, over.root, limit
        equation, device = start.equation, start.y.device
        self._before_drift = randomness.state(device)
        self._drift = start.drift.detach()
        self._before_noise = randomness.state(device)
        self._spread = None if equation.constant is not None else start.spread.detach()
        with torch.no_grad():
            size = self._size(self._spread) if self._spread is not None else equation.constant
            self._x, self._kick = start.y.detach(), over.root * _as_tensor(size, start.y)
            self._push = over.h * self._drift + torch.copysign(self._kick, self._drift)
            self._room: Tensor | None = None
            self._inward: Tensor | None = None
            if equation.bounds:
                self._room, self._inward = equation.bounds.room(self._x)
            self._pushed = self._drift_turn(self._push)
            self._kicked = None if equation.noise_type == "additive" else self._noise_turn(self._kick)

    def doubt(self, y: Tensor) -> Tensor:
        """For each path: whether the first turn trips or may be blind, or the step's result `y` is not finite."""
        return _doubt(y, self._x, self._push, self._pushed, self._kick, self._kicked, self._limit)[0]

    def too_long(self, length: Tensor | float) -> Tensor:
        """For each path. `length` is the node's share of the step."""
        x, length = self._x, _as_tensor(length, self._x)
        offset, is_blind = _aimed(x, self._push, self._pushed, self._kick, length, self._limit)
        turns = (self._push, self._pushed, self._drift_turn(offset))
        (too_long,) = _stiff(x, *turns, self._kick, is_blind, length, self._room, self._limit)
        if self._kicked is None:
            return too_long
        return too_long | _wild(x, self._kick, self._kicked, self._noise_turn(self._kicked), self._room)[0]

    def leapt(self, drift: Tensor, length: Tensor | float) -> Tensor:
        """For each path: whether the noise carried a later stage to a far greater `drift`, as beside a pole.

        This does see the noise, which the methods that have such stages can bear.
        """
        sizes = (self._kick, self._push, self._pushed, _as_tensor(self._h, drift), _as_tensor(length, drift))
        return _leapt(drift, self._drift, *sizes, self._limit)[0]

    def local_error(self) -> Tensor:
        """Of an Euler step, by its two leading terms, for each coordinate."""
        return 0.5 * self._pushed.abs() if self._kicked is None else 0.5 * self._pushed.abs() + self._kicked * 0.5**0.5

    def _drift_turn(self, offset: Tensor) -> Tensor:
        with randomness.replaying(self._before_drift, offset.device):
            return self._h * (self._moved(offset).drift - self._drift)

    def _noise_turn(self, size: Tensor) -> Tensor:
        assert self._spread is not None
        with randomness.replaying(self._before_noise, size.device):
            moved = self._moved(size if self._inward is None else size * self._inward)
            return self._root * self._size(moved.spread - self._spread)

    def _moved(self, offset: Tensor) -> Point:
        return Point(self._start.equation, self._start.t, self._x + offset, alone=True)

    def _size(self, spread: Tensor) -> Tensor:
        return spread.abs() if spread.ndim == self._start.y.ndim else torch.linalg.vector_norm(spread, dim=-1)


@recorded_unevaluated
def _doubt(
    y: Tensor, x: Tensor, push: Tensor, pushed: Tensor, kick: Tensor, kicked: Tensor | None, limit: float
) -> tuple[Tensor]:
    excess = torch.maximum(pushed.abs() - limit * push.abs(), _vaults(x, push, kick))
    if kicked is not None:
        excess = torch.maximum(excess, kicked - _NOISE_LIMIT * kick)
    return ((_largest(excess + _zero_if_finite(y)) <= 0).logical_not(),)


def _vaults(x: Tensor, push: Tensor, kick: Tensor) -> Tensor:
    """Positive where a move may reach the far side of a parabola such as −x², and find the drift there unchanged."""
    return torch.minimum(push.abs() - _VAULT * x.abs(), x.abs() - 2 * kick)


@recorded_unevaluated
def _leapt(
    later: Tensor, drift: Tensor, kick: Tensor, push: Tensor, pushed: Tensor, h: Tensor, length: Tensor, limit: float
) -> tuple[Tensor]:
    excess = torch.where(kick > 0, h * (later - drift).abs() - limit * (push.abs() + pushed.abs()), 0)
    return (torch.logical_and(_largest(excess) > 0, length > _SHORTEST_FOR_A_LEAP),)


@recorded_once
def _aimed(
    x: Tensor, push: Tensor, pushed: Tensor, kick: Tensor, length: Tensor, limit: float
) -> tuple[Tensor, Tensor]:
    """The second turn's offset, and for each path whether that looks halfway, since the first turn may be blind.

    A drift that saturates, as tanh does, is flat behind the path. So where it turned back, look ahead again.
    """
    is_blind = (_largest(_vaults(x, push, kick)) > 0) & (_largest(pushed.abs() - limit * push.abs()) <= 0)
    turned = (pushed * push.sign() < -limit * push.abs()) & (length > _SHORTEST_AT_A_JUMP)
    return torch.where(along_paths(is_blind, x), 0.5 * push, torch.where(turned, -pushed, pushed)), is_blind


@recorded_unevaluated
def _stiff(
    x: Tensor, first: Tensor, second: Tensor, third: Tensor, kick: Tensor, is_blind: Tensor, length: Tensor,
    room: Tensor | None, limit: float,
) -> tuple[Tensor]:  # fmt: skip
    exempt = (first.sign() == second.sign()) & (second.sign() == third.sign()) & (length <= _SHORTEST_FOR_GROWTH)
    if room is not None:
        exempt = exempt | ((room <= first.abs()) & (length <= _SHORTEST_BESIDE_A_BOUND))
    vaults = (_vaults(x, first, kick) > 0) & (first.sign() != x.sign())
    bends = _anywhere(vaults & ((third - 0.5 * second).abs() > _BEND * first.abs()))
    # Beyond the far side the drift grows again, and the second turn may be the one that lands there.
    runs_on = _anywhere(vaults & (second * first.sign() > limit * first.abs()))
    grows = _grows(x, first.abs(), second.abs(), third.abs(), limit, exempt)
    return (torch.where(is_blind, bends, grows | runs_on),)


@recorded_unevaluated
def _wild(x: Tensor, first: Tensor, second: Tensor, third: Tensor, room: Tensor | None) -> tuple[Tensor]:
    # Beside a bound √x is steep at every scale, and truncation is the remedy.
    exempt = None if room is None else (room * _NOISE_LIMIT <= first) & (second * (room / first) < 0.9 * first)
    return (_grows(x, first, second, third, _NOISE_LIMIT, exempt),)


def _grows(x: Tensor, first: Tensor, second: Tensor, third: Tensor, limit: float, exempt: Tensor | None) -> Tensor:
    """Whether the sizes of an iteration shrink by less than `limit` a turn, for each path.

    One turn alone would take a velocity that passes through 0 for stiffness. A norm alone would let a large, slow
    coordinate hide a small, stiff one; but it is what sees a fast rotation, which moves between coordinates.
    """
    info = torch.finfo(x.dtype)
    floor = _ROUNDING * info.eps * x.abs() + info.tiny / info.eps
    counts = third > floor if exempt is None else (third > floor) & exempt.logical_not()
    # The second probe may leave the domain when the path would not, as beside a coordinate that is exactly 0.
    again = (counts & (third > limit * second)) | (third.isnan() & (first > 0))
    by_coordinate = ((second > limit * first) & again) | (_zero_if_finite(second) != 0)
    return _anywhere(by_coordinate) | (_largest(torch.where(counts, third, 0)) > limit**2 * _largest(first))


@dataclass(frozen=True)
class Tolerance:
    """`adaptive=True`: a step is too long if its local error exceeds atol + rtol·|y|, in the root mean square."""

    rtol: float
    atol: float
    dt_min: float

    def missed(self, error: Tensor, y: Tensor) -> Tensor:
        """For each path."""
        ratio = error / (self.atol + self.rtol * y.abs() + torch.finfo(y.dtype).tiny)
        return ~((ratio * ratio).reshape(len(y), -1).mean(1) <= 1)


def verdict(too_long: Tensor, y: Tensor, spent: Tensor, start: Point, strains: bool) -> Tensor:
    """For each path, whose step gave `y`. With `strains`, a finite step that cannot be split is left untamed."""
    spread = start.spread if start.equation.constant is None else None
    return _verdict(too_long, y, spent, start.y, start.drift, spread, strains)[0]


@recorded_unevaluated
def _verdict(
    too_long: Tensor, y: Tensor, spent: Tensor, x: Tensor, drift: Tensor, spread: Tensor | None, strains: bool
) -> tuple[Tensor]:
    lost = _is_lost(y)
    # No step is short enough where the coefficients themselves are not finite.
    hopeless = _is_lost(x) | _is_lost(drift)
    hopeless = hopeless if spread is None else hopeless | _is_lost(spread)
    last_resort = torch.where(lost, TAMED, spent * STRAINED) if strains else TAMED
    remedy = torch.where(spent > 0, last_resort, torch.full_like(spent, SPLIT))
    return (torch.where((too_long | lost) & hopeless.logical_not(), remedy, SOUND),)


@recorded_unevaluated
def backstop(y: Tensor, move: Tensor) -> tuple[Tensor]:
    """The paper's taming by coordinate, of the drift and the noise together, with the state's own 1/α = |y|/2."""
    reach = 0.5 * y.abs()
    divisor = reach + move.abs()
    return (y + reach * (move / torch.where(divisor > 0, divisor, 1)),)


def _largest(values: Tensor) -> Tensor:
    """For each path, and NaN if any value is."""
    return values if values.ndim == 1 else values.amax(tuple(range(1, values.ndim)))


def _anywhere(mask: Tensor) -> Tensor:
    return mask if mask.ndim == 1 else mask.flatten(1).any(1)


def _is_lost(values: Tensor) -> Tensor:
    return _anywhere(_zero_if_finite(values) != 0)


def _zero_if_finite(values: Tensor) -> Tensor:
    return values - values


def _as_tensor(size: Tensor | float | None, like: Tensor) -> Tensor:
    assert size is not None
    return size.detach() if isinstance(size, Tensor) else like.new_full((), size)
