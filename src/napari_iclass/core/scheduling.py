"""Running independent jobs through Dask, on this machine or on a dask.distributed cluster."""

import collections
import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import dask

from napari_iclass.errors import DeviceError

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 10


def map_jobs(work: Callable[[T], R], jobs: Iterable[T], scheduler: str | None, lanes: int = 1) -> Iterator[R]:
    """The results in order. Jobs are drawn only as room frees up, so they may be large.

    Without a `scheduler` address, `lanes` of them run at once in threads.
    """
    if scheduler is not None:
        yield from _on_cluster(work, iter(jobs), scheduler)
        return
    waiting = iter(jobs)
    while wave := [
        dask.delayed(_Job(work, job), traverse=False)() for job in itertools.islice(waiting, lanes)
    ]:
        yield from dask.compute(*wave, scheduler="threads" if len(wave) > 1 else "synchronous")


@contextlib.contextmanager
def cluster_client(address: str) -> Iterator[Any]:
    """A connection to a scheduler that has at least one worker."""
    try:
        import distributed
    except ImportError as error:
        raise DeviceError("A cluster needs dask.distributed. Run: pip install distributed") from error
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DeviceError(
            f"No Dask scheduler answers at {address!r}. Check the address, such as tcp://host:8786."
        ) from error
    with contextlib.closing(client):
        try:
            client.wait_for_workers(1, timeout=3 * CONNECT_SECONDS)
        except TimeoutError as error:
            raise DeviceError(
                f"The scheduler at {address} has no workers. Start one: dask worker {address}"
            ) from error
        yield client


class _Job:
    """Hides a job's contents from Dask, which would otherwise search and hash them."""

    def __init__(self, work: Callable[[Any], Any], job: Any) -> None:
        self._work, self._job = work, job

    def __call__(self) -> Any:
        return self._work(self._job)


def _on_cluster(work: Callable[[T], R], jobs: Iterator[T], address: str) -> Iterator[R]:
    with cluster_client(address) as client:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        running: collections.deque[Any] = collections.deque()
        while True:
            for job in itertools.islice(jobs, max(0, 1 + sum(client.nthreads().values()) - len(running))):
                with warnings.catch_warnings():
                    # Data that travels with its task, unlike scattered data, survives a lost worker.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    running.append(client.submit(_Job(work, job), pure=False))
            if not running:
                return
            try:
                yield running.popleft().result()
            except (KilledWorker, CancelledError) as error:
                raise DeviceError(
                    f"The cluster at {address} lost a job for good. Check the workers' logs and memory."
                ) from error
