"""The frames of a source that is still being written, as the ordinary reader finds them at each look."""

import hashlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from napari_iclass.errors import InputError
from napari_iclass.io.chunks import ChunkReader
from napari_iclass.io.files import DamagedFileError, tolerating_changes
from napari_iclass.io.stack import Provenance, Stack, open_stack, unpack
from napari_iclass.io.volume import brief_list

TICK = 0.1  # seconds: the shortest pause between two looks at the source
PAUSE_PER_OPENING = 10  # a source that is slow to open is looked at less often, to leave the cores to the fit
RUN = 32  # so many equal pixels in a row may be room that was set aside; a camera's noise leaves none
RECHECKED = 32  # frames with such runs that each look reads again: more than a program writes at once


@dataclass(frozen=True, eq=False)
class _Frame:
    pixels: np.ndarray
    digest: bytes
    flat: np.ndarray  # for each run of pixels, whether it is all one value, or NaN

    @classmethod
    def of(cls, pixels: np.ndarray) -> "_Frame":
        runs = _runs(pixels := np.array(pixels, order="C"))
        flat = np.logical_not(np.fmax.reduce(runs, axis=1) > np.fmin.reduce(runs, axis=1))
        return cls(pixels, hashlib.sha256(pixels.data).digest(), flat)

    @property
    def is_begun(self) -> bool:
        return not self.flat.all() or bool(np.nan_to_num(self.pixels).any())

    def is_filled_in_by(self, later: "_Frame") -> bool:
        """Whether `later` is this frame, with no change but in its flat runs."""
        return self.pixels.shape == later.pixels.shape and np.array_equal(
            _runs(self.pixels)[~self.flat], _runs(later.pixels)[~self.flat], equal_nan=True
        )


def _runs(pixels: np.ndarray) -> np.ndarray:
    return pixels.ravel()[pixels.size % RUN :].reshape(-1, RUN)


class Follower:
    """Holds the whole frames of a growing folder or file, in the source's order, however they arrive.

    The source need not exist yet. It is only read, never locked, and no file stays open between reads.

    Parameters
    ----------
    source, select, frame_axis, variable
        As for `open_stack`, but an unlabelled array is never turned unless `frame_axis` says so.

    Attributes
    ----------
    origin : Provenance
        The source's name, calibration and notes, once it has opened.
    problem : str or None
        Why the latest look could not read the source.
    restarts : int
        How often a new recording has overwritten the one before, whose frames were then dropped.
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
        self.origin, self.restarts = Provenance(), 0
        self.problem: str | None = None
        self._cancelled, self._pause = threading.Event(), TICK
        self._frames: list[_Frame] = []
        self._overwritten: set[bytes] = set()  # digests of an earlier recording, whose end may still be there

    @property
    def count(self) -> int:
        return len(self._frames)

    @property
    def held(self) -> list[np.ndarray]:
        """The (y, x) frames. One that has not changed stays the same object."""
        return [frame.pixels for frame in self._frames]

    def changes(
        self, idle: float | None = None, waiting: Callable[[float], object] | None = None
    ) -> Iterator[list[np.ndarray]]:
        """`held` at each change, until `cancel` is called or nothing has changed for `idle` seconds.

        `waiting` is called often, with the seconds since the last change.
        """
        last_news = next_look = time.monotonic()
        while not self._cancelled.is_set():
            is_idle = idle is not None and time.monotonic() - last_news >= idle
            if is_idle or time.monotonic() >= next_look:
                if self.look():
                    yield self.held
                    last_news = time.monotonic()
                elif is_idle:
                    return
                next_look = time.monotonic() + self._pause
            if waiting:
                waiting(time.monotonic() - last_news)
            self._cancelled.wait(TICK)

    def look(self, *, final: bool = False) -> bool:
        """Read what is new, and say whether anything was. A `final` look reads all, and waits for nothing."""
        before = self._frames
        try:
            with tolerating_changes():
                self._read_changes(final)
            self.problem = None
        except InputError as error:  # it is missing, or in the middle of a write
            self.problem = str(error)
        return self._frames != before

    def cancel(self) -> None:
        """End `changes`. Any thread may call this."""
        self._cancelled.set()

    def _open(self) -> Stack:
        stack = self._open_stack(frame_axis=self._frame_axis)
        # A digit means that the pixels chose the axis, and a half-empty array misleads that choice.
        if self._frame_axis is None and str(stack.source.frame_axis).isdigit():
            stack = self._open_stack(frame_axis="0")
        return stack

    def _read_changes(self, final: bool) -> None:
        started = time.thread_time()
        lazy, origin = unpack(self._open())
        reader, known = ChunkReader(lazy, most_bytes=0), {frame.digest: frame for frame in self._frames}
        blank = _Frame.of(np.zeros(lazy.shape[1:], lazy.dtype))

        @cache
        def read(index: int) -> _Frame:
            try:
                frame = _Frame.of(reader[index])
            except DamagedFileError:  # half written, and so it keeps its place as a blank one
                frame = blank
            return known.setdefault(frame.digest, frame)

        kept = [] if final else self._unchanged(read, len(lazy))
        self._pause = PAUSE_PER_OPENING * (time.thread_time() - started)
        frames = self._extended(kept, read, len(lazy), final)
        if self._is_restart(frames):
            self._overwritten.update(frame.digest for frame in self._frames if frame.is_begun)
            self._frames, self.restarts = [], self.restarts + 1
            frames = self._extended([], read, len(lazy), final)
        if final and len(frames) < min(self.count, 2):
            raise InputError(f"{origin.name} no longer holds the {self.count} frames that were read.")
        if final and (rest := range(len(frames), len(lazy))):
            why = "of the earlier recording" if read(rest[0]).is_begun else "blank or unreadable"
            origin = replace(
                origin, notes=(*origin.notes, f"Left out, as they are {why}: frames {brief_list(rest)}.")
            )
        # Frames vanish for a moment while a writer rewrites its index, and one by one as a folder is moved.
        if final or len(frames) >= self.count or not {*frames} <= {*self._frames}:
            self._frames, self.origin = frames, origin

    def _unchanged(self, read: Callable[[int], _Frame], length: int) -> list[_Frame]:
        """The first frames, as far as a few show them to be as they were. A late file shifts all after it."""
        frames = self._frames[:length]
        unsure = [index for index, frame in enumerate(frames) if frame.flat.any()][-RECHECKED:]
        probes = sorted({0, *unsure, len(frames) - 1}) if frames else []
        count = next((index for index in probes if read(index) is not frames[index]), None)
        while count and read(count - 1) is not frames[count - 1]:
            count -= 1
        return frames[:count]

    def _extended(
        self, kept: list[_Frame], read: Callable[[int], _Frame], length: int, final: bool
    ) -> list[_Frame]:
        """With the frames after them. One with newly flat runs may be half written, and waits."""
        frames, last_begun = [*kept], 0
        usual = next((frame.flat for frame in reversed(kept) if frame.is_begun), False)  # such as a border
        for index in range(len(kept), length):
            if (frame := read(index)).digest in self._overwritten:
                break
            if not final and index >= last_begun and np.any(frame.flat > usual):
                # Of a long empty end, few are read.
                later = {min(index + 2**power, length - 1) for power in range(length.bit_length() + 1)}
                last_begun = max((at for at in later if read(at).is_begun), default=index)
                if last_begun == index:
                    break
            frames.append(frame)
            usual = frame.flat if frame.is_begun else usual
        while frames and not frames[-1].is_begun:
            frames.pop()
        return frames

    def _is_restart(self, frames: list[_Frame]) -> bool:
        """Whether the first frame has been overwritten, and not just filled in, moved up or deleted."""
        old, new = (
            next((frame for frame in each if not frame.flat.all()), None) for each in (self._frames, frames)
        )
        if old is None or new is None or new in self._frames:
            return False
        return not any(map(old.is_filled_in_by, frames))
