"""`adaptive=True` meets its tolerance under a periodic forcing, and between grid points."""

import math

import pytest
import torch

import tamed_torch as tt
from tests.equations import simple

CALCULUS = {"euler": "ito", "milstein": "ito", "srk": "ito", "heun": "stratonovich", "midpoint": "stratonovich"}
TIMES = torch.linspace(0, 1, 14, dtype=torch.float64)


def solved(f, g, method, times, engine="fused", paths=1, noise_type="diagonal", atol=1e-3):
    sde, y0 = simple(f, g, noise_type, CALCULUS[method]), torch.ones(paths, 1, dtype=torch.float64)
    settings = {"dt": 1.0, "adaptive": True, "rtol": 0, "atol": atol, "options": {"seed": 0, "engine": engine}}
    return tt.sdeint(sde, y0, times, method=method, **settings)[..., 0]


def zero(t, y):
    return 0 * y


@pytest.mark.parametrize("method", CALCULUS)
def test_a_forcing_whose_period_divides_the_step_is_followed(method):
    for cycles in (2, 4, 8, 12):
        for phase in (0.0, 1.0, 2.0):
            end = solved(lambda t, y, w=2 * math.pi * cycles, p=phase: (w * t + p).cos() + 0 * y, zero, method, [0, 1])
            assert float(end[-1]) == pytest.approx(1, abs=0.02)  # An aliased step would add cos(phase).


@pytest.mark.parametrize("noise_type", ["additive", "diagonal"])
@pytest.mark.parametrize("method", ["euler", "milstein", "heun"])
def test_a_noise_whose_period_divides_the_step_is_followed(method, noise_type):
    def noise(t, y):
        size = (8 * math.pi * t).cos() + 0 * y
        return size[..., None] if noise_type == "additive" else size

    end = solved(zero, noise, method, [0, 1], paths=2000, noise_type=noise_type, atol=1e-2)[-1]
    assert float(end.var()) == pytest.approx(0.5, abs=4 * 0.5 * math.sqrt(2 / 2000))  # Aliased, it would be 1.


@pytest.mark.parametrize("method", ["srk", "heun", "midpoint"])
def test_dense_output_follows_a_parabola_that_the_method_integrates_exactly(method, engine):
    path = solved(lambda t, y: 2 * t + 0 * y, zero, method, TIMES, engine)
    torch.testing.assert_close(path[:, 0], 1 + TIMES**2, rtol=0, atol=1e-3)


def test_dense_output_follows_a_decay():
    path = solved(lambda t, y: -3 * y, zero, "srk", TIMES, atol=1e-6)
    torch.testing.assert_close(path[:, 0], (-3 * TIMES).exp(), rtol=0, atol=3e-6)


def test_dense_output_follows_multiplicative_noise():
    brownian = solved(zero, lambda t, y: 1 + 0 * y, "srk", TIMES, paths=500) - 1
    path = solved(zero, lambda t, y: 0.5 * y, "srk", TIMES, paths=500, atol=1e-4)
    exact = (0.5 * brownian - 0.125 * TIMES[:, None]).exp()
    errors = (path - exact).square().mean(1).sqrt()
    assert errors.max() < 2 * errors[-1] < 1e-3  # The last time is on the grid, where local errors have added up.


def test_output_times_do_not_change_a_path(engine):
    sde = (lambda t, y: t.cos() - y, lambda t, y: 0.3 * y, "srk")
    assert torch.equal(*(solved(*sde, times, engine, paths=8)[-1] for times in (TIMES, [0, 1])))


def test_a_few_steps_that_are_split_many_times_run_in_a_kernel(kernel_steps):
    solved(lambda t, y: (6 * t).sin() - y, zero, "srk", TIMES, "auto")
    assert kernel_steps["forward"]


def test_an_atol_above_the_state_loses_no_path_and_its_warning_ends_with_it():
    sde, y0 = simple(lambda t, y: -5e9 * y * y, lambda t, y: 0.01 * y), torch.full((200, 1), 4e-9)
    with pytest.warns(tt.StepWarning):
        loose = tt.sdeint(sde, y0, [0, 2], dt=0.5, adaptive=True, options={"seed": 0})
    tight = tt.sdeint(sde, y0, [0, 2], dt=0.5, adaptive=True, atol=1e-15, options={"seed": 0})
    assert [each[-1].mean().item() * 1e9 for each in (loose, tight)] == pytest.approx([4 / 41] * 2, rel=0.005)
