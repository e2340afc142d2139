"""What a survey's workers do, and the pools that they run in."""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Generator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

import attrs
import numpy as np

from .._runtime.pickling import dumps
from .._runtime.threads import get_num_threads, serial
from ..model.linear_gaussian import structure_of
from ..posterior import MarginalPosterior, target_of
from ..results.samples import Samples
from ..sampling.answer import QUIET
from ..target.densities import Target
from .folder import Key, Record


def has_earlier_integral(samples: Samples) -> bool:
    """Whether release 0.2 made them with several bounds, by an integral now gone."""
    bounded = np.size(samples.diagnostics.get("bounded", ()))
    return bounded > 1 and "integral_error" not in samples.diagnostics


def _fits_alike(target: Target, samples: Samples) -> bool:
    """Whether the best sample's χ² is the same, and the draws in bounds.

    Neither needs the integral over the bounds.
    """
    bounds, stored = target.bounds, samples.diagnostics
    if bounds is None or bounds.priors:
        return False
    draws = np.array([samples[name] for name in target.model.names]).T
    best, structure = samples.best(), structure_of(target.model)
    data = structure.at({k: np.float64(best[k]) for k in target.model.parameters})[0]
    coefficients = np.array([best[name] for name in structure.names])
    chi2 = sum(np.sum(part.residuals(coefficients) ** 2) for part in data)
    if "chi2" in stored:  # Unlike a fingerprint, it bears another NumPy's rounding.
        is_same = np.isclose(chi2, np.asarray(stored["chi2"]), 1e-8, 1e-5)
    else:
        is_same = np.bool_(stored["data_fingerprint"] == structure.fingerprint())
    return bool(is_same and (draws == np.clip(draws, *bounds.limits.T)).all())


@attrs.frozen
class SurveyJob:
    """All that a worker needs besides the keys."""

    build: Callable[[Any], MarginalPosterior]
    settings: dict[str, Any]

    def target(self, key: Key) -> MarginalPosterior:
        target = self.build(key)
        if not isinstance(target, MarginalPosterior):
            raise TypeError(
                f"build must return a MarginalPosterior, not {type(target).__name__}"
            )
        return target

    def run(self, key: Key) -> Record:
        settings = self.settings
        digest = hashlib.sha256(repr((settings["seed"], key)).encode()).digest()
        try:
            sampler = getattr(self.target(key), settings["sampler"])
            seed = int.from_bytes(digest[:8]) >> 1
            samples = sampler(
                settings["n"], rng=seed, progress=False, **settings["options"]
            )
            return Record.of(key, samples)
        except (Exception, SystemExit) as error:
            return Record(
                key, f"{type(error).__name__}: {error}\n{traceback.format_exc()}"
            )

    def matches(self, key: Key, samples: Samples) -> bool:
        """Whether ``build`` still gives the densities that are stored for an object."""
        try:
            target = self.target(key)
        except (Exception, SystemExit):  # Its data may have gone, which proves nothing.
            return True
        densities = target_of(target)
        names = {*target.model.names, *densities.names, *densities.fixed}
        if names != set(samples.names):
            return False
        points = np.array([samples[name] for name in target.parameters])
        points = points.reshape(len(target.parameters), len(samples))
        prior = densities.space.log_prior(points)
        if not np.allclose(prior, np.asarray(samples.log_prior), 1e-8, 1e-5):
            return False
        if has_earlier_integral(samples):
            return _fits_alike(densities, samples)
        found = densities.log_likelihood(points, prior > -np.inf)
        return np.allclose(found, np.asarray(samples.log_likelihood), 1e-8, 1e-5)


_installed = b""
#: For an executor that does not say how many workers it has.
_GUESSED_WORKERS = 32


def _install(payload: bytes, parent: int) -> None:
    """Start a local worker, which ends itself if its parent is killed."""
    global _installed
    _installed = payload
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides when to stop.

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@functools.lru_cache(1)
def _job(payload: bytes) -> SurveyJob:
    job: SurveyJob = pickle.loads(payload)
    return job


@functools.lru_cache(1)
def _thread_pools(modules: int) -> Any:
    """Finding the libraries is slow, so it is done again only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


#: BLAS has one setting for the process, and threads that each restored it would leave
#: it changed. So only the holder of this lock sets it. OpenMP has one for each thread.
_OWNER_OF_BLAS = threading.RLock()


@contextmanager
def one_thread() -> Generator[None]:
    with ExitStack() as stack:
        stack.callback(QUIET.reset, QUIET.set(True))
        pools = _thread_pools(len(sys.modules))
        if _OWNER_OF_BLAS.acquire(blocking=False):
            stack.callback(_OWNER_OF_BLAS.release)
        else:
            pools = pools.select(user_api="openmp")
        with serial(), pools.limit(limits=1):
            yield


def run_key(payload: bytes | None, key: Key) -> Record:
    with one_thread():
        return _job(payload or _installed).run(key)


def changed_keys(payload: bytes | None, stored: dict[Key, Samples]) -> list[Key]:
    with one_thread():
        job = _job(payload or _installed)
        return [key for key, samples in stored.items() if not job.matches(key, samples)]


class Pool:
    """An executor, and the cheapest way to get the job to its workers."""

    def __init__(self, job: SurveyJob, executor: Any, workers: int | None) -> None:
        self._pickled = dumps(job)
        self._payload: object = self._pickled
        self.is_local = executor is None
        self._executor, self._client = executor, None
        self._unfinished: set[Future[Any]] = set()
        if self.is_local:
            self._workers = workers or get_num_threads()
            self.restart()
        elif hasattr(executor, "get_executor"):  # A Dask client keeps the job for us.
            self._workers = workers or 0
            self._client = executor
            self._payload = executor.submit(bytes, self._pickled, pure=False)
            self._executor = executor.get_executor(pure=False)
        elif hasattr(executor, "submit"):
            declared = getattr(executor, "num_workers", None) or getattr(
                executor, "_max_workers", None
            )
            self._workers = workers or declared or _GUESSED_WORKERS
        else:
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask Client, not "
                f"{type(executor).__name__}"
            )

    def count_workers(self) -> int:
        """A cluster is asked each time, since its workers come and go."""
        if self._workers or self._client is None:
            return self._workers
        return max(1, int(sum(self._client.nthreads().values())))

    def restart(self) -> None:
        from loky import ProcessPoolExecutor

        self.close()
        libraries = "OMP", "OPENBLAS", "MKL", "LINMARG"
        self._payload = None
        self._executor = ProcessPoolExecutor(
            self._workers,
            initializer=_install,
            initargs=(self._pickled, os.getpid()),
            env={f"{name}_NUM_THREADS": "1" for name in libraries},
        )

    def submit(self, function: Callable[..., Any], argument: Any) -> Future[Any]:
        future: Future[Any] = self._executor.submit(function, self._payload, argument)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def close(self) -> None:
        """Idle workers are asked to leave. Busy ones are killed, through psutil."""
        if self.is_local and self._executor is not None:
            is_busy = not all(future.done() for future in list(self._unfinished))
            self._executor.shutdown(kill_workers=is_busy)
