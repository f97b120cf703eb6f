"""Saved files and pickles open again. Never rewrite a file in `stored`: each stands for what users have kept."""

import shutil

import lightning
import pandas
import pytest
import safetensors.torch
import torch
from torch import nn

import tamed_torch as tt
from tamed_torch.models.energies import gaussian
from tamed_torch.support import files
from tests.helpers import QUIET, ROOT, cubic

SDE = tt.TamedEulerSDE
STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize(
    ("build", "given"),
    [
        (lambda: SDE(tt.ConfiningDrift(2), tt.StateNoise(2), 0.02, alpha=0.5, taming="inward"), dict),
        (lambda: SDE(tt.ContractiveDrift(2, 5, gamma=2.0), nn.Parameter(torch.rand(2, 3))), dict),
        (lambda: SDE.langevin(tt.EnergyNetwork(2), beta=3.0, scheme="leimkuhler-matthews"), dict),
        (lambda: SDE(nn.Linear(2, 2), torch.rand(2)), lambda: {"drift": nn.Linear(2, 2)}),
        (lambda: SDE(cubic, torch.cos), lambda: {"drift": cubic, "sigma": torch.cos}),
        (lambda: SDE.langevin(gaussian), lambda: {"drift": gaussian}),
    ],
)
def test_a_loaded_model_runs_as_the_saved_one(tmp_path, build, given):
    sde, x0 = build(), torch.randn(3, 2)
    sde.save(tmp_path / "model")
    assert torch.equal(tt.load(tmp_path / "model", **given())(x0, 9, seed=0), sde(x0, 9, seed=0))


def test_your_own_drift_must_be_given_and_must_fit(tmp_path):
    SDE(nn.Linear(2, 2)).save(tmp_path / "model")
    with pytest.raises(ValueError, match="drift="):
        tt.load(tmp_path / "model")
    with pytest.raises(ValueError, match=r"\(2,\) in .* \(3,\)"):
        tt.load(tmp_path / "model", nn.Linear(3, 3))


@pytest.mark.parametrize("damage", ["cut", "flipped", "pickle", "foreign", "newer"])
def test_a_damaged_file_gets_a_clear_error(tmp_path, damage):
    path = tmp_path / "model"
    SDE(tt.ConfiningDrift(2)).save(path)
    data = path.read_bytes()
    if damage == "pickle":
        torch.save({"a": torch.ones(1)}, path)
    else:
        foreign, newer = (
            safetensors.torch.save({"a": torch.ones(1)}),
            data.replace(b'"version":"1"', b'"version":"9"'),
        )
        path.write_bytes(
            {
                "cut": data[:-9],
                "flipped": data[:-1] + bytes([data[-1] ^ 1]),
                "foreign": foreign,
                "newer": newer,
            }[damage]
        )
    with pytest.raises(ValueError, match={"foreign": "other data", "newer": "version 9"}.get(damage, "damaged")):
        tt.load(path)


@pytest.mark.parametrize("kind", ["model", "draws"])
def test_what_was_loaded_no_longer_depends_on_its_file(tmp_path, kind):
    def loaded(path):
        if kind == "model":
            return list(tt.load(path).state_dict().values())
        draws = tt.Draws.load(path)
        return [draws.values, *draws._tensors.values()]

    for name in "ab":
        values = torch.rand(4, 500, 2)
        draws = tt.Draws(values, {}, {"x": (2,)}, {}, {"x": values[:, -1]})
        (SDE(tt.ConfiningDrift(2), torch.rand(2)) if kind == "model" else draws).save(tmp_path / name)
    tensors = loaded(tmp_path / "a")
    before = [tensor.clone() for tensor in tensors]
    shutil.copyfile(tmp_path / "b", tmp_path / "a")
    assert all(map(torch.equal, tensors, before)) and not all(map(torch.equal, loaded(tmp_path / "a"), before))
    (tmp_path / "a").write_bytes(b"")
    assert all(map(torch.equal, tensors, before))


def test_a_file_that_is_cut_or_changed_anywhere_is_refused_or_unharmed(tmp_path):
    path, tensors = tmp_path / "paths", {"a": torch.rand(2, 3), "b": torch.arange(2), "none": torch.ones(0, 2)}
    files.write_tensors(path, "paths", tensors, {"dt": 0.5})
    data = path.read_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data + b"0", *(data[:at] + new + data[at + 1 :] for new in (b"9", b"-", b"\xff"))):
            path.write_bytes(damaged)
            try:
                found = files.read_tensors(path, "paths")
            except ValueError as error:
                assert str(error).startswith(str(path))
            else:
                torch.testing.assert_close(found, (tensors, {"dt": 0.5}), rtol=0, atol=0)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    files.write_text(tmp_path / "result", "old")
    with pytest.raises(OSError, match="No space"), files.replacing(tmp_path / "result") as scratch:
        scratch.write_text("half")
        raise OSError("No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_files_of_version_1_still_open():
    expected = safetensors.torch.load_file(STORED / "expected.safetensors")
    x = expected["x"]
    for name in ("confining", "contractive", "energy"):
        sde = tt.load(STORED / f"{name}-v1.safetensors")
        torch.testing.assert_close(sde(x, 3, seed=0), expected[name])
    torch.testing.assert_close(
        tt.DriftLearner.load_from_checkpoint(STORED / "learner-v1.ckpt").sde().f(0, x), expected["learner"]
    )
    draws = tt.sample(gaussian, resume=STORED / "draws-v1.safetensors", draws=5)
    torch.testing.assert_close(draws.values, expected["draws"])


def test_modules_that_release_0_1_pickled_give_the_same_paths():
    stored = torch.load(STORED / "modules-v1.pt", weights_only=False)
    for name, sde in stored["models"].items():
        torch.testing.assert_close(sde.path(stored["x0"], [0, 0.4, 1.2], seed=1), stored["paths"][name])
    assert len(stored["models"]) == 5


def unpickled(name):
    return torch.load(STORED / name, weights_only=False)


def test_modules_that_release_0_2_pickled_give_the_same_paths():
    stored = unpickled("modules-v2.pt")
    for name, sde in stored["models"].items():
        torch.testing.assert_close(sde.path(stored["x0"], [0, 0.1, 0.3], seed=1), stored["paths"][name])
    assert len(stored["models"]) == 7
    assert torch.equal(stored["models"]["fitted"].measurement_noise, stored["measurement_noise"])


@pytest.mark.parametrize(
    ("file", "name"), [("temperatures", "beta for each path"), ("bounds", "bounds"), ("fitted", "fitted")]
)
def test_model_files_of_version_2_give_the_same_paths(file, name):
    stored, sde = unpickled("modules-v2.pt"), tt.load(STORED / f"{file}-v2.safetensors")
    torch.testing.assert_close(sde.path(stored["x0"], [0, 0.1, 0.3], seed=1), stored["paths"][name])
    torch.testing.assert_close(sde.measurement_noise, stored["measurement_noise"] if name == "fitted" else None)


@pytest.mark.filterwarnings("ignore::tamed_torch.ConvergenceWarning")
def test_draws_that_release_0_2_pickled_can_be_summarised_and_continued():
    stored = unpickled("results-v2.pt")
    draws = stored["draws"]
    assert torch.equal(draws["x"], stored["values"])
    pandas.testing.assert_frame_equal(draws.summary(), pandas.DataFrame(stored["summary"]))
    torch.testing.assert_close(tt.sample(gaussian, resume=draws, draws=12).values, stored["continued"])


def test_an_estimate_and_a_series_that_release_0_2_pickled_keep_their_contents():
    stored = unpickled("results-v2.pt")
    estimate, series = stored["estimate"], stored["series"]
    assert isinstance(estimate, tt.Estimate) and repr(estimate) == repr(tt.Estimate(**stored["fields"]))
    assert [run.values[:, 0].tolist() for run in series.runs] == [[1, 2, 5], [2, 3, 6]]
    assert (series.names, series.time_name, str(series)) == (["a"], "time", stored["text"])


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("name", ["simulation", "measurement noise", "score"])
def test_a_learner_and_its_data_that_release_0_2_pickled_train_on(name):
    stored = unpickled("learners-v2.pt")[name]
    data, learner = stored["data"], stored["learner"]
    batch = next(iter(data.train_dataloader()))
    torch.testing.assert_close(tuple(batch), stored["batch"])
    torch.testing.assert_close(learner.loss(batch, 0), stored["loss"])
    torch.testing.assert_close(learner.sde().f(0, stored["x"]), stored["drift"])
    trainer = lightning.Trainer(max_epochs=1, **QUIET)
    trainer.fit(learner, datamodule=data)
    torch.testing.assert_close(trainer.callback_metrics["val_loss"], stored["val_loss"], rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_checkpoint_of_version_2_opens_and_resumes():
    stored = unpickled("learners-v2.pt")["measurement noise"]
    learner = tt.DriftLearner.load_from_checkpoint(STORED / "learner-v2.ckpt")
    torch.testing.assert_close(learner.sde().f(0, stored["x"]), stored["drift"])
    trainer = lightning.Trainer(max_epochs=2, **QUIET)
    trainer.fit(learner, datamodule=stored["data"], ckpt_path=STORED / "learner-v2.ckpt")
    assert trainer.global_step == 4 and not torch.equal(learner.sde().f(0, stored["x"]), stored["drift"])


def test_saving_a_function_warns_that_its_weights_are_left_out(tmp_path):
    layer = torch.nn.Linear(2, 2)
    for drift in (layer.forward, lambda x: layer(x)):
        with pytest.warns(UserWarning, match="uses trainable weights"):
            tt.TamedEulerSDE(drift).save(tmp_path / "model")


def test_loading_warns_where_the_modules_mode_would_change_the_paths(tmp_path, recwarn):
    tt.TamedEulerSDE(torch.nn.BatchNorm1d(2)).eval().save(tmp_path / "model")
    tt.load(tmp_path / "model", torch.nn.BatchNorm1d(2).eval())
    assert not recwarn
    with pytest.warns(UserWarning, match="saved in eval mode"):
        tt.load(tmp_path / "model", torch.nn.BatchNorm1d(2))
