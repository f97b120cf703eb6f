"""Where a command's results go."""

import itertools
import os
from dataclasses import dataclass
from pathlib import Path

import pandas

from tamed_torch.support import files


@dataclass
class Output:
    """The results.

    Args:
        out: The folder to write to. By default a new one under results/.
        overwrite: Replace results that are already there.
        progress: Show a progress bar.
    """

    out: str | None = None
    overwrite: bool = False
    progress: bool = True

    def reserve(self, command: str, *names: str) -> list[Path]:
        """Called before the work, so that a refusal costs nothing."""
        numbered = (Path("results") / f"{command}-{number}" for number in itertools.count(1))
        folder = Path(self.out) if self.out else next(path for path in numbered if not path.exists())
        paths = [folder / name for name in names]
        taken = [path for path in paths if path.exists()]
        if taken and not self.overwrite:
            raise FileExistsError(f"{taken[0]} exists; choose another --out, or pass --overwrite")
        folder.mkdir(parents=True, exist_ok=True)
        return paths


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def show(table: pandas.DataFrame, every_row: bool = False) -> None:
    def shown(value: float) -> str:
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"

    print(table.to_string(float_format=shown, max_rows=None if every_row else 40))


def write_csv(path: Path, table: pandas.DataFrame) -> None:
    """A spreadsheet would run a label that starts like a formula, so such a label gets a quote before it."""
    labels = [f"'{label}" if str(label).lstrip()[:1] in tuple("=+-@") else label for label in table.index]
    files.write_text(path, table.set_axis(pandas.Index(labels, name=table.index.name)).to_csv(lineterminator="\n"))


def announce(paths: list[Path]) -> None:
    print("wrote", ", ".join(map(str, paths)))
