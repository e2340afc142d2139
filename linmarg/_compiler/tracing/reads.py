"""What traced code read beside its arguments, to tell later whether that has changed.

It sees globals, closures, attributes, lists, dicts and arrays. It cannot see into an
object that the adapter leaves alone, such as a DataFrame.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .storage import owner_of

#: To compare an array with this many numbers for each row of data, or this many in
#: all, costs about as much as a plain call. A larger one is left to such a call.
_WATCHED_PER_ROW, _WATCHED = 16, 2**14


def _has_entries(container: Any, entries: list[Any]) -> bool:
    now = container.values() if type(container) is dict else container
    return len(now) == len(entries) and all(map(operator.is_, now, entries))


def _has_bytes(array: Any, content: bytes) -> bool:
    return bool(array.tobytes() == content)


def _gives(read: Callable[[], Any], value: Any) -> bool:
    try:
        return read() is value
    except (AttributeError, KeyError, ValueError):  # It has been deleted.
        return False


class Reads:
    def __init__(self) -> None:
        self._lookups: dict[object, tuple[Callable[[], Any], Any]] = {}
        self._containers: dict[int, Any] = {}

    def take(self, read: Callable[[Any, str], Any], holder: Any, name: str) -> Any:
        """``read(holder, name)``, which is noted."""
        value = read(holder, name)
        self._lookups[id(holder), name] = functools.partial(read, holder, name), value
        return value

    def note_contents(self, container: Any) -> None:
        """Those of an array, a list or a dict."""
        self._containers[id(container)] = container

    def watch(self, call: Callable[[], object], rows: int) -> Callable[[], bool]:
        """A test that all is as it is now, for code whose columns have so many rows.

        ``call`` runs the code once. What that changes, such as a count, is left out.
        """
        tests: list[Callable[[], bool]] = []
        largest = max(_WATCHED, _WATCHED_PER_ROW * rows)
        for held in self._containers.values():
            if not isinstance(held, np.ndarray):
                entries = list(held.values() if type(held) is dict else held)
                tests.append(functools.partial(_has_entries, held, entries))
            elif owner_of(held).flags.writeable and held.size <= largest:
                tests.append(functools.partial(_has_bytes, held, held.tobytes()))
        call()
        tests = [test for test in tests if test()]
        lookups = [lookup for lookup in self._lookups.values() if _gives(*lookup)]
        reads, values = [read for read, _ in lookups], [value for _, value in lookups]

        def is_unchanged() -> bool:
            try:
                if not all(map(operator.is_, map(operator.call, reads), values)):
                    return False
            except (AttributeError, KeyError, ValueError):
                return False
            return not tests or all(map(operator.call, tests))

        return is_unchanged
