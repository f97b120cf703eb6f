"""The effect handler through which a Pyro model gets its parameters. This is the one module that imports Pyro."""

from collections.abc import Callable
from typing import Any

from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor


class Sites(Messenger):
    """Gives each unobserved sample site the value that `choose` returns for it, and collects all the sample sites."""

    def __init__(self, choose: Callable[[Any], Tensor]) -> None:
        super().__init__()
        self.choose = choose
        self.sites: dict[str, Any] = {}

    def _pyro_sample(self, site: Any) -> None:
        if site_is_subsample(site):
            plate = site["fn"]
            if (
                site["value"] is None
                and plate.subsample_size not in (None, plate.size)
                and plate.subsample_size < plate.size
            ):
                raise ValueError(
                    f"the plate {site['name']!r} takes a random subsample, but the sampler needs all the data. Remove "
                    "subsample_size, or use TamedSGLD for minibatches"
                )
        elif site["name"] in self.sites:
            raise ValueError(f"the model has two sample sites named {site['name']!r}; give each its own name")
        else:
            if site["value"] is None:
                site["value"] = self.choose(site)
            self.sites[site["name"]] = site
