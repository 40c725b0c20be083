"""Run independent jobs in this process, on this machine's cores, or on a Dask cluster."""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from designs.errors import InputError, WorkerError, show
from designs.messages import option

T = TypeVar("T")

_SECONDS_WORTH_WORKERS = 4.0
_JOBS_PER_THREAD = 3
_CONNECTION_SECONDS = 10
_WORKER_SECONDS = 120


@dataclass(frozen=True)
class Workers:
    """Where jobs run. A job carries all the data that it needs, and no more."""

    n_jobs: int | None = None
    """Local processes. With None, all cores are used if the first job shows that they pay."""
    client: Any = None
    """A `dask.distributed.Client`, or the address of a scheduler."""

    def __post_init__(self) -> None:
        n_jobs, client = self.n_jobs, self.client
        if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
            raise InputError(f"n_jobs is {show(n_jobs)}. Give a number of workers, or -1 for all.")
        if not (client is None or isinstance(client, str) or hasattr(client, "nthreads")):
            raise InputError(
                f"client is {show(client)}. Give a dask.distributed.Client, or the address of a "
                'scheduler, such as "tcp://127.0.0.1:8786".'
            )
        if getattr(client, "status", None) in ("closing", "closed"):
            raise InputError(
                f"The Dask client is closed. Open another, or omit {option('client')}."
            )
        if getattr(client, "asynchronous", False):
            raise InputError("The Dask client is asynchronous. Open one with asynchronous=False.")

    def map(self, jobs: Iterable[Callable[[], T]], count: int, ordered: bool = True) -> Iterator[T]:
        """The results of about `count` jobs, in order or else as they finish.

        Jobs are taken only as workers need them, so they need not all be in memory.
        """
        if self.client is not None:
            return _on_cluster(iter(jobs), self.client, ordered)
        return _on_cores(iter(jobs), count, self.n_jobs, ordered)


def _on_cores(
    jobs: Iterator[Callable[[], T]], count: int, n_jobs: int | None, ordered: bool
) -> Iterator[T]:
    for first in islice(jobs, n_jobs is None):
        start = time.perf_counter()
        result = first()
        slow = (time.perf_counter() - start) * (count - 1) > _SECONDS_WORTH_WORKERS
        n_jobs = -1 if slow and _can_be_sent(first) else 1
        yield result
    if n_jobs in (1, None) or count <= 1:
        yield from (job() for job in jobs)
    else:
        yield from _in_processes(jobs, n_jobs, ordered)


def _in_processes(jobs: Iterator[Callable[[], T]], n_jobs: int, ordered: bool) -> Iterator[T]:
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError
    from joblib.parallel import get_active_backend

    # The caller may have chosen a backend, such as multiprocessing, that cannot stream results.
    streams = get_active_backend()[0].supports_return_generator
    run = Parallel(
        n_jobs,
        backend=None if streams else "loky",
        return_as="generator" if ordered else "generator_unordered",
        batch_size="auto" if ordered else 1,
        max_nbytes=None,
    )
    try:
        yield from run(delayed(job)() for job in jobs)
    except TerminatedWorkerError as error:
        raise WorkerError(
            "A worker process was killed, most often for lack of memory. Try again with fewer "
            f"workers, as with {option('n_jobs', 1)}."
        ) from error
    except (pickle.PicklingError, BrokenExecutor) as error:
        raise _not_sent(f"Use {option('n_jobs', 1)}") from error


def _not_sent(remedy: str) -> InputError:
    return InputError(
        "The work cannot be sent to other processes: a function of yours, such as a sampler, holds "
        f"something that cannot be pickled, like a lock or an open file. {remedy}, or make that "
        "object inside the function."
    )


def _can_be_sent(job: object) -> bool:
    """Whether a user's function can reach a worker. The result is the same either way."""
    from joblib import wrap_non_picklable_objects

    try:
        pickle.dumps(wrap_non_picklable_objects(job))
    except Exception:  # an object may refuse with any error
        return False
    return True


def _on_cluster(jobs: Iterator[Callable[[], T]], client: Any, ordered: bool) -> Iterator[T]:
    """Data travels inside the task, never by scatter, so Dask can rerun what a dead worker held."""
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(_connect(client))
        from concurrent.futures import CancelledError

        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield from _submitted(jobs, client, ordered)
        except (KilledWorker, CancelledError, CommClosedError) as error:
            raise WorkerError(
                "The cluster lost its scheduler, or every worker that tried one job, most often "
                f"for lack of memory. See its logs and try again, or omit {option('client')}."
            ) from error


def _submitted(jobs: Iterator[Callable[[], T]], client: Any, ordered: bool) -> Iterator[T]:
    from distributed import as_completed

    def submit(job: Callable[[], T]) -> Any:
        try:
            return client.submit(_call, job, pure=False)
        except Exception as error:
            if _can_be_sent(job):
                raise
            raise _not_sent(f"Omit {option('client')}") from error

    threads = sum(client.nthreads().values())
    if not threads:
        _await_worker(client)
    submitted = map(submit, jobs)
    pending = list(islice(submitted, _JOBS_PER_THREAD * max(threads, 1)))
    while pending:
        done = pending[0] if ordered else next(as_completed(pending, loop=client.loop))
        pending.remove(done)
        yield done.result()
        pending += islice(submitted, 1)


def _await_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise InputError(
            f"The cluster has had no worker for {_WORKER_SECONDS} s. Start one, or omit "
            f"{option('client')}."
        ) from None


def _call(job: Callable[[], T]) -> T:
    return job()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A cluster needs Dask. Install the extra with pip install ".[dask]", or omit '
            f"{option('client')}."
        ) from None
    try:
        return Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one, or omit "
            f"{option('client')}."
        ) from None
