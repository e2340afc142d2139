"""Where the examples put their figures: ./figures, or the folder in $FIGURES."""

import os
from pathlib import Path

from matplotlib import pyplot as plt


def save(figure, name):
    path = Path(os.environ.get("FIGURES", "figures"), f"{name}.png")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    plt.close(figure)
    print(f"wrote {path}")


def panels(rows=1, columns=1, **options):
    size = 5.4 * columns, 3.6 * rows
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
