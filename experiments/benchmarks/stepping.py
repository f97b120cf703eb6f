"""These benchmarks time a fixed number of steps beside the peers, once every solver's answer has been checked."""

import statistics

import numpy as np
import torch

from experiments.benchmarks.answers import MOST_BIAS, bias
from experiments.benchmarks.steppers import STEPPERS, with_torchsde_adjoint
from experiments.benchmarks.timing import best_of
from experiments.benchmarks.workloads import GUARDED, WORKLOADS
from tamed_torch import plots


def guarded(options):
    """Time `taming="adaptive"` beside each peer's stochastic Heun method, and draw the ratios."""
    ratios = yield from _timed(GUARDED, options)
    leads = [min(row.values()) for row in ratios.values()]
    yield (
        "over the fastest peer",
        f"{statistics.geometric_mean(leads):.1f}× in the mean, and {min(leads):.2f}× at least",
    )
    _draw(ratios, options)


def papers_scheme(options):
    yield from _timed(WORKLOADS, options)


def _timed(works, options):
    ratios, settings = {}, (options.device, getattr(torch, options.dtype))
    for work in works:
        inputs = work.inputs(*settings)
        builders = STEPPERS | ({"torchsde adjoint": with_torchsde_adjoint} if work.backward else {})
        runs, notes = {}, []
        for name, build in builders.items():
            if name.split()[0] in options.skip or not (run := build(work, *inputs)):
                continue
            if abs(miss := bias(work, build, *settings)) <= MOST_BIAS:
                runs[name] = run
            notes += [f"{name} is off by {miss:+.1%}"] * (name == "tamed_torch" or name not in runs)
            if "tamed_torch" not in runs:
                yield work.name, f"not timed: {notes[0]}"
                break
        else:
            times = best_of(runs)
            ours = times.pop("tamed_torch")
            ratios[work.name] = row = {name: elapsed / ours for name, elapsed in times.items()}
            yield work.name, ", ".join([f"{ours * 1e3:.2f} ms", *(f"{n} {r:.2f}×" for n, r in row.items()), *notes])
    return ratios


def _draw(ratios, options):
    figure, ((axis,),) = plots.grid(1, 1, 9, 8)
    for number, peer in enumerate(list(STEPPERS)[1:]):
        rows = {at + 0.145 * (number - 2.5): row[peer] for at, row in enumerate(ratios.values()) if peer in row}
        bars = axis.barh(list(rows), np.array(list(rows.values())) - 1, 0.135, 1, label=peer)
        axis.bar_label(bars, [f"{ratio:.1f}" for ratio in rows.values()], fontsize=6, padding=2)
    axis.set(xscale="log", xlabel="the peer's time over tamed_torch's")
    axis.set(yticks=range(len(ratios)), yticklabels=list(ratios))
    axis.invert_yaxis()
    axis.margins(x=0.1)
    plots.legend_above(figure, axis)
    options.out.mkdir(parents=True, exist_ok=True)
    plots.finish(figure, options.out / f"steppers-{options.device}-{options.dtype}.png")
