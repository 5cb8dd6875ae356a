"""Work off the GUI thread.

napari's own workers swallow a RuntimeError, which is what CuPy raises, and queue every request.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, TypeVar

from qtpy.QtCore import QObject, Qt, QTimer, Signal

from napari_iclass.plugin.messages import explain

T = TypeVar("T")


class Task:
    """What a piece of work and the GUI thread share: how far it is, and whether to go on."""

    def __init__(self) -> None:
        self.cancelled = False
        self.interrupt: Callable[[], object] = lambda: None  # ends a wait that never calls `check`
        self.stage: tuple[str, int, int] | None = None

    def progress(self, stage: str, done: int, total: int) -> None:
        self.check()
        self.stage = stage, done, total

    def check(self) -> None:
        if self.cancelled:
            raise CancelledError


@dataclass
class _Job:
    task: Task
    work: Callable[[Task], Any]
    done: Callable[[Any], object]
    failed: Callable[[str], object]


class Worker(QObject):
    """Does one job at a time in a thread. Of the jobs that arrive meanwhile, only the newest is kept."""

    _ended = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._current: _Job | None = None
        self._waiting: _Job | None = None
        self._outcome: tuple[Callable[[Any], object], Any] | None = None
        self._ended.connect(self._deliver, Qt.ConnectionType.QueuedConnection)

    @property
    def busy(self) -> bool:
        return self._current is not None

    @property
    def task(self) -> Task | None:
        """That of the newest job, while its outcome is awaited."""
        job = self._waiting or self._current
        return job.task if job and not job.task.cancelled else None

    def submit(
        self, work: Callable[[Task], T], done: Callable[[T], object], failed: Callable[[str], object]
    ) -> None:
        """`done` gets the value, or `failed` a message, on the GUI thread, unless the job is cancelled."""
        self._waiting = _Job(Task(), work, done, failed)
        self._start_next()

    def cancel(self) -> None:
        self._waiting = None
        if self._current:
            self._current.task.cancelled = True
            self._current.task.interrupt()

    def _start_next(self) -> None:
        if self._current is None and self._waiting:
            self._current, self._waiting = self._waiting, None
            threading.Thread(target=self._work, args=(self._current,), name="iclass-worker").start()

    def _work(self, job: _Job) -> None:
        try:
            self._outcome = job.done, job.work(job.task)
        except BaseException as error:
            # Only the words travel: the traceback would keep the frames alive.
            self._outcome = None if job.task.cancelled else (job.failed, explain(error))
        if threading.main_thread().is_alive():
            self._ended.emit()

    def _deliver(self) -> None:
        job, outcome, self._current, self._outcome = self._current, self._outcome, None, None
        self._start_next()
        if job and outcome and not job.task.cancelled:
            callback, value = outcome
            try:
                callback(value)
            except Exception as error:
                job.failed(explain(error))


def timer(action: Callable[[], object], milliseconds: int = 0, *, repeats: bool = False) -> QTimer:
    """Not yet started. Started again while it runs, it acts only once."""
    made = QTimer(interval=milliseconds, singleShot=not repeats)  # type: ignore[call-arg]
    made.timeout.connect(action)
    return made
