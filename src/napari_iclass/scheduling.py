"""Running independent jobs through Dask, on this machine or on a dask.distributed cluster."""

import contextlib
import importlib.metadata
import itertools
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, TypeVar

import dask

from napari_iclass.backends.host_memory import limit_process
from napari_iclass.errors import DeviceError, IClassError
from napari_iclass.version import VERSION

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 60  # long enough for a killed worker to be restarted
POLL_SECONDS = 0.05
PACKAGE = "napari-iclass"


class LostJob:
    """Stands for the result of a job whose workers kept dying."""


def map_jobs(
    work: Callable[[T], R], jobs: Iterable[T], scheduler: str | None, threads: int = 1
) -> Iterator[R]:
    """The results in order. Jobs are drawn only as room frees up, so they may be large.

    Without a `scheduler` address, `threads` of them run at once in threads.
    """
    if scheduler is None:
        # As a partial, a job's contents are hidden from Dask, which would otherwise search and hash them.
        tasks = (dask.delayed(partial(work, job), traverse=False)() for job in jobs)
        while wave := list(itertools.islice(tasks, threads)):
            yield from dask.compute(*wave, scheduler="threads" if len(wave) > 1 else "synchronous")
        return
    early: dict[int, R] = {}
    turn = 0
    with connect(scheduler) as cluster:
        for index, result in cluster.as_finished(work, jobs):
            if isinstance(result, LostJob):
                remedy = "Check their logs and memory."
                raise DeviceError(f"A job kept killing the workers of {scheduler}. {remedy}")
            early[index] = result
            while turn in early:
                yield early.pop(turn)
                turn += 1


class Cluster:
    """A connection to a dask.distributed scheduler, which itself repeats the jobs of a worker that dies."""

    def __init__(self, client: Any, address: str, tick: Callable[[], object]) -> None:
        self._client, self._address, self._tick = client, address, tick
        self._checked: set[str] = set()

    def as_finished(
        self, work: Callable[[T], R], jobs: Iterable[T], *, one_at_a_time: bool = False
    ) -> Generator[tuple[int, R | LostJob], None, None]:
        """Each job's index and result, as they come. No more jobs are drawn than the workers have threads."""
        waiting = enumerate(jobs)
        running: dict[int, Any] = {}
        try:
            while True:
                threads = self._threads()
                room = (1 if one_at_a_time else threads) - len(running)
                for index, job in itertools.islice(waiting, max(room, 0)):
                    running[index] = self._submit(partial(_on_worker, work, job))
                if not running:
                    return
                for index in self._finished(running):
                    yield index, self._result(running.pop(index))
        finally:
            for future in running.values():
                future.release()

    def _finished(self, running: dict[int, Any]) -> list[int]:
        """Those that end within about a second, after which the workers are counted again."""
        for _ in range(round(1 / POLL_SECONDS)):
            self._tick()
            if done := [index for index, future in running.items() if future.done()]:
                return done
            time.sleep(POLL_SECONDS)
        return []

    def _threads(self) -> int:
        """Dask would wait for ever for a worker to appear."""
        for _ in range(round(NO_WORKER_SECONDS / POLL_SECONDS)):
            with self._talking():
                if threads := self._client.nthreads():
                    if new := threads.keys() - self._checked:
                        self._check_versions(new)
                    return sum(threads.values())
            self._tick()
            time.sleep(POLL_SECONDS)
        raise DeviceError(
            f"The scheduler at {self._address} has no workers. Start one: dask worker {self._address}"
        )

    def _check_versions(self, workers: set[str]) -> None:
        found = self._client.run(importlib.metadata.version, PACKAGE, workers=[*workers], on_error="return")
        for at, theirs in found.items():
            # Any other error comes from a worker that has just died.
            if isinstance(theirs, str | ImportError) and theirs != VERSION:
                raise DeviceError(f"The worker at {at} does not have {PACKAGE} {VERSION}. Install it there.")
        self._checked |= workers

    def _submit(self, job: Callable[[], object]) -> Any:
        with self._talking(), warnings.catch_warnings():
            # Data that travels with its task, unlike scattered data, survives a lost worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(job, pure=False)

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        with self._talking():
            while True:
                try:
                    return future.result(timeout=1)
                except KilledWorker:
                    return LostJob()
                except TimeoutError:
                    if future.status == "error":  # the job itself raised it
                        raise
                    self._threads()  # its worker died holding the result, so it is being made again

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except IClassError:
            raise
        except (Exception, CancelledError) as error:
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:160]
            if isinstance(error, CancelledError):
                cause = "the connection was lost, or the job was cancelled there"
            raise DeviceError(
                f"The cluster at {self._address} failed ({cause}). Check that its scheduler still runs and "
                f"has {PACKAGE} installed, and read its logs."
            ) from error


@contextlib.contextmanager
def connect(address: str, tick: Callable[[], object] = lambda: None) -> Iterator[Cluster]:
    """`tick` is called often while waiting for the cluster; raising from it cancels the wait."""
    try:
        import distributed
    except ImportError as error:
        raise DeviceError("A cluster needs dask.distributed. Run: pip install distributed") from error
    unanswered = DeviceError(
        f"No Dask scheduler answers at {address!r}. Check the address, such as tcp://host:8786."
    )
    if not address.strip():
        raise unanswered
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise unanswered from error
    with contextlib.closing(client):
        yield Cluster(client, address, tick)


def _on_worker(work: Callable[[T], R], job: T) -> R:
    """Plans within its worker's memory limit, near which the worker's nanny kills it."""
    from distributed import get_worker

    worker = get_worker()
    limit_process(worker.memory_manager.memory_limit, worker.state.nthreads)
    return work(job)
