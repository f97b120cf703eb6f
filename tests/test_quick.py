"""`make quick` runs the files and the single tests that quick.txt lists. These tests keep that list up to date."""

from tests.helpers import ROOT

LISTED = (ROOT / "tests" / "quick.txt").read_text(encoding="utf-8").splitlines()


def test_every_listed_test_exists():
    for line in LISTED:
        path, _, name = line.partition("::")
        assert (f"def {name}(" if name else "def test_") in (ROOT / path).read_text(encoding="utf-8"), line


def test_every_folder_of_tests_is_represented():
    folders = {path.relative_to(ROOT).parts[1] for path in ROOT.glob("tests/*/**/test_*.py")}
    assert folders - {line.split("/")[1] for line in LISTED} == set()
