"""Many outputs inside one step take one pass, and each equals the output that the engine gives for it alone."""

import numpy as np
import pytest
import torch
import torchsde

import tamed_torch as tt
from tamed_torch.solving.purity import Execution

pytestmark = pytest.mark.filterwarnings("ignore::tamed_torch.TamingWarning")
# They include a midpoint and a grid point, neighbours closer than the finest node, and a short last step.
TIMES = [0, 1e-7, 2e-7, 0.013, 0.05, 0.0625, 0.07, 0.11, 0.125, 0.3, 0.31, 0.52, 0.53, 0.56]
FEW = [0, 0.11, 0.31, 0.56]


class Cubic(torch.nn.Module):
    def __init__(self, noise_type, sde_type="ito"):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.rate, self.size = (torch.nn.Parameter(torch.tensor(x, dtype=torch.float64)) for x in (1.0, 0.5))

    def f(self, t, y):
        return t - self.rate * y**3

    def h(self, t, y):
        return -y

    def g(self, t, y):
        diagonal = self.size * (2 + y.cos())
        return diagonal if self.noise_type == "diagonal" else torch.stack([diagonal, diagonal.flip(1), y.sin()], 2)


def start(largest=1.0):
    return torch.linspace(-largest, largest, 10, dtype=torch.float64).reshape(5, 2)


@pytest.fixture
def repeats(monkeypatch):
    """The passes over steps that had been taken before."""
    seen, run_again = [], Execution.run_again
    monkeypatch.setattr(Execution, "run_again", lambda *args: seen.append(args[-1]) or run_again(*args))
    return seen


def check(solve, parameters, times=TIMES):
    """Compare with solves that have one output inside a step, and compare the gradients too."""
    together = solve(times)[1:-1]
    alone = torch.stack([solve([times[0], t, times[-1]])[1] for t in times[1:-1] if t < 0.5])
    weights = torch.randn(alone.shape, dtype=alone.dtype, generator=torch.Generator().manual_seed(0))
    together = together[: len(alone)]
    torch.testing.assert_close(together, alone, rtol=1e-9, atol=1e-9)
    gradients = (torch.autograd.grad((weights * each).sum(), list(parameters)) for each in (together, alone))
    torch.testing.assert_close(*gradients, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("noise_type", "sde_type", "method", "engine"),
    [
        ("diagonal", "ito", "srk", "fused"),
        ("diagonal", "ito", "milstein", "eager"),
        ("diagonal", "ito", "tamed_euler", "eager"),
        ("general", "ito", "euler", "fused"),
        ("general", "stratonovich", "reversible_heun", "eager"),
    ],
)
def test_outputs_in_one_step_take_one_pass(noise_type, sde_type, method, engine, repeats):
    sde, options = Cubic(noise_type, sde_type), {"seed": 1, "engine": engine, "check": False}
    check(lambda ts: tt.sdeint(sde, start(), ts, method=method, dt=0.125, options=options), [sde.rate, sde.size])
    assert not repeats


@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_a_split_step_takes_a_pass_for_each_piece_that_has_outputs(engine, repeats):
    sde, options = Cubic("diagonal"), {"seed": 1, "engine": engine, "check": False}
    check(lambda ts: tt.sdeint(sde, start(4), ts, dt=0.125, options=options), [sde.rate, sde.size])
    assert repeats
    repeats.clear()
    tt.sdeint(sde, start(4), np.linspace(0, 0.125, 2000).tolist(), dt=0.125, options=options)
    assert len(repeats) < 64


def test_integrals_and_stops_are_interpolated_too(repeats):
    sde, options = Cubic("diagonal"), {"engine": "eager", "check": False}

    def solve(ts):
        integrals = {"cost": lambda t, y: y.square()}
        found = tt.solve(
            sde, start(), ts, 0.125, "euler", 2, 3, options, lambda t, y: 1.2 - y[:, 0], integrals=integrals
        )
        assert found.stop_time.isfinite().any()
        return torch.stack([found.ys, found.integrals["cost"]], 1)

    check(solve, [sde.rate, sde.size])
    assert not repeats


@pytest.mark.parametrize("sigma", [0.7, [[1.0, 0.5, 0.1], [0.0, 0.3, 2.0]]])
def test_a_module_with_constant_noise(sigma):
    rate = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    sde = tt.TamedEulerSDE(lambda x: -rate * x, sigma, 0.125, taming="adaptive", refine=1, engine="eager", check=False)
    check(lambda ts: sde.path(start(), ts, seed=4), [rate])


@pytest.mark.parametrize("boundary", [None, "reflect", "periodic"])
def test_outputs_beside_a_bound_take_one_pass(boundary, repeats):
    sde, options = Cubic("diagonal"), {"seed": 1, "engine": "eager", "check": False, "bounds": (-1.0, 1.01)}
    options["boundary"] = boundary
    check(lambda ts: tt.sdeint(sde, start(), ts, method="euler", dt=0.125, options=options), [sde.rate, sde.size])
    assert not repeats


def test_a_solver_that_repeats_its_steps_says_so(caplog):
    options = {"seed": 1, "engine": "eager", "check": False, "linear": torch.neg, "guard": False}
    tt.sdeint(Cubic("diagonal"), start(), np.linspace(0, 0.1, 110).tolist(), dt=0.1, options=options)
    assert ["round the times" in each.message for each in caplog.records] == [True]


def test_a_given_brownian_motion_gives_torchsdes_lines_in_one_pass(repeats):
    sde, ts = Cubic("diagonal"), torch.tensor(TIMES, dtype=torch.float64)
    bm = torchsde.BrownianInterval(0, 0.56, (5, 3), torch.float64, entropy=0)
    ours, theirs = (each.sdeint(sde, start(), ts, bm, "euler", 0.125, logqp=True) for each in (tt, torchsde))
    torch.testing.assert_close(ours, theirs)
    assert not repeats


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_output_keeps_its_bits_whichever_others_are_asked_for(dtype, engine):
    sde, options = Cubic("diagonal").to(dtype), {"seed": 1, "engine": engine, "check": False}
    with torch.no_grad():
        few, many = (tt.sdeint(sde, start(2).to(dtype), ts, dt=0.125, options=options) for ts in (FEW, TIMES))
    assert torch.equal(few, many[[TIMES.index(t) for t in FEW]])


def test_a_path_keeps_its_bits_in_any_batch():
    sde, x0 = (
        tt.TamedEulerSDE(lambda x: -x, dt=0.125, check=False, engine="eager"),
        torch.linspace(0, 1, 111).view(37, 3),
    )
    assert torch.equal(sde.path(x0, TIMES, seed=0)[:, :2], sde.path(x0[:2], TIMES, seed=0))
