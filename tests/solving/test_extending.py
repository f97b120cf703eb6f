"""The examples of the architecture page work, alone and together, on both engines and under the guard."""

import math
import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch

import tamed_torch as tt
from tamed_torch.solving import saving
from tamed_torch.solving.methods.euler import Euler
from tamed_torch.solving.solver import Solver
from tests.helpers import ROOT, assert_mean

EXAMPLES = ROOT / "docs" / "extending"
Ralston = runpy.run_path(EXAMPLES / "method.py")["Ralston"]
Projected = runpy.run_path(EXAMPLES / "wrapper.py")["Projected"]
RunningMaximum = runpy.run_path(EXAMPLES / "observer.py")["RunningMaximum"]


def solved(sde, solver, x0, end):
    driver = replace(sde._driver(x0), solver=solver)
    carry = driver.start(x0)
    saved = driver.solve(carry, saving.span_for(driver.problem.grid, np.array([0, end]), carry, 0)).saved
    return {name: values[-1] for name, values in saved.items()}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_the_page_shows_each_example_as_it_is(path):
    assert path.read_text("utf-8") in (ROOT / "docs" / "architecture.md").read_text("utf-8")


def test_the_method_has_order_two_and_exact_gradients(engine):
    rate, errors = torch.tensor(1.0, dtype=torch.float64, requires_grad=True), []
    for dt in (0.1, 0.05):
        sde = tt.TamedEulerSDE(lambda x: -rate * x, 0.0, dt, engine=engine)
        end = solved(sde, Solver(Ralston()), torch.ones(2, 1, dtype=torch.float64), 2.0)["y"].mean()
        errors.append(end.item() - math.exp(-2))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    assert torch.autograd.grad(end, rate)[0].item() == pytest.approx(-2 * math.exp(-2), rel=0.002)


def test_the_wrapper_gives_brownian_motion_on_the_sphere(engine):
    sde, pole = tt.TamedEulerSDE(torch.zeros_like, 1.0, 0.002, engine=engine), torch.eye(3)[0].repeat(4000, 1)
    end = solved(sde, Solver(Projected(Euler())), pole, 0.5)["y"]
    torch.testing.assert_close(end.norm(dim=1), torch.ones(4000))
    assert_mean(end[:, 0], math.exp(-0.5), bias=0.002)  # The height decays at half of the Laplacian's eigenvalue, 2.


def test_the_wrapper_holds_between_grid_points(engine):
    sde, pole = tt.TamedEulerSDE(torch.zeros_like, 1.0, 0.1, engine=engine), torch.eye(3)[0].repeat(50, 1)
    torch.testing.assert_close(solved(sde, Solver(Projected(Euler())), pole, 0.55)["y"].norm(dim=1), torch.ones(50))


def test_the_observer_finds_the_maximum_of_brownian_motion(engine):
    sde = tt.TamedEulerSDE(torch.zeros_like, 1.0, 0.01, engine=engine)
    found = solved(sde, Solver(Euler(), None, (RunningMaximum(),)), torch.zeros(20_000, 1), 1.0)["maximum"]
    # Spitzer's identity gives the mean maximum of a random walk.
    assert_mean(found, sum(math.sqrt(0.01 / (2 * math.pi * n)) for n in range(1, 101)))


def test_all_three_compose_under_the_guard(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    saved = runpy.run_path(EXAMPLES / "together.py")["saved"]
    torch.testing.assert_close(saved["y"][-1], torch.eye(3)[[1, 1]], atol=1e-4, rtol=0)
    torch.testing.assert_close(saved["maximum"][-1], torch.tensor([[1.0, 1, 0], [0, 1, 1]]))


def test_a_part_of_another_dtype_is_refused():
    class Flag(RunningMaximum):
        def init(self, carry):
            return carry["y"] > 0

    with pytest.raises(TypeError, match="needs the state's dtype"):
        solved(tt.TamedEulerSDE(torch.neg), Solver(Euler(), None, (Flag(),)), torch.ones(2, 1), 0.405)
