"""`TamedSGLD`, stochastic-gradient Langevin dynamics as a torch optimiser."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from tamed_torch.brownian import noise
from tamed_torch.engines.normals import filler
from tamed_torch.sampling import thermometer
from tamed_torch.support import checks
from tamed_torch.support.errors import NonFiniteWarning, warn
from tamed_torch.support.ranks import Ranks

_VERSION = 1  # That of `state_dict`.
# These numbers are judgements. A move of up to this many times the noise's length is ordinary, and is never tamed.
_ORDINARY = 4
# The limit on longer moves begins at this share of the weights' own length. It grows by the first factor while tamed
# moves go on downhill, and shrinks by the second once they overshoot.
_FIRST_REACH, _GROWTH, _SHRINKAGE = 0.5, 1.25, 0.25
_NUMBERS_AHEAD = 1 << 15  # A small tensor's noise is drawn for several steps at once, up to this many numbers.


class TamedSGLD(torch.optim.Optimizer):
    """A torch optimiser whose iterates are draws from a posterior, by Langevin dynamics on minibatches.

    The loss must be the minibatch's mean negative log likelihood, less the log prior divided by `num_data`. With g its
    gradient, μ the momentum and ξ standard normal, a step is

        u ← μu + tame(−lr·g) + √(2(1 − μ)·lr·temperature / num_data)·ξ,    w ← w + u.

    Taming leaves ordinary moves as they are. It shortens a parameter's move only where that is long beside both the
    noise and the weights, so a far start returns without overflowing.

    Args:
        params: The parameters, or groups of them, as for any torch optimiser. A group may have its own `lr`,
            `num_data`, `momentum` and `temperature`.
        lr: The learning rate, on the scale of `torch.optim.SGD`'s. Schedulers may change it.
        num_data: The number of examples in the whole data set, over all processes.
        momentum: The share of its last move that a step keeps, in [0, 1).
        temperature: 1 samples the posterior, a smaller value sharpens it, and 0 adds no noise.
        seed: The seed of the noise. By default one is drawn from torch's generator. In a process group, every rank
            must take its first step together, and all then use the first rank's seed.

    Raises:
        ValueError: If a setting is out of range, or a stored state comes from a newer release.
        TypeError: If a parameter is not a plain float32 or float64 tensor, since rounding would swallow its noise.

    Warns:
        ConvergenceWarning: If the minibatches or the step heat the chain, or rounding swallows its noise.
        TamingWarning: If taming goes on shortening most moves.
        NonFiniteWarning: If a gradient holds NaN. That parameter then skips the step.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> y, mean = torch.tensor([2.0, 4.0, 3.0]), torch.zeros(2000, requires_grad=True)  # 2,000 chains.
        >>> optimizer = tt.TamedSGLD([mean], lr=0.05, num_data=len(y), seed=0)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     ((y[:, None] - mean).square().mean(0) / 2).sum().backward()
        ...     optimizer.step()
        >>> round(mean.mean().item()), round(mean.var().item(), 1)  # The posterior is N(3, 1/3).
        (3, 0.3)
    """

    def __init__(
        self, params: Iterable[Any], lr: float, num_data: int, momentum: float = 0.0, temperature: float = 1.0,
        seed: int | None = None,
    ) -> None:  # fmt: skip
        settings = {"lr": lr, "num_data": num_data, "momentum": momentum, "temperature": temperature}
        super().__init__(params, settings | {"seed": checks.seed(seed), "version": _VERSION})
        self._ahead: dict[int, tuple[int, int, Tensor]] = {}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, as for any torch optimiser.

        Args:
            param_group: The parameters under `"params"`, and any settings of their own.

        Raises:
            ValueError: If a setting is out of range or unknown.
            TypeError: If a parameter is not a plain float32 or float64 tensor.
        """
        if "weight_decay" in param_group:
            raise ValueError("TamedSGLD has no weight_decay; add the negative log prior, over num_data, to the loss")
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        for name in ("lr", "temperature", "momentum"):
            group[name] = checks.positive(name, group[name], or_zero=True)
        group["num_data"] = checks.positive("num_data", group["num_data"])
        if group["momentum"] >= 1:
            raise ValueError(f"momentum must be below 1, but got {group['momentum']}")
        group["seed"] = self.param_groups[0]["seed"] if len(self.param_groups) > 1 else group["seed"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        versions = [group.get("version") for group in state["param_groups"]]
        if None in versions or max(versions) > _VERSION:
            raise ValueError("this state comes from another optimiser, or from a newer release of TamedSGLD")
        super().__setstate__(state)
        self._ahead = {}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move every parameter that has a gradient.

        Args:
            closure: A function that computes the loss and its gradients, and returns the loss.

        Returns:
            The closure's loss, or None without a closure.
        """
        with torch.enable_grad():
            loss = closure() if closure else None
        if (
            not self.state
            and (ranks := Ranks(torch.distributed.is_available() and torch.distributed.is_initialized())).size > 1
        ):
            for group, seed in zip(
                self.param_groups, ranks.first([group["seed"] for group in self.param_groups]), strict=True
            ):
                group["seed"] = seed
        with torch.no_grad():
            everything = enumerate((weights, group) for group in self.param_groups for weights in group["params"])
            moving = [
                (at, weights, group)
                for at, (weights, group) in everything
                if weights.grad is not None and weights.numel()
            ]
            for (position, weights, group), length in zip(
                moving, _lengths([each[1].grad for each in moving]), strict=True
            ):
                self._move(position, weights, group, length)
        return loss

    def _move(self, position: int, weights: Tensor, group: dict[str, Any], length: float) -> None:
        """Take one step of one parameter, whose gradient has this length."""
        state = self.state[weights] or self._begun(weights)
        lr, momentum, temperature = float(group["lr"]), group["momentum"], group["temperature"]
        gradient, move, variance = weights.grad, state["momentum_buffer"], lr / group["num_data"]
        assert gradient is not None
        if not math.isfinite(length):
            if gradient.to_dense().isnan().any():
                warn(
                    f"the gradient of parameter {position} holds NaN, so it skips this step; check the loss",
                    NonFiniteWarning,
                )
                return
            gradient = gradient.to_dense().nan_to_num()
            gradient = gradient / gradient.abs().max()  # Only its direction counts, since the move is tamed.
            length, lr = float(gradient.norm()), math.inf if lr else 0.0
        ordinary = _ORDINARY * math.sqrt(2 * variance * max(1, temperature)) * (math.sqrt(weights.numel()) + 2)
        if is_tamed := lr * length > max(ordinary, state["reach"]):
            overshoots = float((gradient.to_dense() / length * move).sum()) > 0
            state["reach"] = max(ordinary, state["reach"]) * (
                _SHRINKAGE if overshoots else _GROWTH if state["step"] else 1
            )
            # A tamed move keeps no momentum, which would carry it far past the end of the slope.
            lr, momentum = min(lr, max(ordinary, state["reach"]) / length), 0.0
        scale = math.sqrt(2 * (1 - group["momentum"]) * variance * temperature)
        normals = self._normals(position, weights, group["seed"], state["step"])
        move.mul_(momentum).add_(normals, alpha=scale) if momentum else torch.mul(normals, scale, out=move)
        weights.add_(move.add_(gradient, alpha=-lr))
        state["step"] += 1
        # Under a schedule, a move still holds the noise of the earlier steps that its momentum remembers.
        state["variance"] = group["momentum"] ** 2 * state["variance"] + scale**2
        thermometer.observe(position, weights, state, state["variance"], is_tamed)

    def _begun(self, weights: Tensor) -> dict[str, Any]:
        if weights.dtype not in (torch.float32, torch.float64) or hasattr(weights, "placements"):
            raise TypeError(
                f"TamedSGLD needs whole float32 or float64 parameters, but got a {type(weights).__name__} of "
                f"{weights.dtype}. Keep the weights in float32 and use autocast, as precision='bf16-mixed' does, and "
                "use DDP, not sharding"
            )
        move = torch.zeros_like(weights, memory_format=torch.contiguous_format)
        reach = _FIRST_REACH * float(weights.cpu().double().norm())
        self.state[weights] |= {
            "step": 0,
            "variance": 0.0,
            "momentum_buffer": move,
            "reach": reach,
            **thermometer.initial(move),
        }
        return self.state[weights]

    def _normals(self, position: int, weights: Tensor, seed: int, step: int) -> Tensor:
        """Return a parameter's normals for a step. They depend on the seed, its position and its step alone."""
        drawn_with, first, rows = self._ahead.get(position, (None, 0, weights))
        if drawn_with != seed or not 0 <= step - first < len(rows):
            first, count = step, max(1, _NUMBERS_AHEAD // weights.numel())
            source = noise.Source(seed, position, 1, weights.dtype, weights.device)
            rows = noise.normals(source, range(step, step + count), weights.numel(), fill=filler(weights))
            rows = rows.reshape(count, *weights.shape)
            if count > 1:
                self._ahead[position] = seed, first, rows
        return rows[step - first]


def _lengths(gradients: list[Any]) -> list[float]:
    """Return the length of each gradient. A GPU is waited for once."""
    lengths = [torch.linalg.vector_norm(each.coalesce().values() if each.is_sparse else each) for each in gradients]
    if all(each.is_cpu for each in lengths):
        return [each.item() for each in lengths]
    return torch.stack([each.to(lengths[0]) for each in lengths]).tolist()
