"""`from_pyro`, which makes a Pyro model a target of `sample`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, VonMises, constraints

from tamed_torch.sampling.targets import membership, supports
from tamed_torch.sampling.targets.bijections import onto
from tamed_torch.sampling.targets.true_support import a_parameter, true_support
from tamed_torch.support import checks, randomness
from tamed_torch.support.errors import FallbackWarning, warn

_DRAWS_AT_ONCE = 1024
_PROBES = (0.0, 0.7, -0.9)  # The model is run with its free coordinates spread over these ranges.
Site = dict[str, Any]


def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "PyroModel":
    """Make a Pyro model a target for `sample`, which then needs no `dim`.

    The names, shapes and supports of the parameters are read from the model's sample sites. Write the model as usual,
    for one point: it needs no axis for the chains.

    Args:
        model: A Pyro model whose unobserved sites are continuous, and are the same on every call.
        *args: The model's positional arguments, such as its data.
        **kwargs: The model's keyword arguments.

    Returns:
        The target. Its draws are named after the sites, and their `to_arviz` includes the log likelihood.

    Raises:
        ImportError: If Pyro is not installed.
        TypeError: If `model` is not callable.
        ValueError: If the model has no unobserved site, has a discrete one, takes a random subsample of its data, or
            has different sites on different calls.

    Example:
        >>> import pyro
        >>> import pyro.distributions as dist
        >>> import torch
        >>> import tamed_torch as tt
        >>> def model(y):
        ...     rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        ...     with pyro.plate("data", len(y)):
        ...         pyro.sample("y", dist.Poisson(rate), obs=y)
        >>> draws = tt.sample(tt.from_pyro(model, torch.tensor([3.0, 5.0, 2.0])), draws=100, seed=0)
        >>> round(draws["rate"].mean().item())  # The posterior is Gamma(12, 4).
        3
    """
    if not callable(model):
        raise TypeError(f"model must be a Pyro model, which is a function, but got {checks.describe(model)}")
    try:
        import pyro  # noqa: F401
    except ImportError as error:
        raise ImportError("from_pyro needs Pyro: pip install 'tamed-torch[pyro]'") from error
    return PyroModel(model, args, kwargs)


class PyroModel:
    """The energy of one point of a model. `dim` describes its parameters, as the argument of `sample` would."""

    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        probes = [self._probed(spread) for spread in _PROBES]
        shapes = [
            {name: tuple(site["value"].shape) for name, site in sites.items() if not site["is_observed"]}
            for sites in probes
        ]
        if not shapes[0]:
            raise ValueError("the model has no unobserved pyro.sample site, so there is nothing to sample")
        if any(each != shapes[0] for each in shapes):
            raise ValueError(f"the model's sites must be the same on every call, but they vary: {shapes}")
        self.dim = {
            name: (shape, _common([_support(sites[name]["fn"]) for sites in probes]))
            for name, shape in shapes[0].items()
        }
        self.example = {name: probes[0][name]["value"].detach() for name in self.dim}
        self._warn_if_it_branches()

    def __call__(self, point: Mapping[str, Tensor]) -> Tensor:
        sites = self._sites(lambda site: self._value_at(point, site))
        if missing := [name for name in self.dim if name not in sites]:
            raise ValueError(f"the model's sites must be the same on every call, but {missing} did not come")
        terms = (
            _with_unused_entries(site) if _is_imputed(name, sites) else _log_prob(site)
            for name, site in sites.items()
            if not _is_deterministic(site)
        )
        return -sum(each.sum() for each in terms)  # type: ignore[return-value]

    def likelihood(self) -> "ObservedData":
        """Return the model's data as they are now, with a way to tell later whether the model has changed."""
        with torch.no_grad(), supports.enforced():
            sites = self._sites(lambda site: self._value_at(self.example, site))
            data = {name: site for name, site in sites.items() if _is_data(site)}
            observed = {name: site["value"].detach().clone() for name, site in data.items()}
            return ObservedData(self, observed, {name: _log_prob(site) for name, site in data.items()})

    def log_likelihood(self, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the log density of each observation at each draw, with shape (chains, draws, *observations)."""

        def at(point: Mapping[str, Tensor]) -> dict[str, Tensor]:
            sites = self._sites(lambda site: self._value_at(point, site))
            return {name: _log_prob(site) for name, site in sites.items() if _is_data(site)}

        leading, points = (
            next(iter(draws.values())).shape[:2],
            {name: each.flatten(0, 1) for name, each in draws.items()},
        )
        with torch.no_grad(), supports.enforced():
            try:
                found = torch.vmap(at, chunk_size=_DRAWS_AT_ONCE)(points)
            except RuntimeError:  # vmap refuses a model that branches on its values.
                rows = [at(dict(zip(points, row, strict=True))) for row in zip(*points.values(), strict=True)]
                found = {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
        return {name: each.unflatten(0, leading) for name, each in found.items()}

    def _warn_if_it_branches(self) -> None:
        points = {name: each.expand(2, *each.shape) for name, each in self.example.items()}
        try:
            with torch.no_grad(), supports.enforced(), randomness.seeded(0, torch.device("cpu")):
                torch.vmap(self, randomness="same")(points)
        except RuntimeError as error:
            warn(
                "the model reads a sampled value in Python, as `if a > 0` does, so it runs once for each chain, which "
                f"is slow. Write the branch with torch.where, or pass chains=4. torch.vmap says: {error}",
                FallbackWarning,
            )

    def _value_at(self, point: Mapping[str, Tensor], site: Site) -> Tensor:
        if site["name"] not in point:
            raise ValueError(f"the model's sites must be the same on every call, but {site['name']!r} is new")
        return point[site["name"]]

    def _sites(self, choose: Callable[[Site], Tensor]) -> dict[str, Site]:
        """Run the model with the value that `choose` gives each unobserved site, and return its sample sites."""
        from tamed_torch.sampling.targets.pyro_handler import Sites

        with Sites(choose) as handler:
            self._model(*self._args, **self._kwargs)
        return handler.sites

    def _probed(self, spread: float) -> dict[str, Site]:
        """Return the sites of a run at values inside their supports. Those values require a gradient."""

        def choose(site: Site) -> Tensor:
            name, shape, support = site["name"], tuple(site["fn"].shape()), _support(site["fn"])
            if (bijection := onto(support, shape)) is None:
                raise ValueError(
                    f"the site {name!r} has support {support}, but gradient-based sampling needs continuous values. "
                    "Sum a discrete site out, as MixtureSameFamily does, or observe it"
                )
            like = _like(site["fn"])
            free = torch.arange(1, 1 + math.prod(bijection.free_shape(shape))).to(like).square().cos() * spread + spread
            return bijection.forward(free.view(1, *bijection.free_shape(shape)).requires_grad_())[0][0]

        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            randomness.seeded(0, torch.device("cpu")),
            supports.enforced(),
        ):
            return self._sites(choose)


@dataclass(frozen=True)
class ObservedData:
    """A model's data when it was sampled, and their log densities then, at the model's example point."""

    model: PyroModel
    observed: dict[str, Tensor]
    at_the_example: dict[str, Tensor]

    def groups(self, draws: Mapping[str, Tensor]) -> dict[str, dict[str, Tensor]]:
        """Return ArviZ's groups for the data. The log likelihood needs the model as it was."""
        then, now = self.at_the_example, self.model.likelihood().at_the_example
        if then.keys() != now.keys() or not all(_is_close(then[name], now[name]) for name in then):
            warn(
                "the model or its data have changed since these draws were made, so the log likelihood is left out. "
                "Call to_arviz() before the change, or pass from_pyro copies of whatever changes, as arguments",
                UserWarning,
            )
            return {"observed_data": self.observed}
        densities, observed = {}, {}
        for name, values in (self.model.log_likelihood(draws) if then else {}).items():
            # A masked entry is no observation, and neither is a site that `poutine.reparam` has filled in.
            data, counts = self.observed[name], (values != 0).flatten(0, 1).any(0)
            if counts.all():
                densities[name], observed[name] = values, data
            elif counts.any():
                densities[name] = values[:, :, counts]
                observed[name] = data[counts] if data.shape[: counts.ndim] == counts.shape else data
        return {"log_likelihood": densities, "observed_data": observed}


def _is_close(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and torch.allclose(a, b.to(a), rtol=1e-5, atol=1e-6, equal_nan=True)


def _common(found: list[Any]) -> Any:
    """Return a support that holds those which one site had in several runs. A bound that moves is left to the masks."""
    bounds = [membership.bounds_of(each) for each in found]
    first = bounds[0]
    if first is None or membership.entrywise(found[0]).event_dim:
        return found[0]

    def fixed(edges: list[Any]) -> Any:
        if any(edge is None for edge in edges) or not all(
            torch.equal(*map(torch.as_tensor, (edge, edges[0]))) for edge in edges
        ):
            return None
        return edges[0].detach() if isinstance(edges[0], Tensor) else edges[0]

    low, high = (fixed([getattr(each, side, None) for each in bounds]) for side in ("low", "high"))
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


def _support(distribution: Any) -> Any:
    """Return a site's support. torch gives the von Mises law the whole line, on which its density has no integral."""
    base = distribution
    while isinstance(base, Independent):
        base = base.base_dist
    return constraints.interval(-math.pi, math.pi) if isinstance(base, VonMises) else true_support(distribution)


def _like(distribution: Any) -> Tensor:
    like = a_parameter(distribution)
    return torch.empty(0) if like is None else like


def _is_deterministic(site: Site) -> bool:
    return bool(site["infer"].get("_deterministic"))


def _is_data(site: Site) -> bool:
    return site["is_observed"] and not (_is_deterministic(site) or site["infer"].get("is_auxiliary"))


def _is_imputed(name: str, sites: Mapping[str, Site]) -> bool:
    """Tell whether this is the site that Pyro makes for the gaps of an `obs_mask`."""
    return name.endswith("_unobserved") and name.removesuffix("unobserved") + "observed" in sites


def _with_unused_entries(site: Site) -> Tensor:
    """Return the log density of such a site. Its masked entries would have none, and so no law.

    The model never reads them, so a normalised density for them changes no other site's posterior.
    """
    return torch.where(site["mask"], _log_prob(site), _log_prob(site | {"mask": None, "scale": 1.0}))


def _log_prob(site: Site) -> Tensor:
    """Return the site's log density, under the scale and the mask of the handlers around it."""
    if site["mask"] is False:
        return torch.zeros(site["fn"].batch_shape)
    log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    log_prob = log_prob if site["mask"] is None or site["mask"] is True else torch.where(site["mask"], log_prob, 0.0)
    return log_prob if isinstance(site["scale"], float) and site["scale"] == 1 else log_prob * site["scale"]
