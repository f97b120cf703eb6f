"""This module reserves a command's output folder, and writes and prints its results."""

import contextlib
import itertools
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas

from tamed_torch.support import files, locks
from tamed_torch.support.scratch import hidden_stem

MOST_ROWS = 40  # A printed table has at most this many rows, which by judgement is one screen.


@dataclass
class Output:
    """These options say where the results go.

    Args:
        out: The folder to write to. The default is a new folder under results/.
        overwrite: Replace results that are already in the folder.
        progress: Show a progress bar.
    """

    out: str | None = None
    overwrite: bool = False
    progress: bool = True

    @contextlib.contextmanager
    def reserve(self, command: str, *names: str) -> Iterator[list[Path]]:
        """Lock the output folder against other commands, and yield the paths of the files `names` in it.

        A command enters this context before its work, so that a refusal costs nothing. If the command fails, a folder
        that it made is removed, provided that the folder is empty.
        """
        folder, is_new = self._make_folder(command)
        paths = [folder / name for name in names]
        try:
            for path in paths:
                files.check_writable(path)
            with _exclusive(folder / ".tamed-torch.lock", folder, "--out"):
                taken = [path for path in paths if path.exists()]
                if taken and not self.overwrite:
                    raise FileExistsError(f"{taken[0]} exists; choose another --out, or pass --overwrite")
                yield paths
        except BaseException:
            if is_new:
                with contextlib.suppress(OSError):  # The folder is removed only if it is empty.
                    folder.rmdir()
            raise

    def _make_folder(self, command: str) -> tuple[Path, bool]:
        """Return the folder, and whether it is new. Making it claims its number, so two commands never share one."""
        for number in itertools.count(1):
            folder = Path(self.out or f"results/{command}-{number}")
            try:
                folder.mkdir(parents=True)
            except OSError as error:
                if not os.path.lexists(folder):
                    raise type(error)(
                        f"cannot make the folder {folder}: {error.strerror}; choose another --out"
                    ) from error
                if self.out:
                    break
            else:
                return folder, True
        if not folder.is_dir():
            raise NotADirectoryError(f"--out must be a folder, but {folder} is not one; choose another --out")
        return folder, False


@contextlib.contextmanager
def reserve_checkpoint(path: Path) -> Iterator[None]:
    """Lock a checkpoint file against other commands, and refuse a file that cannot be written."""
    files.check_writable(path)
    with _exclusive(path.with_name(f"{hidden_stem(path)}.checkpoint.lock"), path, "--checkpoint"):
        yield


@contextlib.contextmanager
def _exclusive(lock: Path, guarded: Path, flag: str) -> Iterator[None]:
    """Hold the lock file that protects `guarded`, or warn if the drive has no locks. Messages mention `flag`."""
    with contextlib.ExitStack() as stack:
        try:
            is_locked = stack.enter_context(locks.holding(lock))
        except locks.BusyError:
            raise locks.BusyError(
                f"another command is writing to {guarded}; wait for it to end, or choose another {flag}"
            ) from None
        if not is_locked:
            warnings.warn(f"{guarded} cannot be locked; give no other command the same {flag} now", stacklevel=1)
        yield


@contextlib.contextmanager
def result_first(paths: list[Path], write: Callable[[Path], object]) -> Iterator[None]:
    """Write the main result to the first of `paths`, and then run the block that writes the other files.

    A failure in the block therefore cannot lose the result. If the result itself cannot be written, it goes to a
    temporary folder, which the error names.
    """
    result, *others = paths
    try:
        write(result)
    except OSError as error:  # The disk has filled up, or the folder has gone, during the work.
        with contextlib.suppress(OSError):
            spare = Path(tempfile.mkdtemp(prefix="tamed-torch-result-")) / result.name
            write(spare)
            error.add_note(f"the result is in {spare} instead; move it to a lasting place")
        raise
    try:
        for path in others:  # Otherwise an earlier run's figure could pass for this run's.
            path.unlink(missing_ok=True)
        yield
    except Exception as error:
        error.add_note(f"the result itself is safe in {result}")
        raise
    print("wrote", ", ".join(map(str, paths)))


def is_first_rank() -> bool:
    """Return whether this process writes the results. Under torchrun, only rank 0 does."""
    return os.environ.get("RANK", "0") == "0"


def show(table: pandas.DataFrame, every_row: bool = False) -> None:
    """Print a table with rounded numbers. A long table shows only its two ends, unless `every_row` is true."""

    def shown(value: float) -> str:
        # Large counts are written in full, as far as float64 holds every digit.
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"

    print(table.to_string(float_format=shown, max_rows=None if every_row else MOST_ROWS))


def write_csv(path: Path, table: pandas.DataFrame) -> None:
    """Write a table as CSV. A label that a spreadsheet would run as a formula gets an apostrophe before it."""
    labels = [f"'{label}" if str(label).lstrip()[:1] in tuple("=+-@") else label for label in table.index]
    files.write_text(path, table.set_axis(pandas.Index(labels, name=table.index.name)).to_csv(lineterminator="\n"))
