"""Measures how often a `StepWarning` comes when it should, and when it should not.

Each model runs at three steps. A run's error is the largest among the means and variances of its coordinates at the
end, against a reference that uses none of the library: a closed form, SciPy's ODE solver, or a NumPy loop with a far
shorter step. A variance counts against itself. A mean counts against its own size or the spread, whichever is larger.

    python -m experiments.step_warnings [name ...]
"""

import math
import re
import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate, linalg

import tamed_torch as tt

PATHS, REFERENCE_PATHS = 100_000, 40_000


class Model(NamedTuple):
    """`drift(m, t, *x)` and `noise(m, *x)` return a value for each coordinate, where `m` is torch or NumPy."""

    drift: Any
    noise: Any  # A function, or a list of constants.
    x0: list[float]
    end: float
    steps: tuple[float, float, float]
    solver: str = "adaptive"  # A taming, "euler" for scheme="euler" under the guard, or "sdeint".
    matrix: Any = None  # If the drift is linear and the noise constant, this gives the reference.
    moments: Any = None  # Or else the exact means and variances may be known.


def linear(matrix, noise, x0, end, steps, solver="adaptive"):
    def drift(m, t, *x):
        return [sum(a * each for a, each in zip(row, x, strict=True)) for row in matrix]

    return Model(drift, noise, x0, end, steps, solver, matrix)


def geometric(rate, volatility, end, steps, solver):
    mean = 100 * math.exp(rate * end)
    moments = [mean], [mean**2 * math.expm1(volatility**2 * end)]
    return Model(lambda m, t, x: [rate * x], lambda m, x: [volatility * x], [100], end, steps, solver, None, moments)


def lorenz(m, t, x, y, z):
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def epidemic(m, t, s, i):
    return [-0.5 * s * i, 0.5 * s * i - 0.1 * i]


def van_der_pol(m, t, x, v):
    return [v, 2 * (1 - x * x) * v - x]


def predators(m, t, x, y):
    return [x * (1.1 - 0.004 * y), y * (0.001 * x - 0.4)]


def cubic(m, t, x):
    return [-x - x**3]


def duffing(m, t, x, v):
    return [v, x - x**3 - 0.2 * v]


MODELS = {
    "decay": linear([[-1]], [1], [0], 5, (0.5, 0.1, 0.02)),
    "decay, Euler": linear([[-20]], [1], [0], 1, (0.0125, 0.005, 0.001), "euler"),
    "decay, stiff": linear([[-1000]], [2**0.5], [0], 0.064, (0.016, 0.002, 0.0001), "sdeint"),
    "decay, tiny units": linear([[-1e6]], [1e-6], [1e-8], 1e-5, (5e-7, 2e-7, 5e-8)),
    "two speeds": linear([[-1, 1], [0, -50]], [0.1, 3], [1, 0], 2, (0.01, 0.004, 0.0005), "threshold"),
    "spring": linear([[0, 1], [-1, -0.01]], [0, 0.02**0.5], [0, 0], 300, (0.3, 0.15, 0.03)),
    "spring, Euler": linear([[0, 1], [-1, -0.1]], [0, 0.2**0.5], [0, 0], 50, (0.05, 0.02, 0.002), "threshold"),
    "spring, stiff": linear([[0, 1], [-1e4, -1]], [0, 2**0.5], [0, 0], 4, (0.02, 0.0025, 0.0005), "sdeint"),
    "rotation": linear([[-0.1, 5], [-5, -0.1]], [0.3, 0.3], [1, 0], 10, (0.1, 0.04, 0.01)),
    "growth, linear": linear([[1]], [0.3], [1], 5, (0.5, 0.25, 0.05)),
    "growth, no noise": linear([[0.7]], [0], [1], 10, (0.1, 0.04, 0.005), "euler"),
    "spring, no noise": linear([[0, 1], [-4, 0]], [0, 0], [1, 0], 20, (0.2, 0.1, 0.02)),
    "cubic": Model(cubic, [2**0.5], [0], 3, (0.2, 0.1, 0.02)),
    "cubic, the paper's": Model(cubic, [2**0.5], [0], 3, (0.1, 0.05, 0.005), "norm"),
    "cubic, far start": Model(cubic, [1], [20], 3, (0.25, 0.1, 0.01), "euler"),
    "double well": Model(lambda m, t, x: [4 * x - 4 * x**3], [1.5], [1], 3, (0.06, 0.03, 0.003), "threshold"),
    "Duffing": Model(duffing, [0, 0.2**0.5], [1, 0], 20, (0.4, 0.2, 0.05)),
    "Duffing, Euler": Model(duffing, [0, 0.2**0.5], [1, 0], 20, (0.05, 0.02, 0.002), "euler"),
    "pendulum": Model(lambda m, t, x, v: [v, -9.8 * m.sin(x) - 0.3 * v], [0, 0.5], [1, 0], 10, (0.125, 0.05, 0.01)),
    "van der Pol": Model(van_der_pol, [0, 0.3], [2, 0], 10, (0.1, 0.025, 0.001), "euler"),
    "van der Pol, no noise": Model(van_der_pol, [0, 0], [2, 0], 20, (0.25, 0.1, 0.01), "sdeint"),
    "Lorenz": Model(lorenz, [2, 2, 2], [1, 1, 20], 5, (0.01, 0.004, 0.0002), "euler"),
    "Lorenz, order 2": Model(lorenz, [2, 2, 2], [1, 1, 20], 5, (0.025, 0.01, 0.002)),
    "Lorenz, no noise": Model(lorenz, [0, 0, 0], [1, 1, 20], 4, (0.02, 0.005, 0.001)),
    "epidemic": Model(epidemic, [0, 0], [1, 1e-4], 20, (1, 0.25, 0.02), "euler"),
    "epidemic, sdeint": Model(epidemic, [0, 0], [1, 1e-4], 20, (2, 1, 0.25), "sdeint"),
    "predators": Model(predators, lambda m, x, y: [0.03 * x, 0.03 * y], [1000, 100], 20, (0.4, 0.1, 0.02)),
    "logistic": Model(
        lambda m, t, n: [n * (1 - n / 1e6)], lambda m, n: [0.1 * n], [1e3], 6, (0.2, 0.05, 0.005), "euler"
    ),
    "stock": geometric(0.3, 0.3, 4, (1, 0.5, 0.05), "adaptive"),
    "stock, Euler": geometric(0.3, 0.3, 4, (0.25, 0.1, 0.01), "euler"),
    "forced": Model(lambda m, t, x: [10 * m.cos(7 * t) - x], [0.3], [0], 4, (0.25, 0.1, 0.02)),
    "neuron": Model(
        lambda m, t, v, w: [v - v**3 / 3 - w + 0.5, 0.08 * (v + 0.7 - 0.8 * w)], [0.1, 0], [-1, 0], 60, (0.6, 0.3, 0.05)
    ),
}


def noise_of(model, m, columns):
    return model.noise(m, *columns) if callable(model.noise) else [each + 0 * columns[0] for each in model.noise]


def reference(model):
    """Return the means and the variances at the end."""
    if model.moments:
        return map(np.array, model.moments)
    if model.matrix:
        a, q = np.array(model.matrix, float), np.diag(np.square(model.noise))
        flow = linalg.expm(a * model.end)
        steady = linalg.solve_continuous_lyapunov(a, -q) if q.any() else q
        return flow @ model.x0, np.diag(steady - flow @ steady @ flow.T)
    if not callable(model.noise) and not any(model.noise):
        ode = integrate.solve_ivp(lambda t, x: model.drift(np, t, *x), (0, model.end), model.x0, rtol=1e-11, atol=1e-14)
        return ode.y[:, -1], np.zeros(len(model.x0))
    # Strang's splitting, with a classical Runge–Kutta step for the drift. Noise that is no constant is geometric here.
    random, x = np.random.default_rng(0), np.array(model.x0, float)[:, None].repeat(REFERENCE_PATHS, 1)
    count = round(
        model.end / min(model.steps[1] / 4, 0.5 / max(1, np.square(model.x0).max()) if model.drift is cubic else 1)
    )
    h = model.end / count

    def f(t, x):
        return np.array(model.drift(np, t, *x))

    for n in range(count + 1):
        length = h if 0 < n < count else h / 2
        size, dW = np.array(noise_of(model, np, x)), math.sqrt(length) * random.standard_normal(x.shape)
        x = x * np.exp(size / x * dW - (size / x) ** 2 * length / 2) if callable(model.noise) else x + size * dW
        if n < count:
            k1 = f(n * h, x)
            k2 = f((n + 0.5) * h, x + h / 2 * k1)
            k3 = f((n + 0.5) * h, x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f((n + 1) * h, x + h * k3))
    return x.mean(1), x.var(1)


def solved(model, dt, paths, refine=0, check=True):
    def f(t, y):
        return torch.stack(model.drift(torch, t, *y.unbind(1)), 1)

    def g(t, y):
        return torch.stack(noise_of(model, torch, y.unbind(1)), 1)

    x0 = torch.tensor(model.x0, dtype=torch.float32).repeat(paths, 1)
    if model.solver == "sdeint":
        sde = type("SDE", (), {"noise_type": "diagonal", "sde_type": "ito", "f": staticmethod(f), "g": staticmethod(g)})
        return tt.sdeint(sde(), x0, [0, model.end], dt=dt, options={"seed": 0, "refine": refine, "check": check})[-1]
    options = {"taming": "adaptive", "scheme": "euler"} if model.solver == "euler" else {"taming": model.solver}
    sigma = g if callable(model.noise) else torch.tensor(model.noise, dtype=torch.float32)
    return tt.TamedEulerSDE(f, sigma, dt, refine=refine, check=check, **options)(x0, round(model.end / dt), seed=0)


def error_of(x, mean, variance):
    x = x.double().numpy()
    of_means = np.abs(x.mean(0) - mean) / np.maximum(np.abs(mean), np.sqrt(variance))
    of_variances = np.abs(x.var(0) / np.where(variance > 0, variance, np.nan) - 1)
    return float(np.nanmax([*of_means, *of_variances])) if np.isfinite(x).all() else math.inf


def trial(name, model, dt, truth):
    """Return the error, whether a warning came, and the error after following a `StepWarning`'s advice."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        solved(model, dt, 1000, check=False)  # This builds the kernel, so that the check alone is timed.
        began = time.perf_counter()
        solved(model, dt, 1000)
        seconds = time.perf_counter() - began
    error, advised = error_of(solved(model, dt, PATHS, check=False), *truth), None
    said = " ".join(str(each.message) for each in caught if issubclass(each.category, tt.TamingWarning))
    if advice := re.search(r"off by (.*?),.* Use (refine|dt)=([\d.e-]*\d)", said):
        shorter, refine = (float(advice[3]), 0) if advice[2] == "dt" else (dt, int(advice[3]))
        advised = error_of(solved(model, model.end / round(model.end / shorter), PATHS // 5, refine, False), *truth)
    verdict = f"off by {advice[1]}; {advice[2]}={advice[3]} leaves {advised:.1%}" if advice else said[:40]
    print(f"{name:22} dt={dt:<7g} error {error:7.1%}  {seconds:5.2f} s  {verdict}", flush=True)
    return error, bool(said), advised


def main(names):
    truths = {name: tuple(reference(MODELS[name])) for name in names}
    rows = [trial(name, MODELS[name], dt, truths[name]) for name in names for dt in MODELS[name].steps]
    for label, low, high in (("over 10%", 0.1, math.inf), ("3% to 10%", 0.03, 0.1), ("within 3%", -1, 0.03)):
        warned = [has_warned for error, has_warned, _ in rows if low < error <= high]
        print(f"errors {label}: {sum(warned)} of {len(warned)} runs warned")
    advised = [each for _, _, each in rows if each is not None]
    print(f"the advice left an error of under 5% in {sum(each < 0.05 for each in advised)} of {len(advised)} runs")


if __name__ == "__main__":
    main(sys.argv[1:] or list(MODELS))
