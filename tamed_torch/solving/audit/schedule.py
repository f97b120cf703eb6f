"""Decides which calls are audited, and remembers the verdicts, so that a repeated call pays next to nothing.

A *family* is the calls with the same code and about the same settings. Its *members* differ in their numbers.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tamed_torch.solving.audit.chain import Chain
from tamed_torch.solving.audit.step_error import StepError
from tamed_torch.solving.driver import Driver
from tamed_torch.solving.equation import Equation
from tamed_torch.solving.observers.observer import RunLog
from tamed_torch.support.identity import ByIdentity

FIRST_SECONDS = 0.65  # A first check may take this long, as `price.py` predicts it.
_SHARE = 0.03  # Later checks of one member take at most this share of its calls' time, and ever less.
# A family's first members are all checked, as in a sweep over a parameter. Later ones are checked ever more rarely, as
# they must be where each batch of a training run is a new member. This number and the sizes below are judgements.
_FIRST_MEMBERS = 16
_MOST_FAMILIES, _MOST_MEMBERS = 256, 64
_CALL = 3e-4  # Any solve takes about so many seconds beyond its steps.


@dataclass
class Verdict:
    """What the latest audit of a member found, and when the next one is due."""

    tensors: tuple[float, ...]  # The sums of the tensors that the functions held at the time.
    step: str | None = None
    gradient: str | None = None
    error: float | None = None
    seconds: float = FIRST_SECONDS
    checks: int = 0
    calls_to_wait: float = math.inf

    def take(self, found: StepError) -> None:
        self.step, self.error, self.checks = found.message, found.error, self.checks + 1
        self.calls_to_wait = 2**self.checks * found.seconds / (_SHARE * (found.seconds_of_the_solve + _CALL))


class _Recent(OrderedDict[Any, Any]):
    """Forgets its oldest entries."""

    def add(self, key: Any, value: Any, most: int) -> Any:
        self[key] = value
        while len(self) > most:
            self.popitem(last=False)
        return value


@dataclass
class _Family:
    members: _Recent = field(default_factory=_Recent)
    count: int = 0


_families, _histories = _Recent(), ByIdentity()


@dataclass
class Audits:
    """The audits of one object's solves. Its tensors may change freely, as weights do, without a new audit."""

    verdicts: _Recent = field(default_factory=_Recent)
    chain: Chain = field(default_factory=lambda: Chain(FIRST_SECONDS))
    size: int = 0  # That of the latest start, as a power of 4.

    def verdict_for(self, driver: Driver, log: RunLog) -> tuple[Verdict, bool]:
        """Return the verdict on calls like this one, and whether to renew it now."""
        equation, x0 = driver.problem.equation, log.x0
        settings = (
            _described(driver.solver.stepper), driver.solver.refine, _described(driver.solver.controller),
            x0.shape[1:], x0.dtype, len(log.steps).bit_length(), torch.is_grad_enabled(), *equation.forms,
            *[getattr(each, "__code__", None) or type(each) for each in equation.watcher.functions],
        )  # fmt: skip
        sigma: object = equation.constant if isinstance(equation.constant, float) else None
        if equation.linear or equation.inertia:
            sigma = _numbers_of_the_kind(equation)
        if not self.chain.is_same_start:
            self.size = math.frexp(float(torch.linalg.vector_norm(x0.detach(), math.inf)))[1] // 2
        key = settings, driver.problem.grid.dt, sigma, self.size, equation.watcher.numbers()
        verdict: Verdict | None = self.verdicts.get(key)
        # A warning is repeated only for as long as nothing has changed that may have mended its cause.
        if verdict is None or ((verdict.step or verdict.gradient) and verdict.tensors != _sums(driver)):
            verdict, is_due = _member(driver, settings, key)
            self.verdicts.add(key, verdict, _MOST_MEMBERS)
            if is_due:
                return verdict, True
        verdict.calls_to_wait -= 1
        if is_due := verdict.calls_to_wait <= 0:
            verdict.calls_to_wait, verdict.tensors = math.inf, _sums(driver)
        return verdict, is_due


def history_of(owner: object) -> Audits:
    return _histories.get(id(owner)) or _histories.remember(owner, Audits())


def _member(driver: Driver, settings: Any, key: Any) -> tuple[Verdict, bool]:
    """Return the verdict on an earlier call with the same code and numbers, or a new one and whether it is due."""
    watcher, tensors = driver.problem.equation.watcher, _sums(driver)
    code = frozenset(code for code, _ in watcher.snapshot(thorough=False).reach.functions)
    kind = code, *map(type, watcher.functions), settings, round(math.log2(driver.problem.grid.dt))
    family: _Family = _families.get(kind) or _families.add(kind, _Family(), _MOST_FAMILIES)
    names = tuple(getattr(each, "__name__", "") for each in watcher.functions)  # Built-in functions have no code.
    if known := family.members.get((key, tensors, names)):
        return known, False
    family.count += 1
    verdict = family.members.add((key, tensors, names), Verdict(tensors), _MOST_MEMBERS)
    return verdict, family.count <= _FIRST_MEMBERS or family.count.bit_count() == 1


def _numbers_of_the_kind(equation: Equation) -> tuple[object, ...]:
    """Return the sizes of a linear part or of an inertia. Those of tensors are coarse, since training changes them."""
    parts = (equation.linear.fingerprint, equation.constant) if equation.linear else equation.inertia or ()
    return tuple(math.frexp(float(x.detach().abs().max()))[1] if isinstance(x, Tensor) else x for x in parts)


def _sums(driver: Driver) -> tuple[float, ...]:
    equation = driver.problem.equation
    tensors = [each for each, _ in equation.watcher.snapshot(thorough=False).reach.tensors]
    tensors += [equation.constant] if isinstance(equation.constant, Tensor) else []
    tensors += [equation.linear.fingerprint] if equation.linear else []
    tensors += [torch.as_tensor(each) for each in equation.inertia or ()]
    plain = (each.detach() for each in tensors if each.layout == torch.strided and each.is_floating_point())
    return tuple(float(each.abs().nansum()) for each in plain if not each.is_meta)


def _described(part: Any) -> tuple[Any, ...]:
    """Return the kind and the settings of a stepper or a controller."""
    inner = _described(part.inner) if hasattr(part, "inner") else ()
    return type(part), *[getattr(part, name, None) for name in ("taming", "alpha", "rtol", "atol", "dt_min")], *inner
