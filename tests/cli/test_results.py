"""A command never loses a result: it is refused before its work, or its result is written."""

import errno
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import filelock
import pytest

import tamed_torch as tt
from tamed_torch import plots
from tamed_torch.cli.main import main
from tamed_torch.cli.output import Output
from tests.helpers import ROOT, start_python

pytestmark = pytest.mark.filterwarnings("ignore::tamed_torch.ConvergenceWarning", "ignore::tamed_torch.FitWarning")
SHORT = "--chains 4 --draws 8 --warmup 30 --engine eager"
# A short run of each command, the call that does its work, and its main result.
COMMANDS = {
    "simulate --steps 2": ("tamed_torch.sde.TamedEulerSDE.path", "paths.safetensors"),
    f"sample {SHORT}": ("tamed_torch.cli.sample.draw", "draws.safetensors"),
    f"sample linear --data regression.csv --target score --columns hours {SHORT}": (
        "tamed_torch.cli.sample.draw",
        "draws.safetensors",
    ),
    "estimate --tol 0.2": ("tamed_torch.cli.estimate.integrate", "estimate.json"),
    "fit double_well.csv --steps 1 --loss likelihood": ("tamed_torch.learning.fit.fitted", "model.safetensors"),
    "compare --dts 0.5 --horizon 1 --paths 2 --x0 0": ("tamed_torch.cli.compare._measure", "compare.csv"),
}
SAMPLE = f"sample {SHORT}"


@pytest.fixture(params=COMMANDS, ids=lambda line: " ".join(line.split()[:2]))
def line(request, tmp_path):
    shutil.copytree(ROOT / "configs/data", tmp_path, dirs_exist_ok=True)
    return request.param


def fail(*_, **__):
    raise RuntimeError("it broke")


@pytest.fixture
def read_only(monkeypatch, tmp_path):
    """The folder "a" takes no new entries. Permissions would not stop root."""

    def guarded(original):
        def call(path, *args, **options):
            if Path(path).absolute().parent == tmp_path / "a":
                raise PermissionError(errno.EACCES, "Permission denied", str(path))
            return original(path, *args, **options)

        return call

    (tmp_path / "a").mkdir()
    monkeypatch.setattr(Path, "mkdir", guarded(Path.mkdir))
    monkeypatch.setattr(Path, "touch", guarded(Path.touch))


def test_a_folder_in_use_is_refused_before_the_work(run, line, monkeypatch):
    monkeypatch.setattr(COMMANDS[line][0], fail)
    with Output("a").reserve("simulate", "paths.safetensors"):
        run(f"{line} --out a", fails="another command is writing to a")
        run(f"{line} --overwrite --out", Path("a").absolute(), fails="another command")
    run(f"{line} --out a", fails="it broke")


def test_a_running_command_holds_its_places_and_a_killed_one_does_not(run, tmp_path):
    Path("slow.py").write_text("import time\ndef energy(x):\n    print('at work', flush=True)\n    time.sleep(200)\n")
    process = start_python(
        "from tamed_torch.cli.main import main\nmain('sample slow.py:energy --out a --checkpoint c'.split())"
    )
    try:
        assert process.stdout.readline() == "at work\n"
        run(f"{SAMPLE} --out a", fails="choose another --out")
        run(f"{SAMPLE} --out b --checkpoint c", fails="choose another --checkpoint")
    finally:
        process.kill()
        process.communicate()
    run(f"{SAMPLE} --out a --checkpoint c")
    assert not list(tmp_path.rglob(".*")) and not Path("b").exists()


def test_overlapping_commands_get_default_folders_of_their_own(run):
    with Output().reserve("simulate", "paths.safetensors"):
        assert "simulate-2" in run("simulate --steps 2")


def test_a_folder_that_cannot_be_written_is_refused_before_the_work(run, line, read_only, monkeypatch):
    monkeypatch.setattr(COMMANDS[line][0], fail)
    Path("file").touch()
    Path("b", COMMANDS[line][1]).mkdir(parents=True)
    run(f"{line} --out a", fails="Permission denied; choose another")
    run(f"{line} --out a/new", fails="Permission denied; choose another")
    run(f"{line} --out file", fails="must be a folder")
    run(f"{line} --out file/new", fails="cannot make the folder")
    run(f"{line} --out b --overwrite", fails="it is a folder")


@pytest.mark.parametrize("checkpoint", ["a/run", "missing/run", "a"])
def test_a_checkpoint_that_cannot_be_written_is_refused_before_the_work(run, checkpoint, read_only, monkeypatch):
    monkeypatch.setattr(COMMANDS[SAMPLE][0], fail)
    run(f"{SAMPLE} --checkpoint {checkpoint}", fails=f"cannot write {Path(checkpoint)}")


def test_a_checkpoint_may_lie_in_the_new_folder(run):
    run(f"{SAMPLE} --out a --checkpoint a/run")
    assert tt.Draws.load("a/run").values.equal(tt.Draws.load("a/draws.safetensors").values)


def test_a_failing_figure_or_summary_leaves_the_result(run, line, monkeypatch):
    for name in ("tamed_torch.plots.grid", "tamed_torch.Draws.summary", "pandas.DataFrame.to_string"):
        monkeypatch.setattr(name, fail)
    result = Path("a", COMMANDS[line][1])
    run(f"{line} --out a", fails=f"it broke; the result itself is safe in {result}")
    assert result.stat().st_size


def test_an_old_figure_never_stays_beside_a_new_result(run, monkeypatch):
    run("simulate --steps 2 --out a")
    monkeypatch.setattr(plots, "grid", fail)
    run("simulate --steps 3 --out a --overwrite", fails="it broke")
    assert [path.name for path in Path("a").iterdir()] == ["paths.safetensors"]


def test_a_result_whose_folder_has_gone_is_kept_elsewhere(run, monkeypatch, tmp_path, capsys):
    Path("f.py").write_text("import shutil\ndef f(x):\n    shutil.rmtree('a', True)\n    return (x * x).sum(1)\n")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert main([*SAMPLE.split(), "--model=f.py:f", "--out=a"]) == 1
    spare = re.search("the result is in (.*) instead", capsys.readouterr().err)[1]
    assert tt.Draws.load(spare).values.shape == (4, 8, 1)


@pytest.mark.filterwarnings("always::tamed_torch.TamingWarning")
def test_a_warning_that_nobody_reads_does_not_lose_the_result(run, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            super().write(text)
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stderr", Closed())
    run("simulate --x0 20 --steps 2 --out a")
    assert "warning" in sys.stderr.getvalue() and Path("a/paths.safetensors").is_file()


def test_a_folder_that_cannot_be_locked_gets_a_warning(run, monkeypatch, capsys):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert main(["simulate", "--steps=2", "--out=a"]) == 0 and "a cannot be locked" in capsys.readouterr().err
