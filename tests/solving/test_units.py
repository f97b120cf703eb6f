"""Answers must not depend on the units that a model is written in. A fixed taming's do, and then it must warn."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tamed_torch as tt
from tests.equations import lorenz, simple
from tests.helpers import assert_mean, cubic

pytestmark = pytest.mark.filterwarnings("error::tamed_torch.TamingWarning", "error::tamed_torch.NonFiniteWarning")
ROOT_TWO = math.sqrt(2)


class Case(NamedTuple):
    f: Callable
    g: Callable
    y0: list
    dt: float
    end: float
    phi: Callable
    truth: float
    paths: int = 256
    tolerance: float = 0.02
    eulers_tolerance: float = 0

    def start(self):
        return torch.tensor(self.y0).repeat(self.paths, 1)

    def by_sdeint(self, **options):
        return tt.sdeint(simple(self.f, self.g), self.start(), [0, self.end], dt=self.dt, **options)[-1]

    def by_module(self, taming):
        return tt.TamedEulerSDE(self.f, self.g, self.dt, taming=taming)(self.start(), round(self.end / self.dt))


def constant(*sizes):
    return lambda t, y: torch.ones_like(y) * torch.tensor(sizes)


def dosed(t, y):
    return 2 * torch.exp(-0.5 * ((t - 0.5) / 0.005) ** 2) / (0.005 * math.sqrt(2 * math.pi)) - y


def first(y):
    return y[:, 0]


def square(y):
    return y.square().mean(1)


CASES = {
    "population": Case(lambda t, y: y * (1 - y / 1000), lambda t, y: 0.01 * y, [10.0], 1e-3, 5, first, 599.9),
    "image": Case(lambda t, y: -y, constant(ROOT_TWO), [0.0] * 3072, 0.005, 5, square, 1, 64),
    "Lorenz": Case(lorenz, constant(0.01), [1.0, 1, 1], 1e-3, 0.5, lambda y: y[:, 2], 32.45),
    "slow beside fast": Case(
        lambda t, y: -y * torch.tensor([1.0, 200]), constant(0.0, 20), [1.0, 0], 1e-3, 2, first, 0.1353
    ),
    "dose": Case(dosed, constant(0.0), [0.0], 1e-3, 1, first, 1.213),
    "price": Case(lambda t, y: 0.05 * y, lambda t, y: 0.02 * y, [4000.0], 1 / 252, 10, first, 6595, 2048),
    "temperature": Case(lambda t, y: 300 - y, constant(1.0), [1000.0], 0.01, 5, first, 304.7),
    # Euler's own error at this step is 11%, wherever it is split.
    "cubic": Case(lambda t, y: cubic(y), constant(ROOT_TWO), [5.0], 0.1, 20, square, 0.468, 50_000, 0.08, 0.12),
    "stiff": Case(lambda t, y: -1000 * y, constant(ROOT_TWO), [0.0], 0.01, 0.2, square, 0.001, 20_000, 0.2),
}
EACH_CASE = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@EACH_CASE
def test_the_default_is_right_and_silent(case):
    assert_mean(case.phi(case.by_sdeint()), case.truth, 2, case.tolerance * case.truth)


@EACH_CASE
def test_adaptive_taming_is_right_and_silent(case):
    tolerance = max(case.tolerance, case.eulers_tolerance)
    assert_mean(case.phi(case.by_module("adaptive")), case.truth, 2, tolerance * case.truth)


@EACH_CASE
def test_the_papers_scheme_warns_and_names_the_remedy(case):
    case = case._replace(paths=32)
    with pytest.warns(tt.TamingWarning, match="taming='adaptive'"):
        case.by_module("norm")
    with pytest.warns(tt.TamingWarning, match="taming='adaptive'"):
        case.by_sdeint(method="tamed_euler")


@pytest.mark.parametrize(("taming", "fewest_silent"), [("coordinate", 1), ("threshold", 6), ("inward", 7)])
def test_another_taming_is_right_or_warns(taming, fewest_silent, subtests):
    right_and_silent = []
    for name, case in CASES.items():
        torch.manual_seed(0)
        with subtests.test(name), warnings.catch_warnings(action="ignore", category=tt.StepWarning):
            try:  # A StepWarning is about any coordinate, and here only one of them is judged.
                values = case.phi(case._replace(paths=min(case.paths, 2048)).by_module(taming))
            except tt.TamingWarning as warning:
                assert "taming='adaptive'" in str(warning)
            else:
                assert_mean(values, case.truth, 4, max(case.tolerance, 1.2 * case.eulers_tolerance) * case.truth)
                right_and_silent.append(name)
    assert len(right_and_silent) >= fewest_silent, right_and_silent


@pytest.mark.parametrize(("x0", "steps"), [(0.0, 500), (20.0, 500), (100.0, 5000)])
def test_coming_in_from_afar_brings_no_warning(x0, steps, engine):
    x = tt.TamedEulerSDE(cubic, ROOT_TWO, 0.01, engine=engine)(torch.full((2000, 1), x0), steps)
    assert_mean(x**2, 0.468, bias=0.015)


def test_an_output_during_the_approach_brings_one():
    with pytest.warns(tt.TamingWarning):
        tt.TamedEulerSDE(cubic, ROOT_TWO, 0.01).path(torch.full((100, 1), 20.0), [0, 0.1, 50])


@pytest.mark.parametrize("solver", ["norm", "adaptive", "srk", "reversible_heun"])
def test_a_drift_below_float32s_spacing_still_acts_beside_noise(solver, engine):
    """Numbers near 4,000 lie 2.4e-4 apart, and a move here is 1e-4."""

    def solved(drift):
        x0 = torch.full((2048, 1), 4000.0)
        if solver in ("norm", "adaptive"):
            return tt.TamedEulerSDE(drift, 0.1, 1e-3, taming=solver, engine=engine)(x0, 200, seed=0)
        sde = simple(drift, constant(0.1), sde_type="ito" if solver == "srk" else "stratonovich")
        return tt.sdeint(sde, x0, [0, 0.2], method=solver, dt=1e-3, options={"seed": 0, "engine": engine})[-1]

    assert_mean(solved(lambda t, y: 0.1 + 0 * y) - 4000, 0.02)


def slow_beside_noisy(rate):
    return simple(lambda t, y: torch.stack([-y[:, 0], rate + 0 * y[:, 1]], 1), constant(1.0, 0.0))


@pytest.mark.parametrize("rate", [10, 100, -40])
def test_a_drift_that_rounding_changes_brings_a_warning(rate):
    y0 = torch.tensor([0, 1e6]).repeat(8, 1)
    with pytest.warns(tt.TamingWarning, match=r"the first is \[1\]. Use float64"):
        wrong = tt.sdeint(slow_beside_noisy(rate), y0, [0, 20], dt=1e-3)
    right = tt.sdeint(slow_beside_noisy(rate), y0.double(), [0, 20], dt=1e-3)
    assert float(right[-1, 0, 1]) == pytest.approx(1e6 + 20 * rate, abs=1e-3)
    assert abs(wrong[-1, 0, 1] - right[-1, 0, 1]) > 100


@pytest.mark.parametrize(
    ("drift", "x0"),
    [
        (lambda x: 100 * (2 - x * x), torch.full((1, 1), ROOT_TWO)),
        (lambda x: 1e6 - x, torch.zeros(1, 1)),
        (lambda x: x.flip(1) * torch.tensor([1.0, -1]), torch.tensor([[1e3, 1e-3]])),
        (lambda x: 0 * x, torch.full((1, 1), 1e6)),
    ],
    ids=["at rest", "come to rest", "back at a turning point", "no drift"],
)
def test_a_move_that_is_rightly_small_brings_none(drift, x0):
    assert tt.TamedEulerSDE(drift, 0, 2 * math.pi / 1e4, taming="adaptive")(x0, 200_000).isfinite().all()


def test_a_noise_that_rounding_changes_brings_a_warning():
    def variance(dt):
        sde = tt.TamedEulerSDE(lambda x: 1e6 - x, 1.0, dt, taming="adaptive")
        return (sde(torch.full((4000, 1), 1e6), 1500, seed=0) - 1e6).square()

    with pytest.warns(tt.TamingWarning, match="a step of the noise"):
        assert variance(1e-3).mean() > 0.57
    assert_mean(variance(0.02), 0.5, bias=0.02)


def test_a_noise_that_dies_away_brings_none():
    sde = tt.TamedEulerSDE(lambda x: x * (1 - x), lambda x: 0.3 * x * (1 - x), 0.01, taming="adaptive")
    assert sde(torch.full((64, 1), 0.5), 1500, seed=0).min() > 0.999


def test_a_noise_that_the_state_outgrows_brings_none():
    assert tt.TamedEulerSDE(lambda x: x, 1.0, 1e-3, taming="adaptive")(torch.full((64, 1), 10.0), 11_500).min() > 5e5


def test_a_season_in_calendar_years_brings_none():
    sde = tt.TamedEulerSDE(lambda t, x: (2 * math.pi * t).sin() + 0 * x, 0, 1e-4, taming="adaptive")
    assert float(sde.path(torch.zeros(1, 1), [2020, 2020.5, 2021])[1]) == pytest.approx(1 / math.pi, rel=1e-3)


def test_times_that_float32_cannot_tell_apart_bring_a_warning_if_they_matter():
    def solved(f, dtype=torch.float32):
        return float(
            tt.sdeint(simple(f, constant(0.0)), torch.ones(1, 1, dtype=dtype), [1.7e9, 1.7e9 + 2], dt=0.01)[-1]
        )

    with pytest.warns(tt.TamingWarning, match="count the time from a nearer origin"):
        solved(lambda t, y: t.cos() * y)
    with pytest.warns(tt.TamingWarning, match="count the time from a nearer origin"):
        solved(lambda t, y: [1.0, 2.0, 3.0][int(float(t) - 1.7e9)] * y)
    truth = math.exp(math.sin(1.7e9 + 2) - math.sin(1.7e9))
    assert solved(lambda t, y: t.cos() * y, torch.float64) == pytest.approx(truth, rel=1e-3)
    assert solved(lambda t, y: -y * (t / 1.7e9)) == pytest.approx(math.exp(-2), rel=1e-3)


@pytest.mark.parametrize("span", [30, 60, 500, 50_000])
@pytest.mark.parametrize("kind", ["wave", "table", "pulse"])
def test_a_rounded_time_is_found_in_a_run_of_any_length(kind, span):
    knots = 1.7e9 + torch.arange(31, dtype=torch.float64)
    force = {
        "wave": lambda t: (2 * math.pi * t / 600).cos(),
        "table": lambda t: torch.searchsorted(knots, t, right=True).to(t.dtype),
        "pulse": lambda t: ((t - 1.7e9 - 20).abs() < 5).to(t.dtype),
    }[kind]
    sde = simple(lambda t, y: force(t) + 0 * y, constant(0.0))
    with pytest.warns(tt.TamingWarning, match="count the time from a nearer origin"):
        tt.sdeint(sde, torch.zeros(1, 1), [1.7e9, 1.7e9 + span], method="euler", dt=1.0)


def duffing(t, y):
    x, v = y.unbind(1)
    return torch.stack([v, t.cos() - v * (1 + x * x) - x**3], 1)


@settings(max_examples=15)
@given(
    st.sampled_from([(20, 0), (-20, 0), (0, 10), (0, -10)])
    | st.tuples(st.integers(-20, 20), st.sampled_from([-10, 4])),
    st.sampled_from(["euler", "srk", "midpoint"]),
    st.integers(0, 2**32),
)
def test_rescaling_the_state_or_the_time_rescales_the_path(exponents, method, seed):
    def solved(length, duration, guard=True):
        sde = simple(
            lambda t, y: duffing(t / duration, y / length) * (length / duration),
            lambda t, y: (1 + 0.5 * (y / length).sin()) * (length / math.sqrt(duration)),
            sde_type="stratonovich" if method == "midpoint" else "ito",
        )
        y0 = torch.linspace(-30, 30, 40).view(20, 2)
        options = {"guard": guard, "seed": seed, "engine": "fused", "check": guard}
        ts = [0, 0.33 * duration, 2 * duration]
        return tt.sdeint(sde, length * y0, ts, method=method, dt=duration / 8, options=options) / length

    plain = solved(1, 1)
    assert plain.isfinite().all() and not solved(1, 1, guard=False).isfinite().all()
    assert torch.equal(solved(2.0 ** exponents[0], 2.0 ** exponents[1]), plain)


def test_a_noise_that_float32_loses_altogether_warns():
    sde = tt.TamedEulerSDE(lambda x: -0.1 * (x - 1e6), 0.01, dt=0.125, taming="adaptive")
    with pytest.warns(tt.TamingWarning, match="a step of the noise is too small"):
        sde(torch.full((64, 1), 1e6), 1000, seed=0)
