"""Count the answers that are right, flagged and silently wrong, on many seeds.

python -m tests.invariants.count FIRST_SEED COUNT [ROW ...]
"""

import sys
import time
import warnings

import numpy as np

from tests.invariants.models import FORMS
from tests.invariants.rows import FLAGGED, RIGHT, ROWS, WRONG


def count(row, seeds):
    found, seconds = {RIGHT: [], FLAGGED: [], WRONG: [], "raised": []}, []
    for seed in seeds:
        began = time.process_time()
        try:
            found[ROWS[row](seed)].append(seed)
        except Exception as error:
            found["raised"].append(seed)
            print(f"  {seed}: {error!r:.150}")
        seconds.append(time.process_time() - began)
    counts = ", ".join(f"{len(own)} {kind}" for kind, own in found.items())
    print(f"{row}: {counts}. The median time is {np.median(seconds):.3f} s.")
    for kind in (kind for kind in (FLAGGED, WRONG) if found[kind]):
        names = (f"{seed} ({FORMS[seed % len(FORMS)].name})" for seed in found[kind])
        print(f"  {kind}: {', '.join(names)}", flush=True)
    return len(found[WRONG]) + len(found["raised"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, number = map(int, sys.argv[1:3])
    faults = sum(
        count(row, range(first, first + number)) for row in sys.argv[3:] or ROWS
    )
    sys.exit(faults > 0)
