"""How a user's energy is called: one point at a time, and with tensors from inference mode."""

import pytest
import torch

from tamed_torch.solving.functions import batch, energy_and_gradient


@pytest.mark.parametrize(
    "energy", [lambda x: x.square().sum(), lambda x: x.square().sum() if x[0] > 0 else (x * x).sum()]
)
def test_an_energy_of_one_point_is_batched_whether_or_not_it_branches(energy):
    x = torch.tensor([[1.0, 2.0], [-3.0, 4.0]])
    values, gradient = energy_and_gradient(batch(energy), x)
    assert values.tolist() == [5, 25]
    assert torch.equal(gradient, 2 * x)


def test_a_fault_in_an_energy_of_one_point_reaches_the_user():
    with pytest.raises(RuntimeError, match="size"):
        batch(lambda x: x @ torch.ones(3))(torch.ones(4, 2))


def test_a_failed_factorisation_is_not_tried_again_point_by_point():
    calls = []
    with pytest.raises(torch.linalg.LinAlgError):
        batch(lambda x: calls.append(0) or torch.linalg.cholesky(x.diag()).sum())(-torch.ones(4, 2))
    assert len(calls) == 1


def test_an_energy_may_capture_a_tensor_from_inference_mode():
    with torch.inference_mode():
        weights = torch.tensor([2.0, 3.0])
    _, gradient = energy_and_gradient(lambda x: (weights * x).sum(1), torch.ones(1, 2))
    assert gradient.tolist() == [[2, 3]]
