"""Converts what one data module has standardised into the standard units of another."""

from typing import Any

import torch
from torch import Tensor

from tamed_torch.learning.conventions import are_other_names, days_ahead, reordering
from tamed_torch.learning.last_layer import LastLayer
from tamed_torch.learning.model import StandardModel
from tamed_torch.learning.observations import Batch, Samples
from tamed_torch.support.errors import warn

Units = dict[str, Any]
_MUCH_WIDER = 1.5  # This is a judgement. At this ratio of ranges, a cubic is over three times as large.


def differ(source: Units, target: Units) -> bool:
    """Tell whether the same observation has other standard values under the two units."""
    if len(source["centre"]) != len(target["centre"]):
        raise ValueError(
            f"the data have {len(source['centre'])} variables, but the learner was built for {len(target['centre'])}; "
            "build a DriftLearner from the `units` of this data module"
        )
    names, own = source.get("names"), target.get("names")
    found = f"the data have the variables {names}, but the learner was built for {own}"
    if reordering(names, own):
        raise ValueError(f"{found}; put the columns in that order")
    if are_other_names(names, own):
        warn(f"{found}, so they are matched by position. Rename the columns if that is right", UserWarning)
    is_shifted = "origin" in target and any(source.get(name) != target.get(name) for name in ("origin", "clock"))
    return is_shifted or any(source[name] != target[name] for name in ("centre", "scale", "time_unit"))


def converted(batch: Batch, source: Units, target: Units, reads_time: bool = False) -> Batch:
    """Return a batch that is in the `source` units in the `target` units. The clocks matter only if `reads_time`."""
    stretch, shift = (each.to(batch.states) for each in _affine(source, target))
    if isinstance(batch, Samples):
        return Samples(shift + stretch * batch.states)
    ratio = source["time_unit"] / target["time_unit"]
    ahead = days_ahead(source, target) if reads_time else 0.0
    delay = (ahead + source.get("origin", 0.0) - target.get("origin", 0.0)) / target["time_unit"]
    return batch._replace(
        states=shift + stretch * batch.states, next_states=shift + stretch * batch.next_states,
        intervals=ratio * batch.intervals, times=delay + ratio * batch.times,
    )  # fmt: skip


def extended(target: Units, source: Units) -> Units:
    """Return the `target` units with a box that holds the `source` data too, and with the modes of those data."""
    stretch, shift = _affine(source, target)
    low, high = (shift + stretch * stretch.new_tensor(source[side]) for side in ("low", "high"))
    box = {"low": [*map(min, low.tolist(), target["low"])], "high": [*map(max, high.tolist(), target["high"])]}
    if modes := source.get("modes"):
        directions = stretch.new_tensor(modes["directions"]) / stretch[:, None]
        offsets = stretch.new_tensor(modes["offsets"]) - shift @ directions
        modes = modes | {"directions": directions.tolist(), "offsets": offsets.tolist()}
    return target | box | {"modes": modes}


@torch.no_grad()
def reach_further(model: StandardModel, before: Units, rows: Any) -> None:
    """Prepare a `ConfiningDrift` for transitions that go well beyond the box that it had `before`.

    Its cubics are huge there, and gradient descent would take long to undo them. So its last layer starts again from
    one Euler step on the new rows, with directions that are short enough for the new range.
    """
    network: Any = model.network
    old, new = (torch.tensor([each["low"], each["high"]]).abs().amax(0) for each in (before, model.units))
    if (new / old).max() > _MUCH_WIDER:
        network.directions /= (new / old).to(network.directions)
        rows = rows._make(each.to(network.directions) for each in rows)
        variance = ((rows.next_states - rows.states).square() / rows.intervals).mean(0).expand_as(rows.states)
        residuals = LastLayer(network).solve(rows, variance)
        if model.state_noise is None and model.log_error is None:
            model.set_constant_noise(residuals)


def _affine(source: Units, target: Units) -> tuple[Tensor, Tensor]:
    (centre, scale), (new_centre, new_scale) = (
        torch.tensor([each["centre"], each["scale"]], dtype=torch.float64, device="cpu") for each in (source, target)
    )
    return scale / new_scale, (centre - new_centre) / new_scale
