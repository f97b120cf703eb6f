"""`refine=` halves each step after the guard, on the same Brownian path."""

import math

import pytest
import torch

import tamed_torch as tt
from tests.equations import with_constant_noise
from tests.helpers import assert_engines_agree, assert_mean, cubic

TAMINGS = pytest.mark.parametrize("taming", ["norm", "adaptive"])


@TAMINGS
def test_the_brownian_path_stays(engine, taming):
    sdes = (tt.TamedEulerSDE(torch.zeros_like, 1.0, 0.1, taming=taming, refine=r, engine=engine) for r in (0, 3))
    torch.testing.assert_close(*(sde.path(torch.zeros(9, 2), [0, 0.23, 0.5], seed=0) for sde in sdes))


@TAMINGS
def test_without_noise_it_is_a_smaller_step(engine, taming):
    x0 = torch.tensor([[0.5], [-1.0]], dtype=torch.float64, requires_grad=True)
    results = []
    for dt, steps, refine in [(0.05, 20, 2), (0.0125, 80, 0)]:
        sde = tt.TamedEulerSDE(lambda t, x: t.sin() - x**3, 0.0, dt, taming=taming, refine=refine, engine=engine)
        results.append((x := sde(x0, steps), torch.autograd.grad(x.sum(), x0)))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("within", [False, True])
def test_the_engines_refine_alike_below_the_guard(backend, lanes_within, within):
    lanes_within(within)
    x0 = torch.linspace(-4, 4, 6 if within else 42, dtype=torch.float64).reshape(-1, 2)
    assert_engines_agree(cubic, x0, 2, taming="adaptive", refine=2)


def test_it_shortens_the_pieces_that_the_guard_has_made():
    """Here a smaller dt would leave the pieces as they were."""
    sde = tt.TamedEulerSDE(
        lambda x: -1000 * x, 2**0.5, 0.016, taming="adaptive", scheme="euler", refine=2, engine="fused"
    )
    x = sde(torch.zeros(100_000, 1), 1, seed=0)
    assert_mean(x * x, 0.001 / (1 - 0.25 / 4 / 2))


def test_a_stiff_spring_needs_three_halvings():
    sde = tt.TamedEulerSDE(
        lambda y: torch.stack([y[:, 1], -1e4 * y[:, 0] - y[:, 1]], 1), torch.tensor([0, 2**0.5]), 0.02,
        taming="adaptive", refine=3,
    )  # fmt: skip
    assert_mean(sde(torch.zeros(4000, 2), 400, seed=0)[:, 1] ** 2, 1 - math.exp(-8), bias=0.01)


@pytest.mark.parametrize("more", [{}, {"method": "euler"}, {"adaptive": True, "atol": 0.1}, {"method": "tamed_euler"}])
def test_sdeint_takes_it_as_an_option(more):
    sde, y0 = with_constant_noise(lambda t, y: -y, 0), torch.ones(1, 1, dtype=torch.float64)
    coarse, fine = (tt.sdeint(sde, y0, [0, 1], dt=0.25, options={"refine": r}, **more)[-1].item() for r in (0, 3))
    assert abs(fine - math.exp(-1)) < abs(coarse - math.exp(-1)) / 3


@pytest.mark.parametrize("options", [{"refine": -1}, {"refine": 64}, {"refine": 1, "scheme": "leimkuhler-matthews"}])
def test_what_cannot_be_refined_is_refused(options):
    with pytest.raises(ValueError, match="refine"):
        tt.TamedEulerSDE(cubic, **options)
