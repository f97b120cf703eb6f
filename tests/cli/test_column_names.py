from pathlib import Path

import pytest

from tamed_torch.cli import main
from tamed_torch.cli.fit import SeriesFile
from tamed_torch.tables.series import read_series

NAMES = ["[t]", "[Ca2+] (nM)", "[Mg]", "[K]", "K", "flow (l/s, mean)", "depth, m", "h\u00f6he", "a: b", "1.50"]


@pytest.fixture
def chosen(run, monkeypatch):
    """Return the variables that some flags select. A stand-in command reads the table, and fits nothing."""

    def fit(asked: SeriesFile) -> None:
        """Print the names."""
        print(*read_series(asked.file, asked.columns, time=asked.time).names, sep="\n")

    monkeypatch.setitem(main.COMMANDS, "fit", fit)
    rows = [[f'"{name}"' for name in NAMES], *([f"{row}.5"] * len(NAMES) for row in range(4))]
    Path("a.csv").write_text("".join(",".join(row) + "\n" for row in rows), encoding="utf-8")
    return lambda *flags, **options: run("fit a.csv --time [t]", *flags, **options).splitlines()


@pytest.mark.parametrize(
    ("words", "names"),
    [
        (["[Ca2+] (nM)"], ["[Ca2+] (nM)"]),
        (["[Ca2+] (nM),K"], ["[Ca2+] (nM)", "K"]),
        (["[Mg]", "[K]"], ["[Mg]", "[K]"]),
        (["[Mg],[K]"], ["[Mg]", "[K]"]),
        (["[K]"], ["[K]"]),
        (["flow (l/s, mean),a: b,1.50"], ["flow (l/s, mean)", "a: b", "1.50"]),
        (["ho\u0308he"], ["h\u00f6he"]),
        (["[h\u00f6he]"], ["h\u00f6he"]),
        (["[K, 1.50]"], ["K", "1.50"]),
        (['["depth, m", "[Mg]"]'], ["depth, m", "[Mg]"]),
    ],
)
def test_columns_takes_names_as_the_file_writes_them(chosen, words, names):
    assert chosen("--columns", *words) == names


@pytest.mark.parametrize(
    ("value", "name"),
    [('"[Ca2+] (nM)"', "[Ca2+] (nM)"), ('["[Ca2+] (nM)"]', "[Ca2+] (nM)"), ("[Mg]", "[Mg]"), ("[K]", "K")],
)
def test_a_config_takes_names_with_brackets(chosen, value, name):
    Path("a.yaml").write_text(f"columns: {value}\n")
    assert chosen("--config", "a.yaml") == [name]


def test_a_config_whose_brackets_are_no_yaml_is_told_to_quote_them(chosen):
    Path("a.yaml").write_text("columns: [Ca2+] (nM)\n")
    chosen("--config", "a.yaml", fails="put quotes")
