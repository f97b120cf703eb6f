import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import tamed_torch as tt
from tamed_torch.compiler.backend import nvrtc
from tamed_torch.support.errors import KernelError

ROOT = Path(__file__).parent.parent
QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "accelerator": "cpu",
}
POSTERIORS = [
    "kidiq",
    "earnings",
    "mesquite",
    "sblrc",
    "kilpisjarvi",
    "nes2000",
    "diamonds",
    "arK",
    "eight_schools",
    "german_credit",
]


def cubic(x):
    return -x - x**3


def assert_mean(samples, truth, standard_errors=4.0, bias=0.0):
    """The rows of `samples` must be independent."""
    samples = samples.double()
    error = samples.std(0) / len(samples) ** 0.5
    miss = (samples.mean(0) - torch.as_tensor(truth, dtype=torch.float64)).abs()
    assert (miss <= standard_errors * error + bias).all(), f"off by {miss / error} standard errors"


def assert_engines_agree(drift, x0, steps=6, sigma=0.3, dt=0.05, **options):
    with torch.no_grad():
        fused, eager = (
            tt.TamedEulerSDE(drift, sigma, dt, engine=engine, check=False, **options)(x0, steps, seed=3)
            for engine in ("fused", "eager")
        )
    tolerance = 2e-5 if x0.dtype == torch.float32 else 1e-11
    torch.testing.assert_close(fused, eager, rtol=tolerance, atol=tolerance, equal_nan=True)


def assert_moment(values, truth, **options):
    """Chains are independent, so their means give the standard error."""
    assert_mean(values.double().mean(1), truth, **options)


def quadrature(energy, phi):
    x = np.linspace(-10, 10, 40001)
    weights = np.exp(-energy(x))
    return float((phi(x) * weights).sum() / weights.sum())


def needs_torchscript():
    """Pyro needs it too, even to be imported."""
    if not hasattr(torch.jit, "script"):
        pytest.skip("this torch has no TorchScript", allow_module_level=True)


def needs_nvrtc():
    try:
        nvrtc.version()
    except KernelError as error:
        pytest.skip(str(error), allow_module_level=True)


def start_python(code, **env):
    """A new process, whose errors end up in its output."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | {name: str(value) for name, value in env.items()}
    # A job in the background inherits a Ctrl-C that is ignored.
    opening = "import signal, torch, tamed_torch as tt\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", opening + code]
    return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def output_of(process):
    try:
        output = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def run_python(code, **env):
    return output_of(start_python(code, **env))
