import json
import os
import subprocess
import sys
from pathlib import Path

import numpy
import pandas
import pytest
import safetensors.torch
import torch

import tamed_torch as tt
from experiments.series import TRUTHS
from tamed_torch.cli.main import COMMANDS, main
from tests.conftest import SHARED
from tests.helpers import ROOT


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_every_config_runs(run, config):
    command = config.stem.split("_")[0]
    run(f"{command} --out result --config", config, *["--steps", 40] * (command == "fit"))
    assert all(path.stat().st_size for path in Path("result").iterdir()) and any(Path("result").iterdir())


@pytest.mark.parametrize("command", COMMANDS)
def test_help_explains_the_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    assert "--device" in text and "cuda:N" in text and "--config" in text
    words = " ".join(text.split())
    assert "--dtype {float32,float64}" in words and "The default is float32." in words
    assert "type:" not in words.replace("dtype:", "") and "--missing+" not in words


def test_simulate_runs_the_users_function_as_the_library_does(run):
    Path("my drift.py").write_text("def f(x):\n    return 1 - x**3\n")
    run("simulate --x0 -1,2 --sigma 0.5 --steps 20 --paths 3 --seed 7 --out a --model", "my drift.py:f")
    expected = tt.TamedEulerSDE(lambda x: 1 - x**3, 0.5)(torch.tensor([[-1.0, 2]] * 3), 20, seed=7)
    assert torch.equal(safetensors.torch.load_file("a/paths.safetensors")["states"][-1], expected)


def test_the_papers_scheme_samples_german_credit(run, posteriors):
    run(
        "sample logistic --method tula --dt 2e-4 --chains 2048 --warmup 2499 --draws 1 --x0 0 --seed 0 --out a --data",
        SHARED / "posteriors/german_credit.csv",
    )
    summary, reference = pandas.read_csv("a/summary.csv"), posteriors.load("german_credit")["reference"]
    assert ((summary["mean"] - reference["mean"]).abs() / reference["sd"]).max() < 0.12
    assert (summary["sd"] / reference["sd"] - 1).abs().max() < 0.09


@pytest.mark.parametrize(
    ("family", "target", "slope", "intercept"),
    [("linear", "score", 8, 50), ("poisson", "visits", 0.4, 1), ("logistic", "passed", 1.5, 0)],
)
def test_regressions_find_the_coefficients_that_made_the_table(run, family, target, slope, intercept):
    table = ROOT / "configs/data/regression.csv"
    run(f"sample {family} --target {target} --columns hours age --draws 100 --seed 0 --out a --data", table)
    summary, hours = (
        pandas.read_csv("a/summary.csv", index_col=0)[:3],
        pandas.read_csv(table, comment="#")["hours"],
    )
    truth = [slope * hours.std(ddof=0) / 3, 0, intercept + slope * (hours.mean() - 5) / 3]
    assert ((summary["mean"] - truth).abs() < 3.5 * summary["sd"]).all()


def cars():
    """With a label that starts with #, a factor, gaps, and a row of totals."""
    random = numpy.random.default_rng(0)
    table = pandas.DataFrame({"car": [f"car {n}" for n in range(400)], "weight": random.normal(3000, 800, 400).round()})
    table["origin"] = random.choice(["usa", "japan", "None"], 400)
    table["mpg"] = (44 - 0.0067 * table["weight"] + 2 * (table["origin"] == "japan") + random.normal(0, 3, 400)).round(
        1
    )
    table.loc[[5, 9], "weight"], table.loc[20, "origin"], table.loc[[0, 30], "car"] = numpy.nan, None, ["#1", "#2"]
    return table


@pytest.mark.parametrize("index", [False, True])
def test_linear_coefficients_are_those_of_least_squares_in_the_datas_units(run, index):
    table = cars()
    total = pandas.DataFrame([["Total", table["weight"].sum(), None, table["mpg"].sum()]], columns=table.columns)
    pandas.concat([table, total], ignore_index=True).to_csv("cars.csv", index=index)
    out = run("sample linear --data cars.csv --ess 4000 --seed 0 --out a")
    assert all(
        words in out for words in ("397 rows", "1 row (line 402) of totals", "3 rows (lines 7, 11, 22) with gaps")
    )
    found, complete = pandas.read_csv("a/coefficients.csv", index_col=0), table.dropna()
    assert list(found.index) == ["weight", "origin[japan]", "origin[usa]", "intercept", "sigma"]
    design = numpy.c_[complete["weight"], complete["origin"] == "japan", complete["origin"] == "usa", numpy.ones(397)]
    best, (misfit,), *_ = numpy.linalg.lstsq(design, complete["mpg"])
    errors = numpy.sqrt(misfit / 393 * numpy.linalg.inv(design.T @ design).diagonal())
    assert (abs(found["mean"][:4] - best) < 0.1 * errors).all() and (abs(found["sd"][:4] / errors - 1) < 0.06).all()
    standardised = pandas.read_csv("a/summary.csv", index_col=0).loc["weight"]
    assert standardised["mean"] == pytest.approx(found["mean"]["weight"] * complete["weight"].std(ddof=0))
    assert standardised["unit"] == "per standard deviation"
    assert "per standard deviation" in tt.Draws.load("a/draws.safetensors").info["parameters"][0]


def test_a_response_of_two_words_and_a_row_that_is_commented_out(run):
    Path("t.csv").write_text("dose,cured\n" + "1,no\n1,no\n1,yes\n5,yes\n5,yes\n5,no\n" * 20 + "#9,no\n")
    out = run("sample logistic --data t.csv --ess 500 --seed 0 --out a")
    assert "1 for 'yes'" in out and "1 row (line 122) commented out" in out
    assert pandas.read_csv("a/coefficients.csv")["mean"][0] == pytest.approx(numpy.log(4) / 4, abs=0.03)


def test_a_pipe_gets_no_progress_bar(capsys, tmp_path):
    assert main(["simulate", "--steps", "50", "--out", str(tmp_path)]) == 0 and not capsys.readouterr().err


def test_a_fitted_model_goes_into_simulate_and_estimate(run):
    run(
        "fit --loss likelihood --steps 100 --seed 0 --out a",
        ROOT / "configs/data/double_well.csv",
    )
    assert "0 are not finite" in run("simulate a/model.safetensors --steps 60")
    assert "0 are not finite" in run("simulate a/model.safetensors --steps 10 --scheme leimkuhler-matthews")
    run("estimate a/model.safetensors --tol 0.1 --seed 0 --out b")
    assert json.loads(Path("b/estimate.json").read_text())["value"] == pytest.approx(0.85, abs=0.3)


def test_fit_says_what_it_read_and_keeps_tracks_apart(run):
    truth = TRUTHS["correlated noise"]
    states = (truth.states(0, 40) + 100).numpy()
    states[3, 50] = -99.99
    rows = [(frame, *states[track, frame], track) for frame in range(200) for track in range(40)]
    pandas.DataFrame(rows, columns=["frame", "x", "y", "particle"]).to_csv("tracks.csv", index=False)
    out = run("fit tracks.csv --dt 0.05 --noise full --missing -99.99 --steps 50 --seed 0 --out a")
    for words in ("time: frame, every 1", "variables: x, y", "runs: 40, by particle", "gaps: 1 of 8,000 rows", "99.99"):
        assert words in out and "NaN" not in out
    torch.testing.assert_close(tt.load("a/model.safetensors").sigma, truth.sigma, rtol=0.05, atol=0)
    assert "measurement sd" in run("fit tracks.csv --columns x --missing -99.99 --measurement_noise --steps 25")
    assert "model sd" in run("fit tracks.csv --missing -99.99 --loss score --steps 25")
    run("fit tracks.csv --missing -99.99 --between 300,400", fails="from 0 to 199")


def test_compare_shows_euler_losing_paths(run):
    run("compare --dts 0.25,0.03125 --paths 50 --horizon 2 --out a")
    table = pandas.read_csv("a/compare.csv")
    assert table["torchsde paths lost"].tolist() == [50, 0] and table["tamed paths lost"].tolist() == [0, 0]
    assert not table["guarded paths lost"].any() and (table["guarded error"] < table["tamed error"] / 2).all()


def test_simulate_and_compare_offer_the_guard(run):
    Path("far.py").write_text("def drift(x):\n    return 4000 - x\n")
    run("simulate far.py:drift --dim 1 --taming adaptive --paths 50 --out a")
    states = safetensors.torch.load_file("a/paths.safetensors")["states"]
    assert float(states[-1].mean()) == pytest.approx(4000, abs=1)
    run("compare far.py:drift --dim 1 --taming adaptive --dts 0.125 --paths 8 --horizon 8 --out b")
    assert pandas.read_csv("b/compare.csv")["tamed error"][0] < 1


def test_a_reader_that_leaves_early_is_no_error(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    code = "import sys; from tamed_torch.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "simulate", "--steps=2", "--progress=false", f"--out={tmp_path}"]
    ended = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True, check=False)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, "") and (tmp_path / "paths.safetensors").is_file()


def test_results_are_never_overwritten_unasked(run):
    for _ in range(2):
        run("simulate --steps 2")
    assert sorted(path.name for path in Path("results").iterdir()) == ["simulate-1", "simulate-2"]
    run("simulate --steps 2 --out results/simulate-1", fails="--overwrite")
    run("simulate --steps 2 --overwrite --out results/simulate-1")


def test_overwriting_a_regression_removes_its_coefficients_but_not_the_users(run):
    Path("t.csv").write_text("x,y\n1.5,0\n2.5,1\n0.5,1\n")
    Path("m.py").write_text("def energy(x):\n    return (x**2).sum(1)\n")
    run("sample logistic --data t.csv --draws 50 --out a")
    again = "sample m.py:energy --dim 1 --draws 50 --out a --overwrite"
    run(again)
    assert not Path("a/coefficients.csv").exists()
    Path("a/coefficients.csv").write_text("mine")
    run(again)
    assert Path("a/coefficients.csv").exists()


def test_a_column_name_never_becomes_a_formula(run):
    Path("t.csv").write_text("=1+1$\\x$,y\n1.5,0\n2.5,1\n0.5,1\n")
    run("sample logistic --data t.csv --draws 50 --out a")
    assert Path("a/summary.csv").read_text().splitlines()[1].startswith("'=1+1")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows(run, encoding):
    Path("c.yaml").write_bytes("# réglages\r\ndt: 1e-3\r\nsteps: 5\r\nx0: [1, 2]\r\nprogress: no\r\n".encode(encoding))
    assert "t = 0.007" in run("simulate --steps 7 --config c.yaml")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("stpes: 3", "unknown key 'stpes'; did you mean 'steps'"),
        ("dt: 1\ndt: 2", "twice"),
        ("dt: " + "[" * 20_000, "nested"),
        ("a: &a [1]\nb: *a", "aliases"),
        ("#" * 100_000, "bytes"),
        ("dt: 'open", "not valid YAML"),
        ("", "key: value"),
        ("dt:", "no value"),
        ("steps: many", "steps"),
        ("version: 2", "version 2"),
    ],
    ids=range(10),
)
def test_a_bad_config_gets_one_line(run, text, words):
    Path("c.yaml").write_text(text)
    run("simulate --progress false --config c.yaml", fails=words)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate --dt 0", "dt must be positive"),
        ("compare --dts []", "at least one step"),
        ("compare --dts 16,32", "longer than --horizon 4"),
        ("fit a.csv b.csv", "give one file, but got 'a.csv' and 'b.csv'"),
        ("simulate gaussian --steps 2 quartic", "give one model"),
        ("simulate --speed 3", "unknown flag --speed"),
        ("sample cubic", "quartic"),
        ("sample missing.py:energy", "no Python file"),
        ("sample logistic", "--data"),
        ("fit missing.csv", "no file"),
        ("train", "simulate"),
        *((f"{command} --device cuda:99", "use device 'cpu'") for command in COMMANDS),
    ],
)
def test_a_bad_command_gets_one_line(run, line, words):
    run(line, fails=words)


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        (f"simulate --steps {10**15}", "at most 68,719,476,736"),
        (f"simulate --steps {10**400} --frames {10**400}", "at most 68,719,476,736"),
        (f"simulate --steps {2**36} --frames {10**15} --paths 1", "GB is free; lower --frames"),
        (f"simulate --steps {10**6} --frames {10**6} --paths {10**7}", "GB is free; lower --frames"),
        (f"simulate --paths {10**11}", "at most 4,294,967,296"),
        (f"simulate --paths {10**9} --dim {10**6}", "GB is free"),
        (f"compare --paths {10**11}", "at most 4,294,967,296"),
        (f"compare --paths {10**9} --dim 1000", "GB is free"),
        ("simulate --dt 1e308", "1.8e308"),
        (f"estimate --dim {10**8}", "GB is free"),
        (f"sample --dim {10**8} --chains 65536 --x0 1", "GB is free"),
        (f"sample --chains {10**11}", "at most 4,294,967,296"),
        ("compare --horizon 1.7e9", "at most 4,194,304"),
        ("compare --dts 0.1,1e-15", "at most 4,194,304"),
        ("compare --dts 5e-324", "at most 4,194,304"),
        ("compare --horizon 1e300 --dts 1e299", "3.4e+38"),
        (f"fit series.csv --steps {10**15}", "at most 68,719,476,736"),
        *((f"{name} --dim {10**400}", "at most 4,294,967,296") for name in COMMANDS if name != "fit"),
        *((f"{name} ginzburg_landau --dim {10**6}", "GB is free") for name in COMMANDS if name != "fit"),
    ],
    ids=lambda text: text[:50],
)
def test_an_absurd_size_is_refused_with_its_limit(run, line, limit):
    run(line, fails=limit)
    assert not any(Path().iterdir())


def test_a_wide_state_shows_both_ends_of_its_table(run):
    out = run("simulate --steps 1 --paths 1 --sigma 0 --dt 1e-12 --x0", ",".join(map(str, range(200))))
    rows = [line.split()[:2] for line in out.splitlines() if line.startswith("x[")]
    assert rows == [[f"x[{i}]", f"{i:.4g}"] for i in [*range(20), *range(180, 200)]]


def test_a_huge_number_is_shown_with_an_exponent(run):
    out = run("simulate gaussian --steps 1 --paths 1 --sigma 0 --dt 1e-12 --x0 1e10")
    assert ["x[0]", "10000000000", "0", "1e+20"] in [line.split() for line in out.splitlines()]


def test_a_count_may_have_an_exponent(run):
    assert "25 paths at t = 0.1," in run("simulate --steps 1e1 --paths 2.5E+1 --seed 1e3")
    run("simulate --steps 1e15", fails="at most 68,719,476,736")
    run("simulate --steps 1.25e1", fails="steps")
