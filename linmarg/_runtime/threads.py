"""Ordinary threads, started for each job, so that forking is always safe."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

from .cgroups import most_cores
from .counts import as_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_chosen: int | None = None
_local = threading.local()


class _Stopped(BaseException):
    """Ends a worker thread whose caller has gone."""


def set_num_threads(count: int | None) -> None:
    """Set how many threads the batch path and the samplers use.

    ``None`` restores the default: the ``LINMARG_NUM_THREADS`` environment variable, or
    else all the cores that the process may use. No result depends on it.

    Raises
    ------
    ValueError
        If the number is not positive.
    """
    global _chosen
    _chosen = None if count is None else as_count(count, "the number of threads")


def get_num_threads() -> int:
    """How many threads the batch path and the samplers use.

    Returns
    -------
    int
    """
    if getattr(_local, "serial", False):
        return 1
    if _chosen is not None:
        return _chosen
    if text := os.environ.get("LINMARG_NUM_THREADS"):
        return as_count(int(text) if text.isdigit() else text, "LINMARG_NUM_THREADS")
    if not hasattr(os, "sched_getaffinity"):
        return os.cpu_count() or 1
    return int(min(len(os.sched_getaffinity(0)), most_cores()))


@contextmanager
def serial() -> Generator[None]:
    """Start no threads from this one."""
    before = getattr(_local, "serial", False)
    _local.serial = True
    try:
        yield
    finally:
        _local.serial = before


def _start_worker(stop: threading.Event) -> None:
    _local.serial, _local.stop = True, stop


def check_stop() -> None:
    """Call this in long loops, so that Ctrl-C reaches worker threads too."""
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise _Stopped


def for_each(function: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Call a function on each item, from this thread and others, in no fixed order."""
    if len(items) == 1:
        function(items[0])
        return
    stop = threading.Event()
    queue = iter(items)
    lock = threading.Lock()
    errors: list[BaseException] = []

    def work() -> None:
        while not stop.is_set():
            check_stop()
            with lock:
                taken = list(itertools.islice(queue, 1))
            if not taken:
                return
            function(taken[0])

    def help_out() -> None:
        _start_worker(stop)
        try:
            work()
        except BaseException as error:
            errors.append(error)
            stop.set()

    count = min(get_num_threads(), len(items)) - 1
    helpers = [
        threading.Thread(target=copy_context().run, args=(help_out,))
        for _ in range(count)
    ]
    try:
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    finally:
        stop.set()
    if errors:
        raise errors[0]


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> Generator[Result]:
    """``map`` on threads, a few items ahead. Closing it stops the work in flight."""
    threads = get_num_threads()
    if threads == 1:
        for item in items:
            check_stop()
            yield function(item)
        return
    stop = threading.Event()
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, "linmarg", _start_worker, (stop,))
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
