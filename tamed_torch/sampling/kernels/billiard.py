"""Hamiltonian Monte Carlo whose trajectories reflect at the faces of a polytope (Afshar and Domke, 2015).

A step of the engine is one straight flight, which ends at a face or at the next kick. The chains meet different numbers
of faces, so a trajectory gets a fixed number of flights with room to spare, and is rejected if it needs more. The
reversed trajectory needs as many, so the kernel stays exact.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamed_torch.carry import Carry
from tamed_torch.sampling.chains import Adaptation, Controls, Tuning
from tamed_torch.sampling.kernels import thmc
from tamed_torch.sampling.kernels.leapfrog import PhasePoint
from tamed_torch.sampling.metric import Metric
from tamed_torch.sampling.targets.polytope_map import PolytopeMap
from tamed_torch.sampling.transition import TARGET_ACCEPTANCE, MetropolisTest, dot, either, kinetic
from tamed_torch.support.precision import in_float64

# The numbers below are judgements. A flat energy accepts any step, so the step is bounded, in whitened units.
_LONGEST_STEP = 1.0
# A trajectory that expects r reflections gets room for this multiple of r, this multiple of √r, and this many more.
_ROOM = 1.15, 3.0, 3.0
_MOST_REFLECTIONS = 20  # For each face, in a step. Only a start in a sharp corner should need more.
_COUNTS = ("reflections", "flown")


class Billiard(thmc.TamedHMC):
    """The kernel of method="billiard", which "auto" and "thmc" stand for on a polytope."""

    reflects, is_tuning = True, False

    @property
    def longest_step(self) -> float:  # type: ignore[override]
        return math.inf if self.dt else _LONGEST_STEP

    def carry(self) -> Carry:
        zeros = torch.zeros_like(self.state.energy)
        # The steps that remain of the trajectory, and the share of the present one.
        return super().carry() | dict.fromkeys(("point_energy", "steps_left", "share_left", *_COUNTS), zeros)

    def store(self, carry: Carry) -> None:
        """Also learn, during warm-up, how many faces a chain meets in a unit of time."""
        super().store(carry)
        if self.is_tuning:
            reflections, flown = (self.ranks.gather(carry[name]) for name in _COUNTS)
            self.tuning.reflections = float((reflections / flown.clamp_min(1e-30)).median())

    def constants(self) -> dict[str, Tensor]:
        """Add the faces, scaled so that a slack is a whitened distance, and their whitened unit normals."""
        normals = self.metric.pull(self._faces)
        lengths = normals.norm(dim=1, keepdim=True)
        faces = {"faces": (self._faces / lengths).T, "bounds": PolytopeMap.bound(self.state.x.dtype) / lengths[:, 0]}
        return super().constants() | faces | {"outward": normals / lengths, "outward_by_column": (normals / lengths).T}

    def controls(self, iterations: int, tuning: Tuning, adaptation: Adaptation) -> tuple[Controls, np.ndarray]:
        plain, last = thmc.trajectories(self.counters.iterations, iterations, tuning, adaptation)
        steps, stretch = np.diff(last, prepend=-1), plain["stretch"][last]
        step = self.dt or math.exp(min(float(self.state.log_step.median()), math.log(_LONGEST_STEP)))
        expected = steps * min(tuning.reflections * step, _MOST_REFLECTIONS * len(self._faces)) * stretch
        flights = steps + 1 + np.ceil(_ROOM[0] * expected + _ROOM[1] * np.sqrt(expected) + _ROOM[2]).astype(np.int64)
        controls, last = thmc.laid_out(flights, stretch, adaptation)
        return controls | {"steps": np.repeat(steps, flights)}, last

    def step(self, carry: Carry, inputs: Carry) -> Carry:
        now, begins, ends, metric = carry["chain"], inputs["begins"] > 0, inputs["ends"] > 0, Metric.from_named(inputs)
        longest = math.log(self.longest_step)
        step, momentum = now.log_step.clamp_max(longest).exp() * inputs["stretch"], inputs["normals"][..., :-2]
        initial_total = torch.where(begins, now.energy + kinetic(momentum), carry["initial_total"])
        kicked = (
            momentum if self.target.is_flat else momentum + 0.5 * step * self.force.at(now.whitened_gradient, now.x)
        )
        old = (*carry["point"], carry["steps_left"], carry["share_left"])
        x, whitened, momentum, steps, share = either(begins, (now.x, 0, kicked, inputs["steps"], 1), old)
        slack = inputs["bounds"] - x @ inputs["faces"]

        # The last flight of an iteration is spare, so the test sees the end of the trajectory and its slack.
        has_finished = (steps == 0) & (slack.amin(-1, keepdim=True) >= 0)
        test = MetropolisTest.of(
            torch.where(has_finished, carry["point_energy"] + kinetic(momentum) - initial_total, 0)
        )
        accepted = ends & has_finished & (test.error < kinetic(inputs["normals"][..., -2:]))
        growth = torch.where(ends & has_finished, inputs["gain"] * (test.credit - TARGET_ACCEPTANCE), 0)
        now = now.moved(accepted, x, whitened, carry["point_energy"])
        now = now.counted(ends, test, torch.where(ends & has_finished, test.probability, 0), growth)

        urgency = (momentum @ inputs["outward_by_column"]) / slack.clamp_min(1e-20)  # One over the time to each face.
        soonest, time = urgency.amax(-1, keepdim=True), torch.where(steps > 0, share * step, 0)
        hits = soonest * time > 1
        flown = torch.where(hits, 1 / soonest, time)
        x = x + metric.push(flown * momentum)
        normal = (hits & (urgency == soonest)).to(x.dtype) @ inputs["outward"]
        momentum = momentum - normal * (2 * dot(normal, momentum) / dot(normal, normal).clamp_min(1e-6))

        arrives = (steps > 0) & ~hits
        energy = carry["point_energy"]
        if not self.target.is_flat:
            value, gradient = self._unwalled.evaluate(torch.where(arrives, x, now.x))
            energy, whitened = either(arrives, (value[:, None], metric.pull(gradient)), (energy, whitened))
            kick = torch.where(steps > 1, step, 0.5 * step) * self.force.at(whitened, x)
            momentum = torch.where(arrives, momentum + kick, momentum)
        return {
            "chain": now._replace(log_step=now.log_step.clamp_max(longest)),
            "point": PhasePoint(x, whitened, momentum),
            "initial_total": initial_total,
            "point_energy": energy,
            "steps_left": steps - arrives.to(x.dtype),
            "share_left": torch.where(hits, share * (1 - flown / time), 1),
            "reflections": carry["reflections"] + hits,
            "flown": carry["flown"] + flown.nan_to_num(0, 0, 0),
        }

    def warm_up(self, *arguments: Any) -> None:
        self.is_tuning = True
        super().warm_up(*arguments)
        self.is_tuning = False

    def info(self, *arguments: Any) -> dict[str, Any]:
        info = super().info(*arguments)
        return info | {"dt": self.dt or min(info["dt"], _LONGEST_STEP)}

    def _build(self) -> None:
        self._unwalled, self._faces = self.target.without_faces(), self.target.faces().to(in_float64(self.state.energy))
        super()._build()
