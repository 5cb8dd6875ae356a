"""Threads over frames, with progress and prompt cancellation."""

import itertools
import operator
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, reduce
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# Called with (stage, done, total), from any thread but one call at a time. Raising from it cancels the run.
Progress = Callable[[str, int, int], None]

MAX_LEAD = 3  # items by which a thread may be ahead of another, so that they share what was last read


def ignore_progress(stage: str, done: int, total: int) -> None:
    pass


def marked(progress: Progress) -> Progress:
    """The same, but `is_from_progress` knows what it raises, which a GPU could take for its own failure."""
    return partial(_report, progress)


def _report(progress: Progress, stage: str, done: int, total: int) -> None:
    progress(stage, done, total)


def is_from_progress(error: BaseException) -> bool:
    return any(frame.f_code is _report.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))


def in_threads(
    work: Callable[[Iterator[T]], R],
    items: Sequence[T],
    threads: int,
    progress: Progress = ignore_progress,
    stage: str = "",
) -> list[R]:
    """Deal `items` out to threads and return what `work` makes of each share.

    The shares are fixed, so sums come out the same to the last bit on every run.
    """
    threads = max(1, min(threads, len(items)))
    failed, turn, done = threading.Event(), threading.Condition(), itertools.count(1)
    reached = [0] * threads

    def share(thread: int) -> Iterator[T]:
        for item in items[thread::threads]:
            if failed.is_set():
                return
            yield item
            with turn:
                progress(stage, next(done), len(items))
                reached[thread] += 1
                turn.notify_all()
                turn.wait_for(lambda: reached[thread] - min(reached) < MAX_LEAD)

    def run(thread: int) -> R:
        try:
            return work(share(thread))
        except BaseException:
            failed.set()
            raise
        finally:
            with turn:
                reached[thread] = len(items)  # nobody waits for it any more
                turn.notify_all()

    if threads == 1:
        return [run(0)]
    with ThreadPoolExecutor(threads - 1, thread_name_prefix="iclass") as pool:
        others = [pool.submit(run, thread) for thread in range(1, threads)]
        return [run(0), *(other.result() for other in others)]


@contextmanager
def beside(work: Callable[[], R], threaded: bool) -> Iterator[Callable[[], R]]:
    """Start `work` in a thread, and give what waits for its result. Unthreaded, that does the work."""
    if not threaded:
        yield work
        return
    with ThreadPoolExecutor(1, thread_name_prefix="iclass") as pool:
        yield pool.submit(work).result


def add_up(parts: Sequence[T]) -> T:
    """The sum of the threads' arrays, made in the first of them."""
    return reduce(operator.iadd, parts)
