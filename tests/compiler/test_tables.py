"""One kernel serves a table of any length, forward and backward."""

import gc
import weakref

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tamed_torch as tt
from tamed_torch.compiler.backend import nvrtc
from tamed_torch.compiler.frontend import tables
from tamed_torch.engines import fused, recording
from tests.helpers import needs_nvrtc

PATHS, STEPS, DT = 19, 20, 0.05
LENGTHS = (5, PATHS, 2, 300)


def row_at(ts, t):
    return torch.searchsorted(ts, t, right=True).clamp(max=len(ts) - 1)


def interpolated(ts, context, t, y):
    i = (torch.bucketize(t, ts) - 1).clamp(0, len(ts) - 2)
    return torch.lerp(context[i], context[i + 1], (t - ts[i]) / ts.diff()[i])


def own_row(ts, y):
    return row_at(ts, y[:, 0].detach().sigmoid())


def own_knots(ts, context, t, y):
    knots = ts * torch.linspace(0.5, 1.5, len(y))[:, None]
    i = torch.searchsorted(knots, t.expand(len(y), 1).contiguous()).clamp(max=len(ts) - 1)
    return context.transpose(0, 1).gather(1, i[..., None].expand(-1, -1, 2))[:, 0]


# Each takes the knots, a context of the shape (length, paths, 2), the time and the state.
LOOKUPS = {
    "python's min": lambda ts, c, t, y: c[min(torch.searchsorted(ts, t, right=True), len(ts) - 1)],
    "index_select": lambda ts, c, t, y: c.index_select(0, row_at(ts, t))[0],
    "interpolation": interpolated,
    "slopes": lambda ts, c, t, y: (c[1:] - c[:-1])[row_at(ts[1:], t)] + c[0],
    "from the end": lambda ts, c, t, y: c.flip(0)[-1 - row_at(ts, t)],
    "paths first": lambda ts, c, t, y: c.transpose(0, 1)[:, row_at(ts, t)],
    "time last": lambda ts, c, t, y: c.permute(1, 2, 0)[..., (t * len(ts)).long()],
    "two rows": lambda ts, c, t, y: c[torch.stack([row_at(ts, t), row_at(ts, t / 2)])].square().sum(0),
    "a count": lambda ts, c, t, y: c[(ts <= t).sum() - 1],
    "shared by the paths": lambda ts, c, t, y: c[:, 0][row_at(ts, t)] * y,
    "an embedding": lambda ts, c, t, y: F.embedding(own_row(ts, y), c[:, 0]),
    "a row for each path": lambda ts, c, t, y: c[own_row(ts, y), torch.arange(PATHS)],
    "knots for each path": own_knots,
}


class Driven(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def __init__(self, lookup, stiffness=1.0):
        super().__init__()
        self.lookup, self.rate = lookup, nn.Parameter(torch.tensor(stiffness))

    def f(self, t, y):
        return torch.sin(self.lookup(*self.table, t, y) + y) - self.rate * y

    def g(self, t, y):
        return torch.zeros_like(y)

    def take(self, length, paths=PATHS):
        """Take a new table, and return the tensors that have a gradient."""
        ts = torch.cat([torch.zeros(1), torch.rand(length - 2).sort().values, torch.ones(1)])
        source = torch.randn(length, paths, 2, requires_grad=True)
        self.table = ts, 2 * source
        return source, self.rate


def euler(sde, y, steps=STEPS):
    for step in range(steps):
        y = y + DT * sde.f(torch.tensor(step * DT), y)
    return y


def solved(sde, y0, engine="fused", method="euler", steps=STEPS):
    return tt.sdeint(sde, y0, [0, steps * DT], method=method, dt=DT, options={"engine": engine, "check": False})[-1]


def with_gradients(end, leaves):
    return end, *torch.autograd.grad(end.sin().sum(), leaves, retain_graph=True)


@pytest.fixture
def fixed_costs(monkeypatch):
    """Lists each step that is lowered, and each check on first use."""
    events = []
    for name in ("lower", "check_against_eager"):
        original = getattr(fused, name)
        monkeypatch.setattr(fused, name, lambda *args, call=original: events.append(call) or call(*args))
    return events


def assert_one_build_serves_all(sde, fixed_costs, kernel_steps, reference=euler, method="euler"):
    y0 = torch.randn(PATHS, 2)
    for length in LENGTHS:
        leaves = sde.take(length)
        torch.testing.assert_close(
            with_gradients(solved(sde, y0, method=method), leaves),
            with_gradients(reference(sde, y0), leaves),
            rtol=1e-3,
            atol=1e-4,
        )
        assert length == LENGTHS[0] or not fixed_costs
        fixed_costs.clear()
    assert kernel_steps["backward"] == len(LENGTHS) * STEPS


@pytest.mark.parametrize("name", LOOKUPS)
def test_a_new_length_needs_no_new_build_and_gets_the_plain_loops_gradient(name, fixed_costs, kernel_steps):
    assert_one_build_serves_all(Driven(LOOKUPS[name]), fixed_costs, kernel_steps)


@pytest.mark.parametrize("within", [False, True])
def test_each_back_end_and_mapping_reads_tables(backend, within, lanes_within, kernel_steps):
    lanes_within(within)
    parts = [LOOKUPS[name] for name in ("interpolation", "a count", "an embedding", "knots for each path")]
    sde, y0 = Driven(lambda *args: sum(part(*args) for part in parts)), torch.randn(3, 2)
    leaves = sde.take(40, len(y0))
    torch.testing.assert_close(
        *(with_gradients(run(sde, y0, steps=2), leaves) for run in (solved, euler)), rtol=1e-3, atol=1e-4
    )
    assert kernel_steps["backward"] == 2


@pytest.mark.parametrize("within", [False, True])
def test_nvrtc_compiles_tables_of_16_bits(within, lanes_within, monkeypatch):
    needs_nvrtc()
    lanes_within(within)
    sources, build = set(), fused.Traced.kernel
    monkeypatch.setattr(fused.Traced, "kernel", lambda self, at: sources.add(self.source("cuda")) or build(self, at))
    count, embedding = LOOKUPS["a count"], LOOKUPS["an embedding"]
    sde = Driven(lambda ts, c, t, y: count(ts, c.half(), t, y).sin() + embedding(ts, c.bfloat16(), t, y).sin())
    sde.take(6)
    solved(sde, torch.randn(PATHS, 2), steps=2).sum().backward()
    assert [nvrtc.compile_cubin(source, 80)[0][:4] for source in sources] == [b"\x7fELF"] * 2


def test_a_step_that_some_paths_split_adds_each_paths_own_nodes_to_the_gradient(fixed_costs, kernel_steps):
    stiffness = torch.linspace(0, 30, PATHS)[:, None]

    class Stiff(Driven):
        def f(self, t, y):
            return super().f(t, y) - stiffness * y

    sde = Stiff(LOOKUPS["index_select"])
    assert_one_build_serves_all(sde, fixed_costs, kernel_steps, lambda *args: solved(*args, "eager", None), None)


def test_times_beyond_the_last_knot_need_no_new_build(fixed_costs):
    """Python's `min` then gives a plain number, so a second kernel takes the last row as a constant."""
    sde, y0 = Driven(lambda ts, *rest: LOOKUPS["python's min"](0.12 * ts, *rest)), torch.randn(PATHS, 2)
    for length in LENGTHS:
        leaves = sde.take(length)
        torch.testing.assert_close(*(with_gradients(run(sde, y0), leaves) for run in (solved, euler)))
        assert length == LENGTHS[0] or not fixed_costs
        fixed_costs.clear()


def test_a_new_batch_is_recorded_once_each_way_and_is_not_kept(monkeypatch):
    sde, y0, record, recordings = Driven(LOOKUPS["python's min"]), torch.randn(PATHS, 2), recording.record, []
    monkeypatch.setattr(recording, "record", lambda *args: recordings.append(0) or record(*args))
    for length in LENGTHS:
        recordings.clear()
        source = weakref.ref(sde.take(length)[0])
        solved(sde, y0).sum().backward()
    assert len(recordings) == 2
    del sde.table
    gc.collect()
    assert source() is None


def test_a_table_that_is_changed_unseen_before_the_backward_pass_is_refused():
    sde = Driven(LOOKUPS["python's min"])
    sde.take(5)
    end = solved(sde, torch.randn(PATHS, 2))
    sde.table[1].data[3] += 1
    with pytest.raises(RuntimeError, match="between the forward and the backward pass"):
        end.sum().backward()


@pytest.mark.parametrize("sign", [1, -1])
def test_an_index_beyond_a_shorter_table_raises(sign):
    sde, y0 = Driven(lambda ts, c, t, y: c[sign * (10 * t).long()]), torch.randn(PATHS, 2)
    sde.take(30)
    solved(sde, y0)
    sde.take(6)
    with pytest.raises(IndexError, match="out of bounds"):
        solved(sde, y0)


@pytest.mark.parametrize("right", [False, True])
def test_a_search_agrees_with_torch_on_ties_and_nan(right):
    x0 = torch.cat([torch.arange(-1, 9, 0.5), torch.tensor([torch.nan, torch.inf])])[:, None]
    for length in (1, 2, 3, 7, 8, 16):
        knots = torch.arange(length).div(2).floor()
        sde = tt.TamedEulerSDE(
            lambda x, knots=knots: torch.searchsorted(knots, x0 + 0 * x.clamp(-1, 1), right=right) - x,
            0.0, 1.0, alpha=0, engine="fused", check=False,
        )  # fmt: skip
        assert torch.equal(sde(torch.zeros_like(x0), 1), torch.searchsorted(knots, x0, right=right).float())


def test_a_gradient_that_is_too_large_to_copy_for_each_path_is_still_right(monkeypatch, kernel_steps):
    monkeypatch.setattr(tables, "_MANY_PATHS", 0)
    monkeypatch.setattr(tables, "_MOST_COPIED", 0)
    sde, y0 = Driven(LOOKUPS["shared by the paths"]), torch.randn(PATHS, 2)
    leaves = sde.take(7)
    torch.testing.assert_close(*(with_gradients(run(sde, y0), leaves) for run in (solved, euler)))
    assert kernel_steps["backward"] == STEPS
