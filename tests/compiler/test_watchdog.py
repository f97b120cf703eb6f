"""Launches stay short on a card that drives a display. Their length is the count of instructions in their PTX."""

import pytest
import torch

import tamed_torch as tt
from tamed_torch.compiler.backend import watchdog
from tests import cuda_on_host
from tests.helpers import assert_engines_agree, cubic

SDE = tt.TamedEulerSDE
DESKTOP_CARD = {"MULTIPROCESSOR_COUNT": 1, "KERNEL_EXEC_TIMEOUT": 1, "SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO": 4}
# The limits are scaled down by this much, so that a launch that passes them takes milliseconds here.
SHRINK = 1200


def installed(monkeypatch, card, blocks=False):
    host = cuda_on_host.install(monkeypatch, blocks, card=card)
    monkeypatch.setattr(watchdog, "_CYCLES", watchdog._CYCLES / SHRINK)
    host.target.launch_cost /= SHRINK
    return host.driver.launches


def longest(launches):
    return max(each.instructions.max() for each in launches)


def stiff_for_a_while(t, x):
    return -x * (1 + 1500 * ((t > 0.59) & (t < 0.69)))


def solved(engine):
    x0 = torch.linspace(-1, 1, 6, dtype=torch.float64).reshape(3, 2).requires_grad_()
    sde = SDE(stiff_for_a_while, 0.3, 0.1, taming="adaptive", engine=engine, check=False)
    found = tt.solve(sde, x0, [0, 0.2, 0.6, 0.8, 1.6], seed=0)
    return found.ys, found.info["splits"], torch.autograd.grad(found.ys.square().sum(), x0)


def test_a_step_that_splits_too_far_for_a_launch_is_taken_eagerly(monkeypatch, kernel_steps):
    expected, lengths = solved("eager"), []
    for card in (cuda_on_host.SERVER_CARD, DESKTOP_CARD):
        with monkeypatch.context() as patch:
            launches = installed(patch, card)
            kernel_steps.clear()
            torch.testing.assert_close(solved("fused"), expected)
        lengths.append(longest(launches))
    # A warp alone takes about four cycles over an instruction, and the watchdog allows twice `_CYCLES`.
    assert 4 * lengths[1] < 2 * watchdog._CYCLES / SHRINK < 4 * lengths[0]
    assert kernel_steps["forward"] >= 8


@pytest.mark.parametrize(("refine", "fuses"), [(2, True), (8, False)])
def test_halving_counts_towards_the_length_of_a_step(refine, fuses, monkeypatch, kernel_steps):
    installed(monkeypatch, DESKTOP_CARD)
    assert_engines_agree(cubic, torch.ones(2, 2, dtype=torch.float64), 1, taming="adaptive", refine=refine)
    assert kernel_steps["forward"] == fuses


def test_a_launch_that_may_split_takes_only_the_paths_that_keep_the_card_busy(monkeypatch):
    launches = cuda_on_host.install(monkeypatch, card=DESKTOP_CARD).driver.launches
    monkeypatch.setattr(watchdog, "_CYCLES", 3e7)
    assert_engines_agree(cubic, torch.randn(1200, 2, dtype=torch.float64), 2, taming="adaptive")
    assert launches[-1].instructions.size == 512


def test_float64_gets_shorter_launches_where_it_is_slow(monkeypatch):
    lengths = []
    for ratio in (2, 64):
        card = cuda_on_host.SERVER_CARD | {"SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO": ratio}
        launches = cuda_on_host.install(monkeypatch, card=card).driver.launches
        SDE(cubic, engine="fused", check=False)(torch.zeros(2, 2, dtype=torch.float64), 20_000)
        lengths.append(longest(launches))
    assert 14 < lengths[0] / lengths[1] < 18
