"""Progress bars."""

from __future__ import annotations

import sys
from importlib.util import find_spec
from typing import Any


def progress_bar(progress: bool | None, total: int | None, unit: str) -> Any:
    """By default a bar appears after a second, in a terminal or a notebook."""
    delay = 1.0 if progress is None else 0.0
    if progress is None:
        terminal = sys.stderr is not None and sys.stderr.isatty()
        progress = terminal or "ipykernel" in sys.modules
    if not progress:
        return _NoBar()
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:  # The automatic choice would warn in a notebook, where text does as well.
        from tqdm.std import tqdm

    return tqdm(total=total, unit=f" {unit}", unit_scale=True, delay=delay)


class _NoBar:
    def __enter__(self) -> _NoBar:
        return self

    def _ignore(self, *args: object, **options: object) -> None:
        pass

    __exit__ = update = set_postfix = set_description = _ignore
