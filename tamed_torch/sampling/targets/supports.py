"""Makes `torch.distributions` mask impossible elements, rather than raise or ignore them, while an energy runs.

torch's own checks read values in Python, so they cannot fuse, and one bad proposal would stop every chain. The
changes to torch last for one call of `sample`, and they act only on a thread that is inside an energy.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, TransformedDistribution, kl_divergence

from tamed_torch.sampling.targets import inherited_support, masking, zero_weights
from tamed_torch.sampling.targets.context import current, setting
from tamed_torch.sampling.targets.detours import Detours
from tamed_torch.support import torch_internals, transforms
from tamed_torch.support.capture import nodes_behind
from tamed_torch.support.errors import warn

_MOMENTS = ("mean", "mode", "variance", "stddev")
_MOST_TRIALS = 4  # A judgement: one call of `sample` tries a subclass's inherited support this many times.


class _OutsideEnergies:
    """A validation flag that is true only outside energies. `expand` copies it, so it must stay right afterwards."""

    def __bool__(self) -> bool:
        return not current.is_masking


class _Installation:
    """The changes to torch, as a context manager that may be nested and shared between threads.

    It is also the descriptor that stands in for `Distribution`'s validation flag, which torch reads for each check.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.RLock(), 0
        self._detours, self._default = Detours(), True
        self._covered: set[type] = set()
        self.trials: collections.Counter[type] = collections.Counter()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if (default := torch_internals.default_validation()) is not self:
                self._default = default
                setattr(Distribution, torch_internals.VALIDATE_ARGS, self)
            if self._users > 1:
                return
            for family in masking.FACTORISING:
                self._detours.add(family.__init__, _construct)
            self._detours.add(kl_divergence, _divergence)
            pending = [Distribution]
            while pending:
                self._cover(kind := pending.pop())
                pending += kind.__subclasses__()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._detours.remove_all()
                self._covered.clear()
                self.trials.clear()
                if torch_internals.default_validation() is self:
                    setattr(Distribution, torch_internals.VALIDATE_ARGS, self._default)

    def __get__(self, distribution: Distribution | None, kind: type) -> Any:
        if distribution is None:
            return self._default
        if not current.is_masking:
            return vars(distribution).get(torch_internals.VALIDATE_ARGS, self._default)
        if kind not in self._covered:  # The energy has just defined or imported it.
            self._cover(kind)
        return False if masking.is_opted_out(distribution) else _OutsideEnergies()

    def __set__(self, distribution: Distribution, value: Any) -> None:
        vars(distribution)[torch_internals.VALIDATE_ARGS] = value

    def _cover(self, kind: type) -> None:
        """Redirect the methods of this class of distribution to the handlers below."""
        with self._lock:
            self._covered.add(kind)
            for name in ("log_prob", *masking.CUMULATIVE):
                author = next((each for each in kind.__mro__ if name in vars(each)), Distribution)
                if author is not Distribution:
                    self._detours.add(vars(author)[name], functools.partial(_handle, name, author))
            for name in ("entropy", "icdf", *_MOMENTS):
                member = next(vars(each)[name] for each in kind.__mro__ if name in vars(each))
                self._detours.add(getattr(member, "fget", member), functools.partial(_derive, name))


installed = _Installation()


@contextlib.contextmanager
def enforced() -> Iterator[list[str]]:
    """Turn the masks on, and yield a list that gains a description of each check that some element may fail."""
    notes = current.notes if current.is_masking else []
    with installed, setting(is_masking=True, notes=notes), zero_weights.honoured():
        yield notes


def silence_empty_sums(energy: Tensor, first: int) -> None:
    """Zero the NaN gradient of a logsumexp whose terms are all −∞, which an outer mixture may give no weight."""
    for node in sums_of_densities(energy, first):
        node.register_hook(_without_nan)


def sums_of_densities(energy: Tensor, first: int) -> Iterator[Any]:
    """Yield the autograd nodes of the energy's logsumexps.

    `first` is the sequence number of the call's first autograd node. Older nodes are the user's, and are left alone.
    """
    return (node for node in nodes_behind([energy], set(), first) if node.name().startswith(("Logsumexp", "Logaddexp")))


def _without_nan(gradients: tuple[Tensor | None, ...], _: object) -> tuple[Tensor | None, ...]:
    return tuple(None if each is None else each.masked_fill(each.isnan(), 0) for each in gradients)


def _construct(original: Any, distribution: Any, /, *args: Any, **kwargs: Any) -> None:
    """Handle a call of the constructor of a family that factorises a matrix."""
    arguments = dict(zip(original.__code__.co_varnames[1:], args, strict=False)) | kwargs
    if current.is_masking and arguments.get("validate_args") is not False:
        masking.construct(original, distribution, arguments)
    else:
        original(distribution, *args, **kwargs)


def _handle(name: str, author: type, original: Any, distribution: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Handle a call of `log_prob` or of a cumulative method, which the class `author` defines as `original`."""
    if not (current.is_masking and isinstance(distribution, Distribution) and (args or kwargs)):
        return original(distribution, *args, **kwargs)
    key = None if args else next(key for key in (*original.__code__.co_varnames[1:2], *kwargs) if key in kwargs)
    value = args[0] if key is None else kwargs[key]
    if masking.is_opted_out(distribution):
        _warn_if_in_doubt(distribution, value)
        return original(distribution, *args, **kwargs)

    def unmasked(safe: Any, value: Any) -> Tensor:
        if original.__qualname__ == "MixtureSameFamily.log_prob" and isinstance(safe, MixtureSameFamily):
            return masking.mixture_log_prob(safe, value, current.notes.append)
        if original.__qualname__.startswith("TransformedDistribution.") and _needs_each_stage_checked(safe):
            if name == "cdf":
                return masking.transformed_cdf(safe, value)
            return masking.transformed_log_prob(safe, value, current.notes.append)
        return original(safe, value, *args[1:], **kwargs) if key is None else original(safe, **kwargs | {key: value})

    def formula(safe: Any, value: Any) -> Tensor:
        with setting(within=(id(safe), name)):
            return unmasked(safe, value)

    if current.within == (id(distribution), name) or _defers(original, distribution, name):
        return unmasked(distribution, value)
    if name in masking.CUMULATIVE:
        return masking.cumulative(name, author, formula, distribution, value, current.notes.append)
    if inherited_support.is_in_doubt(distribution) and not _is_capturing(value):
        _try_support(distribution, None if torch_internals.VALIDATE_SAMPLE in original.__code__.co_names else formula)
    return masking.log_prob(formula, distribution, value, current.notes.append)


def _derive(name: str, original: Any, distribution: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Handle a call of `entropy`, `icdf` or a moment."""
    # A formula that is running has valid arguments already, and an argument may itself be called `mean`.
    is_running = current.within is not None and current.within[0] == id(distribution)
    if not (current.is_masking and isinstance(distribution, Distribution)) or is_running:
        return original(distribution, *args, **kwargs)

    def formula(safe: Any) -> Any:
        with setting(within=(id(safe), name)):
            return original(safe, *args, **kwargs)

    axes = len(getattr(distribution, "event_shape", ())) if name in _MOMENTS else 0
    with setting(within=(id(distribution), name)):
        return masking.derived(formula, [distribution], axes, current.notes.append)


def _divergence(original: Any, p: Any, q: Any) -> Any:
    """Handle a call of `kl_divergence`."""
    if not (current.is_masking and isinstance(p, Distribution) and isinstance(q, Distribution)):
        return original(p, q)
    return masking.derived(original, [p, q], 0, current.notes.append)


def _try_support(distribution: Distribution, unchecked: masking.Formula | None) -> None:
    """Test an inherited support before it masks a formula for which it was not declared."""
    if installed.trials[type(distribution)] < _MOST_TRIALS and not transforms.is_recording():
        safe = masking.with_valid_arguments(distribution, lambda _: None)[0]
        inherited_support.refuse_samples_outside(safe, safe.support)
        installed.trials[type(distribution)] += 1
        if unchecked and installed.trials[type(distribution)] == 1:
            with contextlib.suppress(RuntimeError, IndexError):  # The formula may take no axis for samples.
                inherited_support.warn_of_density_outside(safe, functools.partial(unchecked, safe))


def _warn_if_in_doubt(distribution: Distribution, value: Any) -> None:
    """Warn of an unmasked fault if the distribution may have opted out by accident.

    `expand` copies torch's default into its result, where False looks just like the user's own choice.
    """
    if getattr(Distribution, torch_internals.VALIDATE_ARGS) or transforms.is_recording() or _is_capturing(value):
        return
    if fault := masking.first_fault(distribution, value):
        warn(
            f"a {type(distribution).__name__} with validate_args=False met {fault}, which is not masked. torch's "
            "default is False here, as it is after torch.compile, so the distribution may have taken that from "
            ".expand(). Call Distribution.set_default_validate_args(True) before you build and sample it",
            UserWarning,
        )


def _is_capturing(value: Any) -> bool:
    """Return whether a CUDA graph is being captured, during which no value can be read."""
    return isinstance(value, Tensor) and value.is_cuda and torch.cuda.is_current_stream_capturing()


def _needs_each_stage_checked(distribution: Distribution) -> bool:
    """Return whether the declared support may be wrong. torch's own families, such as `LogNormal`, have it right."""
    declarer = masking.declarer(distribution)
    return declarer is TransformedDistribution or not declarer.__module__.startswith("torch.")


def _defers(original: Any, distribution: Distribution, name: str) -> bool:
    """Return whether the method overrides the one that the support was declared for, and calls that one in turn."""
    declarer, names = masking.declarer(distribution), original.__code__.co_names
    inherited = getattr(declarer, name, None) or original
    is_override = inherited is not vars(Distribution).get(name) and inherited.__qualname__ != original.__qualname__
    return is_override and name in names and ("super" in names or declarer.__name__ in names)
