"""Tamed Euler schemes and Langevin samplers for PyTorch."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from tamed_torch.interop.sdeint import sdeint, sdeint_adjoint
from tamed_torch.interop.solution import Solution
from tamed_torch.interop.solve import solve
from tamed_torch.networks import ConfiningDrift, ContractiveDrift, EnergyNetwork, StateNoise
from tamed_torch.sde import TamedEulerSDE, load
from tamed_torch.support.errors import (
    ConvergenceWarning,
    FallbackWarning,
    FitWarning,
    FusionError,
    NonFiniteWarning,
    StepWarning,
    TamingWarning,
)

if TYPE_CHECKING:
    from torchsde import (
        BaseBrownian,
        BaseSDE,
        BrownianInterval,
        BrownianPath,
        BrownianTree,
        ReverseBrownian,
        SDEIto,
        SDEStratonovich,
        brownian_interval_like,
    )

    from tamed_torch.estimation.estimate import estimate
    from tamed_torch.estimation.result import Estimate
    from tamed_torch.learning.data import SeriesDataModule
    from tamed_torch.learning.fit import fit
    from tamed_torch.learning.learner import DriftLearner
    from tamed_torch.sampling.draws import Draws
    from tamed_torch.sampling.sample import sample
    from tamed_torch.sampling.sgld import TamedSGLD
    from tamed_torch.sampling.targets.polytope import Polytope
    from tamed_torch.sampling.targets.pyro_model import from_pyro
    from tamed_torch.tables.series import Series, read_series

__version__ = "0.3.0"
__all__ = [
    "BaseBrownian",
    "BaseSDE",
    "BrownianInterval",
    "BrownianPath",
    "BrownianTree",
    "ConfiningDrift",
    "ContractiveDrift",
    "ConvergenceWarning",
    "Draws",
    "DriftLearner",
    "EnergyNetwork",
    "Estimate",
    "FallbackWarning",
    "FitWarning",
    "FusionError",
    "NonFiniteWarning",
    "Polytope",
    "ReverseBrownian",
    "SDEIto",
    "SDEStratonovich",
    "Series",
    "SeriesDataModule",
    "Solution",
    "StateNoise",
    "StepWarning",
    "TamedEulerSDE",
    "TamedSGLD",
    "TamingWarning",
    "brownian_interval_like",
    "estimate",
    "fit",
    "from_pyro",
    "load",
    "read_series",
    "sample",
    "sdeint",
    "sdeint_adjoint",
    "solve",
]

# A solve needs none of these. Lightning and pandas take seconds to import, and the sampler a tenth of a first solve.
_ON_FIRST_USE = {
    "Draws": "sampling.draws",
    "sample": "sampling.sample",
    "Polytope": "sampling.targets.polytope",
    "from_pyro": "sampling.targets.pyro_model",
    "TamedSGLD": "sampling.sgld",
    "Estimate": "estimation.result",
    "estimate": "estimation.estimate",
    "DriftLearner": "learning.learner",
    "SeriesDataModule": "learning.data",
    "fit": "learning.fit",
    "Series": "tables.series",
    "read_series": "tables.series",
}

# Pickles name a class by the module that held it when they were written.
_MOVED = {"coefficients": "solving.functions", "stepping.functions": "solving.functions", "errors": "support.errors"}
sys.modules.update({f"{__name__}.{old}": sys.modules[f"{__name__}.{new}"] for old, new in _MOVED.items()})


def __getattr__(name: str) -> Any:
    if name in ("settings", "types"):  # Programs reach these modules as attributes of torchsde.
        return importlib.import_module(f"torchsde.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # Any other public name is torchsde's own, which makes `import tamed_torch as torchsde` work.
    module = f"{__name__}.{_ON_FIRST_USE[name]}" if name in _ON_FIRST_USE else "torchsde"
    return getattr(importlib.import_module(module), name)


def __dir__() -> list[str]:
    return __all__
