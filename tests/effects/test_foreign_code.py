"""Compiled code from outside the trusted libraries may keep state, so it runs as in a loop by hand."""

import ctypes
import importlib.util
import math
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import fft, interpolate, linalg, spatial, special

import tamed_torch as tt
from tests.by_hand import DT, SDE, protocol, solved, warns_under_auto

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="ctypes finds the C library in another way there")

# Each function counts its calls, and returns 1 at every fiftieth, so that neither two recordings nor five steps differ.
EXTENSION = """
#include <Python.h>
static long calls;
static PyObject *tick(PyObject *, PyObject *) { return PyFloat_FromDouble(++calls % 50 == 0); }
static PyObject *reset(PyObject *, PyObject *) { calls = 0; Py_RETURN_NONE; }
static PyObject *call(PyObject *, PyObject *, PyObject *) { return tick(NULL, NULL); }
static PyMethodDef methods[] = {{"tick", tick, METH_NOARGS}, {"reset", reset, METH_NOARGS}, {NULL}};
static PyType_Slot slots[] = {{Py_tp_methods, methods}, {Py_tp_call, (void *)call}, {0, NULL}};
static PyType_Spec named = {"ticker.Clock", sizeof(PyObject), 0, Py_TPFLAGS_BASETYPE, slots};
static PyType_Spec unnamed = {"builtins.Stray", sizeof(PyObject), 0, 0, slots};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "ticker", NULL, -1, methods};
PyMODINIT_FUNC PyInit_ticker() {
    PyObject *module = PyModule_Create(&definition);
    PyModule_AddObject(module, "Clock", PyType_FromSpec(&named));
    PyModule_AddObject(module, "Stray", PyType_FromSpec(&unnamed));
    return module;
}
"""


@pytest.fixture(scope="module")
def ticker(tmp_path_factory):
    headers, compiler = sysconfig.get_path("include"), shutil.which("c++")
    if not (compiler and Path(headers, "Python.h").exists()):
        pytest.skip("building an extension needs a compiler and Python's headers")
    library = tmp_path_factory.mktemp("extension") / "ticker.so"
    flags = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    command = [compiler, "-shared", "-fPIC", *flags, f"-I{headers}", "-x", "c++", "-", "-o", library]
    subprocess.run(command, input=EXTENSION, text=True, check=True)
    return importlib.util.module_from_spec(importlib.util.spec_from_file_location("ticker", library))


@pytest.fixture
def libc():
    return ctypes.CDLL(None)


def assert_matches_the_loop_by_hand(kick, reset, engine="auto"):
    """The kicks after the solve must agree too, which shows that the library made no call of its own."""

    def results(engine):
        reset()
        end = solved(lambda t, x: -x + kick(), torch.zeros(4096, 1), engine, 400)
        return end, [kick() for _ in range(100)]

    expected = results(None)
    assert expected[0].min() > 0
    with warns_under_auto(engine, "may not be pure.*foreign code"):
        torch.testing.assert_close(results(engine), expected)


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("route", ["library", "function", "loaded in the call"])
def test_the_c_librarys_generator_advances_at_every_step(libc, route, engine):
    rand = ctypes.CDLL(None).rand
    kick = {
        "library": lambda: float(libc.rand() % 50 == 0),
        "function": lambda: float(rand() % 7),
        "loaded in the call": lambda: float(ctypes.CDLL(None).rand() % 50 == 0),
    }[route]
    assert_matches_the_loop_by_hand(kick, lambda: libc.srand(1), engine)


@pytest.mark.parametrize(
    "route", ["module", "function", "method", "bound", "unbound", "call", "class", "subclass", "no module", "computed"]
)
def test_an_extensions_counter_advances_at_every_step(ticker, route):
    tick, clock, stray, kind = ticker.tick, ticker.Clock(), ticker.Stray(), ticker.Clock
    unbound, child, name = kind.tick, type("Child", (kind,), {})(), "TICK"
    kick = {
        "module": lambda: ticker.tick(),
        "function": tick,
        "method": lambda: clock.tick(),
        "bound": clock.tick,
        "unbound": lambda: unbound(clock),
        "call": clock,
        "class": lambda: kind()(),
        "subclass": lambda: child.tick(),
        "no module": lambda: stray.tick(),
        "computed": lambda: getattr(ticker, name.lower())(),
    }[route]
    assert_matches_the_loop_by_hand(kick, ticker.reset)


def test_sdeint_follows_foreign_code_that_only_later_steps_call(libc):
    def drift(t, x):
        return -x + (libc.rand() % 7 if t > 0.505 else 0)

    libc.srand(1)
    expected, times = solved(drift, torch.zeros(64, 1), None), [0, 1]
    libc.srand(1)
    with pytest.warns(tt.FallbackWarning, match="foreign code `libc`") as caught:
        path = tt.sdeint(protocol(drift), torch.zeros(64, 1), times, dt=DT, method="euler")
    torch.testing.assert_close(path[-1], expected)
    assert len(caught) == 1


def test_the_fused_engine_takes_the_users_word(libc):
    weight = torch.nn.Linear(1, 1).requires_grad_(False)

    def drift(t, x):
        return -libc.abs(-2) * x + next(weight.parameters())

    x0 = torch.ones(4, 1)
    torch.testing.assert_close(solved(drift, x0, "fused"), solved(drift, x0, None))


@pytest.mark.parametrize("engine", ["auto", "fused"])
def test_a_pure_energy_with_foreign_code_is_sampled(libc, engine):
    held = SimpleNamespace()

    def energy(x):
        held.squares = x.square()  # Scratch space, which the foreign code must not turn into a reason to refuse.
        return libc.abs(-2) * held.squares.sum(1)

    with warns_under_auto(engine, "the energy may not be pure.*`libc`"):
        draws = tt.sample(energy, 1, draws=200, seed=0, engine=engine)
    assert float(draws.values.std()) == pytest.approx(0.5, rel=0.1)


def test_the_compiled_code_of_trusted_libraries_still_fuses():
    sine, root, bessel, determinant, norm = math.sin, np.sqrt, special.j0, linalg.lapack.dgetrf, linalg.blas.dnrm2
    spline, tree = interpolate.CubicSpline([0, 1, 2], [1, 2, 0]), spatial.cKDTree([[0.0], [1.0]])
    softplus, bandwidth, halve = torch.nn.functional.softplus, linalg.bandwidth, np.frompyfunc(lambda a: a / 2, 1, 1)
    transform, legendre = fft.rfft, special.assoc_legendre_p

    def drift(x):
        rate = transform([1.0])[0].real + legendre(2, 1, 0.5).sum()
        rate += sine(1) + root(2) + bessel(1) + determinant([[2.0]])[0][0, 0] + norm([1.0]) + halve(1)
        return -float(rate + spline(0.5) + tree.query([0.2])[0] + bandwidth(np.eye(2))[0]) * softplus(x)

    x0, sde = torch.ones(4096, 1), SDE(drift, 0.0, DT, alpha=0)
    assert sde.explain(x0, 3000).startswith("fused")
