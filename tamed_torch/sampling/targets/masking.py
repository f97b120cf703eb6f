"""Masks each element of a `log_prob` or a `cdf` that is outside the support or has an invalid argument.

torch's formulas are evaluated at a harmless point in place of each such element, and their results are then replaced.
Replacing the results alone would leave 0 × NaN in the gradient.
"""

import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch import distributions as families
from torch.distributions import Distribution, Transform, TransformedDistribution, constraints
from torch.distributions.utils import lazy_property

from tamed_torch.sampling.targets import membership, zero_weights
from tamed_torch.sampling.targets.context import current
from tamed_torch.sampling.targets.membership import Checked
from tamed_torch.support import torch_internals, transforms

Formula = Callable[[Any, Any], Tensor]  # A formula takes a distribution and a value.
Note = Callable[[str], object]  # A note is told of each check that some element may fail.
_WRAPPERS = (families.Independent, families.MixtureSameFamily, TransformedDistribution)
# These families keep tensors that are computed from their arguments, so a copy with other arguments is built anew.
_REBUILT = (families.Beta, families.Chi2, families.Kumaraswamy, families.Weibull)
FACTORISING = (families.MultivariateNormal, families.Wishart)
# Each of these methods is given here as a function of the cdf.
CUMULATIVE: dict[str, Callable[[Tensor], Tensor]] = {
    "cdf": lambda p: p,
    "log_cdf": torch.log,
    "log_survival_function": lambda p: (1 - p).log(),
}
_FACTOR = torch_internals.SCALE_FACTOR


def construct(initialise: Any, distribution: Any, arguments: dict[str, Any]) -> None:
    """Initialise a `FACTORISING` family. A matrix that is not positive definite gets a factor of NaN, to be masked."""
    for name in ("covariance_matrix", "precision_matrix"):
        matrix = arguments.get(name)
        is_square = isinstance(matrix, Tensor) and matrix.ndim >= 2 and matrix.shape[-1] == matrix.shape[-2]
        if is_square and (checked := membership.check(matrix, constraints.positive_definite)) is not None:  # type: ignore[arg-type]
            initialise(distribution, **arguments | {name: checked.safe})
            factor = torch.where(checked.inside[..., None, None], getattr(distribution, _FACTOR), math.nan)
            vars(distribution).update({name: matrix.expand_as(getattr(distribution, name)), _FACTOR: factor})  # type: ignore[union-attr]
            return
    initialise(distribution, **arguments)
    if arguments.get("scale_tril") is None:
        membership.promise(getattr(distribution, _FACTOR), constraints.lower_cholesky)


def log_prob(formula: Formula, distribution: Distribution, value: Any, note: Note) -> Tensor:
    """Return the formula's result, with −∞ wherever the value is outside the support or an argument is invalid."""
    safe, arguments = with_valid_arguments(distribution, note)
    checked = _in_support(safe, value, note)
    point = value if checked is None else checked.safe
    # A Weibull's power of value / scale overflows unless the harmless point has the scale's units.
    if isinstance(safe, families.Weibull):
        for each in filter(None, [checked, *(each for each, _ in arguments)]):
            point = torch.where(each.inside, point, safe.scale.detach())
    result = formula(safe, point)
    masks = _argument_masks(arguments, distribution, value, result.ndim)
    if checked is not None:
        summed_axes = len(getattr(distribution, "event_shape", ())) or checked.safe.ndim - result.ndim
        masks.append(_reduced(checked.inside, summed_axes - checked.axes))
    return _filled(result, masks, current.impossible, distribution)


def cumulative(name: str, author: type, formula: Formula, distribution: Distribution, value: Any, note: Note) -> Tensor:
    """Evaluate one of `CUMULATIVE`, which the class `author` defines, as a constant on each side of the support.

    The support is the author's, since a truncated subclass needs its parent's `cdf` at and beyond its own edges.
    """
    safe, arguments = with_valid_arguments(distribution, note)
    support = _support_for(author, safe)
    has_edges = not getattr(safe, "event_shape", ()) and membership.bounds_of(support) is not None
    checked = _in_support(safe, value, note, support) if has_edges else None
    result = formula(safe, value if checked is None else checked.safe)
    if checked is not None:
        beyond = CUMULATIVE[name](_step(value - checked.safe).to(result.dtype))
        result = zero_weights.mark(torch.where(checked.inside, result, beyond))
    return _filled(result, _argument_masks(arguments, distribution, value, result.ndim), math.nan, distribution)


def derived(formula: Callable[..., Any], distributions: list[Any], event_axes: int, note: Note) -> Any:
    """Evaluate an entropy, a quantile, a moment or a divergence, with NaN wherever an argument is invalid."""
    pairs = [with_valid_arguments(each, note) for each in distributions]
    result, masks = formula(*(safe for safe, _ in pairs)), []
    if not (isinstance(result, Tensor) and result.is_floating_point()):
        return result
    for distribution, (_, arguments) in zip(distributions, pairs, strict=True):
        found = _argument_masks(arguments, distribution, None, max(result.ndim - event_axes, 0))
        masks += [mask[(..., *[None] * event_axes)] for mask in found]
    return _filled(result, masks, math.nan, distributions[0])


def transformed_log_prob(distribution: TransformedDistribution, value: Tensor, note: Note) -> Tensor:
    """Return the log density, checking the range of every transform, where torch checks only the last one's."""
    axes, masks = len(distribution.event_shape), []
    total: Any = 0.0
    for transform in reversed(list(stages(distribution.transforms))):
        if type(transform).log_abs_det_jacobian is Transform.log_abs_det_jacobian:
            raise NotImplementedError(
                f"{type(transform).__name__} has no log_abs_det_jacobian, so torch has no density for a distribution "
                "that it transforms. Sample the base distribution and apply the transform to the draws, or write the "
                "density yourself: that of |x| at y >= 0 is logaddexp(base.log_prob(y), base.log_prob(-y))"
            )
        if (checked := membership.check(value, transform.codomain)) is not None:
            note(f"a value outside the range of {type(transform).__name__}, {transform.codomain}")
            value = checked.safe
            masks.append(_reduced(checked.inside, axes - checked.axes))
        earlier = transform.inv(value)
        axes += transform.domain.event_dim - transform.codomain.event_dim
        total = total - _summed(transform.log_abs_det_jacobian(earlier, value), axes - transform.domain.event_dim)
        value = earlier
    base = distribution.base_dist
    total = total + _summed(base.log_prob(value), axes - len(base.event_shape))
    return _filled(total, masks, current.impossible, distribution)


def transformed_cdf(distribution: TransformedDistribution, value: Tensor) -> Tensor:
    """Return the cdf, which is 0 or 1 for a value beyond the range of any transform."""
    beyond: Any = None  # This is −1 below the range, 1 above it, and 0 within it.
    for transform in reversed(list(stages(distribution.transforms))):
        if (checked := membership.check(value, transform.codomain)) is not None:
            side = (value - checked.safe).detach().sign()
            beyond, value = side if beyond is None else torch.where(beyond == 0, side, beyond), checked.safe
        beyond, value = None if beyond is None else beyond * transform.sign, transform.inv(value)
    result = distribution.base_dist.cdf(value)
    result = result if beyond is None else zero_weights.mark(torch.where(beyond == 0, result, _step(beyond)))
    return torch_internals.monotonize_cdf(distribution, result)


def mixture_log_prob(mixture: families.MixtureSameFamily, value: Tensor, note: Note) -> Tensor:
    """Return the log density of a mixture, whose support is the union of its components' supports."""
    weights, arguments = with_valid_arguments(mixture.mixture_distribution, note)
    components = mixture.component_distribution
    terms = components.log_prob(torch_internals.pad_for_components(mixture, value)) + weights.logits.log_softmax(-1)
    masks = [checked.inside.all(-1) for checked, _ in arguments]
    if membership.entrywise(_declared(components, "support")) is not constraints.real:
        # Where no component holds the value, the gradient of logsumexp is NaN.
        masks.append((terms != -math.inf).any(-1))
        terms = torch.where(masks[-1][..., None], terms, 0)
    return _filled(terms.logsumexp(-1), masks, current.impossible, mixture)


def stages(transforms: list[Transform]) -> Iterator[Transform]:
    """Yield the elementary transforms, in the order in which they are applied."""
    for transform in transforms:
        if isinstance(transform, families.ComposeTransform):
            yield from stages(transform.parts)
        elif isinstance(transform, families.IndependentTransform):
            yield from stages([transform.base_transform])
        else:
            yield transform


def declarer(distribution: Distribution) -> type:
    """Return the class that declares the distribution's support."""
    return next(kind for kind in type(distribution).__mro__ if "support" in vars(kind))


def is_opted_out(distribution: Distribution) -> bool:
    """Return whether the distribution was built with `validate_args=False`, which turns its masks off."""
    return vars(distribution).get(torch_internals.VALIDATE_ARGS) is False


def first_fault(distribution: Distribution, value: Any) -> str | None:
    """Describe the first thing that `log_prob` would mask if the distribution had not opted out, or return None."""
    found = [("an invalid argument", membership.check(*each[1:])) for each in _arguments(distribution)]
    found.append(("a value outside its support", _in_support(distribution, value, lambda _: None)))
    return next((fault for fault, checked in found if checked and transforms.anywhere(~checked.inside)), None)


def _declared(distribution: Distribution, name: str) -> Any:
    """Return the distribution's `support` or `arg_constraints`, or None if it declares none."""
    try:
        return getattr(distribution, name)
    except NotImplementedError:
        return None


def _own_support(distribution: Distribution) -> Any:
    """Return the support to check, or None for a wrapper whose parts check their own."""
    kind: Any = declarer(distribution)
    has_own_formula = kind is TransformedDistribution and type(distribution).log_prob is not kind.log_prob
    is_wrapper = kind in _WRAPPERS and not has_own_formula and "support" not in vars(distribution)
    return None if is_wrapper else _declared(distribution, "support")


def _support_for(author: type, distribution: Distribution) -> Any:
    """Return the support for which a formula of the class `author` was written.

    A user's subclass may narrow the support. torch's own subclasses declare one that suits their parents' formulas.
    """
    for kind in type(distribution).__mro__:
        is_narrowing = kind is not author and issubclass(kind, author) and not kind.__module__.startswith("torch.")
        if "support" in vars(kind) and not is_narrowing:
            break
    if kind in (declarer(distribution), Distribution):
        return _own_support(distribution)
    support = vars(kind)["support"]
    return None if kind in _WRAPPERS else support.__get__(distribution) if isinstance(support, property) else support


def _in_support(distribution: Distribution, value: Any, note: Note, support: Any = None) -> Checked | None:
    """Check a value against the support, by default the distribution's own. Return None if nothing can fail."""
    support = _own_support(distribution) if support is None else support
    if isinstance(value, int | float) and support is not constraints.real:
        value = torch.as_tensor(value)
    checked = membership.check(value, support) if isinstance(value, Tensor) else None
    if checked is not None:
        note(f"a value outside the support of {type(distribution).__name__}, {type(support).__name__.strip('_')}")
    return checked


def with_valid_arguments(distribution: Any, note: Note) -> tuple[Any, list[tuple[Checked, int]]]:
    """Return a copy with harmless arguments in place of invalid ones, and each check with its number of event axes."""
    found, replacements, named = [], {}, {}
    for name, argument, constraint in () if is_opted_out(distribution) else _arguments(distribution):
        if (checked := membership.check(argument, constraint)) is not None:
            note(f"an invalid {'matrix' if name == _FACTOR else name} of {type(distribution).__name__}")
            found.append((checked, constraint.event_dim))
            replacements[id(argument)] = argument, checked.safe
            named[name] = checked.safe
    if found and type(distribution) in _REBUILT:
        given = {name: getattr(distribution, name) for name in distribution.arg_constraints}
        return type(distribution)(**given | named, validate_args=False), found
    return _replaced(distribution, replacements, set()) if found else distribution, found


def _arguments(distribution: Distribution) -> Iterator[tuple[str, Tensor, Any]]:
    """Yield the name, the value and the constraint of each argument that could be invalid."""
    declared, given = _declared(distribution, "arg_constraints") or {}, vars(distribution)
    if isinstance(distribution, FACTORISING):
        yield _FACTOR, given[_FACTOR], constraints.lower_cholesky
        declared = {name: constraint for name, constraint in declared.items() if constraint.event_dim < 2}
    for name, constraint in declared.items():
        if isinstance(getattr(type(distribution), name, None), lazy_property):
            # This is one of several forms of an argument. Only the form that the user gave is checked.
            is_given = given.get(name) is given.get(torch_internals.GIVEN_PARAMETER)
            if name not in given or (name in ("probs", "logits") and not is_given):
                continue
        if constraints.is_dependent(constraint) or membership.entrywise(constraint) is constraints.real:
            continue
        if isinstance(argument := getattr(distribution, name, None), Tensor):
            yield name, argument, constraint


def _replaced(thing: Any, replacements: dict[int, tuple[Tensor, Tensor]], enclosing: set[int]) -> Any:
    """Return a copy with some tensors replaced, also in the distributions and transforms that it is built from."""
    if isinstance(thing, Tensor):
        return replacements.get(id(thing), (thing, thing))[1]
    if type(thing) is list:
        return [_replaced(each, replacements, enclosing) for each in thing]
    if not isinstance(thing, Distribution | Transform) or id(thing) in enclosing:
        return thing
    copy, enclosing = object.__new__(type(thing)), enclosing | {id(thing)}
    for name, part in vars(thing).items():
        is_stale_inverse = name == torch_internals.CACHED_INVERSE and isinstance(part, weakref.ref)
        vars(copy)[name] = None if is_stale_inverse else _replaced(part, replacements, enclosing)
    return copy


def _argument_masks(
    arguments: list[tuple[Checked, int]], distribution: Distribution, value: Any, result_axes: int
) -> list[Tensor]:
    """Return where each argument is valid, reduced to the axes of the result."""
    masks, batch = [], getattr(distribution, "batch_shape", ())
    for checked, event_axes in arguments:
        if batch and checked.safe.shape[: len(batch)] == batch:
            event_axes = checked.safe.ndim - len(batch)
        # A subclass may sum over axes that it does not declare as those of an event.
        undeclared = max(getattr(value, "ndim", 0), checked.safe.ndim) - result_axes
        is_declared = event_axes or (batch and getattr(distribution, "event_shape", ()))
        masks.append(_reduced(checked.inside, (event_axes if is_declared else undeclared) - checked.axes))
    return masks


def _filled(result: Tensor, masks: list[Tensor], filling: float, distribution: Distribution) -> Tensor:
    """Return the result with `filling` wherever any mask is false."""
    if not masks:
        return result
    for mask in masks:
        sizes = zip(reversed(mask.shape), reversed(result.shape), strict=False)
        if mask.ndim > result.ndim or any(size not in (1, wanted) for size, wanted in sizes):
            raise TypeError(
                f"{type(distribution).__name__} returned shape {tuple(result.shape)}, but its constraints give shape "
                f"{tuple(mask.shape)}, so its impossible elements cannot be found. Declare its batch_shape and "
                "event_shape, or build it with validate_args=False and return -inf for them yourself"
            )
    return zero_weights.mark(torch.where(functools.reduce(torch.logical_and, masks), result, filling))


def _reduced(mask: Tensor, axes: int) -> Tensor:
    """Return where a mask is true throughout its last `axes` axes."""
    axes = min(axes, mask.ndim)
    return mask.flatten(-axes).all(-1) if axes > 0 else mask


def _summed(terms: Tensor, axes: int) -> Tensor:
    return terms.flatten(-axes).sum(-1) if axes else terms


def _step(difference: Tensor) -> Tensor:
    """Return the unit step function of a difference, keeping NaN."""
    step = torch.where(difference.isnan(), difference, difference > 0).detach()
    return step.clamp(current.least, 1 - current.least) if current.least else step
