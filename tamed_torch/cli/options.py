"""This module holds the options that several commands share, and builds the model that they describe."""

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
from tamed_torch.solving.methods.tamed import SCHEMES, follows_no_path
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
    """These options say where and how to run.

    Args:
        device: The device to run on, which is cpu, cuda or cuda:N.
        dtype: The floating-point precision of the state.
        seed: The random seed, which makes the result repeatable. By default, each run has a new seed.
    """

    device: str = "cpu"
    dtype: Literal["float32", "float64"] = "float32"
    seed: int | None = None

    def like(self) -> Tensor:
        """Return an empty tensor with the chosen dtype and device."""
        rank = os.environ.get("LOCAL_RANK")  # Under torchrun, each process takes its own GPU.
        device = checks.device(f"cuda:{rank}" if self.device == "cuda" and rank else self.device)
        return torch.empty(0, dtype=getattr(torch, self.dtype), device=device)


@dataclass
class Model:
    """These options choose the model.

    Args:
        model: The model, which may also be given without the flag. The built-in energies are gaussian, quartic (whose
            drift is -x - x^3), double_well and ginzburg_landau. The regressions logistic, linear and poisson need
            --data. You may also name your own function as file.py:function, or a model.safetensors that fit wrote.
        dim: The number of coordinates in a state. The default is the length of --x0, or 1. For ginzburg_landau, it is
            the side of the cubic lattice, and the default is 10.
        x0: The starting state, as one number for all coordinates or as one number for each, separated by commas.
        data: The table that a regression is fitted to.
        target: The column that the regression predicts. The default is the last column.
        columns: The regression's predictors, separated by commas. The default is every other column except an index,
            labels and dates.
    """

    model: str = "quartic"
    dim: int | None = None
    x0: list[float] | None = None
    data: str | None = None
    target: str | None = None
    columns: list[str] | None = None


@dataclass
class EquationOptions:
    """These options set the SDE, dX = drift(X) dt + sigma dW.

    Args:
        sigma: The strength of the noise. The default is the square root of 2, or a saved model's own.
        alpha: The strength of the taming, which keeps the drift's move in one step to about 1/alpha. The default is 1,
            or a saved model's own.
        taming: The way in which large moves of the drift are kept stable. "adaptive" splits long steps and needs no
            alpha, and the others shorten the move. The default is norm, or a saved model's own.
        energy: Treat your function as an energy, whose negative gradient is the drift.
    """

    sigma: float | None = None
    alpha: float | None = None
    taming: Taming | None = None
    energy: bool = False


@dataclass
class ResolvedProblem:
    """A resolved problem holds the model that the options name, together with its starting state.

    Attributes:
        function: A built-in energy, a regression, the user's function or a saved SDE.
        is_energy: Whether `function` is known to be an energy.
        shape: The shape of one path's state.
        start: One path's starting state, with the chosen dtype and device.
        names: The names of a regression's parameters, or None for any other model.
    """

    function: Any
    is_energy: bool
    shape: tuple[int, ...]
    start: Tensor
    names: list[str] | None = None

    def sde(self, equation: EquationOptions, **settings: Any) -> TamedEulerSDE:
        """Return the model as an SDE, with every option in `equation` and `settings` applied unless it is None."""
        if isinstance(self.function, TamedEulerSDE):
            sde = self.function
        elif self.is_energy or equation.energy:
            sde = TamedEulerSDE.langevin(self.function)
        else:
            sde = TamedEulerSDE(self.function, math.sqrt(2))
        if equation.sigma is not None:
            del sde.sigma
            sde.sigma = checks.positive("sigma", equation.sigma, or_zero=True)
        needs_a_fixed_taming = equation.alpha is not None or follows_no_path(settings.get("scheme") or sde.scheme)
        if needs_a_fixed_taming and sde.taming == ADAPTIVE:  # A fitted model has adaptive taming.
            sde.taming = "norm"
        for name, value in {"alpha": equation.alpha, "taming": equation.taming, **settings}.items():
            if value is not None:
                setattr(sde, name, value)
        sde._validate()
        return sde.to(self.start.device)

    def starts(self, paths: int, copies: int = 4, remedy: str = "lower --paths or --dim") -> Tensor:
        """Return the start for `paths` paths, after checking that `copies` such batches fit in memory."""
        self.check_room(limits.count("paths", paths), copies, remedy)
        return self.start.expand(paths, *self.shape).contiguous()

    def check_room(self, paths: int, copies: int, remedy: str) -> None:
        """Raise `ValueError`, with the advice `remedy`, unless `copies` batches of `paths` states fit in memory."""
        what = f"{copies:,} states of shape {(paths, *self.shape)}"
        checks.fits_in_memory(what, copies * paths * self.start.numel(), self.start, remedy)


def find_problem(model: Model, form: Format, machine: Machine) -> ResolvedProblem:
    """Build or load the model that the options name, and its start. A regression prints what it read."""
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
        function = import_function(name)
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
    return ResolvedProblem(function, name in FORMULAS or name in FAMILIES, shape, start, names)


def import_function(reference: str) -> Any:
    """Run the user's Python file, and return the object that `file.py:name` refers to."""
    file, _, name = reference.rpartition(":")
    spec = importlib.util.spec_from_file_location(f"tamed_torch_user_{Path(file).stem}", file)
    if not Path(file).is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"{reference!r} must be file.py:function, but there is no Python file {file!r}")
    sys.path.append(str(Path(file).resolve().parent))  # The file may import its neighbours, as a script may.
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not hasattr(module, name):
        raise ValueError(f"{file} defines no {name!r}")
    return getattr(module, name)
