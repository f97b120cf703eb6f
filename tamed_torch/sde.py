"""The `TamedEulerSDE` module."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from tamed_torch import model_file
from tamed_torch.brownian import noise
from tamed_torch.coefficients import Coefficients, time_like
from tamed_torch.engines.choice import ENGINES
from tamed_torch.engines.normals import normals_like
from tamed_torch.loop import Span
from tamed_torch.solving import inertia, saving
from tamed_torch.solving.audit import audit
from tamed_torch.solving.boundary import Boundary, check_kind
from tamed_torch.solving.bounds import Side, sides
from tamed_torch.solving.driver import Driver, widened
from tamed_torch.solving.equation import NOISE_TYPES, Point
from tamed_torch.solving.functions import Function, NegativeGradient, Temperatures, takes_time
from tamed_torch.solving.grid import Grid, output_times
from tamed_torch.solving.linear import attach, probing
from tamed_torch.solving.linear.probing import Linear
from tamed_torch.solving.methods.tamed import SCHEMES, check_times, follows_no_path
from tamed_torch.solving.problem import GivenNoise, Problem
from tamed_torch.solving.solver import MOST_REFINE, module_solver
from tamed_torch.solving.stepper import Interval
from tamed_torch.solving.taming import ADAPTIVE, TAMING_NAMES
from tamed_torch.support import checks
from tamed_torch.support import progress as bars
from tamed_torch.support.errors import FusionError, warn
from tamed_torch.support.files import PathLike
from tamed_torch.support.opaque import opaque
from tamed_torch.support.precision import constant

_MOST_STEPS = 2**44  # That is days of work for the fastest kernel, so more is surely a slip.


class TamedEulerSDE(Coefficients):
    """The Itô SDE dX = f(X) dt + σ dB, together with the settings of its solver.

    By default the solver is Bréhier's tamed Euler scheme, X′ = X + Δt f / (1 + αΔt‖f‖) + σΔB. That scheme evaluates
    the drift once a step, has weak order 1, and stays finite for drifts of polynomial growth. A state is a tensor
    `(paths, *shape)`. Results are differentiable in the start and in any tensor that the drift or σ uses.

    Args:
        drift: A function or module of `x`, or of `(t, x)` if it has two required positional parameters.
        sigma: A number, a tensor of the state's `shape`, a `(d, K)` matrix, or a function or module that
            returns `(paths, *shape)` or `(paths, d, K)`.
        dt: The length Δt of a step.
        alpha: The strength of the taming: the drift moves a path by less than 1/α a step. With 0, the scheme is
            plain Euler–Maruyama.
        taming: One of the formulas "norm", "coordinate", "threshold" and "inward", or "adaptive". The last takes
            untamed steps, and splits each one where it is too long for a path. It ignores α, and suits any units.
        scheme: By default, a fixed taming takes Euler's steps, and "adaptive" takes Platen's, which have weak order 2.
            "euler" takes Euler's steps under "adaptive" too. "leimkuhler-matthews" is for a fixed taming, and has
            order 2 in the invariant law of a gradient drift.
        engine: "auto", "eager" or "fused". "fused" also says that a side effect, such as a counter, may be skipped.
        time_dependent: Whether the drift takes `(t, x)`, where its signature does not tell.
        noise_type: What torchsde is told about the noise. "general" declares a function σ that returns a matrix.
        state_shape: The shape into which torchsde's flat states are put. By default it is that of the latest run.
        check: Whether a run ends with the checks for `StepWarning`, `TamingWarning` and `NonFiniteWarning`.
        bounds: `(low, high)`, each None, a number or a tensor of the state's `shape`. The drift and σ see only
            states within them, and so do you.
        boundary: What a bound does. "reflect" mirrors a path, "periodic" joins the two bounds, and "truncate" clamps
            what you see of the state, as suits a variance. By default a bound truncates where the noise vanishes on it,
            and reflects elsewhere.
        refine: How many times to halve every step, after any splitting and on the same Brownian path. If a result
            changes with `refine`, the step was too long for it.
        linear: A stiff linear part A, so that the whole drift is Ax + f(x). It is a function or module of `x`, or a
            `(d, d)` matrix. An exponential method then solves that part exactly, and only f is tamed or guarded.

    Attributes:
        measurement_noise: The standard deviation of an observation's error, if `fit` has learned one. It is no part
            of the paths.
        stderr: The standard errors of the constants that `fit` has found in a formula, or None. The keys are the names
            of `named_parameters()`, with "sigma" for a constant σ, and "measurement_noise". They describe the values
            that the fit ended with.
        sde_type: Always "ito", for torchsde.

    Raises:
        TypeError: The drift is not callable, or a setting has the wrong type.
        ValueError: A setting is out of range, or "leimkuhler-matthews" meets "adaptive", `refine` or a function σ.

    Example:
        >>> import torch
        >>> import tamed_torch as tt
        >>> sde = tt.TamedEulerSDE(lambda x: -x - x**3, sigma=2**0.5, dt=0.01, taming="adaptive")
        >>> x = sde(torch.zeros(10_000, 1), steps=500, seed=0)
        >>> round(x.square().mean().item(), 1)  # The invariant law has E x² = 0.468.
        0.5
    """

    refine = 0  # These defaults serve a module that was pickled without them.
    measurement_noise: Tensor | None = None
    stderr: dict[str, Tensor] | None = None
    _conventions: dict[str, Any] | None = None  # The names and the clock of the data that the model was fitted to.

    def __init__(
        self,
        drift: Function,
        sigma: float | Tensor | Function = 1.0,
        dt: float = 0.01,
        *,
        alpha: float = 1.0,
        taming: str = "norm",
        scheme: str | None = None,
        engine: str = "auto",
        time_dependent: bool | None = None,
        noise_type: str | None = None,
        state_shape: Sequence[int] | None = None,
        check: bool = True,
        bounds: tuple[Side, Side] | None = None,
        boundary: str | None = None,
        refine: int = 0,
        linear: Linear | None = None,
    ) -> None:
        super().__init__()
        if not callable(drift):
            raise TypeError(f"drift must be a function or an nn.Module, but got {checks.describe(drift)}")
        self.drift = drift
        if isinstance(sigma, Tensor) and not isinstance(sigma, nn.Parameter):
            self.register_buffer("sigma", sigma)
        elif isinstance(sigma, Tensor) or callable(sigma):
            self.sigma = sigma
        elif isinstance(sigma, list | tuple) or np.ndim(sigma) > 0:
            self.register_buffer("sigma", constant(sigma))
        else:
            self.sigma = checks.positive("sigma", sigma, or_zero=True)
        self._knows_linear = linear is not None or type(self) is TamedEulerSDE
        if self._knows_linear:
            self._hold("linear", probing.checked(linear))
        self.dt, self.alpha, self.taming, self.scheme, self.engine = dt, alpha, taming, scheme, engine
        self.time_dependent = takes_time(drift) if time_dependent is None else bool(time_dependent)
        self.state_shape = None if state_shape is None else tuple(state_shape)
        self.check, self.bounds, self.boundary, self.refine = check, sides(bounds), boundary, refine
        self._latest_shape: tuple[int, ...] = ()
        self._noise_type = noise_type and checks.choice("noise_type", noise_type, NOISE_TYPES)
        self._validate()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "beta" and type(self) is TamedEulerSDE and isinstance(self.drift, NegativeGradient):
            warn("setting `beta` does not change the temperature; set `sigma` to (2 / beta) ** 0.5", UserWarning)
        super().__setattr__(name, value)

    @property
    def scheme(self) -> str | None:
        """The scheme that was chosen. Otherwise it is "euler" under a fixed taming, and None under "adaptive"."""
        return vars(self)["scheme"] or (None if self.taming == ADAPTIVE else "euler")

    @scheme.setter
    def scheme(self, value: str | None) -> None:
        vars(self)["scheme"] = value  # Pickles of earlier releases hold it under this key.

    @classmethod
    def langevin(
        cls,
        energy: Function,
        dt: float = 0.01,
        *,
        beta: float | Tensor | Sequence[float] = 1.0,
        batched: bool = True,
        friction: float | Tensor | None = None,
        mass: float | Tensor | None = None,
        **options: Any,
    ) -> Self:
        """Build the Langevin equation of an energy U. By default it is overdamped, with f = −∇U and σ = √(2/β).

        With a `friction` γ it is dx = v dt, m dv = −∇U dt − γmv dt + √(2γm/β) dB. A state is then `(paths, 2, *shape)`,
        with the positions and then the velocities. The method is BAOAB, and the default taming is "adaptive".

        Args:
            energy: A function or module from states `(paths, *shape)` to one number for each path.
            dt: The length Δt of a step.
            beta: The inverse temperature: one number, or one for each path.
            batched: Pass False if the energy takes a single point, of `shape`, and returns one number.
            friction: The rate γ at which a velocity decays: a number, or a tensor that broadcasts to `shape`.
            mass: The mass, of the same kind. It needs a `friction`, and is 1 by default.
            **options: Further arguments of `TamedEulerSDE`, such as `taming`. `bounds` apply to the positions.

        Returns:
            An SDE whose positions have an invariant law proportional to exp(−β·energy).

        Raises:
            TypeError: The energy is not callable.
            ValueError: `beta` or `mass` is not positive, `friction` is negative, or a setting is out of range.
        """
        if not callable(energy):
            raise TypeError(f"energy must be a function or an nn.Module, but got {checks.describe(energy)}")
        is_one = not isinstance(beta, Tensor | np.ndarray | Sequence) or not np.shape(beta)
        sigma = math.sqrt(2 / checks.positive("beta", beta)) if is_one else Temperatures(beta)
        if friction is None and mass is not None:
            raise ValueError("an overdamped equation has no mass; pass a friction too, or leave mass out")
        options = options if friction is None else {"taming": ADAPTIVE} | options
        sde = cls(NegativeGradient(energy, batched), sigma, dt, **options)
        return sde if friction is None else sde._with_inertia(friction, 1.0 if mass is None else mass)

    @opaque
    def forward(
        self,
        x0: Tensor,
        steps: int,
        *,
        seed: int | None = None,
        first_step: int = 0,
        first_path: int = 0,
        progress: bool = False,
    ) -> Tensor:
        """Advance a batch of paths. Calling the module calls this method.

        The noise is a function of the seed, the path's index and the step's index.

        Args:
            x0: The starts, `(paths, *shape)`.
            steps: The number of steps to take.
            seed: The seed of the noise. By default it is drawn from torch's generator.
            first_step: The index of the first step, whose time is `first_step * dt`. Give it to resume a run.
            first_path: The index of the first path. Give it to run a batch in parts.
            progress: Whether to show a progress bar.

        Returns:
            The state after the last step, with the shape and dtype of `x0`.

        Raises:
            TypeError: `x0` is not a floating-point tensor, or the drift or σ does not suit its dtype or device.
            ValueError: A count is out of range, `x0` is outside the bounds, or a function returns the wrong shape.
            FusionError: The engine is "fused", and the step cannot be compiled.
        """
        steps, first_step = checks.integer("steps", steps, most=_MOST_STEPS), checks.integer("first_step", first_step)
        driver, seed = self._driver(x0, None, first_step), checks.seed(seed)
        with bars.counter("stepping", steps, "step", progress) as update:
            span = Span(range(first_step, first_step + steps), seed, _first_path(first_path, x0), on_progress=update)
            if not steps:
                return x0.clone()
            solved = driver.solve(driver.start(widened(x0)), span)
        audit(driver, solved, span, [x := driver.problem.equation.clamp(solved.carry["y"]).to(x0.dtype)])
        return x

    @opaque
    def path(
        self,
        x0: Tensor,
        ts: Tensor | Sequence[float],
        *,
        seed: int | None = None,
        first_step: int = 0,
        first_path: int = 0,
        progress: bool = False,
    ) -> Tensor:
        """Return the paths at given times.

        Between grid points a path keeps the drift of the last one and follows the Brownian motion, so the times that
        you ask for never change the path.

        Args:
            x0: The states at the time `ts[0]`, `(paths, *shape)`.
            ts: Strictly increasing times, which need not lie on the grid `ts[0] + n * dt`. They get no gradient.
            seed: The seed of the noise. By default it is drawn from torch's generator.
            first_step: The index of the first step's noise. Give the number of steps so far to go on with the same
                seed. The times are still those of `ts`.
            first_path: The index of the first path. Give it to run a batch in parts.
            progress: Whether to show a progress bar.

        Returns:
            The states, `(len(ts), *x0.shape)`.

        Raises:
            TypeError: `ts` is not a sequence of numbers, or `x0` does not suit the drift, as for `forward`.
            ValueError: The times do not increase, need too many steps, or are off the grid of "leimkuhler-matthews";
                or the result would not fit in memory.
            FusionError: The engine is "fused", and the step cannot be compiled.
        """
        if getattr(ts, "requires_grad", False) and torch.is_grad_enabled():
            warn("ts gets no gradient; detach it, or learn a time scale T as drift T·f and noise √T·σ", UserWarning)
        times = output_times(ts)
        driver = self._driver(x0, float(times[0]), checks.integer("first_step", first_step))
        check_times(self.scheme, driver.problem.grid, times)
        attach.check_outputs(driver.problem, times, widened(x0))
        with bars.counter("stepping", float(times[-1] - times[0]) / self.dt, "step", progress) as update:
            carry = driver.start(widened(x0))
            span = saving.span_for(driver.problem.grid, times, carry, checks.seed(seed))
            span = replace(span, first_path=_first_path(first_path, x0), on_progress=update)
            solved = driver.solve(carry, span)
        audit(driver, solved, span, [xs := driver.problem.equation.clamp(solved.saved["y"]).to(x0.dtype)])
        return xs

    @opaque
    def step(self, x: Tensor, dW: Tensor, t: float | Tensor = 0.0, *, next_dW: Tensor | None = None) -> Tensor:
        """Take one step on a Brownian increment that you supply.

        Whatever else the solver needs of the Brownian motion inside the step is seeded from torch's generator. It needs
        more where it splits the step, and under taming="adaptive" for a function σ with two to four Brownian motions.

        Args:
            x: The states, `(paths, *shape)`.
            dW: The increment, of variance Δt. It has the shape of `x`, or `(paths, K)` if σ is a matrix, or the shape
                of the velocities under `friction`.
            t: The time at which the step begins.
            next_dW: The increment of the following step, which only "leimkuhler-matthews" needs.

        Returns:
            The states after the step.

        Raises:
            ValueError: An increment is missing or has the wrong shape.
        """
        driver, wide = self._driver(x, float(t)), widened(x)
        equation, stepper, noises = driver.problem.equation, driver.solver.stepper, {}
        needed = stepper.normals(equation.noise_shape, self.dt)
        increments = [key for key in needed if key != "area"]
        if equation.linear and equation.linear.has_residual and isinstance(dW, Tensor) and dW.ndim == wide.ndim == 2:
            dW = attach.with_idle_channels(dW, self._own_equation(x, float(t)), equation)
        for key, (name, value) in zip(increments, [("dW", dW), ("next_dW", next_dW)], strict=False):
            if not isinstance(value, Tensor) or value.shape != (len(x), *equation.noise_shape):
                raise ValueError(
                    f"scheme={self.scheme!r} needs {name} of shape {(len(x), *equation.noise_shape)}, but got "
                    f"{checks.describe(value)}"
                )
            noises[key] = value.to(wide.dtype)
        if driver.solver.controller or equation.linear or equation.inertia:
            seed, normal = checks.seed(None), noises[increments[0]] / math.sqrt(self.dt)
            areas = [normals_like(wide, seed, equation.noise_shape, noise.AREA_STREAM)] if "area" in needed else []
            given = GivenNoise(lambda step: (normal, *areas))
            driver = replace(driver, problem=driver.problem._replace(noise=given), engine="eager")
            carry = driver.solve(driver.start(wide), Span(range(1), seed)).carry
        else:
            interval = Interval(time_like(t, wide), None, self.dt, math.sqrt(self.dt), noises)
            carry = stepper.step(Point(equation, interval.t, wide), {"y": wide}, interval).carry
        return equation.clamp(carry["y"]).to(x.dtype)

    @opaque
    def log_prob(self, series: Any, dt: float | None = None, *, times: Any = None) -> Tensor:
        """Compute the log-likelihood of observations, by which models of the same data can be compared.

        Each transition counts as Gaussian, with the mean and the covariance that the equation gives across its whole
        interval. That is exact for a linear equation. Any `measurement_noise` is included, by a filter.

        Args:
            series: The observations, in any form that `fit` takes. A fitted model matches named columns by name, and
                counts dates from the earliest that it was fitted to.
            dt: The time between observations. The default is the series' own times, or 1 if it has none.
            times: Uneven times in place of `dt`, as for `fit`.

        Returns:
            The total over all transitions, in the data's units, as a float64 scalar without a gradient. It is
                conditional on the first observation of each run, and on the first after each long gap.

        Raises:
            ValueError: The series has no transition, a variable gets no noise, a transition meets the bounds, the
                columns have other names than in the fit, or the model depends on time and cannot place these times.

        Warns:
            ConvergenceWarning: The intervals are so long that the model's transitions are far from Gaussian.
            UserWarning: The model depends on time and was fitted to dates, but these times may have another origin.
        """
        from tamed_torch.learning.log_prob import log_prob  # It loads pandas, which a solve does not need.

        return log_prob(self, series, dt, times)

    @opaque
    def explain(self, x0: Tensor, steps: int) -> str:
        """Say which engine a call would run on, and why. This may build the kernel.

        Args:
            x0: The starts of that call.
            steps: Its number of steps.

        Returns:
            The engine's name and the reason, as in "eager: 3 steps are too few to repay compiling". The name is
                "none" where engine="fused" would refuse.

        Raises:
            ValueError: The call itself would refuse its arguments.
        """
        try:
            runner = self._driver(x0).runner(widened(x0), Span(range(checks.integer("steps", steps)), 0))
        except FusionError as error:
            return f"none: {error}"
        return f"{runner.name}: {runner.reason}"

    @opaque
    def kernel_source(self, x0: Tensor, target: str = "cpu") -> str:
        """Return the source code of the kernel. This needs neither a compiler nor a GPU.

        Args:
            x0: States of the shape and dtype that the kernel is for.
            target: "cpu" for C++, or "cuda".

        Returns:
            The complete source.

        Raises:
            FusionError: The step cannot be compiled. The message says why.
        """
        checks.choice("target", target, ("cpu", "cuda"))
        try:
            return self._driver(x0).traced(widened(x0), Span(range(2), 0)).source(target)
        except FusionError as error:
            raise FusionError(f"this step has no kernel: {error}") from None

    def save(self, path: PathLike) -> None:
        """Write the settings and the weights, but no code, to a safetensors file that `load` reads.

        Args:
            path: The file. An existing one is replaced atomically.

        Raises:
            ValueError: A module holds state that the file cannot store.
            OSError: The file cannot be written.
        """
        names = ("dt", "alpha", "taming", "scheme", "engine", "time_dependent", "state_shape", "check", "refine")
        options = {name: getattr(self, name) for name in names} | {"noise_type": self._noise_type}
        options |= {"boundary": self.boundary} if self.bounds and "boundary" in vars(self) else {}
        parts = {"linear": self._linear} | ({"friction": self.friction, "mass": self.mass} if self._has_inertia else {})
        fitted = self.measurement_noise, self.stderr, self._conventions
        model_file.write_model(path, self.drift, self.sigma, options, sides(self.bounds), *fitted, parts)

    def extra_repr(self) -> str:
        more = "".join(
            f", {name}={value!r}" for name in ("bounds", "boundary", "refine") if (value := getattr(self, name))
        )
        return f"dt={self.dt}, alpha={self.alpha}, taming={self.taming!r}, scheme={self.scheme!r}{more}"

    def _validate(self) -> None:
        """Check the settings. Each run does so again, since they are plain attributes."""
        dt, alpha = checks.positive("dt", self.dt), checks.positive("alpha", self.alpha, or_zero=True)
        if dt is not self.dt or alpha is not self.alpha:  # Setting a module's attribute is slow.
            self.dt, self.alpha = dt, alpha
        checks.choice("taming", self.taming, TAMING_NAMES)
        checks.choice("engine", self.engine, ENGINES)
        check_kind(self.boundary)
        checks.integer("refine", self.refine, most=MOST_REFINE)
        scheme = self.scheme and checks.choice("scheme", self.scheme, SCHEMES)
        if self._has_inertia or self._linear is not None:
            self._validate_the_kind(scheme)
        if not follows_no_path(scheme):
            return
        if callable(self.sigma) and not isinstance(self.sigma, Temperatures):
            raise ValueError(
                f"scheme={self.scheme!r} needs a constant sigma: with a state-dependent one it would not be Itô. "
                "Use scheme='euler'"
            )
        if self.taming == ADAPTIVE or self.refine:
            raise ValueError(
                f"scheme={self.scheme!r} follows no Brownian path, so neither taming='adaptive' nor refine can split "
                "its steps. Leave out the scheme, or use a fixed taming and a smaller dt"
            )

    def _validate_the_kind(self, scheme: str | None) -> None:
        if self._has_inertia and self._linear is not None:
            raise ValueError("friction and linear= cannot be combined; put the linear force's energy into `energy`")
        if follows_no_path(scheme) or (scheme and self.taming == ADAPTIVE):
            method = "BAOAB" if self._has_inertia else "an exponential method"
            raise ValueError(f"this kind of equation is solved by {method}, so leave out scheme={scheme!r}")

    def _with_inertia(self, friction: Any, mass: Any) -> Self:
        for name, value in (("friction", friction), ("mass", mass)):
            self._hold(name, inertia.coefficient(name, value))
        self._has_inertia = True
        self._validate()
        return self

    def _driver(self, x0: Tensor, t0: float | None = None, first_step: int = 0) -> Driver:
        """Return the driver for a run whose `first_step` begins at `t0`, or by default on the grid from 0."""
        self._validate()
        grid = Grid(0.0, self.dt) if t0 is None else Grid(t0, self.dt, first=first_step)
        boundary = self._boundary(widened(checks.state("x0", x0)))
        equation = boundary.seen_by(self._equation(x0, grid.time_of(first_step)))
        solver = module_solver(equation, self.taming, self.alpha, self.scheme).refined(self.refine)
        return Driver(Problem(equation, grid), boundary.applied(solver, equation), self.engine, self.check)

    def _boundary(self, x0: Tensor) -> Boundary:
        if self._has_inertia:
            return Boundary.on_positions(self.bounds, self.boundary, x0)
        return Boundary.of(self.bounds, self.boundary, x0, "boundary" not in vars(self))


def load(
    path: PathLike, drift: Function | None = None, *, sigma: Function | None = None, linear: Function | None = None
) -> TamedEulerSDE:
    """Read a model that `TamedEulerSDE.save` wrote. No code runs from the file.

    Args:
        path: The file, from this release or an earlier one.
        drift: Needed if the drift was your own code: that function, or a module like it to receive the weights. For
            a Langevin model, give the energy.
        sigma: Needed in the same way if σ was your own function or module.
        linear: Needed in the same way if the linear part was a function or module.

    Returns:
        The model, on the CPU.

    Raises:
        ValueError: The file is damaged, holds no model or is from a later release; or `drift` or `sigma` is missing
            or does not match the stored weights.
        OSError: The file cannot be read.

    Example:
        >>> import tamed_torch as tt
        >>> tt.TamedEulerSDE(tt.ConfiningDrift(2), sigma=0.5, dt=0.02).save("model.safetensors")
        >>> tt.load("model.safetensors").dt
        0.02
    """
    drift, loaded_sigma, options = model_file.read_model(path, drift, sigma, linear)
    error, friction, mass = (options.pop(name, None) for name in ("measurement_noise", "friction", "mass"))
    stderr, conventions = options.pop("stderr"), options.pop("conventions")
    sde = TamedEulerSDE(drift, loaded_sigma, **options)
    sde.measurement_noise, sde.stderr, sde._conventions = error, stderr, conventions
    if sde.bounds and "boundary" not in options:  # The file is from a release that could only truncate.
        del sde.boundary
    return sde if friction is None else sde._with_inertia(friction, mass)


def _first_path(value: int, x0: Tensor) -> int:
    checks.integer("the number of paths", len(x0), most=noise.MAX_PATHS)
    return checks.integer("first_path", value, most=noise.MAX_PATHS - len(x0))
