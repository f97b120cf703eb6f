"""`solve` with times for each path, and with states that are images, tuples or dicts."""

import collections
import math

import pytest
import torch

import tamed_torch as tt

NAN = math.nan
EAGER = {"engine": "eager"}


def table(*columns):
    return torch.tensor(columns, dtype=torch.float64).T


RAGGED = table([0, 0.21, 0.5, 1.0], [0.333, 0.334, 0.9, NAN], [NAN, 0.5, NAN, 0.77], [0.123, NAN, NAN, NAN])
STARTS = torch.tensor([0, 0.333, 0.5, 0.123], dtype=torch.float64)


class Forced(torch.nn.Module):
    """dy = (a cos 3t − y) dt + σ dW."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, sigma=0.0):
        super().__init__()
        self.a, self.sigma = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64)), sigma

    def f(self, t, y):
        return self.a * (3 * t.view(())).cos() - y

    def g(self, t, y):
        return torch.full_like(y, self.sigma)

    def mean(self, t, start, y0):
        steady = [self.a * ((3 * s).cos() + 3 * (3 * s).sin()) / 10 for s in (t, start)]
        return steady[0] + (y0 - steady[1]) * (start - t).exp()


def ones(*shape):
    return torch.ones(*shape, dtype=torch.float64)


@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_each_path_runs_from_its_own_first_time(engine):
    sde, y0, given = Forced(), ones(4, 1).requires_grad_(), ~RAGGED.isnan()
    found = tt.solve(
        sde, y0, RAGGED, 0.01, options={"engine": engine}, integrals={"time": lambda t, y: 1 + 0 * y[:, 0]}
    )
    assert torch.equal(found.ys[..., 0].isnan(), ~given) and torch.equal(found.survival.isnan(), ~given)
    ys, exact = found.ys[..., 0][given], sde.mean(RAGGED.nan_to_num(), STARTS, y0[:, 0])[given]
    torch.testing.assert_close(ys, exact, atol=3e-4, rtol=0)
    assert torch.equal(found.ys[[0, 0, 1, 0], range(4)], y0)
    torch.testing.assert_close(found.integrals["time"], RAGGED - STARTS, equal_nan=True)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), [sde.a, y0]) for x in (ys, exact)), atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::tamed_torch.TamingWarning")
@pytest.mark.parametrize("method", [None, "euler", "tamed_euler"])
@pytest.mark.parametrize("options", [{}, {"refine": 1}, {"bounds": (0.5, None)}])
def test_paths_that_start_together_get_the_values_of_the_merged_times(method, options):
    ts = torch.rand(6, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).sort(0).values
    ts[0], ts[4:, 1] = 0, NAN
    merged, given = ts[~ts.isnan()].unique(), ~ts.isnan()
    own, shared = (
        tt.solve(Forced(0.7), ones(5, 3), each, 0.1, method, 1, 7, EAGER | options).ys for each in (ts, merged)
    )
    rows, paths = torch.searchsorted(merged, ts[given]), given.nonzero()[:, 1]
    torch.testing.assert_close(own[given], shared[rows, paths], atol=1e-10, rtol=0)


def test_a_start_inside_a_step_has_the_right_variance():
    paths, sde = 20_000, Forced(1.0)
    ts = table([0, 0.4], [0.13, 0.16], [0.17, 0.33]).repeat(1, paths)
    ends = tt.solve(sde, ones(3 * paths, 1), ts, 0.1, "srk", 0, options=EAGER).ys[1].reshape(paths, 3)
    variance = (1 - (-2 * ts.diff(dim=0)[0, :3]).exp()) / 2
    assert ((ends.var(0) / variance - 1).abs() < 4 * math.sqrt(2 / paths)).all()


def test_a_path_does_not_run_on_after_its_last_time():
    sde, y0 = tt.TamedEulerSDE(torch.square, 0.0, 0.001, taming="adaptive", check=False), ones(2, 1)
    y0[1] = 0.1  # The first path would explode at t = 1.
    found = tt.solve(sde, y0.requires_grad_(), table([0, 0.5], [0, 2]), options=EAGER)
    torch.testing.assert_close(found.ys[1, :, 0], table([2, 0.125])[:, 0], rtol=1e-4, atol=0)
    assert found.info["splits"] == 0 and torch.autograd.grad(found.ys.sum(), y0)[0].isfinite().all()


@pytest.mark.parametrize("reset", [None, lambda t, y: 0 * y])
@pytest.mark.parametrize("reads_the_time", [False, True])
def test_stops_are_in_each_paths_own_time(reset, reads_the_time):
    sde = tt.TamedEulerSDE(lambda t, x: torch.ones_like(x) + (0 * t if reads_the_time else 0), 0.0, 0.1, alpha=0)
    ts, y0 = table([0, 1.04], [0.42, 0.48], [0.61, 0.93], [0.25, 0.52]), table([0, 0.33, 0.2, 0.05])
    found = tt.solve(sde, y0, ts, options=EAGER, stop=lambda t, y: 0.35 - y[:, 0], reset=reset)
    torch.testing.assert_close(found.stop_time, table([0.35, 0.44, 0.76, math.inf])[:, 0])
    torch.testing.assert_close(found.ys[1], table([0.34, 0.04, 0.17, 0.32] if reset else [0.35, 0.35, 0.35, 0.32]))
    assert found.resets.tolist() == ([2, 1, 1, 0] if reset else [0] * 4)


def test_a_moving_surface_is_not_tried_before_a_path_starts():
    sde = tt.TamedEulerSDE(torch.zeros_like, 0.0, 0.1)
    found = tt.solve(sde, ones(2, 1), table([0, 3], [2, 3]), options=EAGER, stop=lambda t, y: t - y[:, 0])
    assert found.stop_time.tolist() == [0, math.inf]


def test_series_far_apart_in_time_take_no_more_steps_if_the_time_is_not_read():
    sde, ts = tt.TamedEulerSDE(torch.neg, 0.0, 0.01, taming="adaptive"), table([0, 1], [1e9, 1e9 + 0.5])
    found = tt.solve(sde, ones(2, 1), ts, options=EAGER)
    assert found.info["steps"] == 100
    torch.testing.assert_close(found.ys[1], table([-1, -0.5]).exp(), atol=1e-4, rtol=0)


def test_a_16_bit_state_starts_its_paths_together_too():
    sde = Coupled("diagonal")
    sde.f = lambda t, y: -y
    assert tt.solve(sde, ones(2, 1).bfloat16(), table([0, 1], [100, 101]), 0.25, "euler").info["steps"] == 4


def test_inertia_and_a_linear_part_take_times_for_each_path():
    spring = tt.TamedEulerSDE.langevin(lambda x: x.square().sum(1) / 2, 0.01, friction=0.0, engine="eager")
    y0, ts = torch.stack([ones(2, 1), 0 * ones(2, 1)], 1), table([0, 0.505, 2], [3, 3.7, NAN])
    torch.testing.assert_close(
        tt.solve(spring, y0, ts).ys[:, :, 0, 0], (ts - ts[0]).cos(), atol=1e-4, rtol=0, equal_nan=True
    )
    options = EAGER | {"linear": torch.neg}
    with pytest.raises(ValueError, match="cannot start paths at different times"):
        tt.solve(Forced(), ones(2, 1), ts, 0.01, options=options)
    decay = tt.TamedEulerSDE(torch.zeros_like, 0.0, 0.01, taming="adaptive")
    torch.testing.assert_close(
        tt.solve(decay, ones(2, 1), ts, options=options).ys[..., 0], (ts[0] - ts).exp(), equal_nan=True
    )


@pytest.mark.parametrize(
    ("ts", "words"),
    [
        (table([0, 1], [0, 1], [0, 1]), r"has \(2, 3\); try ts.T"),
        (table([0, 1], [NAN, NAN]), "path 1 has the times"),
        (table([0, 1, 2], [1, 2, 0]), "path 1, 2.0 is followed by 0.0. Pad a shorter series with NaN"),
        (table([0, 1, 2], [1, NAN, 1]), "path 1, 1.0 is followed by 1.0"),
    ],
)
def test_a_bad_table_of_times_is_refused(ts, words):
    with pytest.raises(ValueError, match=words):
        tt.solve(Forced(), ones(2, 1), ts)


def test_one_time_for_each_path_returns_the_start():
    assert torch.equal(tt.solve(Forced(1.0), ones(2, 1), table([1], [1])).ys, ones(1, 2, 1))
    assert torch.equal(tt.solve(Forced(1.0), ones(2, 1), table([0], [0.05]), 0.01).ys, ones(1, 2, 1))


def test_a_drift_that_is_not_finite_outside_a_paths_window_warns_of_the_gradient():
    rate, starts = ones(()).requires_grad_(), table([0, 0.5]).flatten()[:, None]

    def gradient(age):
        sde = tt.TamedEulerSDE(lambda t, x: rate * age(t - starts).sqrt(), 0.0, taming="adaptive", engine="eager")
        return torch.autograd.grad(tt.solve(sde, ones(2, 1), table([0, 1], [0.5, 1.5])).ys[1].sum(), rate)[0]

    with pytest.warns(tt.TamingWarning, match="outside its own times"):
        gradient(lambda age: age)
    assert gradient(torch.relu).item() == pytest.approx(4 / 3, abs=0.01)


@pytest.mark.parametrize("engine", ["auto", "eager"])
@pytest.mark.parametrize("reading", [lambda t: t > 2, lambda t: int(t) >= 2, lambda t: (t - 2).sign().relu()])
def test_a_drift_that_reads_the_time_only_later_gets_each_paths_own(reading, engine):
    def drift(t, y):
        return torch.ones_like(y) - 2 * (y > 0.3) * reading(t) if (y > 0.3).any() else torch.ones_like(y)

    sde = tt.TamedEulerSDE(drift, 0.0, 0.01, alpha=0, engine=engine)
    ys = tt.solve(sde, torch.zeros(2, 1), torch.tensor([[0, 2.5], [1.5, 3.5]])).ys
    assert ys[-1].flatten().tolist() == pytest.approx([1.5, 0.3], abs=0.02)


@pytest.mark.parametrize("soft", [False, True])
def test_survival_inside_a_step_in_which_many_paths_stop_warns(soft):
    def survival(dt):
        sde = tt.TamedEulerSDE(torch.zeros_like, 1.0, dt, engine="eager")
        found = tt.solve(sde, torch.zeros(4000, 1), [0, 0.03, 0.2], seed=0, stop=lambda t, y: 0.2 - y, soft=soft)
        return found.survival[1].mean()

    with pytest.warns(tt.StepWarning) as caught:
        survival(0.1)
    (advice,) = (str(each.message).rpartition("dt=")[2] for each in caught if "output lies inside" in str(each.message))
    assert abs(survival(float(advice)) - math.erf(0.2 / 0.06**0.5)) < 0.04


Pair = collections.namedtuple("Pair", "x v")
FORMS = {
    "image": (lambda y: y.reshape(*y.shape[:-1], 2, 3), lambda y: y.flatten(1, 2)),
    "tuple": (
        lambda y: (y[..., 0], y[..., 1:]),
        lambda y: torch.cat([y[0].unsqueeze(1), y[1]], 1),
    ),
    "named tuple": (lambda y: Pair(y[..., :3], y[..., 3:]), lambda y: torch.cat([y.x, y.v], 1)),
    "nested dict": (
        lambda y: {"b": y[..., :2], "a": [y[..., 2:].unflatten(-1, (2, 2))]},
        lambda y: torch.cat([y["b"], y["a"][0].flatten(1, 2)], 1),
    ),
}


class Coupled:
    """One SDE, for states in any form."""

    sde_type = "ito"

    def __init__(self, noise_type, split=lambda y: y, join=lambda y: y):
        self.noise_type, self.split, self.join = noise_type, split, join
        self.rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)

    def f(self, t, y):
        return self.split(t - self.rate * self.join(y).roll(1, 1))

    def g(self, t, y):
        y = self.join(y)
        if self.noise_type == "diagonal":
            return self.split(0.3 * y.cos())
        columns = self.split(y.cos()), self.split(0.3 * y.sin())
        return torch.utils._pytree.tree_map(lambda *parts: torch.stack(parts, -1), *columns)


@pytest.mark.filterwarnings("ignore::tamed_torch.StepWarning", "ignore:a hard stop has no useful gradient")
@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
@pytest.mark.parametrize("form", FORMS)
def test_a_structured_state_gives_the_paths_of_the_flat_one(form, noise_type):
    (split, join), y0 = FORMS[form], torch.linspace(-1, 1, 24, dtype=torch.float64).reshape(4, 6)
    engine = "fused" if (form, noise_type) in [("nested dict", "general"), ("image", "diagonal")] else "eager"

    def solve(sde, engine):
        found = tt.solve(
            sde, sde.split(y0), RAGGED, 0.05, seed=0, options={"engine": engine},
            stop=lambda t, y: 1.2 - sde.join(y)[:, 5], reset=lambda t, y: sde.split(sde.join(y) / 2),
            integrals={"size": lambda t, y: sde.join(y).square().sum(1)},
        )  # fmt: skip
        return found, torch.autograd.grad(found.integrals["size"].nansum(), sde.rate)

    ours, gradient = solve(Coupled(noise_type, split, join), engine)
    flat, expected = solve(Coupled(noise_type), "eager")
    torch.testing.assert_close((ours.ys, gradient), (split(flat.ys), expected), equal_nan=True)
    assert type(ours.ys) is type(split(y0))


def test_a_module_takes_a_dict_with_bounds_for_each_part():
    y0, ts = {"x": ones(3, 2), "rate": ones(3)}, [0, 0.5]
    bounds = {"x": None, "rate": 0.9}, None
    ours = tt.TamedEulerSDE.langevin(lambda y: y["x"].square().sum(1) + y["rate"] ** 2, engine="eager", check=False)
    flat = tt.TamedEulerSDE.langevin(
        lambda y: y.square().sum(1), bounds=([-math.inf, -math.inf, 0.9], None), check=False
    )
    found, expected = tt.solve(ours, y0, ts, seed=0, options={"bounds": bounds}).ys, flat.path(ones(3, 3), ts, seed=0)
    torch.testing.assert_close(found, {"x": expected[..., :2], "rate": expected[..., 2]})


def test_a_result_is_matched_by_its_keys_and_not_their_order():
    sde = tt.TamedEulerSDE(
        lambda y: {"v": -y["x"], "x": y["v"]}, lambda y: {"v": 0 * y["v"], "x": 0 * y["x"]}, taming="adaptive"
    )
    found = tt.solve(sde, {"x": ones(2), "v": 0 * ones(2)}, [0, 1], options=EAGER).ys
    torch.testing.assert_close(found["v"][1], -ones(2).sin(), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("drift", "y0", "words"),
    [
        (lambda y: y[0], (ones(2), ones(2)), "the drift must be a tuple of 2 parts"),
        (
            lambda y: y[::-1],
            (ones(2, 2, 3), ones(2, 3, 2)),
            r"the drift\[0\] must be a tensor of shape \(paths, 2, 3\)",
        ),
        (
            lambda y: {"x": y["x"]},
            {"x": ones(2), "v": ones(2)},
            r"keys \['x', 'v'\], as the state is, but has the keys",
        ),
        (lambda y: y, (ones(2), ones(3)), "must share their first axis"),
        (lambda y: y, (ones(2), torch.ones(2)), "their dtype"),
        (lambda y: y, {}, "at least one tensor"),
    ],
)
def test_a_wrong_structure_is_refused(drift, y0, words):
    with pytest.raises(ValueError, match=words):
        tt.solve(tt.TamedEulerSDE(drift), y0, [0, 0.02])
