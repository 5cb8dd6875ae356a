"""Reading the frames of a source that is still being written."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from napari_iclass.errors import InputError
from napari_iclass.io.chunks import ChunkReader
from napari_iclass.io.stack import Provenance, Stack, open_stack, unpack

SHORTEST_PAUSE = 0.1  # seconds between two looks at the source
PAUSE_PER_OPENING = 10  # a source that is slow to open is looked at less often, to leave the cores to the fit
RUN = 32  # so many equal pixels in a row may be room that was set aside; a camera's noise leaves none


class ReplacedError(InputError):
    """The frames that were read are no longer the first of the source."""


class Follower:
    """Gives each frame of a growing folder or file once, in order, and only when it is whole.

    The source need not exist yet. It is only read, never locked, and no file stays open between reads.

    Parameters
    ----------
    source, select, frame_axis, variable
        As for `open_stack`, but an unlabelled array is never turned unless `frame_axis` says so.

    Attributes
    ----------
    count : int
        How many frames have been given.
    origin : Provenance
        The source's name and calibration, once it has opened.
    problem : str or None
        Why the last look could read no further, unless it simply came to the end.
    """

    def __init__(
        self,
        source: str | os.PathLike[str],
        select: Mapping[str, int] | None = None,
        frame_axis: str | None = None,
        variable: str | None = None,
    ) -> None:
        self._open_stack = partial(open_stack, source, select=select, variable=variable)
        self._frame_axis = frame_axis
        self.count, self.origin = 0, Provenance()
        self.problem: str | None = None
        self._cancelled, self._pause = threading.Event(), SHORTEST_PAUSE
        self._last: np.ndarray | None = None
        self._always_flat: np.ndarray | bool = False  # the runs that were flat in every frame, as in a border
        self._begun = 0  # the latest frame that had been begun at an earlier look

    def frames(
        self, idle: float | None = None, waiting: Callable[[float], object] | None = None
    ) -> Iterator[np.ndarray]:
        """Wait for each new (y, x) frame, until `cancel` is called or none has come for `idle` seconds.

        `waiting` is called after each look at the source, with the seconds since the last frame. If the
        source is replaced, or its frames change their order, this raises an `IClassError`.
        """
        last_news = time.monotonic()
        while not self._cancelled.is_set():
            for frame in self.poll():
                yield frame
                last_news = time.monotonic()
            quiet = time.monotonic() - last_news
            if waiting:
                waiting(quiet)
            if idle is not None and quiet >= idle:
                return
            self._cancelled.wait(self._pause)

    def poll(self) -> Iterator[np.ndarray]:
        """The new frames that are whole now. This does not wait, and raises as `frames` does."""
        try:
            yield from self._new_frames()
        except ReplacedError:
            raise
        except InputError as error:  # it is missing, or in the middle of a write
            self.problem = str(error)

    def cancel(self) -> None:
        """End `frames`. Any thread may call this."""
        self._cancelled.set()

    def _open(self) -> Stack:
        started = time.thread_time()
        stack = self._open_stack(frame_axis=self._frame_axis)
        # A digit means that the pixels chose the axis, and a half-empty array misleads that choice.
        if self._frame_axis is None and str(stack.source.frame_axis).isdigit():
            stack = self._open_stack(frame_axis="0")
        self._pause = max(SHORTEST_PAUSE, PAUSE_PER_OPENING * (time.thread_time() - started))
        return stack

    def _new_frames(self) -> Iterator[np.ndarray]:
        lazy, origin = unpack(self._open())
        frames, self.problem = ChunkReader(lazy, most_bytes=0), None
        if len(lazy) < self.count:  # as while a writer rewrites its index
            raise InputError(f"{origin.name} now holds fewer frames than the {self.count} that were read.")
        if self._last is not None and not np.array_equal(frames[self.count - 1], self._last, equal_nan=True):
            raise ReplacedError(
                f"The first {self.count} frames of {origin.name} have changed since they were read. Record "
                "to a new place, and number the files in the order of recording."
            )
        self.origin = origin
        while self.count < len(lazy) and not self._cancelled.is_set():
            frame = frames[self.count]
            flat = _flat_runs(frame)
            # The readers leave out a frame that is cut short, but not one whose room was set aside.
            if self.count >= self._begun and np.any(flat > self._always_flat):
                self._begun = _latest_begun(frames, self.count)
                if self._begun == self.count and _is_begun(frame):
                    self.problem = f"Frame {self.count} of {origin.name} may be only partly written."
                return
            self._always_flat = flat & self._always_flat if self.count else flat
            self._last, self.count = frame.copy(), self.count + 1
            yield frame


def _flat_runs(frame: np.ndarray) -> np.ndarray:
    """For each run of pixels, whether it is all one value, or NaN."""
    runs = frame.ravel()[frame.size % RUN :].reshape(-1, RUN)
    return np.logical_not(np.fmax.reduce(runs, axis=1) > np.fmin.reduce(runs, axis=1))


def _is_begun(frame: np.ndarray) -> bool:
    return bool(np.nan_to_num(frame).any())


def _latest_begun(frames: ChunkReader, index: int) -> int:
    """A frame after `index` that has been begun, or else `index`. Of a long empty end, few are read."""
    last = frames.shape[0] - 1
    probes = {min(index + 2**power, last) for power in range(last.bit_length() + 1)}
    return next((at for at in sorted(probes, reverse=True) if _is_begun(frames[at])), index)
