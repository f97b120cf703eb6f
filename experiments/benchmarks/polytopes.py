"""This benchmark times an ESS of 5,000 for the uniform law on a polytope beside hopsy, with rounding included.

Both bodies are images of a simplex or a cube, so every coordinate's mean and sd is known. hopsy gets its best walk and
thinning, and is credited with two perfectly parallel chains. It need not find out when to stop.
"""

import itertools
import math
import time

import numpy as np
from scipy import stats

import tamed_torch as tt
from experiments.benchmarks.timing import best_of

ESS = 5000
WALKS = ("UniformCoordinateHitAndRunProposal", "UniformHitAndRunProposal", "BilliardWalkProposal")


def simplex(size=50):
    A, b = np.vstack([-np.eye(size), np.ones(size)]), np.r_[np.zeros(size), 1]
    return A, b, 1 / (size + 1), math.sqrt(size / (size + 2)) / (size + 1)


def slab(size=40):
    """Return a cube that is stretched by factors from 0.01 to 100, and then turned."""
    axes = stats.ortho_group.rvs(size, random_state=0) * np.logspace(-2, 2, size)
    inverse = np.linalg.inv(axes)
    return np.vstack([inverse, -inverse]), np.ones(2 * size), 0, np.linalg.norm(axes, axis=1) / math.sqrt(3)


def smallest_ess(values, mean, sd):
    """Return the smallest bulk or tail ESS, as `sample` demands, or 0 if a mean or an sd is wrong."""
    import arviz

    data = arviz.convert_to_dataset(np.asarray(values, float))
    size = min(float(arviz.ess(data, method=method)["x"].min()) for method in ("bulk", "tail"))
    misses = np.r_[(data["x"].mean(("chain", "draw")) - mean) / sd, data["x"].std(("chain", "draw")) / sd - 1]
    return size if np.abs(misses).max() < 0.02 + 6 / math.sqrt(size) else 0


def with_hopsy(body):
    """Return the seconds that hopsy's best setting needs, and that setting."""
    import hopsy

    A, b, mean, sd = body
    began = time.perf_counter()
    problem = hopsy.round(hopsy.Problem(A, b), simplify=False)
    start, rounding, times = hopsy.compute_chebyshev_center(problem), time.perf_counter() - began, {}
    for walk, share in itertools.product(WALKS, (1, 3, 9)):
        thinning = share * (1 if walk.startswith("Billiard") else A.shape[1] ** 2 // 24)
        chains = [hopsy.MarkovChain(problem, getattr(hopsy, walk), starting_point=start) for _ in range(2)]
        began = time.perf_counter()
        values = hopsy.sample(chains, [hopsy.RandomNumberGenerator(0, each) for each in range(2)], 5000, thinning)[1]
        seconds = (time.perf_counter() - began) / 2
        times[f"{walk}, thinned by {thinning}"] = rounding + seconds * ESS / max(smallest_ess(values, mean, sd), 1e-9)
    return times[best := min(times, key=times.get)], best


def seconds_to_an_ess(options):
    for name, body in {"a simplex, d = 50": simplex(), "a stretched cube, d = 40": slab()}.items():

        def run(body=body):
            return tt.sample(
                None,
                tt.Polytope(*(each.astype(np.float32) for each in body[:2])),
                ess=ESS,
                seed=0,
                device=options.device,
                progress=False,
            )

        if smallest_ess(run().values.cpu(), *body[2:]) < 0.95 * ESS:
            raise RuntimeError(f"our draws on {name} are wrong")
        ours, (theirs, setting) = best_of({0: run}, 2)[0], with_hopsy(body)
        yield name, f"{theirs / ours:.1f}× hopsy. tamed_torch {ours:.2f} s, hopsy {theirs:.2f} s with {setting}"
