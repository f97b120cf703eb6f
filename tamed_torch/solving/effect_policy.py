"""What the effects that a solve has seen mean under each engine, and what the user is told of them."""

from dataclasses import dataclass

import torch

from tamed_torch.effects.reach import Reach
from tamed_torch.effects.snapshot import Snapshot
from tamed_torch.effects.trial import uses_of_iterators
from tamed_torch.effects.watches import Effect
from tamed_torch.support.errors import FallbackWarning, FusionError, warn
from tamed_torch.support.identity import ByIdentity


@dataclass
class _History:
    """What the earlier solves of one object have shown."""

    was_pure: bool | None = None
    has_warned: bool = False
    plain: str | None = None


_histories = ByIdentity()


class EffectPolicy:
    """Decides whether a solve must be the plain loop, and warns once for each `owner` if so.

    `repeats_calls` says that a step evaluates the functions more than once, which the warning then mentions.
    """

    def __init__(self, owner: object, engine: str, repeats_calls: bool, subject: str = "drift or the noise") -> None:
        self._engine, self._repeats_calls, self._subject = engine, repeats_calls, subject
        self._history = _histories.get(id(owner)) or _histories.remember(owner, _History())
        self._has_taken_again = False
        self.plain: str | None = self._history.plain  # Why the rest of the solve is the plain loop.
        self.scratch: list[Effect] = []  # The slots that each step writes, and that no call has yet read.
        self.is_waived = False  # engine="fused" is the user's word that the effects do not matter.

    @property
    def was_always_pure(self) -> bool:
        return bool(self._history.was_pure)

    def forget_the_owner(self) -> None:
        self._history = _History(has_warned=True)

    def saw(self, effects: list[Effect], is_first_step: bool) -> None:
        """Note the effects of one plain step. Those of the first step may only have filled caches."""
        self._history.was_pure = not effects and self._history.was_pure is not False
        if not is_first_step:
            self.scratch = [effect for effect in effects if effect.slot]
            if lasting := [effect for effect in effects if not effect.slot]:
                self.judge(lasting)

    def took_back(self, effects: list[Effect], not_undone: list[Effect], was_presumed: bool) -> None:
        """Note that an optimised run had these effects, and was undone as far as possible."""
        self._history.was_pure = False
        if not_undone:
            self.plain = self._history.plain = _reason(not_undone)
            warn(
                f"the drift or the noise {not_undone[0].text}, which is too large to have been copied, and this was "
                "seen only after some steps. Those steps are taken again, so their writes happen twice. Reset that "
                "tensor and solve again: later solves with the same object are plain loops from the start",
                FallbackWarning,
            )
        elif unread := len(self.scratch):
            self.scratch = [slot for slot in self.scratch if not any(slot is effect for effect in effects)]
            self.judge(effects) if len(self.scratch) < unread else self._fall_back(effects)
        elif not was_presumed:
            self._fall_back(effects)

    def judge(self, effects: list[Effect]) -> None:
        """Fall back, refuse or go on, as the engine requires, for effects that every step has."""
        if self._engine != "fused":
            self._fall_back(effects)
        elif vital := [effect for effect in effects if effect.is_vital]:
            raise FusionError(
                f"engine='fused' cannot run this step: {described(vital)}, and a kernel would skip that. Try "
                "engine='auto'"
            )
        else:
            self.is_waived = True

    def taking_again(self, earlier: Snapshot) -> None:
        if earlier.reach.iterators and not self._has_taken_again:
            self._has_taken_again = True
            label = earlier.reach.iterators[0]
            harm = f"the iterator `{label}` cannot be wound back, so those outputs use other items"
            if label in earlier.reach.foreign:
                harm = f"the foreign code `{label}` cannot be wound back, so any state in it moves on"
            warn(
                f"a step that holds several output times is taken again for each, and {harm}. Use a dt no longer than "
                "the gaps between the output times",
                FallbackWarning,
            )

    def _fall_back(self, effects: list[Effect]) -> None:
        self.plain = _reason(effects)
        if self._engine != "auto" or self._history.has_warned:
            return
        self._history.has_warned = True
        repeats = " A step of this method evaluates it several times, and each evaluation repeats the effect."
        is_vital = any(effect.is_vital for effect in effects)
        verdict = "may not be pure" if all(effect.is_in_doubt for effect in effects) else "is not pure"
        warn(
            f"the {self._subject} {verdict}: {described(effects)}. So it runs as a plain loop, which is slower "
            f"than a kernel and keeps every step for any gradient.{repeats * self._repeats_calls} Pass engine='eager' "
            f"to accept that{'' if is_vital else ', or engine=' + repr('fused') + ' if the effect does not matter'}",
            FallbackWarning,
        )


def engine_for(effects: list[Effect], engine: str, owner: object, subject: str) -> str:
    """Return the engine for work outside a solve, on functions that have these effects at each call."""
    policy = EffectPolicy(owner, engine, False, subject)
    if effects:
        policy.judge(effects)
    return "eager" if policy.plain else engine


def obstacles(reach: Reach) -> list[Effect]:
    """List the effects that could be neither seen in time nor undone, and so must be assumed."""
    found = uses_of_iterators(reach) if reach.iterators else []
    if torch.is_grad_enabled() and (reach.has_backward_hooks or "register_hook" in reach.names):
        what = "an autograd function with a side effect in" if reach.has_impure_backward else "a hook on"
        found.append(Effect(f"has {what} the backward pass"))
    if torch.is_grad_enabled() and "is_leaf" in reach.names:
        found.append(Effect("asks whether a tensor is a leaf of the graph"))
    if "is_inference_mode_enabled" in reach.names and torch.is_inference_mode_enabled():
        found.append(Effect("asks whether inference mode is on", None, True))
    return found


def described(effects: list[Effect]) -> str:
    texts = list(dict.fromkeys(effect.text for effect in effects))
    fault = "may keep state" if all(effect.is_in_doubt for effect in effects) else "keeps state or has a side effect"
    return f"it {fault} (it {', and '.join(texts[:3])})"


def _reason(effects: list[Effect]) -> str:
    return f"the step cannot be compiled: {described(effects)}"
