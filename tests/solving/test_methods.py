"""torchsde's methods: its numbers on its noise, their orders on ours, and what is left to torchsde."""

import numpy as np
import pytest
import torch
import torchsde

import tamed_torch as tt
from tests.equations import CHANNELS, DT, SIZE, TS, equation, interval, simple, start
from tests.helpers import assert_mean, cubic

# The strong order for diagonal noise, and the weak order.
ORDERS = {
    ("ito", "euler"): (0.5, 1),
    ("ito", "milstein"): (1, 1),
    ("ito", "srk"): (1.5, 2),
    ("stratonovich", "midpoint"): (1, 1),
    ("stratonovich", "heun"): (1, 1),
    ("stratonovich", "euler_heun"): (1, 1),
    ("stratonovich", "milstein"): (1, 1),
    ("stratonovich", "reversible_heun"): (0.5, 1),
}
ALLOWED = [
    (*method, noise)
    for method in ORDERS
    for noise in CHANNELS
    if noise != "general" or method[1] not in ("srk", "milstein")
]
OFF_THE_GRID = [0, 0.1, 0.11, 0.25, 0.7]


def with_areas(channels):
    return interval(channels, levy_area_approximation="space-time")


def results_and_gradients(solve, sde, y0, *arguments, **options):
    outputs = solve(sde, y0, *arguments, **options)
    loss = sum(
        part.sin().sum() for part in (outputs if isinstance(outputs, tuple) else [outputs]) if torch.is_tensor(part)
    )
    return outputs, torch.autograd.grad(loss, (y0, *sde.parameters()))


def assert_equals_torchsde(sde, *arguments, function="sdeint", **options):
    y0 = start()
    ours, theirs = (results_and_gradients(getattr(m, function), sde, y0, *arguments, **options) for m in (tt, torchsde))
    torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("sde_type", "method", "noise_type"), ALLOWED)
def test_on_one_brownian_object_values_and_gradients_are_torchsdes(sde_type, method, noise_type):
    sde, bm = equation(noise_type, sde_type=sde_type), with_areas(CHANNELS[noise_type])
    assert_equals_torchsde(sde, OFF_THE_GRID, bm, method, 0.03, extra=True)


@pytest.mark.parametrize(("sde_type", "method"), ORDERS)
def test_logqp_is_torchsdes(sde_type, method):
    sde = equation("diagonal", ("f", "g", "h"), sde_type)
    assert_equals_torchsde(sde, OFF_THE_GRID, with_areas(SIZE + 1), method, DT, logqp=True)


@pytest.mark.parametrize("form", [("f", "g_prod"), ("f_and_g",), ("f_and_g_prod",)])
@pytest.mark.parametrize("method", ["midpoint", "heun"])
def test_other_forms(method, form):
    assert_equals_torchsde(equation("general", form, "stratonovich"), TS[:3], interval(2), method, DT)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_milstein_without_derivatives(sde_type):
    sde = equation(sde_type=sde_type)
    assert_equals_torchsde(sde, TS[:3], interval(SIZE), "milstein", DT, options={"grad_free": True})


def test_reversible_heun_resumes_from_its_extra_state():
    sde, y0, bm = equation(sde_type="stratonovich"), start(), interval(SIZE)
    whole = tt.sdeint(sde, y0, TS[:3], bm, "reversible_heun", DT)
    ys, extra = tt.sdeint(sde, y0, TS[:2], bm, "reversible_heun", DT, extra=True)
    torch.testing.assert_close(
        tt.sdeint(sde, ys[-1], TS[1:3], bm, "reversible_heun", DT, extra_solver_state=extra), whole[1:]
    )


def test_what_is_left_to_torchsde():
    sde, bm = equation("general", sde_type="stratonovich"), interval(2, levy_area_approximation="foster")
    assert_equals_torchsde(sde, TS[:2], bm, "log_ode", DT)
    assert_equals_torchsde(sde, TS[:2], bm, "reversible_heun", "adjoint_reversible_heun", DT, function="sdeint_adjoint")
    with pytest.raises(ValueError, match="has no 'guard'"):
        tt.sdeint(sde, start(), TS, bm, "log_ode", options={"guard": True})


def test_a_named_method_repeats_under_numpys_seed_and_the_default_under_torchs():
    sde, y0 = equation(), start()
    for method, seed in (("srk", np.random.seed), (None, torch.manual_seed)):
        runs = []
        for number in (1, 1, 2):
            seed(number)
            runs.append(tt.sdeint(sde, y0, TS[:2], method=method, dt=DT))
        assert torch.equal(runs[0], runs[1]) and not torch.equal(runs[0], runs[2])


@pytest.mark.parametrize(
    ("sde_type", "noise_type", "areas", "method"),
    [
        ("ito", "diagonal", "space-time", "srk"),
        ("ito", "additive", "space-time", "srk"),
        ("ito", "scalar", "space-time", "srk"),
        ("ito", "general", "space-time", "euler"),
        ("ito", "diagonal", "none", "milstein"),
        ("ito", "additive", "none", "euler"),
        ("stratonovich", "general", "none", "midpoint"),
    ],
)
def test_where_nothing_splits_the_default_is_torchsdes(sde_type, noise_type, areas, method):
    sde, y0 = equation(noise_type, sde_type=sde_type), start()
    bm, ts = interval(CHANNELS[noise_type], levy_area_approximation=areas), [0, 2**-4]
    theirs = torchsde.sdeint(sde, y0, ts, bm, method, 2**-8)
    torch.testing.assert_close(tt.sdeint(sde, y0, ts, bm, dt=2**-8), theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("sde_type", "method", "noise_type"), ALLOWED)
def test_the_engines_agree_forward_and_backward(sde_type, method, noise_type):
    sde, y0 = equation(noise_type, ("f", "g", "h"), sde_type), start()
    settings = {"method": method, "dt": DT, "logqp": noise_type == "diagonal"}
    fused, eager = (
        results_and_gradients(tt.sdeint, sde, y0, OFF_THE_GRID, options={"engine": engine, "seed": 0}, **settings)
        for engine in ("fused", "eager")
    )
    torch.testing.assert_close(fused, eager, rtol=1e-9, atol=1e-9)


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def end_of(sde, y0, method, dt, guard=False):
    options = {"seed": 5, "guard": guard, "engine": "fused"}
    return tt.sdeint(sde, y0, [0, 1], method=method, dt=dt, options=options)[-1]


@pytest.mark.parametrize("depth", [0, 2])
@pytest.mark.parametrize(("sde_type", "method"), ORDERS)
def test_strong_and_weak_orders(sde_type, method, depth, force_splits):
    """The solution is y = sinh(1 + t/2 + W/2), and the same seed gives W itself."""
    force_splits(depth)

    def g(t, y):
        return 0.5 * (1 + y * y).sqrt()

    sde = simple(lambda t, y: g(t, y) + y / 8 * (sde_type == "ito"), g, sde_type=sde_type)
    brownian = simple(lambda t, y: 0 * y, lambda t, y: torch.ones_like(y))
    zeros, steps = torch.zeros(200_000, 1, dtype=torch.float64), [2.0 ** (depth - k) for k in (3, 4, 5, 6)]
    strong, weak = [], []
    for dt in steps:
        exact = (1.5 + 0.5 * end_of(brownian, zeros, "euler", dt)).sinh()
        y = end_of(sde, (zeros + 1).sinh(), method, dt, guard=depth > 0)
        strong.append(float((y - exact).abs().mean()))
        weak.append(float((y**2 - exact**2).mean()))
        assert abs(weak[-1]) > 5 * (y**2 - exact**2).std() / len(y) ** 0.5, "the bias is lost in the sampling error"
    strong_order, weak_order = ORDERS[sde_type, method]
    # Reversible Heun does better than its proven order, since one channel of noise commutes with itself.
    assert strong_order - 0.1 < slope(steps, strong) < strong_order + (0.6 if method == "reversible_heun" else 0.25)
    assert slope(steps, weak) == pytest.approx(weak_order, abs=0.2)


@pytest.mark.parametrize("depth", [0, 2])
@pytest.mark.parametrize(
    ("method", "noise_type", "order"), [("euler", "additive", 1), ("srk", "additive", 1.5), ("srk", "diagonal", 1.5)]
)
def test_strong_order_where_the_path_inside_a_step_matters(method, noise_type, order, depth, force_splits):
    g = {"additive": lambda t, y: (1 + t).expand(len(y), 1, 1), "diagonal": lambda t, y: 1 + 0.3 * y.sin()}[noise_type]
    sde, y0 = simple(lambda t, y: cubic(y), g, noise_type), torch.zeros(2000, 1, dtype=torch.float64)
    steps, errors = [2.0 ** (depth - k) for k in (6, 7, 8, 9)], []
    for dt in steps:
        force_splits(depth)
        y = end_of(sde, y0, method, dt, guard=depth > 0)
        force_splits(depth + 4)
        errors.append(float((y - end_of(sde, y0, "srk" if method == "srk" else method, dt, guard=True)).abs().mean()))
    assert slope(steps, errors) == pytest.approx(order, abs=0.15)


def test_the_area_has_its_law_and_its_halves_add_up(force_splits):
    """SRK is exact for (W, ∫W dt), whose covariance at time 1 is known."""
    loading = torch.tensor([[1.0], [0]], dtype=torch.float64)
    sde = simple(lambda t, y: y.roll(1, 1) * (1 - loading.T), lambda t, y: loading.expand(len(y), 2, 1), "additive")
    zeros = torch.zeros(100_000, 2, dtype=torch.float64)
    whole = end_of(sde, zeros, "srk", 1)
    assert_mean(torch.cat([whole**2, whole.prod(1, keepdim=True)], 1), [1, 1 / 3, 1 / 2])
    force_splits(5)
    torch.testing.assert_close(end_of(sde, zeros, "srk", 1, guard=True), whole, rtol=0, atol=1e-12)
