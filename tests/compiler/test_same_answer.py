"""Drifts that a compiler could get wrong in silence. Each must give eager's answer, fused or not."""

import math
import threading

import numpy as np
import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.support.errors import KernelError
from tests.helpers import needs_torchscript

SDE = tt.TamedEulerSDE
STEPS = 1200


def assert_as_eager(drift, x0, sigma=0.1, fuses=False):
    """A refusal will do, unless it `fuses`. The check on first use is no defence: it sees five steps, once."""

    def run(engine):
        return SDE(drift, sigma, 0.001, alpha=0, engine=engine, check=False)(x0, STEPS, seed=0)

    try:
        result = run("fused")
    except tt.FusionError as error:
        assert not fuses and not isinstance(error, KernelError), error
        result = run("auto")
    torch.testing.assert_close(result, run("eager"), rtol=1e-4, atol=1e-4)


SIZED_BY_THE_STATE = {
    "masked_select": lambda x: x.masked_select(x > 1).sum(),
    "a mask on a later axis": lambda x: x[:, x[0] > 1].sum(),
    "the length of nonzero": lambda x: float(len((x > 1).nonzero())),
    "a branch on where": lambda x: 3.0 if torch.where(x > 1)[0].numel() else 0.0,
    "the count of unique": lambda x: x.floor().unique().numel(),
}


@pytest.mark.parametrize("name", SIZED_BY_THE_STATE)
def test_a_tensor_that_is_empty_at_first_is_not_taken_to_stay_so(name):
    assert_as_eager(lambda x: 3 + 0 * x - 0.5 * SIZED_BY_THE_STATE[name](x), torch.tensor([[0.1, 0.3]]), sigma=0.0)


@pytest.mark.parametrize("column", [(), (1,)])
def test_a_weight_that_is_written_under_a_mask_gets_its_gradient(column, kernel_steps):
    """The mask is empty at both ends of the run, where the steps are recorded and checked."""
    weight = torch.tensor(2.0, requires_grad=True)

    def drift(x):
        out = weight + 0 * x
        out[(((x[:, 0] if column else x) - 1).abs() < 0.3, *column)] = 2 * weight
        return out

    fused, eager = (
        torch.autograd.grad(SDE(drift, 0.0, alpha=0, engine=e, check=False)(torch.zeros(8, 2), 100).sum(), weight)
        for e in ("fused", "eager")
    )
    torch.testing.assert_close(fused, eager)
    assert kernel_steps["backward"] == 100


def late(t):
    return 5.0 * (t > 1)


FORCINGS = {
    "tensor": lambda t, x: torch.tensor([0.0, torch.cos(0.2 * t)]),
    "as_tensor": lambda t, x: torch.as_tensor([0.0, late(t)]),
    "asarray": lambda t, x: torch.asarray([0.0, late(t)]),
    "new_tensor": lambda t, x: x.new_tensor([0.0, late(t)]),
    "nested": lambda t, x: torch.tensor([[late(t), 0.0]]),
    "by keyword": lambda t, x: torch.tensor(data=(late(t), 1.0)),
    "legacy": lambda t, x: torch.Tensor([0.0, late(t)]),
    "typed": lambda t, x: torch.FloatTensor([0.0, late(t)]),
    "new": lambda t, x: x.new([0.0, late(t)]),
    "alone": lambda t, x: torch.tensor(late(t)),
    "full": lambda t, x: torch.full((2,), late(t)),
    "full_like": lambda t, x: torch.full_like(x, late(t)),
    "new_full": lambda t, x: x.new_full((2,), late(t)),
    "scalar_tensor": lambda t, x: torch.scalar_tensor(late(t)),
    "linspace": lambda t, x: torch.linspace(0, late(t), 2),
    "alpha": lambda t, x: torch.add(x, 1, alpha=late(t)),
    "math": lambda t, x: math.sqrt(late(t)),
    "numpy": lambda t, x: torch.from_numpy(np.array([0, late(t)], np.float32)),
    "text": lambda t, x: float(f"{late(t):.1f}"),
    "repr": lambda t, x: float("5" in str(late(t))),
    "index": lambda t, x: [0.0, 5.0][(t > 1).long()],
    "complex": lambda t, x: complex(late(t)).real,
    "row": lambda t, x: torch.tensor([0.0, 5.0])[(t > 1).long()],
    "slice": lambda t, x: torch.ones(2)[: (t > 1).long() + 1].sum(),
    "of the state": lambda t, x: torch.tensor([0.0, (x[0, 0] < 0.5).float()]),
}


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
def test_time_is_never_frozen(kernel_steps, subtests):
    fused = []
    for name, forcing in FORCINGS.items():
        kernel_steps.clear()
        with subtests.test(name):
            assert_as_eager(lambda t, x, forcing=forcing: forcing(t, x) - x, torch.ones(64, 2))
        fused += [name] * (kernel_steps["forward"] >= 0.99 * STEPS)  # The step at which a branch changes is eager.
    assert len(fused) >= 19, f"these did not fuse: {FORCINGS.keys() - fused}"


KNOTS = torch.tensor([0.1, 0.3, 1 + 1e-9], dtype=torch.float64)
ODD = {
    "decimals": lambda x: torch.round(x * 3.33, decimals=1),
    "negative decimals": lambda x: torch.round(x * 333, decimals=-1) / 100,
    "uint8 wraps": lambda x: ((x > 0).to(torch.uint8) * 200 + 100).float() / 100,
    "int8 wraps": lambda x: ((x > 0).to(torch.int8) * 100 + 100).float() / 100,
    "large integers": lambda x: (((x > 0).long() + 2**24) % 2).float(),
    "large integer constants": lambda x: ((x > 0).long() * torch.tensor([2**24 + 1, 3]) % 2).float(),
    "products of integers": lambda x: (((x > 0).long() + 4098) * ((x > 0).long() + 4098) % 2).float(),
    "float64 knots": lambda x: (torch.ones_like(x)[..., None] + 0 * x[..., None] >= KNOTS).sum(-1).float(),
    "log10": lambda x: torch.log10(0 * x + torch.tensor([10.0, 1000])).floor(),
    "log2": lambda x: torch.log2(0 * x + torch.tensor([8.0, 8192])).floor(),
    "exp2": lambda x: torch.exp2(0 * x + torch.tensor([7.0, 15])).floor() % 2,
    "hypot": lambda x: torch.hypot(0 * x + 1e30, 0 * x + 1e30) / 1e30 + torch.hypot(0 * x + 1e-30, 0 * x) * 1e30,
    "an empty slice": lambda x: x[:, :0].sum(1, keepdim=True) + torch.cat([x[:, 2:] * 2, x], 1).sin(),
    "an empty product": lambda x: x[:, :0] @ torch.ones(0, 2) + x[:, :0].prod(1, keepdim=True),
    "a sum of truth values": lambda x: (x > 0).sum(1, keepdim=True, dtype=torch.bool).float(),
}


def test_arguments_types_and_extremes(kernel_steps, subtests):
    fused = []
    for name, term in ODD.items():
        kernel_steps.clear()
        with subtests.test(name):
            assert_as_eager(lambda x, term=term: term(x) - x, torch.ones(64, 2), sigma=0.0, fuses=True)
        fused += [name] * (kernel_steps["forward"] == STEPS)
    # Each gets a kernel, but a kernel hands back the steps whose integers float32 cannot hold.
    assert len(fused) >= 12, f"these ran eagerly: {ODD.keys() - fused}"


def test_a_state_that_becomes_subnormal_keeps_its_gradient():
    def gradient(engine):
        x0 = torch.ones(16, 2, requires_grad=True)
        sde = SDE(lambda y: torch.stack([-10 * y[:, 0], y[:, 0].sqrt() - 0.1 * y[:, 1]], 1), 0.0, engine=engine)
        return torch.autograd.grad(sde(x0, 1000).sum(), x0)[0]

    torch.testing.assert_close(gradient("fused"), gradient("eager"), rtol=1e-3, atol=0)


def test_work_on_weights_alone_is_not_repeated_going_back():
    weight = nn.Parameter(0.3 * torch.randn(3, 3, dtype=torch.float64))

    def drift(x):
        w = weight
        for _ in range(15):
            w = 1.5 * w - 0.5 * w @ w.T @ w
        return (x @ w).tanh()

    x0 = torch.randn(64, 3, dtype=torch.float64)
    fused, eager = (
        torch.autograd.grad(SDE(drift, engine=engine)(x0, 70, seed=0).square().sum(), weight)
        for engine in ("fused", "eager")
    )
    torch.testing.assert_close(fused, eager)


def test_threads_may_solve_at_once():
    x0, results = torch.randn(64, 2), {}

    def solve(rate):
        sde = SDE(lambda x: -rate * x - x**3, engine="fused")
        results[rate] = [sde(x0, 60, seed=0) for _ in range(40)]

    threads = [threading.Thread(target=solve, args=(rate,)) for rate in (2.0, 3.0, 4.0)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert not torch.utils._python_dispatch.is_in_torch_dispatch_mode()
    for rate, runs in results.items():
        expected = SDE(lambda x, rate=rate: -rate * x - x**3, engine="fused")(x0, 60, seed=0)
        assert all(torch.equal(run, expected) for run in runs)
    assert len(results) == 3


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_a_scripted_quantised_network_runs_eagerly():
    needs_torchscript()
    network = torch.jit.script(torch.ao.quantization.quantize_dynamic(torch.nn.Sequential(torch.nn.Linear(2, 2))))
    auto, eager = (tt.TamedEulerSDE(network, engine=engine) for engine in ("auto", "eager"))
    x0 = torch.randn(8, 2)
    assert auto.explain(x0, 30).startswith("eager")
    torch.testing.assert_close(auto(x0, 30, seed=0), eager(x0, 30, seed=0))
