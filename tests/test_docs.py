"""The examples in the README and the docs run, their links lead somewhere, and so do the experiments."""

import re
import shlex

import pytest
import torch

from experiments import coverage, training
from experiments.benchmarks import steppers, workloads
from experiments.paper.__main__ import CLAIMS
from experiments.paper.__main__ import main as draw_claims
from tamed_torch.cli.main import main
from tests.helpers import ROOT, assert_mean

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "sh":
            for program, *arguments in map(shlex.split, code.splitlines()):
                assert program == "tamed-torch" and main(arguments) == 0
        elif "import pyro" in code and not hasattr(torch.jit, "script"):
            continue  # Pyro cannot be imported without TorchScript.
        elif page.name != "architecture.md":  # That page quotes docs/extending, which has tests of its own.
            exec(compile(code, str(page), "exec"), names)
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.filterwarnings("error::tamed_torch.TamingWarning", "error::tamed_torch.NonFiniteWarning")
def test_the_first_example_is_right_and_silent():
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)[1], names)
    assert_mean(names["x"].detach() ** 2, 0.46792, bias=0.003)
    assert names["a"].grad.item() == pytest.approx(-0.1566, abs=0.012)  # It is −Var(x²)/2, by quadrature.


def test_the_papers_claims_are_drawn_from_their_config(tmp_path):
    draw_claims(["--effort", "0.01", "--out", str(tmp_path)])
    assert {path.stem for path in tmp_path.glob("*.png")} == set(CLAIMS)


def test_the_other_experiments_run(capsys):
    coverage.main(["stiff", "--seeds", "1"])
    training.main(["--iterations", "2"])
    output = capsys.readouterr().out
    assert "covered 1 of 1" in output and output.count("loss nan") == 1


def test_the_benchmarks_peers_solve_the_same_equation():
    work = workloads.Workload("small", workloads.cubic, (20_000, 1), 200)
    moments = [
        run(work, *work.inputs())().square().mean()
        for run in (steppers.ours, steppers.torch_loop, steppers.with_torchsde)
    ]
    assert max(moments) - min(moments) < 0.01 + 4 * 0.6 * (2 / 20_000) ** 0.5  # Taming's bias and 4 standard errors.
