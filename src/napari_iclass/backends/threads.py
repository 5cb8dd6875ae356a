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

MAX_LEAD = 3  # items by which a lane may be ahead of another, so that they share what was last read


def ignore_progress(stage: str, done: int, total: int) -> None:
    pass


def marked(progress: Progress) -> Progress:
    """The same, but `is_from_progress` knows what it raises, which a card could take for its own failure."""
    return partial(_report, progress)


def _report(progress: Progress, stage: str, done: int, total: int) -> None:
    progress(stage, done, total)


def is_from_progress(error: BaseException) -> bool:
    return any(frame.f_code is _report.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))


def in_lanes(
    work: Callable[[Iterator[T]], R],
    items: Sequence[T],
    lanes: int,
    progress: Progress = ignore_progress,
    stage: str = "",
) -> list[R]:
    """Deal `items` out to threads and return what `work` makes of each share.

    The shares are fixed, so sums come out the same to the last bit on every run.
    """
    lanes = max(1, min(lanes, len(items)))
    failed, turn, done = threading.Event(), threading.Condition(), itertools.count(1)
    reached = [0] * lanes

    def share(lane: int) -> Iterator[T]:
        for item in items[lane::lanes]:
            if failed.is_set():
                return
            yield item
            with turn:
                progress(stage, next(done), len(items))
                reached[lane] += 1
                turn.notify_all()
                turn.wait_for(lambda: reached[lane] - min(reached) < MAX_LEAD)

    def run(lane: int) -> R:
        try:
            return work(share(lane))
        except BaseException:
            failed.set()
            raise
        finally:
            with turn:
                reached[lane] = len(items)  # nobody waits for it any more
                turn.notify_all()

    if lanes == 1:
        return [run(0)]
    with ThreadPoolExecutor(lanes - 1, thread_name_prefix="iclass") as pool:
        others = [pool.submit(run, lane) for lane in range(1, lanes)]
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
    """The sum of the lanes' arrays, made in the first of them."""
    return reduce(operator.iadd, parts)
