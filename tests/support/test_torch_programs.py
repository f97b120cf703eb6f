"""Inside a larger torch program: under `torch.compile`, in forked workers, and on a device without float64."""

import os

import pytest
import torch
from torch import nn

import tamed_torch as tt
from tests.equations import simple
from tests.helpers import run_python

SDE = tt.TamedEulerSDE


class Holder(nn.Module):
    def __init__(self, solve):
        super().__init__()
        self.before, self.after, self.solve = nn.Linear(3, 2), nn.Linear(2, 1), solve
        self.sde = SDE(nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2)), taming="adaptive")

    def forward(self, x):
        return self.after(self.solve(self.sde, self.before(x).tanh())).square().mean()


SOLVES = {
    "module": lambda sde, x: sde(x, 40, seed=0),
    "path": lambda sde, x: sde.path(x, [0, 0.105, 0.4], seed=0).mean(0),
    "sdeint": lambda sde, x: tt.sdeint(sde, x, [0, 0.4], dt=0.01, method="euler", options={"seed": 0})[-1],
}


@pytest.mark.parametrize("name", SOLVES)
def test_under_torch_compile_a_solve_is_one_opaque_call(name, kernel_steps):
    graphs, model, x = [], Holder(SOLVES[name]), torch.randn(16, 3)

    def training_step(x):
        loss = model(x)
        return loss, torch.autograd.grad(loss, list(model.parameters()))

    expected, steps = training_step(x), kernel_steps.copy()
    torch.compiler.reset()
    compiled = torch.compile(training_step, backend=lambda graph, inputs: graphs.append(graph) or graph)
    torch.testing.assert_close(compiled(x), expected, rtol=0, atol=0)
    assert kernel_steps == steps + steps and steps["backward"] == 40
    assert 1 <= sum(len(graph.graph.nodes) for graph in graphs) < 30  # The layers around the solve, and no more.


@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_a_compiled_drift_or_energy_works(engine):
    net, x = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2)), torch.randn(16, 2)

    def results(wrap):
        inner = wrap(net)
        sdes = [
            SDE(inner, engine=engine),
            SDE(wrap(lambda t, x: t * net(x)), engine=engine),
            SDE.langevin(lambda x: inner(x).square().sum(1), engine=engine),
        ]
        ends = [sde(x, 20, seed=0) for sde in sdes]
        ends.append(
            tt.sdeint(
                simple(lambda t, y: inner(y), lambda t, y: y.cos()),
                x,
                [0, 0.2],
                dt=0.01,
                options={"seed": 0, "engine": engine},
            )
        )
        return ends, [torch.autograd.grad(end.sum(), net[0].weight) for end in ends]

    torch.compiler.reset()
    torch.testing.assert_close(
        results(lambda part: torch.compile(part, backend="aot_eager")), results(lambda part: part)
    )


FORKS = """
import multiprocessing
torch.set_num_threads(2)
def solve(threads):
    if threads:
        torch.set_num_threads(threads)
    sde = tt.TamedEulerSDE(lambda x: -x - x**3, engine="fused", check=False)
    ends = sde(torch.ones(256, 2), 50, seed=0)[:, 0].tolist()
    return ends, threads or float(torch.ones(1 << 20).sum())
expected = solve(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(solve, [0]).get(60) == expected
    assert pool.apply_async(solve, [2]).get(60)[0] == expected[0]
workers = {"num_workers": 1, "timeout": 60, "multiprocessing_context": "fork"}
loader = torch.utils.data.DataLoader([0], None, collate_fn=solve, **workers)
assert list(loader) == [expected]
print("done")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_forked_worker_does_not_hang():
    assert run_python(FORKS, OMP_NUM_THREADS=2).split()[-1] == "done"


WITHOUT_FLOAT64 = """
import pytest
from tests.narrow_device import DEVICE, Refusing
SDE, energy = tt.TamedEulerSDE, lambda x: (x * x).sum(1) / 2
series = torch.randn(4, 70, 2).cumsum(1).sin()
with Refusing():
    x = torch.rand(8, 2, device=DEVICE)
    with pytest.raises(AssertionError, match="float64"):
        x.double()
    for network in (tt.ConfiningDrift, tt.ContractiveDrift):
        sde = SDE(network(2), tt.StateNoise(2), bounds=(-9, [9, 9]), taming="adaptive").to(DEVICE)
        sde.path(x, [0, 0.013, 0.03]).sum().backward()
    SDE.langevin(tt.EnergyNetwork(2), beta=[1.0] * 8).to(DEVICE)(x, 2)
    tt.sdeint(SDE(torch.neg, [1.0, 2.0]).to(DEVICE), x, [0, 0.015], dt=0.01)
    draws = tt.sample(energy, 2, chains=64, draws=20, warmup=30, device=DEVICE, seed=0)
    draws = tt.sample(energy, resume=draws, draws=2, device=DEVICE)
    assert draws.values.device == DEVICE and (abs(draws.summary()["sd"] - 1) < 0.15).all()
    with DEVICE:
        SDE(tt.ConfiningDrift(2), [1.0, 2.0], bounds=(-9, [9, 9]))(x, 2)
        result = tt.estimate(SDE(torch.neg), torch.square, x[:1], tol=0.3, seed=0)
        assert result.value.device == DEVICE and (abs(result.value - 0.5) < 0.3).all()
    full, contractive = {"noise": "full", "loss": "likelihood"}, {"noise": "state", "drift": "contractive"}
    for options in (full, contractive, {"loss": "score"}):
        assert tt.fit(series, 0.1, steps=2, device=DEVICE, seed=0, **options)(x, 2).device == DEVICE
print("done")
"""


@pytest.mark.skipif(torch.__version__ < "2.10", reason="torch cannot register a device from Python before 2.10")
def test_no_float64_reaches_a_device_that_lacks_it():
    assert run_python(WITHOUT_FLOAT64).split()[-1] == "done"
