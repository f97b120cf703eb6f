"""A name has one meaning in the package."""

import ast
import collections

from tests.helpers import ROOT


def test_no_two_classes_share_a_name():
    places = collections.defaultdict(list)
    for path in sorted((ROOT / "tamed_torch").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert "TamedEulerSDE" in places
    assert {name: found for name, found in places.items() if len(found) > 1} == {}
