"""Talking to the terminal: messages, progress bars and Ctrl-C."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TextIO

from tqdm import tqdm

from napari_iclass.io.text import printable

INTERRUPTED = 130  # the exit status that shells use for Ctrl-C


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
def deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that work can end tidily. The second one interrupts."""
    pressed = threading.Event()

    def on_interrupt(*_: object) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return
    signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
