"""The tutorial on NUTS, against `sample`. A library that is not installed is left out.

python -m benchmarks.nuts
"""

import importlib.util
import re
import time

from scipy import stats

from benchmarks.timing import ROOT, header, row

#: With 600 effective samples, a right chain is nearer than this 999 times in 1,000.
LARGEST_DISTANCE = 0.08


def main():
    page = (ROOT / "docs/tutorials/nuts.md").read_text("utf-8")
    scope, rows = {"__name__": "tutorial"}, []
    for block in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S):
        exec(block, scope)
    reference = scope["target"].sample(20_000, rng=0)
    for block in re.findall(r"^```py\n(.*?)^```", page, re.M | re.S):
        library = re.search(r"^by_(\w+) =", block, re.M)[1]
        if importlib.util.find_spec(library):
            start = time.process_time()
            exec(block, scope)
            seconds, samples = time.process_time() - start, scope[f"by_{library}"]
            distance = max(
                stats.ks_2samp(samples[name], reference[name]).statistic
                for name in reference.names
            )
            assert distance < LARGEST_DISTANCE, library
            rows.append((library, f"{seconds:.0f}", f"{distance:.3f}"))
    header("library", "CPU seconds", "largest KS distance from `sample`")
    for cells in rows:
        row(*cells)


if __name__ == "__main__":
    main()
