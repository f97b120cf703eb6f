"""This command draws the paper's claims. Run it with `python -m experiments.paper [CLAIM ...]`."""

import argparse
import json
from pathlib import Path

import yaml

from experiments.paper import accuracy, fields, guard, stability
from tamed_torch import plots
from tamed_torch.support import files

CLAIMS = {
    claim.__name__: claim
    for claim in (
        stability.blow_up,
        stability.moments,
        stability.contraction,
        stability.discarding,
        accuracy.error_terms,
        accuracy.cost,
        accuracy.extensions,
        accuracy.choices,
        guard.guard,
        fields.allen_cahn,
    )
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description="Draw the paper's claims.")
    parser.add_argument("claims", nargs="*", help=f"by default, all of {', '.join(CLAIMS)}")
    parser.add_argument("--config", type=Path, default=Path(__file__).parents[2] / "configs/paper/claims.yaml")
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--effort", type=float, default=1.0, help="below 1, fewer paths and only the loose tolerances")
    options = parser.parse_args(arguments)
    config = yaml.safe_load(options.config.read_text(encoding="utf-8"))
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.claims or config:
        settings = config[name]
        if "paths" in settings:
            settings["paths"] = max(16, settings["paths"] * options.effort)
        if "tolerances" in settings and options.effort < 1:
            settings["tolerances"] = {method: tols[:2] for method, tols in settings["tolerances"].items()}
        figure, numbers = CLAIMS[name](**settings)
        plots.finish(figure, options.out / f"{name}.png")
        files.write_text(options.out / f"{name}.json", json.dumps(numbers, indent=1))
        print(name, numbers, flush=True)


if __name__ == "__main__":
    main()
