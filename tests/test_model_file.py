"""Whatever a module holds is saved and restored as it was, or is refused by name."""

import collections
import math

import numpy as np
import pytest
import safetensors
import torch
from torch import nn

import tamed_torch as tt
from tests.helpers import cubic

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # torch's, about its sparse and nested tensors.
SDE = tt.TamedEulerSDE


class Holder(nn.Module):
    def __init__(self, buffer=None):
        super().__init__()
        self.register_buffer("held", buffer)

    def forward(self, x):
        return -x


class WithExtraState(Holder):
    def __init__(self, extra=None):
        super().__init__()
        self.extra = extra

    def get_extra_state(self):
        return self.extra

    def set_extra_state(self, state):
        self.extra = state


def version_of(path):
    with safetensors.safe_open(path, "pt") as file:
        return int(file.metadata()["version"])


@pytest.mark.parametrize(
    "sigma",
    [torch.arange(1.0, 5)[1::4], torch.eye(3)[:1, 0], torch.tensor(0.5).expand(1), torch.tensor([1 - 2j]).conj().imag],
    ids=["slice", "column", "expanded", "negated"],
)
def test_a_sigma_of_one_element_at_any_stride(tmp_path, sigma):
    SDE(cubic, sigma).save(tmp_path / "model")
    assert tt.load(tmp_path / "model", cubic).sigma.tolist() == sigma.tolist()


# Each makes a buffer from a random matrix, and has the oldest version of the format that can hold it.
BUFFERS = {
    "transposed": (lambda a: a.T, 1),
    "expanded number": (lambda a: a[0, 0].expand(1, 1).clone(), 1),
    "empty": (lambda a: a[:0], 1),
    "bfloat16": (lambda a: a.bfloat16(), 1),
    "bool": (lambda a: a > 0.5, 1),
    "conjugate": (lambda a: torch.complex(a, a.T).conj(), 1),
    "complex128": (lambda a: torch.complex(a, a.T).cdouble() / 3, 3),
    "conjugate complex128 number": (lambda a: torch.complex(a, a.T).cdouble().conj()[0, 1], 3),
    "coo": (lambda a: (a * (a > 0.5)).to_sparse(), 3),
    "coo with repeats": (lambda a: torch.sparse_coo_tensor([[1, 0, 1, 3]], a[0], (4,)), 3),
    "complex coo": (lambda a: torch.complex(a, a.T).cdouble().to_sparse(), 3),
    "csr": (lambda a: a.triu().to_sparse_csr(), 3),
    "csc": (lambda a: a.triu().to_sparse_csc(), 3),
    "bsr": (lambda a: a.triu().to_sparse_bsr((2, 2)), 3),
}


@pytest.mark.parametrize(("make", "version"), BUFFERS.values(), ids=BUFFERS)
def test_a_buffer_comes_back_as_it_was(tmp_path, make, version):
    saved, fresh = (Holder(make(torch.rand(4, 4))) for _ in range(2))
    SDE(saved).save(tmp_path / "model")
    torch.testing.assert_close(tt.load(tmp_path / "model", fresh).drift.held, saved.held, rtol=0, atol=0)
    assert version_of(tmp_path / "model") == version


@pytest.mark.parametrize(
    "extra",
    [None, 3, torch.arange(3.0), {"a": (1, [2.5, math.inf]), 7: {"b": torch.ones(2), (1, 2): True, "c": "text"}}],
    ids=["none", "number", "tensor", "nested"],
)
@pytest.mark.parametrize("before", [None, torch.ones(9)], ids=["from none", "from another shape"])
def test_extra_state_comes_back_as_it_was(tmp_path, extra, before):
    SDE(nn.Sequential(WithExtraState(extra)), WithExtraState(extra)).save(tmp_path / "model")
    sde = tt.load(tmp_path / "model", nn.Sequential(WithExtraState(before)), sigma=WithExtraState(before))
    assert repr(sde.drift[0].extra) == repr(sde.sigma.extra) == repr(extra)


def test_a_lazy_module_receives_its_weights(tmp_path):
    saved = nn.Linear(2, 2)
    SDE(saved).save(tmp_path / "model")
    assert torch.equal(tt.load(tmp_path / "model", nn.LazyLinear(2)).drift.weight, saved.weight)


def test_settings_may_be_numpys_numbers(tmp_path):
    sde = SDE(cubic, state_shape=np.array([2, 3]), check=np.False_)
    sde.dt = np.float32(0.25)
    sde.save(tmp_path / "model")
    loaded = tt.load(tmp_path / "model", cubic)
    assert (loaded.dt, loaded.state_shape, loaded.check) == (0.25, (2, 3), False)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: WithExtraState({"generator": torch.Generator()}), "_extra_state.* a Generator.*torch.save"),
        (lambda: WithExtraState(collections.Counter("ab")), "_extra_state.* a Counter"),
        (lambda: WithExtraState(np.ones(2)), "_extra_state.* a ndarray"),
        (lambda: nn.LazyLinear(2), "weight.* Run the model once"),
        (lambda: nn.Linear(2, 2, device="meta"), "weight.* meta device"),
        (lambda: Holder(torch.quantize_per_tensor(torch.ones(2), 0.1, 0, torch.qint8)), "held.*qint8"),
        (lambda: Holder(torch.nested.nested_tensor([torch.ones(1), torch.ones(2)])), "held.*nested"),
        (lambda: Holder(torch.masked.masked_tensor(torch.ones(1), torch.ones(1) > 0)), "held.*MaskedTensor"),
    ],
)
def test_what_a_file_cannot_hold_is_refused_by_name(tmp_path, build, words):
    with pytest.raises(ValueError, match=f"cannot save 'drift.{words}"):
        SDE(build()).save(tmp_path / "model")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("saved", "fresh"),
    [
        (lambda: torch.eye(2) * 1j, lambda: torch.eye(2)),
        (lambda: torch.eye(2).to_sparse(), lambda: torch.eye(2)),
        (lambda: torch.eye(2).to_sparse_csr(), lambda: torch.ones(2, 2).to_sparse_csr()),
    ],
    ids=["complex", "sparse", "other entries"],
)
def test_a_module_that_cannot_take_a_buffer_is_refused(tmp_path, saved, fresh):
    SDE(Holder(saved())).save(tmp_path / "model")
    with pytest.raises(ValueError, match="built like the one that was saved"):
        tt.load(tmp_path / "model", Holder(fresh()))


def test_weights_that_the_module_would_round_warn(tmp_path):
    saved = torch.nn.Linear(2, 2, dtype=torch.float64)
    tt.TamedEulerSDE(saved).save(path := tmp_path / "model.safetensors")
    with pytest.warns(UserWarning, match="rounded it to torch.float32"):
        tt.load(path, drift=torch.nn.Linear(2, 2))
    assert torch.equal(tt.load(path, drift=torch.nn.Linear(2, 2).double()).drift.weight, saved.weight)
