"""An error that one chain's numbers cause rejects that chain alone, and any other error reaches the user."""

import pytest
import torch
from torch import distributions as D

from tamed_torch.sampling.targets.target import Target

POINTS = torch.tensor([[3.0], [-1.0], [4.0]])


def check_a_value(x, shape=()):
    D.Exponential(torch.ones(shape))._validate_sample(x)
    return x[:, 0]


def invert_a_matrix(x):
    return torch.linalg.cholesky(x[:, :, None]).sum((1, 2))


def raise_in_torchs_words(x):
    raise ValueError("expected the rate to satisfy the constraint")


@pytest.mark.parametrize(
    "energy", [check_a_value, invert_a_matrix, lambda x: D.Wishart(x[:, 0], torch.eye(2)).log_prob(torch.eye(2))]
)
def test_a_bad_value_spoils_its_own_chain_alone(energy):
    values, _ = Target(energy, 1, batched=True).evaluate(POINTS)
    assert values.isnan().tolist() == [False, True, False]
    torch.testing.assert_close(values[::2], energy(POINTS[::2]))


@pytest.mark.parametrize(
    ("energy", "words"),
    [
        (lambda x: check_a_value(x, (7, 7)), "not broadcastable"),
        (lambda x: D.Wishart(x[:, 0], scale_tril=torch.ones(2)), "two-dimensional"),
        (raise_in_torchs_words, "expected the rate"),
    ],
)
def test_any_other_error_is_raised(energy, words):
    with pytest.raises(ValueError, match=words):
        Target(energy, 1, batched=True).evaluate(POINTS)
