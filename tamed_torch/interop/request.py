"""What a call of `sdeint` asks for: which way to step, or whether to leave it to torchsde."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from tamed_torch.engines.choice import ENGINES
from tamed_torch.interop.protocol import only_while_ito
from tamed_torch.solving.controllers.guard import Guard
from tamed_torch.solving.controllers.tolerance import Tolerance
from tamed_torch.solving.equation import Equation
from tamed_torch.solving.grid import Grid, RunningSum
from tamed_torch.solving.linear import attach, probing
from tamed_torch.solving.methods import METHODS
from tamed_torch.solving.methods.milstein import Milstein, can_differentiate
from tamed_torch.solving.solver import MOST_REFINE, Solver, method_solver, module_solver, tamed_solver
from tamed_torch.solving.stepper import Stepper
from tamed_torch.solving.taming import ADAPTIVE, TAMING_NAMES
from tamed_torch.support import checks, torch_internals
from tamed_torch.support.errors import warn

_TAMED = "tamed_euler"
_ONLY_TORCHSDES = ("log_ode", "adjoint_reversible_heun")
METHOD_NAMES = (_TAMED, *dict.fromkeys(name for methods in METHODS.values() for name in methods), *_ONLY_TORCHSDES)
_OPTIONS = ("guard", "refine", "bounds", "boundary", "seed", "engine", "check", "grad_free", "linear")
_TAMED_OPTIONS = ("alpha", "taming")


@dataclass(frozen=True)
class Request:
    """The arguments that `sdeint` and `sdeint_adjoint` share, by torchsde's names."""

    sde: Any
    y0: Any
    ts: Any
    bm: Any
    method: str | None
    dt: Any
    adaptive: bool = False
    rtol: Any = None
    atol: Any = None
    dt_min: Any = None
    options: Any = None
    names: Mapping[str, str] | None = None
    logqp: bool = False
    extra: bool = False
    extra_solver_state: Any = None

    def option(self, name: str, default: Any = None) -> Any:
        return (self.options or {}).get(name, default)

    @property
    def is_named(self) -> bool:
        """Whether the call names one of torchsde's methods."""
        return self.method is not None and checks.choice("method", self.method, METHOD_NAMES) != _TAMED

    @property
    def needs_torchsde(self) -> bool:
        """Whether only torchsde itself can give the result that it would give for this call."""
        if not self.is_named:
            return False
        y0, carries = self.y0, self.method == "reversible_heun"
        unusual = isinstance(y0, Tensor) and not (y0.is_floating_point() and y0.numel())
        promotes = isinstance(y0, Tensor) and getattr(self.bm, "dtype", y0.dtype) != y0.dtype
        shows_state = self.extra or self.extra_solver_state is not None
        return self.method in _ONLY_TORCHSDES or unusual or promotes or (
            carries and (self.adaptive or (self.logqp and shows_state))
        )  # fmt: skip

    def check_options(self) -> None:
        known = _OPTIONS if self.is_named else (*_OPTIONS, *_TAMED_OPTIONS)
        for name in self.options or {}:
            if not self.is_named:
                checks.choice("a key of options", name, known)
            elif name not in known:  # torchsde lets these pass.
                warn(f"method={self.method!r} has no option {name!r}; it takes {', '.join(known)}", UserWarning)
        checks.choice("engine", self.option("engine", "auto"), ENGINES)
        if not isinstance(self.option("guard", False), bool | np.bool_):
            raise TypeError(f"guard must be True or False, but got {checks.describe(self.option('guard'))}")
        for name in ("ts", "dt", "rtol", "atol", "dt_min"):
            if getattr(getattr(self, name), "requires_grad", False):
                raise ValueError(f"`{name}` must not require a gradient; detach it")

    def seed(self) -> int:
        """Return the seed. torchsde's methods draw theirs from NumPy's generator, and so they do here."""
        seed = self.option("seed")
        if seed is None and self.bm is not None:
            return 0
        if seed is None and self.is_named and torch_internals.in_backward_pass():
            warn(
                "this solve runs inside a backward pass, as under torch.utils.checkpoint. That does not wind back "
                f"NumPy's generator, which seeds method={self.method!r}, so the noise differs from the forward pass's "
                "and the gradient is wrong. Pass options={'seed': int(torch.randint(2**62, ()))}",
                UserWarning,
            )
        return checks.seed(int(np.random.randint(2**62, dtype=np.int64)) if seed is None and self.is_named else seed)

    @property
    def refine(self) -> int:
        return checks.integer("refine", self.option("refine", 0), most=MOST_REFINE)

    def with_linear(self, equation: Equation, t0: Tensor, y0: Tensor) -> Equation:
        """Add the option `linear` to an equation. A named method takes it as one more term of the drift."""
        if (linear := probing.checked(self.option("linear"))) is None:
            return equation
        if self.is_named:
            return attach.in_the_drift(equation, linear)
        if self.adaptive or self.logqp:
            raise ValueError(
                f"{'logqp' if self.logqp else 'adaptive=True'} does not work with options={{'linear': ...}}; leave it "
                "out, or put the linear part into the drift"
            )
        return attach.with_a_flow(equation, linear, t0, y0, None, may_widen=self.bm is None)

    def grid(self, equation: Equation, solver: Solver, times: np.ndarray, first_step: int = 0) -> Grid:
        """Return the grid. Where the method can, it ends on the last time."""
        grid = Grid(float(times[0]), checks.positive("dt", self.dt), first=first_step)
        if solver.stepper.traits.fixed_length or equation.linear:
            return grid
        return grid.ending_at(times) if self.bm is None else RunningSum.over(times, grid.dt)

    def solver_and_equation(self, equation: Equation, t0: Tensor, y0: Tensor) -> tuple[Solver, Equation]:
        """Build the solver that the method's name and the options ask for, and make the equation safe for it."""
        solver = self._unrefined(equation, t0, y0).refined(self.refine)
        if solver.stepper.traits.sde_type != self.sde.sde_type and equation.noise_type != "additive":
            equation = only_while_ito(equation, t0, y0)
        return solver, equation

    def _unrefined(self, equation: Equation, t0: Tensor, y0: Tensor) -> Solver:
        options = {} if self.is_named else self.options or {}
        taming = checks.choice("taming", options.get("taming", "norm"), TAMING_NAMES)
        if equation.linear:
            return self._exponential(equation, taming, bool(self.method or options.keys() & _TAMED_OPTIONS))
        if taming == ADAPTIVE:
            return self._solver(METHODS["ito"]["euler"] if self.method else self._default(equation, t0, y0), True)
        if self.method == _TAMED or options.keys() & _TAMED_OPTIONS:
            return tamed_solver(taming, self._alpha())
        method = self._named(equation.noise_type) if self.is_named else self._default(equation, t0, y0)
        return self._solver(method, self.option("guard", not self.is_named))

    def _solver(self, method: Stepper, guarded: bool) -> Solver:
        guard = Guard() if guarded else None
        if not self.adaptive:
            return method_solver(method, guard)
        rtol, atol = (checks.positive(name, getattr(self, name), or_zero=True) for name in ("rtol", "atol"))
        dt_min = checks.positive("dt_min", self.dt_min, or_zero=True)
        return method_solver(method, Tolerance(rtol, atol, dt_min, guard))

    def _exponential(self, equation: Equation, taming: str, is_tamed: bool) -> Solver:
        if equation.linear and equation.linear.has_residual and not self._has_areas:
            raise ValueError(
                "this linear part needs the space-time Lévy area to draw its noise exactly; make `bm` with "
                "levy_area_approximation='space-time', or leave `bm` out"
            )
        if is_tamed and taming != ADAPTIVE:
            return module_solver(equation, taming, self._alpha(), None)
        solver = module_solver(equation, ADAPTIVE, 0, None)
        return solver if self.option("guard", True) else method_solver(solver.stepper, None)

    def _alpha(self) -> float:
        if self.adaptive or self.option("guard"):
            raise ValueError(
                "the tamed scheme takes fixed steps; for adaptive or guarded ones, leave out method, alpha and taming"
            )
        return checks.positive("alpha", self.option("alpha", 1.0), or_zero=True)

    def _named(self, noise_type: str) -> Stepper:
        sde_type = self.sde.sde_type
        able = {name: each for name, each in METHODS[sde_type].items() if noise_type in each.traits.strong_orders}
        if self.method not in able:
            raise ValueError(
                f"method={self.method!r} cannot solve an SDE of type {sde_type!r} with {noise_type} noise; use "
                f"{', '.join(map(repr, able))} or None"
            )
        if able[self.method].traits.areas and not self._has_areas:
            raise ValueError(
                f"method={self.method!r} needs the space-time Lévy area; make `bm` with "
                "levy_area_approximation='space-time', or use method='milstein'"
            )
        return Milstein(sde_type, bool(self.option("grad_free"))) if self.method == "milstein" else able[self.method]

    def _default(self, equation: Equation, t0: Tensor, y0: Tensor) -> Stepper:
        if self.sde.sde_type == "stratonovich":
            return METHODS["stratonovich"]["midpoint"]
        if equation.noise_type == "general" or (equation.noise_type == "additive" and not self._has_areas):
            return METHODS["ito"]["euler"]
        if self._has_areas:
            return METHODS["ito"]["srk"]
        return Milstein("ito", bool(self.option("grad_free")) or not can_differentiate(equation, t0, y0))

    @property
    def _has_areas(self) -> bool:
        return self.bm is None or getattr(self.bm, "levy_area_approximation", "none") != "none"
