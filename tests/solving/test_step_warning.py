"""The check of the step: it warns where the answer is wrong, is quiet where it is right, and leaves no trace."""

import math
import random
import re
import warnings

import pytest
import torch

import tamed_torch as tt
from tamed_torch.engines import recording
from tamed_torch.solving.audit import schedule, step_error
from tests.equations import simple
from tests.helpers import assert_mean, cubic

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.TamingWarning")
SDE = tt.TamedEulerSDE


@pytest.fixture(autouse=True)
def _nothing_remembered(monkeypatch):
    monkeypatch.setattr(schedule, "_families", type(schedule._families)())


@pytest.fixture
def checks(monkeypatch):
    """Lists what each check of the step found."""
    found, estimated = [], step_error.estimated
    monkeypatch.setattr(step_error, "estimated", lambda *given: found.append(estimated(*given)) or found[-1])
    return found


def spring(stiffness, damping):
    return lambda y: torch.stack([y[:, 1], -stiffness * y[:, 0] - damping * y[:, 1]], 1)


def epidemic(y):
    infections = 0.5 * y[:, 0] * y[:, 1]
    return torch.stack([-infections, infections - 0.1 * y[:, 1]], 1)


def velocity_squared(y):
    return y[:, 1] ** 2


# The drift, σ, the start, dt, the end, a function of the state, and its true mean.
CASES = {
    "a spring": (spring(1, 0.01), [0, 0.02**0.5], [0, 0], 0.3, 600, velocity_squared, 1),
    "a stiff spring": (spring(1e4, 1), [0, 2**0.5], [0, 0], 0.02, 8, velocity_squared, 1),
    "a stiff decay": (lambda x: -1000 * x, [2**0.5], [0], 0.016, 0.16, torch.square, 0.001),
    "an epidemic": (epidemic, [0, 0], [1, 1e-4], 1, 20, lambda y: y[:, 1], 0.201),
}


def solved(through, drift, sigma, start, dt, end, refine=0):
    x0, sigma = torch.tensor(start).float().repeat(4000, 1), torch.tensor(sigma).float()
    if through in ("adaptive", "euler"):
        sde = SDE(drift, sigma, dt, taming="adaptive", scheme=None if through == "adaptive" else through, refine=refine)
        return sde(x0, round(end / dt), seed=0)
    noise = sigma if through == "diagonal" else sigma.diag()
    sde = simple(lambda t, y: drift(y), lambda t, y: noise.expand(len(y), *noise.shape), through)
    return tt.sdeint(sde, x0, [0, end], dt=dt, options={"seed": 0, "refine": refine})[-1]


@pytest.mark.parametrize("through", ["adaptive", "diagonal", "additive"])
@pytest.mark.parametrize("name", CASES)
def test_an_answer_is_right_or_its_warning_leads_to_one(name, through):
    *problem, phi, truth = CASES[name]
    refine = 0
    for _ in range(3):
        with warnings.catch_warnings(record=True, action="always") as caught:
            values = phi(solved(through, *problem, refine))
        if not caught:
            break
        refine = int(re.search(r"refine=(\d+)", str(caught[0].message))[1])
    assert not caught
    assert_mean(values, truth, 3, bias=0.05 * truth)


def test_the_warning_gives_the_error_and_its_place():
    with pytest.warns(tt.StepWarning, match=r"mean of coordinate \[.\] .* off by about 4\d%"):
        solved("euler", *CASES["an epidemic"][:5])


def test_a_fixed_taming_is_checked(engine):
    sde = SDE(spring(1, 0.01), torch.tensor([0, 0.02**0.5]), 0.01, taming="threshold", engine=engine)
    with pytest.warns(tt.StepWarning, match="dt="):
        sde(torch.zeros(256, 2), 60_000 if engine == "fused" else 5000, seed=0)


def test_a_scheme_that_cannot_be_refined_is_checked():
    sde = SDE(spring(1, 0.1), torch.tensor([0, 0.2**0.5]), 0.05, taming="threshold", scheme="leimkuhler-matthews")
    with pytest.warns(tt.StepWarning):
        sde(torch.zeros(256, 2), 1000, seed=0)


def turning():
    return simple(
        lambda t, y: 0 * y, lambda t, y: 3 * torch.stack([-y[:, 1], y[:, 0]], 1)[..., None], "scalar", "stratonovich"
    )


def test_a_guarded_sdeint_is_checked_and_a_named_method_is_not():
    y0 = torch.eye(2)[0].repeat(200, 1)
    with pytest.warns(tt.StepWarning):
        tt.sdeint(turning(), y0, [0, 20], dt=0.01)
    tt.sdeint(turning(), y0, [0, 20], dt=0.01, method="midpoint")


def test_one_path_is_enough():
    with pytest.warns(tt.StepWarning, match="variance"):
        SDE(lambda x: -25 * x, 1.0, 0.01, taming="threshold")(torch.zeros(1, 1), 500, seed=0)


def test_a_field_of_few_paths_is_checked():
    with pytest.warns(tt.StepWarning, match="variance"):
        SDE(lambda x: -20 * x, 1.0, 0.01, alpha=0)(torch.zeros(1, 100, 100), 30, seed=0)


def test_the_many_runs_of_one_check_share_a_recording(monkeypatch, checks):
    def recordings(check):
        made, record = [], recording.record
        with monkeypatch.context() as patch:
            patch.setattr(recording, "record", lambda *arguments: made.append(1) or record(*arguments))
            tt.TamedEulerSDE(cubic, 1.0, 0.01, taming="adaptive", check=check)(torch.zeros(1, 128, 128), 500)
        return len(made)

    assert recordings(True) - recordings(False) == len(checks) == 1


def test_a_drift_with_something_for_each_path_is_checked():
    rates = torch.linspace(20, 30, 50)[:, None]
    with pytest.warns(tt.StepWarning):
        SDE(lambda x: -rates * x, 1.0, 0.01, alpha=0)(torch.zeros(50, 1), 100, seed=0)


def test_stop_times_and_integrals_are_compared():
    sde = SDE(torch.zeros_like, 1.0, 0.25, alpha=0)
    with pytest.warns(tt.StepWarning, match="the integral 'wave'"):
        tt.solve(sde, torch.zeros(100, 1), [0, 2], integrals={"wave": lambda t, y: (10 * t).exp() + 0 * y})
    with pytest.warns(tt.StepWarning, match="the stop time"):
        tt.solve(sde, torch.zeros(100, 1), [0, 20], stop=lambda t, y: torch.cat([0.3 - y, y + 0.3], 1))


@pytest.mark.parametrize(
    ("drift", "sigma", "start", "steps"),
    [
        (cubic, 2**0.5, 100, 500),  # The README's first example.
        (torch.neg, 0.0, 1, 5000),  # It decays to 10⁻²², where a relative error means nothing.
        (lambda x: 293 - x, 0.0, 290, 3000),
        (torch.zeros_like, 0.0, 0, 100),
    ],
)
def test_a_right_answer_is_checked_and_quiet(checks, drift, sigma, start, steps):
    SDE(drift, sigma, 0.01, taming="adaptive")(torch.full((1000, 1), float(start)), steps, seed=0)
    assert checks[0].error < 0.02


@pytest.mark.parametrize("keeps_time", [False, True])
def test_short_calls_that_go_on_from_each_other_are_checked_together(keeps_time):
    drift, x = spring(1, 0.01), torch.zeros(200, 2)
    sde = SDE(drift, torch.tensor([0, 0.02**0.5]), 0.01, taming="adaptive", scheme="euler")
    x = sde(x, 50)
    with pytest.warns(tt.StepWarning, match="over these calls"):
        for k in range(1, 100):
            x = sde(x, 50, first_step=50 * k * keeps_time)


def test_a_call_that_replays_the_last_ones_noise_warns():
    sde = SDE(torch.zeros_like, 1.0)
    x = sde.path(torch.zeros(9, 1), [0, 1], seed=0)[-1]
    with pytest.warns(UserWarning, match="first_step"):
        sde.path(x, [1, 2], seed=0)


def test_the_check_changes_no_result_and_draws_nothing(engine, checks):
    def run(check):
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
        x = SDE(net, 0.5, taming="adaptive", check=check, engine=engine)(torch.randn(32, 2), 80)
        return (
            x,
            torch.autograd.grad(x.square().sum(), list(net.parameters())),
            torch.get_rng_state(),
            random.getstate()[1],
        )

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=0)
    assert [each.error is not None for each in checks] == [True]


@pytest.mark.parametrize("steps", [4, 100])
def test_an_impure_drift_is_left_alone(capsys, checks, steps):
    calls = []

    def drift(x):
        calls.append(print("called"))
        return -30 * x

    SDE(drift, 1.0, alpha=0, engine="eager")(torch.zeros(4, 1), steps)
    assert len(calls) == capsys.readouterr().out.count("called") == steps and not checks


def test_a_repeated_call_is_checked_rarely_and_keeps_its_warning(checks):
    rate = 30.0
    sde = SDE(lambda x: -rate * x, 1.0, alpha=0)
    for _ in range(200):
        with pytest.warns(tt.StepWarning):
            sde(torch.zeros(64, 1), 50)
    assert len(checks) == 1
    rate = 1.0
    sde(torch.zeros(64, 1), 50)
    assert len(checks) == 2


def test_a_model_that_is_built_anew_for_each_batch_is_checked_ever_more_rarely(checks):
    for _ in range(100):
        context = torch.rand(8, 1)
        SDE(lambda x, context=context: context - x, 1.0, alpha=0)(torch.zeros(8, 1), 4)
    assert len(checks) == 18


def stiff_follower(theta):
    return lambda y: torch.stack([-y[:, 0], -3000 * (y[:, 1] - theta * y[:, 0])], 1)


@pytest.mark.parametrize("through", ["adaptive", "diagonal"])
def test_a_gradient_through_a_stiff_coordinate_at_rest_warns(through):
    theta = torch.zeros((), requires_grad=True)
    problem = stiff_follower(theta), [0.1, 0], [1, 0], 0.01, 0.2
    y = solved(through, *problem)
    with pytest.warns(tt.TamingWarning, match="at rest") as caught:
        y[:, 1].mean().backward()
    refine = int(re.search(r"refine=(\d+)", str(caught[0].message))[1])
    (slope,) = torch.autograd.grad(solved(through, *problem, refine)[:, 1].mean(), theta)
    assert slope.item() == pytest.approx(math.exp(-0.2), abs=0.005)


def test_a_stiff_coordinate_that_moves_has_its_gradient():
    theta = torch.ones((), requires_grad=True)
    solved("adaptive", stiff_follower(theta), [0.1, 0], [1, 0], 0.01, 0.2)[:, 1].mean().backward()
    assert theta.grad.item() == pytest.approx(math.exp(-0.2), abs=0.005)


@pytest.mark.parametrize("switch", [lambda t, tau: t < tau, lambda t, tau: (tau - t).sign().relu()])
def test_a_parameter_that_only_switches_warns(switch):
    tau, x0 = torch.tensor(0.6, requires_grad=True), torch.zeros(100, 1, requires_grad=True)
    x = SDE(lambda t, y: 2 * switch(t, tau) - y, 0.3, taming="adaptive")(x0, 100)
    with pytest.warns(tt.TamingWarning, match="`tau` enters the SDE only through a comparison"):
        x.mean().backward()


def test_the_smoothed_switch_that_the_warning_advises_has_the_gradient():
    tau = torch.tensor(0.6, requires_grad=True)
    sde = SDE(lambda t, y: 2 * torch.sigmoid((tau - t) / 0.02) - y, 0.3, taming="adaptive")
    sde(torch.zeros(100, 1), 100).mean().backward()
    assert tau.grad.item() == pytest.approx(1.341, abs=0.005)


def test_a_parameter_at_a_kink_is_quiet():
    level = torch.tensor(0.2, requires_grad=True)
    SDE(lambda y: torch.where(y > level, level - y, 0), 0.3, alpha=0)(torch.zeros(100, 1), 100).mean().backward()
    assert level.grad > 0


def test_a_gradient_across_a_jump_warns_and_a_smoothed_one_is_right():
    """With f = −θ sign x and σ = 1, E|x| = 1/(2θ)."""
    theta = torch.full((20_000, 1), 2.0, requires_grad=True)

    def size(sign):
        return SDE(lambda x: -theta * sign(x), 1.0, 0.002, taming="adaptive")(torch.randn(20_000, 1) / 4, 1500).abs()

    with pytest.warns(tt.TamingWarning, match="cross a jump"):
        size(torch.sign).sum().backward()
    assert_mean(torch.autograd.grad(size(lambda x: (x / 0.06).tanh()).sum(), theta)[0], -1 / 8, bias=0.005)


@pytest.mark.parametrize("through", ["a tolerance", "a fixed taming"])
def test_a_pulse_that_a_step_and_its_halves_all_miss_is_found(through):
    def heater(t, y):
        return 0.05 * ((t % 24 > 7) & (t % 24 < 8)) + 0 * y

    with pytest.warns(tt.StepWarning):
        if through == "a tolerance":
            tt.sdeint(simple(heater, lambda t, y: 0 * y + 1e-3), torch.zeros(200, 1), [0, 120], dt=24, adaptive=True)
        else:
            SDE(heater, 1e-3, 24)(torch.zeros(200, 1), 5)


@pytest.mark.parametrize("well", [180, 350])
def test_a_periodic_well_is_judged_alike_wherever_the_seam_lies(well):
    options = {"taming": "adaptive", "bounds": (0, 360), "boundary": "periodic"}
    sde = tt.TamedEulerSDE(lambda x: -60 * torch.deg2rad(x - well).sin(), 50.0, 2.0, **options)
    with pytest.warns(tt.StepWarning, match="variance"):
        sde(torch.full((2000, 1), float(well)), 50, seed=0)
