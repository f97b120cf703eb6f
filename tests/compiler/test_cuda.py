"""What can be shown about CUDA with no GPU. The `backend` fixture and `test_ptx.py` execute its PTX as well."""

import ctypes
import itertools
import re
import shutil
import subprocess

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import tamed_torch as tt
from experiments import gpu_counts
from experiments.benchmarks import steppers, workloads
from tamed_torch.compiler.backend import driver, nvrtc
from tamed_torch.engines import costs, fused
from tamed_torch.models.energies import FORMULAS
from tamed_torch.models.regression import FAMILIES, Regression
from tamed_torch.tables.table import Table
from tests import cuda_on_host
from tests.helpers import POSTERIORS, ROOT, cubic, needs_nvrtc

needs_nvrtc()
SDE = tt.TamedEulerSDE
PRECISIONS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def reports(source):
    known = nvrtc.architectures()  # NVRTC 13 has dropped sm_70.
    results = [nvrtc.compile_cubin(source, architecture) for architecture in (70, 75, 80, 90) if architecture in known]
    assert all(cubin.startswith(b"\x7fELF") for cubin, _ in results)
    return [report for _, report in results]


@PRECISIONS
@pytest.mark.parametrize("name", [*FORMULAS, *FAMILIES, "network"])
def test_nvrtc_compiles_each_model(name, dtype):
    shape = (4, 4, 4) if name == "ginzburg_landau" else (3,)
    if name in FAMILIES:
        response = {"logistic": "passed", "linear": "score", "poisson": "visits"}[name]
        energy = Regression(name, Table(ROOT / "configs/data/regression.csv"), response, ["hours", "age"]).to(dtype)
        sde, shape = SDE.langevin(energy), (len(energy.names),)
    elif name == "network":
        sde = SDE(nn.Sequential(nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 3)).to(dtype))
    else:
        sde = SDE.langevin(FORMULAS[name])
    reports(sde.kernel_source(torch.zeros(4, *shape, dtype=dtype), "cuda"))


@PRECISIONS
@pytest.mark.parametrize("name", POSTERIORS)
def test_nvrtc_compiles_each_posterior(posteriors, name, dtype):
    energy, dim, _ = posteriors.build(name, dtype)
    reports(SDE.langevin(energy).kernel_source(torch.zeros(4, dim, dtype=dtype), "cuda"))


def test_nvrtc_compiles_the_estimators_steps_with_a_block_for_each_path(monkeypatch):
    """An estimate has too many paths to execute in this mapping."""
    sources, build = set(), fused.Traced.kernel
    monkeypatch.setattr(costs, "recommendation", lambda *_: costs.Recommendation(True, None))
    monkeypatch.setattr(fused.Traced, "kernel", lambda self, at: sources.add(self.source("cuda")) or build(self, at))
    tt.estimate(SDE(cubic, engine="fused"), lambda x: x[:, 0], torch.zeros(1, 1), tol=0.1, seed=0)
    assert len(sources) >= 2
    assert all(nvrtc.compile_cubin(source, 80)[0].startswith(b"\x7fELF") for source in sources)


@PRECISIONS
@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_a_small_state_stays_in_registers(size, dtype):
    for report in reports(SDE(cubic).kernel_source(torch.zeros(65536, size, dtype=dtype), "cuda")):
        assert set(re.findall(r"(\d+) bytes (?:stack frame|spill)", report)) == {"0"}, report


def test_a_guarded_linear_part_does_not_spill_the_offsets_of_its_arrays():
    sde = SDE(cubic, linear=lambda u: u.roll(1, 1) + u.roll(-1, 1) - 2 * u, taming="adaptive")
    report = nvrtc.compile_cubin(sde.kernel_source(torch.zeros(65536, 60), "cuda"), 80)[1]
    assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("taming", ["norm", "adaptive"])
def test_nvcc_compiles_the_source_as_it_is(tmp_path, taming):
    sde = SDE(lambda x: x.tanh() - x**3, taming=taming)
    (tmp_path / "kernel.cu").write_text(sde.kernel_source(torch.zeros(4, 20), "cuda"))
    subprocess.run(["nvcc", "-c", "kernel.cu"], cwd=tmp_path, check=True)
    assert (tmp_path / "kernel.o").exists()


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
def test_the_drivers_signatures_are_those_of_its_header(tmp_path):
    """Each parameter's size, and whether it is a pointer."""
    lines = ["#include <cuda.h>", "#include <type_traits>", "template <int...> struct Sizes;"]
    lines += ["template <class... T> Sizes<(std::is_pointer<T>() ? 0 : int(sizeof(T)))...>* of(CUresult (*)(T...));"]
    lines += [f"static_assert(CU_DEVICE_ATTRIBUTE_{name} == {number});" for name, number in driver.ATTRIBUTES.items()]
    for name, types in driver.SIGNATURES.items():
        sizes = ", ".join("4" if each in (ctypes.c_int, ctypes.c_uint) else "0" for each in types)
        lines.append(f"static_assert(std::is_same<decltype(of({name})), Sizes<{sizes}>*>());")
    (tmp_path / "check.cpp").write_text("\n".join(lines))
    assert subprocess.run(["nvcc", "-std=c++17", "-c", "check.cpp"], cwd=tmp_path).returncode == 0


def test_a_gpu_that_this_nvrtc_does_not_know_gets_a_remedy():
    with pytest.raises(tt.FusionError, match="sm_30; install torch for an older CUDA"):
        nvrtc.compile_cubin("", 30)


def test_a_long_run_is_cut_into_launches_of_whole_blocks(monkeypatch):
    host = cuda_on_host.install(monkeypatch)
    sde = SDE(cubic, engine="fused", check=False)
    sde(torch.zeros(131, 2), 5)
    host.driver.launches.clear()
    sde(torch.zeros(131, 2), 20_000)
    threads = [each.instructions.size for each in host.driver.launches]
    assert set(threads) == {256} and 2 <= len(threads) <= 10 and not host.driver.contexts


def test_a_failed_launch_warns_once_and_eager_takes_over(monkeypatch):
    host = cuda_on_host.install(monkeypatch)
    host.driver.launch_status, x0 = cuda_on_host.OUT_OF_RESOURCES, torch.zeros(131, 2)
    with pytest.warns(tt.FallbackWarning, match="OUT_OF_RESOURCES") as caught:
        results = [SDE(cubic, engine=engine)(x0, 60, seed=0) for engine in ("auto", "auto", "eager")]
    assert len(caught) == 1 and torch.equal(results[0], results[2]) and not host.driver.contexts


@pytest.mark.parametrize(("shape", "within"), [((16, 200), True), ((4096, 2000), True), ((65536, 8), False)])
def test_a_block_carries_a_path_where_a_thread_would_lose(shape, within):
    source = SDE(cubic).kernel_source(torch.zeros(shape), "cuda")
    assert ("__syncthreads" in source) == within and reports(source)


def test_the_default_sampler_fuses_with_a_block_for_each_chain(posteriors):
    energy, dim, _ = posteriors.build("german_credit", torch.float32)
    traced = gpu_counts.traced_by(lambda: tt.sample(energy, dim, seed=0))[-1]
    assert gpu_counts.counted(traced).startswith("a block for each path") and reports(traced.source("cuda"))


@pytest.mark.filterwarnings("ignore::tamed_torch.TamingWarning")
def test_cublas_gets_a_wide_network_and_its_gradient():
    work = workloads.Workload("", workloads.network, (8192, 2), 2, backward=True, width=256)
    forward, backward = gpu_counts.traced_by(steppers.ours(work, *work.inputs(), engine="fused"))
    assert all(re.match("eager.*cuBLAS", gpu_counts.counted(traced)) for traced in (forward, backward))


def run_everything(device):
    x0 = torch.zeros(6, 3, device=device)
    for sigma, taming in itertools.product((1.0, torch.ones(3, 2, device=device), torch.cos), ("inward", "adaptive")):
        sde = SDE(lambda t, x: t * cubic(x), sigma, taming=taming)
        for result in (sde(x0, 70), sde.path(x0, [0, 0.025, 0.1]).select(0, -1)):
            assert result.device == x0.device and result.shape == x0.shape


def test_eager_runs_on_meta_tensors():
    run_everything("meta")


def test_eager_makes_no_cpu_tensor_for_a_cuda_state():
    with FakeTensorMode():
        run_everything("cuda")
