import functools

import pytest
import torch
from scipy import stats

import tamed_torch as tt
from tamed_torch.brownian import noise
from tamed_torch.compiler.backend import cpu, fill
from tests.helpers import assert_mean


@pytest.mark.parametrize(
    ("counter", "key", "output"),
    [
        ("0 0 0 0", "0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff " * 4, "ffffffff " * 2, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        ("243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0", "d16cfe09 94fdcceb 5001e420 24126ea1"),
    ],
)
def test_philox_gives_its_published_vectors(counter, key, output):
    counter, key, output = ([int(word, 16) for word in text.split()] for text in (counter, key, output))
    assert [int(word) for word in noise.philox(torch.tensor(counter).unbind(), key)] == output
    assert list(noise.philox(counter, key)) == output


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 2, 3, 5, 70])
def test_compiled_noise_equals_the_reference_across_counter_carries(dtype, size):
    source = noise.Source(2**64 - 5, 2**32 - 37, 37, dtype, torch.device("cpu"))
    first = 2**34 // noise.stride(size) - 3
    steps = range(first, first + 7)
    compiled = noise.normals(source, steps, size, 2, functools.partial(fill.fill_blocks, cpu.target()))
    torch.testing.assert_close(
        compiled, noise.normals(source, steps, size, 2), rtol=0, atol=30 * torch.finfo(dtype).eps
    )


def increments(engine, paths, size, steps, seed):
    sde = tt.TamedEulerSDE(torch.zeros_like, 1.0, 1.0, engine=engine)
    return sde.path(torch.zeros(paths, size), range(steps + 1), seed=seed).diff(dim=0)


@pytest.mark.parametrize("size", [1, 5])
def test_noise_is_normal_into_the_tails(engine, size):
    z = increments(engine, 2**20 // size, size, 4, 0).flatten()
    assert stats.kstest(z.cpu().numpy(), "norm").pvalue > 1e-3
    assert_mean(torch.stack([z, z**2, z**3, z**4], 1), [0, 1, 0, 3])
    assert_mean(z.abs()[:, None] > torch.tensor([2, 3, 4]), 2 * stats.norm.sf([2, 3, 4]))


def test_noise_is_independent_across_paths_steps_components_and_seeds(engine):
    z, other = (increments(engine, 50_000, 2, 8, seed) for seed in (7, 8))
    for a, b in [(z, other), (z[1:], z[:-1]), (z[2:], z[:-2]), (z[:, 1:], z[:, :-1]), (z[..., 0], z[..., 1])]:
        assert_mean((a * b).flatten(), 0)
        assert_mean(((a * a - 1) * (b * b - 1)).flatten(), 0)
