import pytest
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.engines import gradients
from tamed_torch.solving.taming import TAMINGS
from tests.helpers import cubic

SDE = tt.TamedEulerSDE


def leaf(*shape):
    return torch.randn(shape, dtype=torch.float64).requires_grad_()


@pytest.fixture
def short_segments(monkeypatch):
    monkeypatch.setattr(gradients, "_BYTES_OF_A_SEGMENT", 0)
    monkeypatch.setattr(gradients, "_STEPS_FOR_PLAIN_AUTOGRAD", 0)


@pytest.fixture
def only_kernels(monkeypatch):
    monkeypatch.setattr(
        gradients._CheckpointedRun, "_by_autograd", lambda *_: pytest.fail("the backward pass was not fused")
    )


def by_hand(sde, x0, steps, seed):
    """Plain autograd through every step, on the same noise."""
    brownian = SDE(torch.zeros_like, 1.0, sde.dt).path(
        torch.zeros_like(x0), [n * sde.dt for n in range(steps + 1)], seed=seed
    )
    states = [x0]
    for n, dW in enumerate(brownian.diff(dim=0)):
        states.append(sde.step(states[-1], dW, n * sde.dt))
    return torch.stack(states)


@pytest.mark.parametrize("scheme", ["euler", "leimkuhler-matthews"])
@pytest.mark.parametrize("taming", TAMINGS)
def test_gradcheck(engine, taming, scheme, short_segments):
    def run(x0, a, sigma):
        return SDE(lambda x: -a * x**3, sigma, 0.3, taming=taming, scheme=scheme, engine=engine)(x0, 5, seed=0)

    assert torch.autograd.gradcheck(
        run, (leaf(3, 2), leaf().detach().abs().add(1).requires_grad_(), leaf(2)), fast_mode=True
    )


@pytest.mark.parametrize("segments", ["one", "many"])
def test_a_fused_network_with_a_loss_at_many_times_has_autograds_gradients(backend, segments, only_kernels, request):
    if segments == "many":
        request.getfixturevalue("short_segments")
    layers = nn.Sequential(
        nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 9), nn.LayerNorm(9), nn.SiLU(), nn.Linear(9, 2)
    ).double()
    x0, context, scale = leaf(131, 2), leaf(131, 2), leaf(2)
    sde = SDE(lambda t, x: layers(x) * t.cos() + context - x**3, lambda x: scale * x.cos(), 0.125, engine="fused")
    inputs, rows = (x0, context, scale, *layers.parameters()), [0, 1, 2, 7, 12]
    results = sde.path(x0, [row / 8 for row in rows], seed=1), by_hand(sde, x0, 12, 1)[rows]
    torch.testing.assert_close(*(torch.autograd.grad(xs.sin().sum(), inputs) for xs in results))


def test_gradients_reach_another_networks_output_and_times_off_the_grid(engine, short_segments):
    def run(x0, a, weight):
        c = (x0.detach().new_ones(3, 2) @ weight).tanh()
        return SDE(lambda y: -a * y**3 + c + weight[0], 0.5, 0.1, engine=engine).path(x0, [0, 0.25, 0.5, 0.73], seed=0)

    assert torch.autograd.gradcheck(run, (leaf(3, 2), leaf(), leaf(2, 2)), fast_mode=True)


@pytest.mark.parametrize("taming", TAMINGS)
def test_the_gradient_is_right_where_the_drift_is_zero(engine, taming):
    x0 = torch.zeros(2, 2, dtype=torch.float64, requires_grad=True)
    SDE(cubic, 0.0, 0.1, taming=taming, engine=engine)(x0, 3).sum().backward()
    torch.testing.assert_close(x0.grad, torch.full_like(x0, 0.9**3))


def test_a_learned_energy_has_a_fused_backward_pass(device, only_kernels):
    layers = nn.Sequential(nn.Linear(2, 12), nn.Softplus(), nn.Linear(12, 1, bias=False)).double()
    sde, x0 = SDE.langevin(lambda x: layers(x)[:, 0] + (x**4).sum(1), 0.05, engine="fused"), leaf(20, 2)
    results = sde(x0, 8, seed=1), by_hand(sde, x0, 8, 1)[-1]
    torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), (x0, *layers.parameters())) for x in results))


def test_second_derivatives(engine, short_segments):
    def run(x0, a):
        return SDE(lambda x: -a * x**3, 0.5, 0.1, engine=engine).path(x0, [0, 0.2, 0.5], seed=0)

    assert torch.autograd.gradgradcheck(run, (leaf(2, 2), leaf()), fast_mode=True)


@pytest.mark.parametrize("through", ["the weight", "its data"])
def test_a_weight_that_changes_before_the_backward_pass_is_an_error(engine, through):
    weight = leaf(2)
    loss = SDE(lambda x: weight - x**3, engine=engine)(leaf(4, 2), 80).sum()
    with torch.no_grad():
        (weight if through == "the weight" else weight.data).add_(1)
    with pytest.raises(RuntimeError, match=r"changed between|modified by an inplace"):
        loss.backward()


@pytest.mark.parametrize("change", ["number", "tensor", "values"])
def test_the_backward_pass_sees_what_the_drift_held_in_the_forward_one(engine, change):
    weight = leaf(2)
    held = {"weight": weight, "rate": 1.0, "shift": torch.ones(2)}
    sde, x0 = SDE(lambda x: held["weight"] - held["rate"] * x**3 + held["shift"], engine=engine), leaf(4, 2)
    expected, loss = torch.autograd.grad(by_hand(sde, x0, 80, 1)[-1].sum(), weight), sde(x0, 80, seed=1).sum()
    held["shift"] += change == "values"
    held |= {"number": {"rate": 2.0}, "tensor": {"weight": leaf(2)}, "values": {}}[change]
    now = dict(held, shift=held["shift"].clone())
    torch.testing.assert_close(torch.autograd.grad(loss, weight), expected)
    torch.testing.assert_close(held, now)


@pytest.mark.parametrize("kind", ["dropout", "late weight", "own function", "script"])
def test_awkward_drifts_get_autograds_gradients(kind):
    weight = leaf(2)

    class Scaled(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x, w):
            ctx.save_for_backward(x, w)
            return -x * w

        @staticmethod
        def backward(ctx, grad):
            return -grad * ctx.saved_tensors[1], -(grad * ctx.saved_tensors[0]).sum(0)

    if kind == "script" and not hasattr(torch.jit, "trace"):
        pytest.skip("this torch no longer traces to TorchScript")
    scripted = torch.jit.trace(torch.nn.Tanh(), weight) if kind == "script" else None
    drift = {
        "script": lambda x: weight - scripted(x),
        "dropout": lambda x: nn.functional.dropout(weight - x),
        "late weight": lambda t, x: weight - x if t > 0.5 else -x,
        "own function": lambda x: Scaled.apply(x, weight),
    }[kind]
    sde, x0, results = SDE(drift), leaf(4, 2).detach(), []
    for run in (lambda: sde(x0, 80, seed=1), lambda: by_hand(sde, x0, 80, 1)[-1]):
        torch.manual_seed(1)
        results.append(torch.autograd.grad(run().square().sum(), weight))
    torch.testing.assert_close(*results)


def test_what_is_saved_grows_like_the_root_of_the_steps(engine, short_segments):
    def saved(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: sizes.append(tensor.numel()) or tensor, lambda tensor: tensor
        ):
            SDE(nn.Linear(2, 2), engine=engine, dt=1e-4)(torch.zeros(64, 2), steps)
        return sum(sizes)

    assert saved(2500) < 6 * saved(100)
