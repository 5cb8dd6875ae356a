"""Talking to the terminal: messages, progress bars, Ctrl-C and other signals to stop."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TextIO

from tqdm import tqdm

from napari_iclass.io.text import printable

INTERRUPTED = 130  # the exit status that shells use for Ctrl-C
TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_deferring: list[threading.Event] = []


def say(message: object) -> None:
    _write(message, sys.stdout)


def complain(message: object) -> None:
    _write(message, sys.stderr)


def _write(message: object, stream: TextIO | None) -> None:
    if stream is None:  # as under pythonw
        return
    try:
        tqdm.write(printable(message), stream)
        stream.flush()
    except OSError:  # as after `| head`, which on Windows is no BrokenPipeError: the work must be saved
        with suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())


class ProgressBar(ExitStack):
    """A `Progress` that draws one bar, on a terminal only, so that logs stay clean."""

    _stage: str | None = None

    def __call__(self, stage: str, done: int, total: int, detail: str = "") -> None:
        if stage != self._stage:
            self.close()
            name = printable(stage)
            bar = tqdm(desc=name, total=total, leave=False, disable=None, miniters=0, smoothing=0, unit="")
            self._stage, self._bar = stage, self.enter_context(bar)
        self._bar.total = total
        self._bar.set_postfix_str(printable(detail), refresh=False)
        self._bar.update(done - self._bar.n)


@contextmanager
def _handling(numbers: list[int], usual: object, handler: Callable[[int, object], object]) -> Iterator[None]:
    """Only in place of the `usual` handler: a signal that is ignored, as under nohup, stays so."""
    is_main = threading.current_thread() is threading.main_thread()
    with ExitStack() as undo:
        for number in numbers:
            if is_main and signal.getsignal(number) is usual:
                undo.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def terminating_like_ctrl_c() -> Iterator[list[int]]:
    """A scheduler's SIGTERM, or a closed terminal, acts as Ctrl-C does. The list gets the signal."""
    received: list[int] = []

    def on_signal(number: int, _: object) -> None:
        received.append(number)
        _interrupt()

    with _handling(TERMINATING, signal.SIG_DFL, on_signal):
        yield received


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that work can end tidily. The second one interrupts."""
    _deferring.append(pressed := threading.Event())
    try:
        with _handling([signal.SIGINT], signal.default_int_handler, _interrupt):
            yield pressed
    finally:
        _deferring.remove(pressed)


def _interrupt(*_: object) -> None:
    if not _deferring or _deferring[-1].is_set():
        raise KeyboardInterrupt
    _deferring[-1].set()
