"""`TamedSGLD` samples posteriors that are known in closed form, as a torch optimiser and under Lightning."""

import copy
import io
import warnings

import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import tamed_torch as tt
from tests.helpers import assert_mean

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.TamingWarning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def run(optimizer, gradient, steps):
    for _ in range(steps):
        for weights in optimizer.param_groups[0]["params"]:
            weights.grad = gradient(weights.detach())
        optimizer.step()


@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_regression_on_minibatches_from_a_far_start(momentum, unit):
    design = torch.randn(400, 3) / unit
    y = design @ torch.tensor([1.0, -2, 0.5]) * unit + torch.randn(400)
    covariance = torch.linalg.inv(design.T @ design + torch.eye(3) / unit**2)
    weights = torch.full((500, 3), 1e3 * unit, requires_grad=True)  # Each row is a chain, with batches of its own.

    def gradient(w):
        rows = torch.randint(400, (500, 40))
        residuals = (design[rows] * w[:, None]).sum(2) - y[rows]
        return (residuals[..., None] * design[rows]).mean(1) + w / unit**2 / 400

    run(tt.TamedSGLD([weights], 0.02 * (1 - momentum) * unit**2, 400, momentum, seed=0), gradient, 1200)
    standard = (weights.detach() - covariance @ design.T @ y) / covariance.diag().sqrt()
    assert_mean(standard, 0.0)
    assert_mean(standard**2, 1.11, bias=0.02)  # The minibatches add lr·N/(2·batch), and the step lr/2.


@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize(("start", "centre"), [(1e3, 0.0), (1e15, 0.0), (1100.0, 1000.0), (0.0, 1000.0)])
def test_a_quartic_loss_from_where_plain_sgld_overflows(start, centre, momentum):
    plain = torch.tensor(start)
    for _ in range(20):
        plain = plain - 0.01 * (plain - centre) ** 3
    weights = torch.full((2000,), start, requires_grad=True)
    run(tt.TamedSGLD([weights], 0.02 * (1 - momentum), 1, momentum, seed=0), lambda w: (w - centre) ** 3, 1500)
    assert not plain.isfinite()
    assert_mean((weights.detach() - centre) ** 2, 0.676, bias=0.02)


@pytest.mark.parametrize("size", [3, 10**7])
def test_an_ordinary_step_is_the_formulas(size):
    weights, gradient = torch.nn.Parameter(0.02 * torch.randn(size)), 0.01 * torch.randn(size)
    reference = copy.deepcopy(weights)
    run(tt.TamedSGLD([weights], 0.1, 50_000, 0.9, temperature=0), lambda _: gradient, 3)
    run(torch.optim.SGD([reference], 0.1, 0.9), lambda _: gradient, 3)
    torch.testing.assert_close(weights, reference)


def test_groups_and_schedulers_set_the_noise_which_is_independent(device):
    first, second, frozen = (torch.zeros(20_000, requires_grad=True) for _ in range(3))
    optimizer = tt.TamedSGLD([{"params": [first, frozen]}, {"params": [second], "temperature": 4}], 0.5, 10)
    scheduler, state = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5), torch.get_rng_state()
    for _ in range(2):
        first.grad, second.grad = torch.zeros_like(first), torch.zeros_like(first).to_sparse()
        optimizer.step()
        scheduler.step()
    assert_mean(torch.stack([first**2, second**2, first * second], 1).detach(), [0.15, 0.6, 0])
    assert not frozen.any() and torch.equal(state, torch.get_rng_state())


def test_a_stored_state_resumes_exactly_whatever_the_new_seed():
    weights, file = torch.ones(5, requires_grad=True), io.BytesIO()
    optimizer = tt.TamedSGLD([weights], 0.01, 10, 0.5)
    run(optimizer, lambda w: w, 7)
    torch.save((weights, optimizer.state_dict()), file)
    run(optimizer, lambda w: w, 9)
    copied, state = torch.load(io.BytesIO(file.getvalue()))
    resumed = tt.TamedSGLD([copied], 1.0, 1)
    resumed.load_state_dict(state)
    run(resumed, lambda w: w, 9)
    assert torch.equal(copied, weights)
    with pytest.raises(ValueError, match="another optimiser"):
        resumed.load_state_dict(torch.optim.SGD([copied], 0.1).state_dict())


@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize("hot", [slice(None), slice(3, 4)])
def test_heat_from_the_minibatches_warns_and_the_advice_removes_it(hot, momentum):
    weights, lr = torch.zeros(50, requires_grad=True), 0.02 * (1 - momentum)
    sd = torch.zeros(50)
    sd[hot] = 1.5

    def gradient(w):
        return w + sd * torch.randn(50)

    with pytest.warns(tt.ConvergenceWarning, match="heat parameter 0") as caught:
        run(tt.TamedSGLD([weights], lr, 100, momentum, seed=0), gradient, 4000)
    factor = int(str(caught[0].message).split("lr by ")[1].split(",")[0])
    run(tt.TamedSGLD([weights], lr / factor, 100, momentum, seed=0), gradient, 4000)


def test_an_unstable_step_rounding_and_nan_warn():
    for start, lr, gradient, category in [
        (1.0, 5.0, lambda w: w, (tt.TamingWarning, tt.ConvergenceWarning)),
        (1e7, 1e-3, lambda w: w - 1e7, tt.ConvergenceWarning),
        (1.0, 1e-3, lambda w: (-w).sqrt(), tt.NonFiniteWarning),
    ]:
        weights = torch.full((4,), start, requires_grad=True)
        with pytest.warns(category):
            run(tt.TamedSGLD([weights], lr, 10, seed=0), gradient, 800)
        assert weights.isfinite().all()


def test_bad_settings_are_refused():
    weights = torch.zeros(2, requires_grad=True)
    for settings in ({"lr": -1}, {"num_data": 0}, {"momentum": 1}, {"temperature": float("nan")}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            tt.TamedSGLD([weights], **{"lr": 0.1, "num_data": 5} | settings)
    with pytest.raises(TypeError, match="bfloat16"):
        run(tt.TamedSGLD([torch.zeros(2, dtype=torch.bfloat16, requires_grad=True)], 0.1, 5), lambda w: w, 1)


class Regression(lightning.LightningModule):
    def __init__(self, seed=None):
        super().__init__()
        self.weights, self.seed = torch.nn.Parameter(torch.zeros(2)), seed

    def training_step(self, batch, _):
        return (batch[0] @ self.weights - batch[1]).square().mean() / 2

    def configure_optimizers(self):
        optimizer = tt.TamedSGLD(self.parameters(), 0.01, 32, momentum=0.5, seed=self.seed)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.9)]

    def train_dataloader(self):
        design = torch.arange(64.0).cos().view(32, 2)
        return DataLoader(TensorDataset(design, design.sum(1)), 8)


def test_a_trainer_resumes_exactly(tmp_path):
    whole, part, resumed = Regression(1), Regression(1), Regression()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        lightning.Trainer(max_epochs=4, accelerator="cpu", **QUIET).fit(whole)
        (trainer := lightning.Trainer(max_epochs=2, accelerator="cpu", **QUIET)).fit(part)
        trainer.save_checkpoint(tmp_path / "half.ckpt")
        lightning.Trainer(max_epochs=4, accelerator="cpu", **QUIET).fit(resumed, ckpt_path=tmp_path / "half.ckpt")
    assert torch.equal(resumed.weights, whole.weights) and not torch.equal(part.weights, whole.weights)


@pytest.mark.filterwarnings("error::tamed_torch.ConvergenceWarning")
def test_momentum_under_a_cyclic_schedule_is_not_taken_for_heat():
    weights = torch.zeros(2000, requires_grad=True)
    optimizer = tt.TamedSGLD([weights], 0.002, 1, momentum=0.9, seed=0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(optimizer, 200)
    for _ in range(1700):
        run(optimizer, lambda w: w, 1)
        schedule.step()
    assert_mean(weights.detach() ** 2, 1.0)
