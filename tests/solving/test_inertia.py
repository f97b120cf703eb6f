"""`langevin(friction=)`, against closed forms, quadrature and a loop by hand."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, linalg

import tamed_torch as tt
from tests.helpers import assert_mean

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.TamingWarning", "error::tamed_torch.FallbackWarning")
langevin = tt.TamedEulerSDE.langevin


def spring(x):
    return x.square().flatten(1).sum(1) / 2


def quartic(x):
    return (x**2 / 2 + x**4 / 4).sum(1)


def test_a_weakly_damped_spring_has_its_temperature():
    y = langevin(spring, 0.1, friction=0.01)(torch.zeros(20_000, 2, 1), 8000, seed=0)
    assert_mean(y.square().flatten(1), [1, 1], bias=0.003)


def test_masses_frictions_and_temperatures_in_odd_units():
    mass, stiffness, beta = torch.tensor([[2e-26], [8e-26]]).double(), 3.0, torch.tensor([2e20, 5e20] * 2000).double()
    sde = langevin(lambda x: stiffness * spring(x), 1e-14, beta=beta, mass=mass, friction=[3e12, 5e12, 9e12])
    x, v = sde(torch.zeros(4000, 2, 2, 3).double(), 600, seed=0).unbind(1)
    assert_mean((stiffness * beta[:, None, None] * x**2).flatten(1), 1)
    assert_mean((mass * beta[:, None, None] * v**2).flatten(1), 1)


@pytest.mark.parametrize("taming", ["adaptive", "threshold"])
@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_it_is_baoab_by_hand_with_the_same_gradients(taming, backend, engine):
    parameters = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.7, 1.3, 0.4)]
    (friction, mass, scale), h, y0 = parameters, 0.05, torch.randn(5, 2, 3).double().requires_grad_()
    normals = tt.TamedEulerSDE(torch.zeros_like, dt=1.0).path(0 * y0[:, 0].detach(), range(71), seed=0).diff(dim=0)
    (x, v), decay = y0.unbind(1), torch.exp(-friction * h)
    for normal in normals:
        v = v - h / 2 * scale * (x + x**3) / mass
        x = x + h / 2 * v
        v = decay * v + ((1 - decay**2) / (2 * mass)).sqrt() * normal
        x = x + h / 2 * v
        v = v - h / 2 * scale * (x + x**3) / mass
    sde = langevin(lambda x: scale * quartic(x), h, beta=2, friction=friction, mass=mass, taming=taming, engine=engine)
    sde.check = False
    ends = sde(y0, 70, seed=0), torch.stack([x, v], 1)
    torch.testing.assert_close(*ends)
    torch.testing.assert_close(*(torch.autograd.grad(end.sin().sum(), [y0, *parameters]) for end in ends))


def test_a_step_takes_one_gradient_and_a_run_resumes_exactly(engine):
    sde, y0 = langevin(lambda x: quartic(x.tanh() + x), 0.02, friction=1.0, engine=engine), torch.randn(40, 2, 3)
    assert torch.equal(sde(y0, 50, seed=0), sde(sde(y0, 20, seed=0), 30, seed=0, first_step=20))
    calls = []
    counting = langevin(lambda x: calls.append(0) or spring(x), friction=1.0, engine="eager", check=False)
    with torch.no_grad():
        counting(y0, 50)
    assert len(calls) == 51
    torch.testing.assert_close(
        sde.step(y0, tt.TamedEulerSDE(torch.zeros_like, dt=0.02)(0 * y0[:, 0], 1, seed=0)), sde(y0, 1, seed=0)
    )


def test_refine_takes_the_steps_of_a_shorter_dt(engine):
    settings, y0 = {"beta": 1e30, "friction": 0.3, "engine": engine, "check": False}, torch.randn(4, 2, 3).double()
    torch.testing.assert_close(
        langevin(quartic, 0.04, refine=2, **settings)(y0, 9), langevin(quartic, **settings)(y0, 36)
    )


def test_the_order_and_outputs_inside_steps():
    y0, a = torch.tensor([[[1.0], [0.5]]]).double(), np.array([[0, 1], [-1, -0.3]])
    exact = torch.tensor(linalg.expm(2.013 * a) @ [1, 0.5])
    errors = [
        (langevin(spring, dt, beta=1e30, friction=0.3, check=False).path(y0, [0, 2.013])[1].flatten() - exact).norm()
        for dt in (0.1, 0.05, 0.025)
    ]
    assert np.polyfit(np.log([0.1, 0.05, 0.025]), np.log(errors), 1)[0] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("taming", ["adaptive", "threshold"])
def test_a_strong_friction_gives_the_overdamped_motion(taming):
    sde = langevin(spring, 2.0, friction=1000.0, taming=taming)
    x = sde(torch.tensor([[1.0], [0]]).expand(20_000, 2, 1), 250, seed=0)[:, 0]
    assert_mean(torch.cat([x, (x - math.exp(-0.5)) ** 2], 1), [math.exp(-0.5), -math.expm1(-1)], bias=0.003)


@pytest.mark.parametrize("friction", [30.0, torch.tensor([100.0])])
def test_a_strong_friction_gives_a_force_its_mean_velocity_and_warns_of_an_integral_of_it(friction):
    sde, y0 = langevin(lambda x: -80 * x.sum(1), 0.1, friction=friction), torch.zeros(8000, 2, 1)
    assert_mean(sde(y0, 20, seed=0)[:, 1], 80 / friction)
    sde = langevin(lambda x: 0 * x.sum(1), 0.1, friction=friction)
    with pytest.warns(tt.StepWarning, match="variance of the integral"):
        tt.solve(sde, y0, [0, 2], seed=0, integrals={"v": lambda t, y: y[:, 1]})


def test_a_hot_start_is_split_and_then_settles():
    y0 = torch.tensor([[100.0], [0]]).expand(8000, 2, 1)
    found = tt.solve(langevin(quartic, 0.1, friction=1.0), y0, [0, 120], seed=0)
    assert found.info["splits"] > 0 and found.info["method"] == "BAOAB under the guard"
    assert_mean(found.ys[-1].square().flatten(1), [0.46792, 1], bias=0.008)


def test_splitting_that_goes_on_warns_and_its_advice_serves():
    def stiff(dt):
        return langevin(lambda x: 1e4 * spring(x), dt, friction=1.0)(torch.zeros(8000, 2, 1), round(8 / dt), seed=0)

    with pytest.warns(tt.StepWarning, match="Use dt=0.0025"):
        stiff(0.02)
    assert_mean(stiff(0.0025)[:, 1].square(), 1, bias=0.02)


def test_a_wrong_temperature_warns():
    sde = langevin(spring, 1.0, friction=1.0, taming="threshold", alpha=0.01)
    with pytest.warns(tt.StepWarning, match="kinetic temperature of 0.7"):
        sde(torch.zeros(4000, 2, 1), 50, seed=0)


def test_sliding_downhill_is_not_taken_for_a_wrong_temperature():
    y = langevin(lambda x: 3 * x.sum(1), 0.05, friction=1.0)(torch.zeros(4000, 2, 1), 600, seed=0)
    assert_mean(y[:, 1], -3, bias=0.002)


@pytest.mark.parametrize("bounds", [(0, None), (-0.2, 0.5)])
def test_walls_reverse_the_velocity(bounds, engine):
    paths, (low, high) = 20_000 if engine == "fused" else 2000, (bounds[0], bounds[1] or 9)
    sde = langevin(spring, 0.05, friction=1.0, bounds=bounds, engine=engine)
    y = sde.path(torch.full((paths, 2, 1), 0.1), [0, 10.013], seed=0)[1]
    weights = [integrate.quad(lambda x, n=n: x**n * math.exp(-x * x / 2), low, high)[0] for n in (0, 1)]
    assert y[:, 0].min() >= low and y[:, 0].max() <= high
    assert_mean(torch.cat([y[:, 0], y[:, 1] ** 2], 1), [weights[1] / weights[0], 1], bias=0.003)


def test_a_gradient_through_a_wall_warns():
    y0 = torch.full((50, 2, 1), 0.1, requires_grad=True)
    with pytest.warns(tt.TamingWarning, match="wall reverses"):
        langevin(spring, friction=1.0, bounds=(0, None))(y0, 30, seed=0).sum().backward()


def test_periodic_positions():
    sde = langevin(
        lambda x: -4 * (x - 3).cos().sum(1), 0.05, friction=1.0, bounds=(-math.pi, math.pi), boundary="periodic"
    )
    y = sde(torch.zeros(20_000, 2, 1), 600, seed=0)
    assert y[:, 0].abs().max() <= math.pi < y[:, 1].abs().max()
    assert_mean((y[:, 0] - 3).cos(), 0.8635)


def test_stops_resets_and_integrals(engine):
    sde, y0 = langevin(spring, 0.01, beta=1e30, friction=0.0, engine=engine), torch.tensor([[[1.0], [0]]])
    events = {"stop": lambda t, y: y[:, 0], "integrals": {"x": lambda t, y: y[:, 0, 0]}}
    found = tt.solve(sde, y0, [0, 3], **events)
    assert [found.stop_time.item(), found.integrals["x"][-1].item()] == pytest.approx([math.pi / 2, 1], abs=1e-3)
    found = tt.solve(sde, y0, [0, 3], reset=lambda t, y: y * torch.tensor([[1.0], [-1]]), **events)
    assert found.ys[-1, 0, 0].item() == pytest.approx(-math.cos(3), abs=1e-3)


def test_other_solvers_see_the_same_equation():
    sde, y0 = langevin(spring, 0.05, beta=0.5, friction=0.8, mass=2.0), torch.zeros(8000, 2, 1)
    assert_mean(tt.solve(sde, y0, [0, 15], method="srk", seed=0).ys[-1].square().flatten(1), [2, 1], bias=0.01)
    assert_mean(tt.sdeint(sde, y0.flatten(1), [0, 15], dt=0.05, options={"seed": 0})[-1].square(), [2, 1], bias=0.01)


def test_a_model_is_stored(tmp_path):
    sde, y0 = langevin(spring, beta=3, friction=0.2, mass=[1.0, 4.0], bounds=(-5, 5)), torch.rand(3, 2, 2)
    sde.save(tmp_path / "model")
    assert torch.equal(tt.load(tmp_path / "model", spring)(y0, 5, seed=0), sde(y0, 5, seed=0))


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"mass": 2.0}, (3, 2), "pass a friction"),
        ({"friction": -1.0}, (3, 2), "friction"),
        ({"friction": 1.0, "mass": [1.0, 0.0]}, (3, 2, 2), "mass must be positive"),
        ({"friction": 1.0, "mass": torch.ones(7)}, (3, 2, 7, 3), "add an axis"),
        ({"friction": 1.0}, (3, 5), "positions and then velocities"),
        ({"friction": 1.0, "scheme": "euler"}, (3, 2, 1), "BAOAB"),
        ({"friction": 1.0, "linear": torch.neg}, (3, 2, 1), "cannot be combined"),
        ({"friction": 1.0, "bounds": (-1, 1), "boundary": "truncate"}, (3, 2, 1), "'reflect' or 'periodic'"),
    ],
)
def test_bad_settings_are_refused(options, shape, message):
    with pytest.raises(ValueError, match=message):
        langevin(spring, **options)(torch.zeros(shape), 2)


def test_a_learnable_friction_of_zero_warns_of_its_gradient_and_a_tiny_one_has_it():
    rate = torch.tensor(0.5, requires_grad=True)

    def solve(least):
        friction = rate * torch.tensor([1, least])
        sde = tt.TamedEulerSDE.langevin(lambda x: x.square().sum(1), 0.05, friction=friction, engine="eager")
        return sde(torch.zeros(8, 2, 2), 5, seed=0).square().sum()

    with pytest.warns(tt.TamingWarning, match="entry of 0"):
        solve(0.0)
    assert torch.autograd.grad(solve(1e-12), rate)[0] > 0
