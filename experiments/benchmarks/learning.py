"""These benchmarks time `fit`, and compare `read_series` with pandas."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas

import tamed_torch as tt
from experiments.benchmarks.timing import peak, seconds, with_empty_caches
from experiments.series import TRUTHS

ROWS = 2_000_000
_WORST_FIT = 0.25  # A fit that misses the drift by more is not timed.


def one_fit(name, device):
    """Return the seconds of a fit once everything is imported and compiled, and the error of its drift."""
    truth, models = TRUTHS[name], []
    states = truth.states(0)
    tt.fit(truth.states(1), truth.interval, steps=10, seed=0, progress=False, device=device)
    elapsed = seconds(lambda: models.append(tt.fit(states, truth.interval, seed=0, progress=False, device=device)))
    return elapsed, truth.miss(models[0].cpu(), states)


def fits(options):
    for name in (name for name, truth in TRUTHS.items() if not truth.options):
        elapsed, error = with_empty_caches(__file__, "one_fit", name, options.device)
        assert error < _WORST_FIT, f"the drift of {name} is off by {error:.0%}"
        yield name, f"{elapsed:.1f} s, error {error:.1%}"


def one_reading(reader, path):
    """Return a reader's best time in seconds, and the bytes that it adds to the peak. Both readers parse the dates."""
    dates = {"parse_dates": ["date"]} if "date" in Path(path).name else {}
    read = {"ours": tt.read_series, "pandas": lambda path: pandas.read_csv(path, **dates)}[reader]
    before = peak("cpu")
    first = seconds(lambda: read(path))
    memory = peak("cpu") - before
    return min(first, *(seconds(lambda: read(path)) for _ in range(2))), memory


def reading(options):
    rows, (x, y) = np.arange(ROWS), np.random.default_rng(0).normal(size=(2, ROWS)).round(5)
    tables = {
        "a time and two variables": {"t": rows / 100, "x": x, "y": y},
        "one column with gaps": {"x": np.where(rows % 97 == 5, np.nan, x)},
        "tracks, one by one": {"frame": rows % 2000, "x": x, "y": y, "particle": rows // 2000},
        "tracks, frame by frame": {"frame": rows // 1000, "x": x, "y": y, "particle": rows % 1000},
        "dates": {"date": pandas.date_range("2000-01-01", periods=ROWS, freq="min"), "x": x},
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, columns in tables.items():
            path = Path(folder) / f"{name}.csv"
            pandas.DataFrame(columns).to_csv(path, index=False)
            series = tt.read_series(path)
            read = series.values[:, series.names.index("x")].numpy()
            np.testing.assert_allclose(np.sort(read), np.sort(columns["x"]))
            own, peer = (with_empty_caches(__file__, "one_reading", reader, path) for reader in ("ours", "pandas"))
            yield (
                name,
                f"{own[0]:.2f} s, {own[0] / peer[0]:.1f}× pandas | {own[1] / 1e6:.0f} MB, {own[1] / peer[1]:.1f}×",
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(*globals()[sys.argv[1]](*sys.argv[2:]))
