import collections
import gc
import importlib.util
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

from tamed_torch.engines import costs, fused
from tamed_torch.engines.fused import Fused
from tamed_torch.solving.controllers import stage_guard
from tamed_torch.solving.controllers.probe import StiffnessProbe
from tests import cuda_on_host

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")


@pytest.fixture(autouse=True, scope="module")
def _survivors_frozen():
    """Keeps the imports and caches of earlier modules out of the collector's passes, which they would slow."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    np.random.seed(0)  # For named methods and Brownian objects.


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    """Runs the test with that device as torch's default."""
    with torch.device(request.param):
        yield request.param


@pytest.fixture(params=["cpu", "ptx on the host", pytest.param("cuda", marks=pytest.mark.cuda)])
def backend(request, monkeypatch):
    """As `device`, and also with CPU tensors sent through NVRTC's PTX, the packing and the launcher."""
    if request.param == "ptx on the host":
        cuda_on_host.install(monkeypatch)
    with torch.device("cuda" if request.param == "cuda" else "cpu"):
        yield request.param


@pytest.fixture(params=["eager", "fused"])
def engine(request, device):
    return request.param


@pytest.fixture
def force_splits(monkeypatch):
    """Replaces the guard's test, so that every step is split down to a depth."""

    def install(depth):
        monkeypatch.setattr(StiffnessProbe, "doubt", lambda self, y: (y == y).flatten(1).all(1))
        monkeypatch.setattr(stage_guard, "_doubt", lambda y, *_: ((y == y).flatten(1).all(1),))
        monkeypatch.setattr(StiffnessProbe, "too_long", lambda self: torch.as_tensor(self.share) > 2.0**-depth)

    return install


@pytest.fixture
def lanes_within(monkeypatch):
    """Call it to put the lanes of all later kernels within a path, or with False across the paths."""

    def install(within=True):
        monkeypatch.setattr(costs, "recommendation", lambda *_: costs.Recommendation(within, None))
        monkeypatch.setattr(fused, "_structures", type(fused._structures)())

    return install


@pytest.fixture
def kernel_steps(monkeypatch):
    """Counts the steps that kernels take, in each direction, outside of the check on first use."""
    counts, run = collections.Counter(), Fused.run

    def counted(self, state, span):
        outcome = run(self, state, span)
        counts["backward" if span.backward else "forward"] += len(span.steps) - len(outcome.untaken)
        return outcome

    monkeypatch.setattr(Fused, "run", counted)
    return counts


def _shared(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"the real data in ../shared/{name} is not here")
    return SHARED / name


@pytest.fixture(scope="session")
def posteriors():
    spec = importlib.util.spec_from_file_location("energies", _shared("posteriors") / "energies.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def real_series():
    return _shared("series")
