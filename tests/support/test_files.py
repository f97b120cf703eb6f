"""What a write leaves on disk: with other writers, after a kill, and where there are no locks."""

import errno
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest
import torch

import tamed_torch as tt
from tamed_torch.support import files
from tests.helpers import start_python


def save_model(path):
    tt.TamedEulerSDE(tt.ConfiningDrift(2)).save(path)


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.skipif(os.name != "posix", reason="only POSIX has a umask")
@pytest.mark.parametrize("umask", [0o022, 0o002, 0o077])
def test_saved_files_get_the_permissions_of_the_umask(tmp_path, umask):
    draws = tt.Draws(torch.rand(2, 9, 1), {}, {"x": (1,)})
    previous = os.umask(umask)
    try:
        save_model(tmp_path / "model")
        draws.save(tmp_path / "draws")
        draws.plot(tmp_path / "draws.png")
        files.write_text(tmp_path / "text", "a")
    finally:
        os.umask(previous)
    assert [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()] == [0o666 & ~umask] * 4


def test_a_save_spares_a_running_save_and_clears_a_killed_one(tmp_path):
    path = tmp_path / "model [1].safetensors"
    process = start_python(
        "import time\nfrom tamed_torch.support import files\n"
        f"with files.replacing({str(path)!r}) as scratch:\n"
        "    scratch.with_name('.tmp of safetensors').write_text('half')\n"
        "    print(scratch, flush=True)\n"
        "    time.sleep(200)"
    )
    try:
        scratch = process.stdout.readline().strip()
        save_model(path)
        assert (tmp_path / scratch).is_file()
    finally:
        process.kill()
        process.communicate()
    save_model(path)
    assert names_in(tmp_path) == [path.name]


def test_a_save_clears_what_an_earlier_release_left_and_nothing_else(tmp_path):
    others = [".model.notes.partial", ".other.0123abcd.partial", "model.0123abcd.partial"]
    for name in [".model.0123abcd.partial", *others]:
        (tmp_path / name).write_text("half")
    save_model(tmp_path / "model")
    assert names_in(tmp_path) == sorted(["model", *others])


def test_saves_to_one_path_may_overlap(tmp_path):
    def save_and_load(number):
        files.write_tensors(tmp_path / "paths", "paths", {"x": torch.full((number + 1,), number)}, {"n": number})
        tensors, settings = files.read_tensors(tmp_path / "paths", "paths")
        return tensors["x"].tolist() == [settings["n"]] * (settings["n"] + 1)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(save_and_load, range(100)))
    assert names_in(tmp_path) == ["paths"]


def test_without_locks_a_save_works_and_spares_a_running_one(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with files.replacing(tmp_path / "text") as scratch:
        scratch.write_text("slower")
        files.write_text(tmp_path / "text", "faster")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["slower"]


def test_the_longest_name_can_be_saved(tmp_path):
    save_model(tmp_path / ("é" * 127))
    assert len(names_in(tmp_path)) == 1


def test_a_folder_is_no_place_for_a_file(tmp_path):
    with pytest.raises(IsADirectoryError, match="name a file"):
        save_model(tmp_path)
