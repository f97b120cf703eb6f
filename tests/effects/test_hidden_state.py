"""State in TorchScript, in a custom autograd function, deep in a long list or in a queue is that of a loop by hand."""

import io
import itertools
import queue
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import Tensor, nn

import tamed_torch as tt
from tamed_torch.effects.reach import Reach
from tamed_torch.effects.watcher import Watcher
from tests.by_hand import DT, STEPS, protocol, solved, warns_under_auto

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
needs_torchscript = pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this torch has no TorchScript")
both_engines = pytest.mark.parametrize("engine", ["auto", "eager"])

LENGTH, MIDDLE = 3000, 1500


def end_and_gradient(drift, engine):
    x0 = torch.ones(4, 1, requires_grad=True)
    end = solved(drift, x0, engine)
    return end, torch.autograd.grad(end.sum(), x0)


def assert_matches_the_loop_by_hand(make, engine, cause="not pure"):
    """`make` returns a new drift, and a function that reads the drift's state."""

    def results(engine):
        drift, read = make()
        return end_and_gradient(drift, engine), read()

    expected = results(None)
    with warns_under_auto(engine, cause):
        torch.testing.assert_close(results(engine), expected)


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.state = 0

    def forward(self, t: Tensor, x: Tensor):
        self.state += 1
        return -x


class History(nn.Module):
    state: list[float]

    def __init__(self):
        super().__init__()
        self.state = []

    def forward(self, t: Tensor, x: Tensor):
        self.state.append(1.0)
        return -x


class Tally(nn.Module):
    def __init__(self):
        super().__init__()
        self.state = {"calls": [0]}

    def forward(self, t: Tensor, x: Tensor):
        self.state["calls"][0] += 1
        return -x


class RunningCost(nn.Module):
    def __init__(self):
        super().__init__()
        self.state = torch.zeros(())

    def forward(self, t: Tensor, x: Tensor):
        self.state = self.state + x.square().sum()
        return -x


class InPlaceCounter(RunningCost):
    def forward(self, t: Tensor, x: Tensor):
        self.state.add_(1)
        return -x


class LateCounter(Counter):
    def forward(self, t: Tensor, x: Tensor):
        if t > 0.505:
            self.state += 1
        return -x


class Parent(nn.Module):
    def __init__(self):
        super().__init__()
        self.child = Counter()

    def forward(self, t: Tensor, x: Tensor):
        return self.child(t, x)


def reloaded(module):
    file = io.BytesIO()
    torch.jit.save(module, file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


@needs_torchscript
@both_engines
@pytest.mark.parametrize("kind", [Counter, History, Tally, RunningCost, InPlaceCounter, LateCounter])
def test_state_in_a_scripted_module(kind, engine):
    def make():
        module = torch.jit.script(kind())
        return lambda t, x: module(t, x), lambda: module.state

    assert_matches_the_loop_by_hand(make, engine, "`state`")


@needs_torchscript
@pytest.mark.parametrize("part", [lambda module: module, lambda module: module.forward], ids=["module", "method"])
@pytest.mark.parametrize("prepare", [lambda module: module, reloaded], ids=["scripted", "loaded"])
def test_a_counter_in_a_scripted_submodule_misses_the_shape_check_of_sdeint(prepare, part):
    module = prepare(torch.jit.script(Parent()))
    with pytest.warns(tt.FallbackWarning, match="`state`"):
        tt.sdeint(protocol(part(module)), torch.ones(1, 1), [0, 1], method="euler", dt=DT)
    assert module.child.state == STEPS


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate, self.unused, self.shifts = 1.0, [float("nan")], [torch.ones(1)]

    def forward(self, x: Tensor):
        return self.shifts[0] - 2 * self.rate * x


@needs_torchscript
@both_engines
def test_a_scripted_module_that_only_reads_is_optimised_and_may_change_before_backward(engine, kernel_steps):
    def gradient(engine):
        module, x0 = torch.jit.script(Decay()), torch.zeros(4, 1, requires_grad=True)
        end = solved(lambda t, x: module(x), x0, engine)
        module.rate = 3.0
        return torch.autograd.grad(end.sum(), x0), module.rate

    torch.testing.assert_close(gradient(engine), gradient(None))
    assert engine == "eager" or kernel_steps["forward"] == STEPS


def negation(forward=lambda: None, backward=lambda ctx, grad: -grad):
    class Negation(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x, held):
            forward()
            ctx.held = held
            ctx.save_for_backward(x)
            return -x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, grad):
            return backward(ctx, grad), None

    return Negation.apply


class Statistics:
    def __init__(self):
        self.calls, self.norms, self.counts, self.total = 0, [], {"calls": 0}, torch.zeros(())

    def count(self):
        self.calls += 1

    def read(self):
        return self.calls, self.norms, self.counts, self.total


def sets_an_attribute(ctx, grad):
    ctx.held.calls += 1
    return -grad


def calls_a_method(ctx, grad):
    ctx.held.count()
    return -grad


def appends(ctx, grad):
    ctx.held.norms.append(grad.norm())
    return -grad


def sets_an_item_through_an_alias(ctx, grad):
    counts = ctx.held.counts
    counts["calls"] = counts["calls"] + 1
    return -grad


def adds_in_place(ctx, grad):
    total = ctx.held.total
    total += grad.sum()
    return -grad


def counts_only_small_gradients(ctx, grad):
    if grad.max() < DT / 2:
        ctx.held.total.add_(1)
    return -grad


IMPURE_BACKWARDS = [
    sets_an_attribute,
    calls_a_method,
    appends,
    sets_an_item_through_an_alias,
    adds_in_place,
    counts_only_small_gradients,
]


@both_engines
@pytest.mark.parametrize("backward", IMPURE_BACKWARDS)
def test_state_that_a_custom_backward_changes(backward, engine):
    def make():
        held, apply = Statistics(), negation(backward=backward)
        return lambda t, x: apply(x, held), held.read

    assert_matches_the_loop_by_hand(make, engine, "backward")


@both_engines
def test_a_gradient_that_depends_on_a_counter_in_a_closure(engine):
    def make():
        calls = 0

        def backward(ctx, grad):
            nonlocal calls
            calls = calls + 1
            return -grad / calls

        apply = negation(backward=backward)
        return lambda t, x: apply(x, None), lambda: calls

    assert_matches_the_loop_by_hand(make, engine, "backward")


@both_engines
def test_state_that_a_custom_forward_changes(engine):
    def make():
        held = Statistics()
        apply = negation(forward=held.count)
        return lambda t, x: apply(x, None), held.read

    assert_matches_the_loop_by_hand(make, engine, "`calls`")


def test_a_custom_backward_that_writes_only_to_its_own_tensors_still_fuses(kernel_steps):
    def backward(ctx, grad):
        (x,) = ctx.saved_tensors
        result = grad.clone()
        result[:, 0] = grad[:, 0] * x[:, 0]
        result *= 2
        return result.neg_() + torch.zeros_like(x).mul_(2)

    apply = negation(backward=backward)
    torch.testing.assert_close(*(end_and_gradient(lambda t, x: apply(x, None), each) for each in ("auto", None)))
    assert kernel_steps == {"forward": STEPS, "backward": STEPS}


@torch.no_grad()
def test_a_custom_backward_that_never_runs_is_no_obstacle(kernel_steps):
    held, apply = Statistics(), negation(backward=appends)
    assert solved(lambda t, x: apply(x, held), torch.ones(1, 1), "auto").item() == pytest.approx(0.99**STEPS, 1e-5)
    assert kernel_steps["forward"] == STEPS


def add_to_first(item):
    item[0] += 1


# How to make an item, change it, and read it.
ITEMS = {
    "a list": (lambda: [0], add_to_first, list),
    "an array": (lambda: np.zeros(1), add_to_first, np.copy),
    "a tensor": (lambda: torch.zeros(()), lambda item: item.add_(1), torch.clone),
    "an object": (Statistics, lambda item: item.count(), Statistics.read),
    "a generator": (lambda: np.random.default_rng(0), lambda item: item.normal(), lambda item: item.normal()),
    "an iterator": (itertools.count, next, next),
}


@both_engines
@pytest.mark.parametrize("container", [list, lambda items: dict(enumerate(items))], ids=["list", "dict"])
@pytest.mark.parametrize("name", ITEMS)
def test_state_in_the_middle_of_a_long_container(name, container, engine):
    new, change, read = ITEMS[name]

    def make():
        items = container(new() if index == MIDDLE or name == "an object" else None for index in range(LENGTH))

        def drift(t, x):
            change(items[MIDDLE])
            return -x

        return drift, lambda: read(items[MIDDLE])

    assert_matches_the_loop_by_hand(make, engine)


@both_engines
def test_a_number_in_the_middle_of_a_long_list(engine):
    def make():
        counts = [0] * LENGTH

        def drift(t, x):
            counts[MIDDLE] += 1
            return -x

        return drift, lambda: counts

    assert_matches_the_loop_by_hand(make, engine, "`counts`")


def test_a_drift_that_only_reads_a_long_list_fuses_without_a_copy_of_each_item(kernel_steps):
    rows = [SimpleNamespace(rate=torch.tensor(index / LENGTH)) for index in range(LENGTH)]

    def drift(t, x):
        return -rows[MIDDLE].rate * x

    torch.testing.assert_close(*(end_and_gradient(drift, each) for each in ("auto", None)))
    assert kernel_steps == {"forward": STEPS, "backward": STEPS}
    assert len(Reach([drift]).tensors) < LENGTH / 2


@both_engines
def test_a_counter_in_a_simple_queue(engine):
    def make():
        counter = queue.SimpleQueue()
        counter.put(0)
        return lambda t, x: counter.put(counter.get_nowait() + 1) or -x, counter.get_nowait

    assert_matches_the_loop_by_hand(make, engine, "`counter`")


@pytest.mark.parametrize(
    ("new", "draw"),
    [
        (random.Random, lambda generator: generator.gauss()),
        (np.random.RandomState, lambda generator: generator.normal()),
        (np.random.default_rng, lambda generator: generator.normal()),
        (lambda seed: torch.Generator().manual_seed(seed), lambda generator: torch.randn((), generator=generator)),
    ],
)
def test_a_draw_that_is_undone_is_drawn_again(new, draw):
    generator, untouched = new(0), new(0)
    assert draw(generator) == draw(untouched)  # The older generators now hold a spare normal.
    with Watcher(generator).undone(torch.device("cpu")):
        draw(generator)
    assert [draw(generator) for _ in range(3)] == [draw(untouched) for _ in range(3)]
