"""These benchmarks time the guard and the check for `TamingWarning`, and compare solvers at equal error."""

import math
import sys
from functools import partial

import numpy as np
import torch
import torchsde

import tamed_torch as tt
from experiments.benchmarks import answers, steppers
from experiments.benchmarks.timing import best_of, ratio, seconds, with_empty_caches
from experiments.benchmarks.workloads import GUARDED, SIGMA
from tamed_torch import plots
from tamed_torch import sde as sde_module

_START, _END = 5.0, 2.0
_STEPS, _FINEST = [2.0**-k for k in range(3, 9)], 2.0**-11
_PATHS_FOR_ERRORS, _PATHS_FOR_TIMES = 1024, 65536


class Lorenz(torch.nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def f(self, t, y):
        a, b, c = y.unbind(1)
        return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], 1)

    def g(self, t, y):
        return 0.1 * y


class Cubic(torch.nn.Module):
    sde_type, noise_type = "ito", "additive"

    def f(self, t, y):
        return -y - y**3

    def g(self, t, y):
        return y.new_full((), SIGMA).expand(len(y), 1, 1)

    def g_prod(self, t, y, dW):
        return SIGMA * dW


def costs(options):
    sde, ts = Lorenz(), torch.linspace(0, 1, 100, device=options.device)
    y0 = torch.randn(1024, 3, device=options.device)
    answers.require(*(library.sdeint(sde, y0, ts)[-1, :, 2] for library in (tt, torchsde)), "the mean of z")
    times = best_of({library: partial(library.sdeint, sde, y0, ts) for library in (tt, torchsde)}, patience=12)
    yield "Lorenz, both defaults", f"{times[tt] * 1e3:.0f} ms; {times[torchsde] / times[tt]:.0f}× torchsde"
    for work in GUARDED:
        checked, unchecked = (steppers.ours(work, *work.inputs(options.device), check=check) for check in (True, False))
        step, every = ratio(checked, partial(_without_the_audit, checked)) - 1, ratio(checked, unchecked) - 1
        yield work.name, f"the step's check adds {step:.1%} to a repeated call, and all checks add {every:.1%}"


def _without_the_audit(run):
    """Run with the checks for lost paths, taming and rounding, but without that of the step. No option does this."""
    audit, sde_module.audit = sde_module.audit, lambda *_: None
    try:
        run()
    finally:
        sde_module.audit = audit


def audits(options):
    """Yield the seconds that the checks add to a first call, whose kernels are all new, for each workload."""
    for number, work in enumerate(GUARDED):
        checked, unchecked = (with_empty_caches(__file__, number, check, options.device)[0] for check in (1, 0))
        yield work.name, f"the checks add {checked - unchecked:.2f} s to {unchecked:.2f} s"


def precision(options):
    """Draw each solver's time against its error, and yield the points of each solver."""
    shared = _brownian(_PATHS_FOR_ERRORS, _FINEST, "srk", options.device)
    solvers = {
        "tamed_torch, default": partial(_ours, None, {}, shared),
        "tamed_torch, taming='adaptive'": partial(_ours, "tamed_euler", {"taming": "adaptive"}, shared),
        "tamed_torch, the paper's scheme": partial(_ours, "tamed_euler", {}, shared),
        "torchsde, SRK": partial(_torchsde, "srk", shared),
        "torchsde, Euler": partial(_torchsde, "euler", shared),
        "Diffrax, ShARK": partial(_diffrax, "ShARK"),
        "Diffrax, Euler": partial(_diffrax, "Euler"),
    }
    references = {"torch": solvers["torchsde, SRK"](_FINEST, False)(), "jax": _diffrax("ShARK", _FINEST, False)()}
    times = best_of({(name, dt): solver(dt, True) for name, solver in solvers.items() for dt in _STEPS}, 2)
    figure, ((axis,),) = plots.grid(1, 1, 7.5, 4.6)
    for (name, solver), style in zip(
        solvers.items(), ("C0o-", "C0s--", "C0^:", "C3o-", "C3s--", "C2o-", "C2s--"), strict=True
    ):
        reference = references["jax" if "Diffrax" in name else "torch"]
        errors = [float(abs(solver(dt, False)() - reference).mean()) for dt in _STEPS]
        points = [(error, times[name, dt]) for error, dt in zip(errors, _STEPS, strict=True) if error < 1]
        axis.loglog(*np.transpose(points), style, markersize=4, label=name)
        listed = ", ".join(f"{error:.1e} in {elapsed * 1e3:.0f} ms" for error, elapsed in points)
        yield name, f"{listed}; blew up at {len(_STEPS) - len(points)} of {len(_STEPS)} steps"
    axis.set(xlabel="a path's mean error", ylabel=f"seconds for {_PATHS_FOR_TIMES:,} paths")
    axis.legend(fontsize=8, loc="lower left")
    options.out.mkdir(parents=True, exist_ok=True)
    plots.finish(figure, options.out / f"precision-{options.device}.png")


def _brownian(paths, dt, method, device):
    areas = "space-time" if method == "srk" else "none"
    return torchsde.BrownianInterval(0.0, _END, (paths, 1), torch.float32, device, 0, dt, levy_area_approximation=areas)


def _starts(timed, device):
    return torch.full((_PATHS_FOR_TIMES if timed else _PATHS_FOR_ERRORS, 1), _START, device=device)


def _ours(method, options, shared, dt, timed):
    """Return a function that solves the cubic SDE, as `_torchsde` and `_diffrax` do for the peers.

    If `timed` is true, the solver uses its fastest noise. Otherwise it uses one Brownian path for every step size, so
    that its error can be measured.
    """
    y0, options = _starts(timed, shared.device), options | ({"engine": "fused"} if timed else {})
    return lambda: tt.sdeint(Cubic(), y0, [0, _END], None if timed else shared, method, dt, options=options)[-1]


def _torchsde(method, shared, dt, timed):
    y0 = _starts(timed, shared.device)

    def run():
        bm = _brownian(len(y0), dt, method, y0.device) if timed else shared
        return torchsde.sdeint(Cubic(), y0, [0, _END], bm, method, dt)[-1]

    return run


def _diffrax(method, dt, timed):
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    areas = diffrax.BrownianIncrement if timed and method == "Euler" else diffrax.SpaceTimeLevyArea

    @jax.jit
    def solve(y0, key):
        like = jax.ShapeDtypeStruct(y0.shape, y0.dtype)
        if timed:
            path = diffrax.UnsafeBrownianPath(like, key, areas)
        else:
            path = diffrax.VirtualBrownianTree(0, _END, _FINEST / 2, like, key, areas)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: -y - y**3),
            diffrax.ControlTerm(
                lambda t, y, _: lineax.DiagonalLinearOperator(jnp.full(y0.shape, SIGMA, y0.dtype)), path
            ),
        )
        settings = {"adjoint": diffrax.ForwardMode(), "max_steps": math.ceil(_END / dt) + 1, "throw": False}
        return diffrax.diffeqsolve(terms, getattr(diffrax, method)(), 0, _END, dt, y0, **settings).ys[-1]

    y0 = jnp.asarray(_starts(timed, "cpu").numpy().ravel())
    return lambda: jax.block_until_ready(solve(y0, jax.random.key(0)))


if __name__ == "__main__":  # `audits` times one first call in each new process.
    number, check, device = sys.argv[1:]
    work = GUARDED[int(number)]
    print(seconds(steppers.ours(work, *work.inputs(device), check=check == "1")))
