import pytest

from tamed_torch.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder and return its output. `fails` is a part of the expected error."""
    monkeypatch.chdir(tmp_path)

    def command(line, *more, fails=None):
        status = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        if fails is None:
            assert status == 0, err
        else:
            assert status != 0 and err.strip().count("\n") == 0 and fails in err
        return out

    return command
