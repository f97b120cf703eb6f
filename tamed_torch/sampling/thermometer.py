"""Measures the temperature of a parameter under `TamedSGLD`, and warns when it is too high.

In a steady state, with moves u and momentum μ, the virial −E[w·lr·g] equals (1 + μ)·E u²/2. So E u² tells the
temperature, including what the minibatches' noise and the step's length add to it. It is taken over windows of steps
that double in length. All that is kept lives in the optimiser's state, so a resumed run warns as an unbroken one does.
"""

import math
from typing import Any

import torch
from torch import Tensor

from tamed_torch.support.errors import ConvergenceWarning, TamingWarning, warn

# These numbers are judgements. So many entries of a tensor are watched, in every so many steps, from this first window.
_ENTRIES, _EVERY, _FIRST_WINDOW, _LONGEST_WINDOW = 4096, 3, 192, 24_576
_TOO_HOT = 1.3  # Standard deviations are then up to 14% too large.
_COOLING = 0.7  # A chain whose temperature falls by more than this factor between windows has not settled yet.
_MOSTLY_TAMED, _FEWEST_ROUNDINGS = 0.25, 2


def initial(move: Tensor) -> dict[str, Any]:
    """Return the thermometer's part of a parameter's state."""
    sums = move.new_zeros(3, len(_watched(move)))  # Of the scaled moves, their squares and their fourth powers.
    return {
        "sums": sums,
        "readings": 0,
        "tamed": 0,
        "window_end": _FIRST_WINDOW,
        "last_temperature": math.inf,
        "last_tamed": 0.0,
        "warned": False,
    }


def observe(position: int, weights: Tensor, state: dict[str, Any], expected: float, is_tamed: bool) -> None:
    """Note a step, whose moves should have the variance `expected`."""
    state["tamed"] += is_tamed
    if state["step"] % _EVERY or state["warned"]:
        return
    if expected > 0:
        scaled = _watched(state["momentum_buffer"]) * expected**-0.5
        state["sums"] += torch.stack([scaled, square := scaled * scaled, square * square])
        state["readings"] += 1
    if state["step"] >= state["window_end"]:
        _judge(position, weights, state, expected)


def _watched(move: Tensor) -> Tensor:
    return move.view(-1)[:: math.ceil(move.numel() / _ENTRIES) | 1]


def _judge(position: int, weights: Tensor, state: dict[str, Any], expected: float) -> None:
    """End a window, and warn once if it and the window before it show a fault."""
    name = f"parameter {position}, of shape {tuple(weights.shape)},"
    length = min(max(_FIRST_WINDOW, state["step"] // 2), _LONGEST_WINDOW)
    temperature, tamed = _least_temperature(state["sums"], state["readings"]), state["tamed"] / length
    is_steady = temperature > _COOLING * state["last_temperature"] and state["last_temperature"] > _TOO_HOT
    if expected > 0 and math.sqrt(expected) < _FEWEST_ROUNDINGS * torch.finfo(weights.dtype).eps * float(
        weights.abs().median()
    ):
        state["warned"] = True
        warn(
            f"the noise of {name} is lost in the rounding of its values. Use float64, or shift it nearer to 0",
            ConvergenceWarning,
        )
    elif min(tamed, state["last_tamed"]) > _MOSTLY_TAMED:
        state["warned"] = True
        warn(
            f"taming still shortens {tamed:.0%} of the moves of {name} so its draws are biased. Lower its lr",
            TamingWarning,
        )
    elif temperature > _TOO_HOT and is_steady:
        state["warned"] = True
        warn(
            f"the minibatches' noise and the length of the step heat {name} to at least {temperature:.2g} times its "
            f"temperature, so its draws may be {math.sqrt(temperature):.2g} times too wide, or more. Divide its lr by "
            f"{math.ceil(8 * (temperature - 1))}, or use larger batches",
            ConvergenceWarning,
        )
    state["sums"].zero_()
    state |= {"readings": 0, "tamed": 0, "last_temperature": temperature, "last_tamed": tamed}
    state["window_end"] = state["step"] + min(state["step"], _LONGEST_WINDOW)


def _least_temperature(sums: Tensor, readings: int) -> float:
    """Return the ratio of the temperature to the one that was asked for, of the whole tensor or of its hottest entry.

    A steady drift is no heat, so it is taken out. An entry's ratio is lowered by what chance could add to it.
    """
    if readings < 16:
        return 0.0
    mean, square, fourth = (sums / readings).nan_to_num(math.inf)
    variances = square - mean**2
    errors = ((fourth / square**2 - 1).clamp_min(2) * 4 / readings).sqrt()  # With momentum, readings are correlated.
    hottest = (variances * (-errors * (1 + math.sqrt(2 * math.log(len(mean))))).exp()).max()
    return float(torch.maximum(variances.mean() * (-errors.mean() / math.sqrt(len(mean))).exp(), hottest).nan_to_num(0))
