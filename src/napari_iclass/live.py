"""Reconstructing while the camera records: the ordinary run, made again as frames arrive."""

import math
import operator
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from napari_iclass.backends.base import on_host
from napari_iclass.core.models.dispatch import SparingAdviser
from napari_iclass.core.settings import Settings
from napari_iclass.core.similarity import score
from napari_iclass.errors import InputError
from napari_iclass.io.following import Follower
from napari_iclass.io.saving.film import LazyFilm
from napari_iclass.io.stack import Provenance
from napari_iclass.result import Result
from napari_iclass.run import iterate
from napari_iclass.steps import Adviser

# This lost at most 0.044 of the score of 150 frames, on the 24 benches of `benchmarks/live.py enough`.
ENOUGH_QUALITY = 0.97
# An update builds on an earlier one that had between these shares of its frames. The last fifth of the frames
# is held out to judge the fit, so a correction that has seen those must not be its start.
EARLIER_SHARES = 0.5, 0.75
MAX_SHARE_USED = 0.85  # the share is higher if the later frames were spoilt, and then tells nothing
TOO_FEW = "There are not yet two frames to solve. Add more."
MILESTONE_GROWTH = 1.1  # an update is kept for that if it has so many times the frames of the last one kept


@dataclass(frozen=True)
class Update:
    """What `Live` found from the frames up to some moment.

    Attributes
    ----------
    frames
        How many had been added.
    result
        None if they could not be solved, as when all are dark.
    message
        In plain words: that there are enough frames, or the verdict, or why there is no result.
    quality
        The image's estimated correlation with the one that endless frames would give; 0 unless reliable.
    """

    frames: int
    result: Result | None
    message: str
    quality: float = 0.0

    @property
    def enough(self) -> bool:
        """Whether the image is reliable, and more frames would gain little."""
        return self.quality >= ENOUGH_QUALITY


class Live:
    """Solve frames as they arrive, on a thread of its own. If they come faster, updates are skipped.

    Parameters
    ----------
    settings
        None for the defaults.
    on_update
        Called with each finished `Update`, on that thread.

    Attributes
    ----------
    latest : Update or None
        The last finished update.
    last_result : Result or None
        That of the last update which had one. It outlasts a later failure, such as a lack of memory.
    origin : Provenance
        The name, calibration and source that the results get.
    """

    def __init__(
        self, settings: Settings | None = None, on_update: Callable[[Update], object] | None = None
    ) -> None:
        self.settings, self._on_update = settings or Settings(), on_update
        self.origin = Provenance()
        self._changed = threading.Condition()  # it guards all that follows
        self._worker: threading.Thread | None = None  # only while there is work
        self._closed = False
        self._revision = 0  # counts the changes that do not just add frames
        self._restarts = 0  # of the recording
        self._start_anew()

    def _start_anew(self) -> None:
        self.latest: Update | None = None
        self.last_result: Result | None = None
        self._frames: list[np.ndarray] = []
        self._milestones: list[_Milestone] = []
        self._adviser = SparingAdviser()
        self._solved = (self._revision, 0)  # with how many frames the last update chose
        self._outcome: Result | Exception = InputError(TOO_FEW)

    @property
    def count(self) -> int:
        """How many frames have been added."""
        return len(self._frames)

    @property
    def last_frame(self) -> np.ndarray | None:
        """The newest (y, x) frame, if there is one. Do not write to it."""
        return next(reversed(self._frames), None)

    @property
    def enough(self) -> bool:
        """Whether the latest image is reliable, and more frames would gain little. It never waits."""
        return self.latest is not None and self.latest.enough

    def add(self, frame: Any) -> None:
        """Copy one (y, x) NumPy or CuPy frame, from any thread. One of another size is refused."""
        pixels = np.array(on_host(frame))
        if pixels.ndim != 2 or pixels.dtype.kind not in "buif":
            raise InputError(f"Got {pixels.dtype} of shape {pixels.shape}. Add one grey frame at a time.")
        with self._changed:
            if self._closed:
                raise InputError("This live reconstruction was closed. Start a new one.")
            if self._frames and pixels.shape != self._frames[0].shape:
                new, old = ("{}×{}".format(*each.shape) for each in (pixels, self._frames[0]))
                raise InputError(
                    f"A frame of {new} pixels was left out, since the {self.count} before it are {old}. "
                    "Keep the camera's region and binning as they were, or start anew."
                )
            self._frames.append(pixels)
            self._wake()

    def follow(
        self, follower: Follower, idle: float | None = None, waiting: Callable[[float], object] | None = None
    ) -> None:
        """Solve the frames of a growing source, in place of `add`, until its `changes` end.

        If the recording starts again, so does this, and `latest` and `last_result` are None once more.
        """
        for _ in follower.changes(idle, waiting):
            self._take_frames_of(follower)
        if not self._closed:
            follower.look(final=True)
            self._take_frames_of(follower, is_revised=follower.origin != self.origin)

    def _take_frames_of(self, follower: Follower, is_revised: bool = False) -> None:
        frames = follower.held
        with self._changed:
            if self._closed:
                return
            is_longer = len(frames) >= self.count and all(map(operator.is_, frames, self._frames))
            self._revision += is_revised or not is_longer
            if follower.restarts != self._restarts:
                self._restarts = follower.restarts
                self._start_anew()
            elif not is_longer:  # frames that an earlier correction has seen may now be held out
                self._milestones = []
            self._frames, self.origin = frames, follower.origin
            self._wake()

    def result(self) -> Result:
        """Wait for the result of all the frames so far, or raise what `reconstruct` would for them."""
        if threading.current_thread() is self._worker:
            raise InputError("on_update cannot wait for result(). Use the result of the update that it gets.")
        with self._changed:
            if not (wanted := self._solvable())[1]:
                raise InputError(TOO_FEW)
            while self._solved < wanted and not self._closed:
                self._wake()  # which raises if no thread can be started
                self._changed.wait()
            if self._solved < wanted:
                raise InputError("This live reconstruction was closed. Call result() before close().")
            if isinstance(self._outcome, Exception):
                raise self._outcome
            return self._outcome

    def close(self, wait: bool = True) -> None:
        """Cancel the updates, as the end of a `with` block does, and `wait` for their thread to end."""
        with self._changed:
            self._closed, worker = True, self._worker
            self._changed.notify_all()
        if wait and worker and worker is not threading.current_thread():
            worker.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _chosen(self, count: int) -> range:
        """Which of the first `count` frames the settings ask for."""
        first, stop = self.settings.frame_range or (0, count)
        return range(first, min(stop, count), self.settings.frame_step)

    def _solvable(self) -> tuple[int, int]:
        """The revision and the count of chosen frames, which together only ever rise."""
        chosen = len(self._chosen(self.count))
        return self._revision, chosen if chosen >= 2 else 0

    def _wake(self) -> None:
        state = self._solvable()
        if self._worker is None and state[1] and state > self._solved and not self._closed:
            worker = threading.Thread(target=self._update, name="napari-iclass live")
            worker.start()
            self._worker = worker

    def _update(self) -> None:
        with self._changed:
            frames, state, restarts = self._frames[:], self._solvable(), self._restarts
            solve = partial(self._solve, frames, self.origin, partial(self._check, restarts))
            earlier = self._milestones, self._adviser
        outcome: Result | Exception
        try:
            outcome, quality = _solve_and_rate(solve, self._chosen(len(frames)), *earlier)
            news = "Enough frames. " if quality >= ENOUGH_QUALITY else ""
            update = Update(len(frames), outcome, news + outcome.verdict.message, quality)
        except Exception as error:  # `result` raises it, and more frames may cure it
            traceback.clear_frames(error.__traceback__)  # which hold the failed run's arrays
            outcome, update = error, Update(len(frames), None, str(error) or repr(error))
        with self._changed:
            if is_current := restarts == self._restarts and not self._closed:
                self.latest, self._outcome = update, outcome
                self.last_result = update.result or self.last_result
        try:
            if is_current and self._on_update:
                self._on_update(update)
        finally:
            with self._changed:
                self._solved, self._worker = max(state, self._solved) if is_current else self._solved, None
                self._changed.notify_all()
                self._wake()

    def _solve(
        self,
        frames: list[np.ndarray],
        origin: Provenance,
        check: Callable[..., None],
        chosen: range,
        start: np.ndarray | None = None,
        adviser: Adviser | None = None,
    ) -> Result:
        settings, stop = self.settings, chosen[-1] + 1
        if settings.frame_range or origin.source:  # which may grow on, and must give the same frames later
            settings = settings.replace(frame_range=(chosen.start, stop))
        dtype = np.result_type(*{frame.dtype for frame in frames})
        stack = LazyFilm(lambda at: np.asarray(frames[at], dtype), stop, frames[0].shape, dtype)  # no copy
        with closing(iterate(stack, settings, progress=check, origin=origin, start=start)) as steps:
            for step in steps:  # noqa: B007
                check()
        return step.result(check, adviser=adviser)

    def _check(self, restarts: int, *_: object) -> None:
        if self._closed or restarts != self._restarts:
            raise CancelledError


def _solve_and_rate(
    solve: Callable[..., Result], chosen: range, milestones: "list[_Milestone]", adviser: Adviser
) -> tuple[Result, float]:
    """The result and its quality. `milestones` are brought up to date in place."""
    least, most = (share * len(chosen) for share in EARLIER_SHARES)
    milestones[:] = [each for each in milestones if each.chosen >= least]
    earlier = [each for each in milestones if each.chosen <= most]
    result = solve(chosen, earlier[-1].start if earlier else None, adviser)
    try:
        now = _Milestone.of(result, len(chosen))
        if not milestones or now.chosen >= MILESTONE_GROWTH * milestones[-1].chosen:
            milestones.append(now)
        if not result.reliable:
            return result, 0.0
        if not earlier:  # the frames came in a burst
            fewer = chosen[: math.floor(most)]
            milestones[:0] = earlier = [_Milestone.of(solve(fewer), len(fewer))]
    except Exception:  # as when those were all dark: the result stands, though it cannot be rated
        return result, 0.0
    # The least, since a few frames that happen to change little would end the recording early.
    return result, min(estimate_quality(score(now.image, e.image), e.used / now.used) for e in earlier)


def estimate_quality(correlation: float, share: float) -> float:
    """An image's correlation q with that of endless frames, from its `correlation` r with an earlier one.

    If the error's variance falls as 1/frames, and the earlier image had a `share` s of the same frames,
    q² = (r² − s) / (r² (1 − s)).
    """
    if share > MAX_SHARE_USED or correlation**2 <= share:
        return 0.0
    return math.sqrt((correlation**2 - share) / (correlation**2 * (1 - share)))


class _Milestone(NamedTuple):
    """The little that later updates need of an earlier one."""

    chosen: int  # frames, of which spoilt ones were not `used`
    used: int
    image: np.ndarray
    start: np.ndarray | None

    @classmethod
    def of(cls, result: Result, chosen: int) -> "_Milestone":
        # A correction that is not known to be right could hold the next fit in the same wrong place.
        start = result.solutions[0].correction if result.reliable and not result.tiled else None
        return cls(chosen, result.frames_used, result.image(), start)
