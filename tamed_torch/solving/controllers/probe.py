"""The guard's test of whether a step is too long for a path. `docs/architecture.md` derives it.

The test has no unit, because it compares each coordinate with itself.
"""

import torch
from torch import Tensor

from tamed_torch.compiler.frontend.splicing import recorded_once, recorded_unevaluated
from tamed_torch.solving.equation import Point
from tamed_torch.solving.stepper import Interval, Stepper
from tamed_torch.support import randomness
from tamed_torch.support.tensors import along_paths

# The limit on √h times the noise's derivative. Beyond it, σy would cross 0 by a draw of under 3.5 standard deviations.
_NOISE_LIMIT = 0.2873
_ROUNDING = 8  # A difference within this many units in the last place may be the rounding of a few operations.

# Four kinds of SDE fail the test at every length. These are the shares of a step below which each is let through.
# They are judgements, which trade that many levels of splitting against the error of one piece so short.
_SHORTEST_FOR_GROWTH = 2.0**-3  # A coordinate that starts from exactly 0 grows like a power of t.
_SHORTEST_BESIDE_A_BOUND = 2.0**-16  # A drift such as −√y reaches a bound in finite time, and grows ever stiffer.
_SHORTEST_AT_A_JUMP = 2.0**-4  # A path that a jump holds, as dry friction does, crosses that jump in every step.
_SHORTEST_FOR_A_SURGE = 2.0**-24  # A drift that is switched on within a step surges until the noise is the larger.

# On a parabola, the first iteration misses moves of 1.65 times the state or more, so longer moves than the first of
# these get a probe halfway. The drift is nearly 0 there, and so off the chord by far more than the second.
_LONG_MOVE, _BEND = 1.5, 0.3
_REVERSED = 1.5  # Methods are unstable from 2 on, and a jump in the drift gives at most 1.


class StiffnessProbe:
    """Two power iterations on h·f, and two on √h·g, by finite differences at one time. None depends on the noise.

    With k = √h|g|, the drift's iterates are δ₀ = h f + k sign f and δₙ₊₁ = h (f(x + δₙ) − f(x)). The noise's are
    ε₀ = k and εₙ₊₁ = √h |g(x + εₙ) − g(x)|. Make the probe before the method's step, so that a random drift can be
    made to draw the same numbers again, and `iterate` before any test. Each test returns a truth for each path.
    """

    _room: Tensor | None
    _inward: Tensor | None

    def __init__(self, start: Point, interval: Interval, stepper: Stepper) -> None:
        self._start, self._h, self._limit = start, interval.h, stepper.traits.stiffness_limit
        self._response = stepper.response(interval)
        self._root = self._response.spread(start.y) if self._response else interval.root
        self.share = 1.0 if interval.node.length is None else interval.node.length  # Of the whole step.
        equation, device = start.equation, start.y.device
        self._before_drift = randomness.state(device)
        self._drift = start.drift.detach()
        self._before_noise = randomness.state(device)
        self._rows = None if equation.constant is not None else start.diffusion_rows.detach()
        self._x = start.y.detach()

    def reach(self) -> tuple[Tensor, Tensor]:
        """Return how far the drift and the noise move each coordinate at most, which are h f and k."""
        size = self._size(self._rows) if self._rows is not None else self._start.equation.constant
        return self._h * self._drift, self._root * _as_tensor(size, self._x)

    def iterate(self) -> "StiffnessProbe":
        """Run the first iteration, and return the probe."""
        equation = self._start.equation
        with torch.no_grad():
            move, self._epsilon0 = self.reach()
            move = self._response.move(self._drift) if self._response else move
            self._delta0 = move + torch.copysign(self._epsilon0, self._drift)
            self._room, self._inward = bounds.room(self._x) if (bounds := equation.bounds) else (None, None)
            self._delta1 = self._next_delta(self._delta0)
            self._epsilon1 = None if equation.noise_type == "additive" else self._next_epsilon(self._epsilon0)
        return self

    def doubt(self, y: Tensor) -> Tensor:
        """Tell whether the first iteration fails or may have missed something, or the result `y` is not finite."""
        return _doubt(y, self._x, self._delta0, self._delta1, self._epsilon0, self._epsilon1, self._limit)[0]

    def too_long(self) -> Tensor:
        """Run the second iteration, and tell whether the step must be split."""
        x, share, k = self._x, _as_tensor(self.share, self._x), self._epsilon0
        offset, is_halfway = _second_offset(x, self._delta0, self._delta1, k, share, self._limit)
        deltas = (self._delta0, self._delta1, self._next_delta(offset))
        (too_long,) = _drift_fails(x, *deltas, k, is_halfway, share, self._room, self._limit)
        if self._epsilon1 is None:
            return too_long
        if self._room is None:
            return too_long | _noise_fails(x, k, self._epsilon1, self._next_epsilon(self._epsilon1), None)[0]
        # An exempt coordinate stays put, or its root would show in every noise that it scales, as in Heston's S√v.
        (is_root,) = _is_root(k, self._epsilon1, self._room)
        epsilon2 = self._next_epsilon(torch.where(is_root, 0, self._epsilon1))
        return too_long | _noise_fails(x, k, self._epsilon1, epsilon2, is_root)[0]

    def surged(self, drift: Tensor) -> Tensor:
        """Tell whether the noise carried a later stage to a far greater `drift`, as it does beside a pole.

        This test does depend on the noise, which the methods that have such stages can bear.
        """
        lengths = (_as_tensor(self._h, drift), _as_tensor(self.share, drift))
        return _surged(drift, self._drift, self._epsilon0, self._delta0, self._delta1, *lengths, self._limit)[0]

    def may_overshoot(self, stage: Point) -> Tensor | None:
        """Tell whether a coordinate without noise met a far other drift at a later `stage`, or None if none can.

        A stiff coordinate that follows a noisy one hides from the first iteration when δ₀ happens to move both alike.
        """
        if isinstance(self._start.equation.constant, float):
            return None
        self._move, self._change = stage.y.detach() - self._x, self._h * (stage.drift.detach() - self._drift)
        return _may_overshoot(self._epsilon0, self._move, self._change, self._limit)[0]

    def overshoots(self) -> Tensor:
        """Iterate once more from that change of the drift, and tell whether it comes back reversed and larger."""
        again, share = self._next_delta(self._change), _as_tensor(self.share, self._x)
        return _overshoots(self._x, self._epsilon0, self._move, self._change, again, share, self._limit)[0]

    def local_error(self, later: Tensor | None) -> Tensor:
        """Estimate each coordinate's error in an Euler step, by the leading terms of the Itô–Taylor series.

        `later` is a time about three quarters through the step, or None if nothing depends on the time. The
        step's end would not do, since a control may switch exactly there. For coefficients that are linear in the
        time, the errors are ½h²|∂f/∂t| and h^(3/2)|∂g/∂t|/√3, which gives the factors 2/3 and 0.77.
        """
        still = torch.zeros_like(self._x)
        error = 0.5 * self._delta1.abs() + (0 if later is None else 2 / 3 * self._next_delta(still, later).abs())
        if self._epsilon1 is None:
            return error
        return error + self._epsilon1 * 0.5**0.5 + (0 if later is None else 0.77 * self._next_epsilon(still, later))

    def _next_delta(self, offset: Tensor, t: Tensor | None = None) -> Tensor:
        with randomness.replaying(self._before_drift, offset.device):
            return self._h * (self._moved(offset, t).drift - self._drift)

    def _next_epsilon(self, size: Tensor, t: Tensor | None = None) -> Tensor:
        assert self._rows is not None
        with randomness.replaying(self._before_noise, size.device):
            moved = self._moved(size if self._inward is None else size * self._inward, t)
            return self._root * self._size(moved.diffusion_rows - self._rows)

    def _moved(self, offset: Tensor, t: Tensor | None) -> Point:
        return Point(self._start.equation, self._start.t if t is None else t, self._x + offset, alone=True)

    def _size(self, rows: Tensor) -> Tensor:
        return rows.abs() if rows.ndim == self._start.y.ndim else torch.linalg.vector_norm(rows, dim=-1)


@recorded_unevaluated
def _doubt(
    y: Tensor, x: Tensor, delta0: Tensor, delta1: Tensor, k: Tensor, epsilon1: Tensor | None, limit: float
) -> tuple[Tensor]:
    excess = torch.maximum(delta1.abs() - limit * delta0.abs(), _long_move(x, delta0, k))
    if epsilon1 is not None:
        excess = torch.maximum(excess, epsilon1 - _NOISE_LIMIT * k)
    return ((_largest(excess + _zero_if_finite(y)) <= 0).logical_not(),)


def _long_move(x: Tensor, delta0: Tensor, k: Tensor) -> Tensor:
    """Return a positive number where a move may cross a parabola such as −x², and find the drift there unchanged."""
    return torch.minimum(delta0.abs() - _LONG_MOVE * x.abs(), x.abs() - 2 * k)


@recorded_unevaluated
def _surged(
    later: Tensor, drift: Tensor, k: Tensor, delta0: Tensor, delta1: Tensor, h: Tensor, share: Tensor, limit: float
) -> tuple[Tensor]:
    excess = torch.where(k > 0, h * (later - drift).abs() - limit * (delta0.abs() + delta1.abs()), 0)
    return (torch.logical_and(_largest(excess) > 0, share > _SHORTEST_FOR_A_SURGE),)


@recorded_unevaluated
def _may_overshoot(k: Tensor, move: Tensor, change: Tensor, limit: float) -> tuple[Tensor]:
    return (_anywhere((k == 0) & (change.abs() > limit * move.abs())),)


@recorded_unevaluated
def _overshoots(
    x: Tensor, k: Tensor, move: Tensor, change: Tensor, again: Tensor, share: Tensor, limit: float
) -> tuple[Tensor]:
    is_reversed = -again * change.sign() > _REVERSED * change.abs() + _ROUNDING * torch.finfo(x.dtype).eps * x.abs()
    return (
        _anywhere((k == 0) & (change.abs() > limit * move.abs()) & is_reversed) & (share > _SHORTEST_BESIDE_A_BOUND),
    )


@recorded_once
def _second_offset(
    x: Tensor, delta0: Tensor, delta1: Tensor, k: Tensor, share: Tensor, limit: float
) -> tuple[Tensor, Tensor]:
    """Return where the second iteration probes, and for each path whether that is halfway along a long move.

    A drift that saturates, as tanh does, is flat behind the path. So where δ₁ points back, the probe goes ahead again.
    """
    is_halfway = (_largest(_long_move(x, delta0, k)) > 0) & (_largest(delta1.abs() - limit * delta0.abs()) <= 0)
    turned = (delta1 * delta0.sign() < -limit * delta0.abs()) & (share > _SHORTEST_AT_A_JUMP)
    return torch.where(along_paths(is_halfway, x), 0.5 * delta0, torch.where(turned, -delta1, delta1)), is_halfway


@recorded_unevaluated
def _drift_fails(
    x: Tensor, first: Tensor, second: Tensor, third: Tensor, k: Tensor, is_halfway: Tensor, share: Tensor,
    room: Tensor | None, limit: float,
) -> tuple[Tensor]:  # fmt: skip
    exempt = (first.sign() == second.sign()) & (second.sign() == third.sign()) & (share <= _SHORTEST_FOR_GROWTH)
    if room is not None:
        exempt = exempt | ((room <= first.abs()) & (share <= _SHORTEST_BESIDE_A_BOUND))
    crosses = (_long_move(x, first, k) > 0) & (first.sign() != x.sign())
    bends = _anywhere(crosses & ((third - 0.5 * second).abs() > _BEND * first.abs()))
    # Beyond the far side of a parabola the drift grows again, and the second iteration may be the one that lands there.
    runs_on = _anywhere(crosses & (second * first.sign() > limit * first.abs()))
    grows = _grows(x, first.abs(), second.abs(), third.abs(), limit, exempt)
    return (torch.where(is_halfway, bends, grows | runs_on),)


@recorded_once
def _is_root(first: Tensor, second: Tensor, room: Tensor) -> tuple[Tensor]:
    """Tell where the noise is like √x beside a bound, which is steep at every scale, so that truncation is the remedy.

    A noise that is proportional to the room has second · room / first = first, so 0.9 tells a root from a line.
    """
    return ((room * _NOISE_LIMIT <= first) & (second * (room / first) < 0.9 * first),)


@recorded_unevaluated
def _noise_fails(x: Tensor, first: Tensor, second: Tensor, third: Tensor, exempt: Tensor | None) -> tuple[Tensor]:
    return (_grows(x, first, second, third, _NOISE_LIMIT, exempt),)


def _grows(x: Tensor, first: Tensor, second: Tensor, third: Tensor, limit: float, exempt: Tensor | None) -> Tensor:
    """Tell for each path whether three iterates fail to shrink by the factor `limit` at each iteration.

    One iteration alone would take a velocity that passes through 0 for stiffness. A norm alone would let a large, slow
    coordinate hide a small, stiff one; but only a norm sees a fast rotation, which moves between coordinates.
    """
    info = torch.finfo(x.dtype)
    floor = _ROUNDING * info.eps * x.abs() + info.tiny / info.eps
    counts = third > floor if exempt is None else (third > floor) & exempt.logical_not()
    # The second probe may leave the domain when the path would not, as beside a coordinate that is exactly 0.
    again = (counts & (third > limit * second)) | (third.isnan() & (first > 0))
    by_coordinate = ((second > limit * first) & again) | (_zero_if_finite(second) != 0)
    return _anywhere(by_coordinate) | (_largest(torch.where(counts, third, 0)) > limit**2 * _largest(first))


def is_lost(values: Tensor) -> Tensor:
    """Tell for each path whether any of its values is NaN or infinite."""
    return _anywhere(_zero_if_finite(values) != 0)


def failures(is_sound: Tensor, like: Tensor) -> Tensor:
    """Tell for each path whether any entry is not sound. A sum costs a kernel less than `all` does."""
    counts = torch.where(is_sound, 0, like.new_ones(()))
    return (counts if counts.ndim == 1 else counts.sum(tuple(range(1, counts.ndim)))) > 0


def larger(a: Tensor, b: Tensor) -> Tensor:
    """Return the maximum in one instruction of a kernel. It keeps a NaN in `a` only."""
    return torch.where(b > a, b, a)


def _largest(values: Tensor) -> Tensor:
    """Return each path's largest value, which is NaN if any value is."""
    return values if values.ndim == 1 else values.amax(tuple(range(1, values.ndim)))


def _anywhere(mask: Tensor) -> Tensor:
    return mask if mask.ndim == 1 else mask.flatten(1).any(1)


def _zero_if_finite(values: Tensor) -> Tensor:
    return values - values


def _as_tensor(size: Tensor | float | None, like: Tensor) -> Tensor:
    assert size is not None
    return size.detach() if isinstance(size, Tensor) else like.new_full((), size)
