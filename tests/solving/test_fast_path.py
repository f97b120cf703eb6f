"""The eager engine's short form of the paper's step agrees with the method itself."""

import pytest
import torch

import tamed_torch as tt
from tamed_torch.solving.methods import tamed


@pytest.mark.parametrize("size", [1.0, 1e9])  # The larger start takes the branch that is safe from overflow.
@pytest.mark.parametrize("sigma", [0.7, torch.tensor([0.5, 2.0]), torch.tensor([[1.0, 0.2, 0], [0, 1, 0.3]])])
def test_paths_and_the_warning_are_the_methods_own(size, sigma, monkeypatch):
    x0, built, lean_loop = size * torch.randn(50, 2), [], tamed.lean_loop

    def run():
        with pytest.warns(tt.TamingWarning) as caught:
            end = tt.TamedEulerSDE(lambda t, x: t - x**3, sigma, 0.2, alpha=0.8, engine="eager")(x0, 30, seed=0)
        return end, str(caught[0].message)

    monkeypatch.setattr(tamed, "lean_loop", lambda *arguments: built.append(1) or lean_loop(*arguments))
    fast, message = run()
    monkeypatch.setattr(tamed.TamedEuler, "fast_path", lambda *_: None)
    general, general_message = run()
    assert len(built) == 1 and message == general_message
    torch.testing.assert_close(fast, general, rtol=1e-4, atol=1e-5)
