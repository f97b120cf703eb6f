"""The long mode of the seeded generators."""

import collections
import sys
import time
import warnings


def run_for_minutes(compare):
    """Takes MINUTES and FIRST_SEED from the command line. `compare(seed)` raises, or says how the case ran."""
    warnings.simplefilter("ignore")
    seed, end = int(sys.argv[2]) if sys.argv[2:] else 0, time.monotonic() + 60 * float(sys.argv[1])
    outcomes = collections.Counter()
    while time.monotonic() < end:
        try:
            outcomes[compare(seed) or "the same"] += 1
        except Exception as error:
            outcomes["DIFFERENT"] += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
        seed += 1
    print(*(f"{count} {outcome}" for outcome, count in outcomes.most_common()), sep="\n")
    sys.exit("DIFFERENT" in outcomes)
