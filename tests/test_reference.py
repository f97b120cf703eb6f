"""The API reference lists every public name, each docstring has the sections that apply, and each example runs."""

import builtins
import dataclasses
import doctest
import inspect
import re

import griffe
import pytest
import yaml

import tamed_torch as tt
from tests.helpers import ROOT, needs_torchscript

SETTINGS = yaml.load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"), yaml.BaseLoader)
FILTERS = SETTINGS["plugins"][-1]["mkdocstrings"]["handlers"]["python"]["options"]["filters"]
HIDDEN = re.compile("|".join(each.removeprefix("!") for each in FILTERS))


def public_methods(cls):
    """Return the names of the methods that this package gives a class, except those that the reference hides."""
    ours = {name for base in cls.__mro__ if base.__module__.startswith("tamed_torch.") for name in vars(base)}
    members = {name: getattr(cls, name) for name in ours if not HIDDEN.search(name)}
    return sorted(name for name, member in members.items() if inspect.isfunction(member) or inspect.ismethod(member))


NAMES = {name: thing for name in tt.__all__ if (thing := getattr(tt, name)).__module__.startswith("tamed_torch")}
METHODS = {
    f"{name}.{method}": getattr(cls, method)
    for name, cls in NAMES.items()
    if inspect.isclass(cls)
    for method in public_methods(cls)
}
DOCUMENTED = NAMES | METHODS


def is_exception(thing):
    return inspect.isclass(thing) and issubclass(thing, Exception)


def docstring(name):
    return inspect.cleandoc(DOCUMENTED[name].__doc__ or "")


def entries(name, kind):
    """Return the entries of one section of a docstring, as the reference reads them."""
    sections = griffe.Docstring(docstring(name)).parse("google", warnings=False)
    return [entry for section in sections if section.kind.value == kind for entry in section.value]


def can_raise(name):
    """Return whether a docstring needs `Raises:`. A method needs it only if its own body checks something."""
    thing = DOCUMENTED[name]
    if name in METHODS:
        return bool(re.search(r"^\s*raise |\bchecks\.", inspect.getsource(thing), re.MULTILINE))
    return hasattr(thing, "__post_init__") or not dataclasses.is_dataclass(thing)


def test_the_reference_lists_each_public_name_once():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: tamed_torch\.(\S+)$", page, re.MULTILINE)) == sorted(NAMES)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_opens_with_a_description(name):
    assert docstring(name).partition("\n\n")[0].endswith(".")


@pytest.mark.parametrize("name", [name for name, thing in DOCUMENTED.items() if not is_exception(thing)])
def test_a_docstring_has_args_returns_and_raises(name):
    thing = DOCUMENTED[name]
    signature = inspect.signature(thing)
    described = [entry.name.lstrip("*") for entry in entries(name, "parameters") if not entry.name.startswith("_")]
    parameters = [each for each in signature.parameters if each != "self" and not each.startswith("_")]
    if dataclasses.is_dataclass(thing) and not described:  # A result's fields need not be described twice.
        described = [entry.name for entry in entries(name, "attributes") if entry.name in parameters]
    assert sorted(described) == sorted(parameters), "Args must name each parameter once"
    if not inspect.isclass(thing) and signature.return_annotation not in (None, "None"):
        assert entries(name, "returns"), "Returns is missing"
    raised = [str(entry.annotation) for entry in entries(name, "raises")]
    assert raised or not can_raise(name), "Raises is missing"
    known = vars(builtins) | NAMES
    assert [each for each in raised if not is_exception(known.get(each))] == [], "Raises must name exceptions"


@pytest.mark.filterwarnings(
    "ignore:::lightning", "error::tamed_torch.TamingWarning", "error::tamed_torch.NonFiniteWarning"
)
@pytest.mark.parametrize("name", [name for name in DOCUMENTED if name in NAMES or ">>>" in docstring(name)])
def test_the_example_runs(name, tmp_path, monkeypatch):
    if name == "from_pyro":
        needs_torchscript()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert re.search(r"^Example:\n", docstring(name), re.MULTILINE), "Example is missing"
    example, report = doctest.DocTestParser().get_doctest(docstring(name), {"__name__": "example"}, name, None, 0), []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert attempted and not failed, "".join(report)
