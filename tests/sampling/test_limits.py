"""Requests that no machine could finish."""

import pytest
import torch

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tamed_torch.sampling import chains


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *[({name: 10**12}, rf"{name} must be at most 2\*\*36") for name in ("thin", "warmup", "draws", "ess")],
        ({"ess": 10**400}, r"2\*\*36"),
        ({"chains": 10**12}, "at most 4294967296"),
        ({"thin": 10**9}, r"at most 2\*\*36"),
        ({"thin": 10**9, "ess": 1000}, r"at most 2\*\*36"),
        ({"thin": 10**7, "method": "tula"}, r"at most 2\*\*36"),
        ({"ess": 6e10, "dim": 1000}, "GB is free; ask for a smaller ess"),
        ({"chains": 2**32, "draws": 1, "dim": 1000}, "GB is free"),
        ({"chains": 2**32, "draws": 1, "dim": 1000, "init": torch.zeros(1, 1000)}, "GB is free"),
        ({"dim": 10**12, "ess": 100}, "GB is free"),
    ],
)
def test_an_absurd_size_is_refused_before_any_step(options, words, monkeypatch):
    monkeypatch.setattr(chains.Chains, "_build", lambda self: pytest.fail("the refusal came too late"))
    with pytest.raises(ValueError, match=words):
        tt.sample(gaussian, **{"dim": 2} | options)


def test_a_resumed_run_has_the_same_limit():
    with pytest.raises(ValueError, match=r"at most 2\*\*36"):
        tt.sample(gaussian, resume=tt.sample(gaussian, 1, chains=2, draws=2, thin=10**4, seed=0), draws=10**7)


@pytest.mark.parametrize("method", ["thmc", "tempered"])
def test_long_stretches_run_in_pieces_with_the_same_draws(method, monkeypatch):
    options = {"chains": 16, "draws": 30, "thin": 9, "seed": 0, "method": method}
    whole = tt.sample(gaussian, 2, **options)
    monkeypatch.setattr(chains, "_ITERATIONS_AT_ONCE", 7)
    assert torch.equal(tt.sample(gaussian, 2, **options).values, whole.values)
