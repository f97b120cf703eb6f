"""Options that several commands share."""

import importlib.util
import math
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from tamed_torch.cli import limits
from tamed_torch.cli.output import is_first_rank
from tamed_torch.engines.choice import ENGINES
from tamed_torch.models.energies import FORMULAS
from tamed_torch.models.regression import FAMILIES, Regression
from tamed_torch.networks import Network
from tamed_torch.sde import TamedEulerSDE, load
from tamed_torch.solving.schemes import SCHEMES
from tamed_torch.solving.taming import ADAPTIVE, TAMING_NAMES
from tamed_torch.support import checks
from tamed_torch.tables.table import Format, Table

if TYPE_CHECKING:
    Engine = str
    Scheme = str
    Taming = str
else:  # The parser reads an option's choices from its type.
    Engine, Scheme, Taming = (Literal[*names] for names in (ENGINES, SCHEMES, TAMING_NAMES))


@dataclass
class Machine:
    """Where and how to run.

    Args:
        device: cpu, cuda or cuda:N.
        dtype: The precision of the state.
        seed: Fixes the result. By default, a new one each time.
    """

    device: str = "cpu"
    dtype: Literal["float32", "float64"] = "float32"
    seed: int | None = None

    def like(self) -> Tensor:
        rank = os.environ.get("LOCAL_RANK")  # Under torchrun, each process takes its own GPU.
        device = checks.device(f"cuda:{rank}" if self.device == "cuda" and rank else self.device)
        return torch.empty(0, dtype=getattr(torch, self.dtype), device=device)


@dataclass
class Model:
    """The model.

    Args:
        model: gaussian, quartic (drift -x - x^3), double_well, ginzburg_landau; logistic, linear or poisson
            regression on --data; your own file.py:function; or a model.safetensors that fit wrote.
        dim: The size of a state. For ginzburg_landau, the side of its cubic lattice.
        x0: The start: one number for all coordinates, or one for each.
        data: A regression's table.
        target: Its response. By default, the last column.
        columns: Its predictors, separated by commas. By default, all the others but an index or labels.
    """

    model: str = "quartic"
    dim: int | None = None
    x0: list[float] | None = None
    data: str | None = None
    target: str | None = None
    columns: list[str] | None = None


@dataclass
class Equation:
    """The equation.

    Args:
        sigma: The noise. By default the square root of 2, or a saved model's own.
        alpha: The drift moves a path by less than 1/alpha a step. By default 1, or a saved model's own.
        taming: By default norm, or a saved model's own. adaptive splits long steps, and needs no alpha.
        energy: Your function is an energy, whose negative gradient is the drift.
    """

    sigma: float | None = None
    alpha: float | None = None
    taming: Taming | None = None
    energy: bool = False


@dataclass
class Problem:
    """A model that has been found: a function of the user's, an energy, or a saved SDE."""

    function: Any
    is_energy: bool
    shape: tuple[int, ...]
    start: Tensor
    names: list[str] | None = None

    def sde(self, equation: Equation, **settings: Any) -> TamedEulerSDE:
        if isinstance(self.function, TamedEulerSDE):
            sde = self.function
        elif self.is_energy or equation.energy:
            sde = TamedEulerSDE.langevin(self.function)
        else:
            sde = TamedEulerSDE(self.function, math.sqrt(2))
        if equation.sigma is not None:
            del sde.sigma
            sde.sigma = checks.positive("sigma", equation.sigma, or_zero=True)
        scheme = SCHEMES[settings.get("scheme") or sde.scheme]
        needs_a_fixed_taming = equation.alpha is not None or scheme.invariant_law_only
        if needs_a_fixed_taming and sde.taming == ADAPTIVE:  # As a fitted model's is.
            sde.taming = "norm"
        for name, value in {"alpha": equation.alpha, "taming": equation.taming, **settings}.items():
            if value is not None:
                setattr(sde, name, value)
        sde._validate()
        return sde.to(self.start.device)

    def starts(self, paths: int, copies: int = 4, remedy: str = "lower --paths or --dim") -> Tensor:
        """Return the first state of a run that will hold `copies` such states at once."""
        self.check_room(limits.count("paths", paths), copies, remedy)
        return self.start.expand(paths, *self.shape).contiguous()

    def check_room(self, paths: int, copies: int, remedy: str) -> None:
        what = f"{copies:,} states of shape {(paths, *self.shape)}"
        checks.fits_in_memory(what, copies * paths * self.start.numel(), self.start, remedy)


def find_problem(model: Model, form: Format, machine: Machine) -> Problem:
    like, name, centre = machine.like(), model.model, None
    size = limits.count("dim", model.dim) if model.dim is not None else len(model.x0 or [0])
    shape: tuple[int, ...] = (size,)
    function: Any
    if (name in FAMILIES) != (model.data is not None):
        raise ValueError(f"--data and a regression model ({', '.join(FAMILIES)}) go together, but --model is {name!r}")
    if name in FORMULAS:
        function, shape = FORMULAS[name], (model.dim or 10,) * 3 if name == "ginzburg_landau" else shape
    elif model.data is not None:
        function = Regression(name, Table(model.data, form), model.target, model.columns).to(like)
        shape = (len(function.names),)
        if is_first_rank():
            print(f"{model.data}: {len(function.response):,} rows", *function.notes, sep="\n  ")
    elif ".py:" in name:
        function = users_function(name)
    elif Path(name).is_file() and not name.endswith(".py"):
        function = load(name)
        network = next((module for module in function.modules() if isinstance(module, Network)), None)
        if network is not None:
            centre, shape = network.centre, tuple(network.centre.shape)
    else:
        raise ValueError(
            f"--model must be one of {', '.join([*FORMULAS, *FAMILIES])}, file.py:function or a saved model, but "
            f"got {name!r}"
        )
    checks.fits_in_memory("one state", math.prod(shape), like, "lower --dim")
    start = like.new_tensor(model.x0 or [0]) if model.x0 or centre is None else centre.to(like)
    if len(start) not in (1, math.prod(shape)):
        raise ValueError(f"--x0 must have 1 or {math.prod(shape)} numbers, but has {len(start)}")
    start, names = start.expand(math.prod(shape)).reshape(shape), function.names if name in FAMILIES else None
    return Problem(function, name in FORMULAS or name in FAMILIES, shape, start, names)


def users_function(reference: str) -> Any:
    file, _, name = reference.rpartition(":")
    spec = importlib.util.spec_from_file_location(f"tamed_torch_user_{Path(file).stem}", file)
    if not Path(file).is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"{reference!r} must be file.py:function, but there is no Python file {file!r}")
    sys.path.append(str(Path(file).resolve().parent))  # So that it can import its neighbours, as a script can.
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not hasattr(module, name):
        raise ValueError(f"{file} defines no {name!r}")
    return getattr(module, name)
