"""Reconstructing while the camera records: the ordinary run, made again as frames arrive."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from napari_iclass.core.models.advice import SparingAdviser
from napari_iclass.core.settings import Settings
from napari_iclass.core.similarity import score
from napari_iclass.errors import IClassError, InputError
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
    origin : Provenance
        The name, calibration and source that the results get.
    """

    def __init__(
        self, settings: Settings | None = None, on_update: Callable[[Update], object] | None = None
    ) -> None:
        self.settings, self._on_update = settings or Settings(), on_update
        self.latest: Update | None = None
        self.origin = Provenance()
        self._frames: list[np.ndarray] = []
        self._milestones: list[_Milestone] = []
        self._adviser = SparingAdviser()
        self._changed = threading.Condition()  # it guards all that follows
        self._worker: threading.Thread | None = None  # only while there is work
        self._closed = False
        self._solved = 0  # how many frames the last update chose
        self._outcome: Result | Exception = InputError("There are not yet two frames to solve. Add more.")

    @property
    def count(self) -> int:
        """How many frames have been added."""
        return len(self._frames)

    @property
    def enough(self) -> bool:
        """Whether the latest image is reliable, and more frames would gain little. It never waits."""
        return self.latest is not None and self.latest.enough

    def add(self, frame: Any) -> None:
        """Copy one (y, x) frame, from any thread, and return at once. One of another size is refused."""
        pixels = np.array(frame)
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

    def result(self) -> Result:
        """Wait for the result of all the frames so far, or raise what `reconstruct` would for them."""
        if threading.current_thread() is self._worker:
            raise InputError("on_update cannot wait for result(). Use the result of the update that it gets.")
        with self._changed:
            wanted = self._solvable()
            self._changed.wait_for(lambda: self._solved >= wanted or self._closed)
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

    def _solvable(self) -> int:
        chosen = len(self._chosen(self.count))
        return chosen if chosen >= 2 else 0

    def _wake(self) -> None:
        if self._worker is None and self._solvable() > self._solved and not self._closed:
            self._worker = threading.Thread(target=self._update, name="napari-iclass live")
            self._worker.start()

    def _update(self) -> None:
        count = self.count
        chosen = self._chosen(count)
        outcome: Result | Exception
        try:
            outcome, quality = self._solve_and_rate(chosen)
            news = "Enough frames. " if quality >= ENOUGH_QUALITY else ""
            update = Update(count, outcome, news + outcome.verdict.message, quality)
        except Exception as error:  # `result` raises it, and more frames may cure it
            outcome, update = error, Update(count, None, str(error) or repr(error))
        if self._closed:
            return
        self.latest = update
        try:
            if self._on_update:
                self._on_update(update)
        finally:
            with self._changed:
                self._solved, self._outcome, self._worker = len(chosen), outcome, None
                self._changed.notify_all()
                self._wake()

    def _solve_and_rate(self, chosen: range) -> tuple[Result, float]:
        least, most = (share * len(chosen) for share in EARLIER_SHARES)
        self._milestones = kept = [each for each in self._milestones if each.chosen >= least]
        earlier = [each for each in kept if each.chosen <= most]
        result = self._solve(chosen, earlier[-1].start if earlier else None, self._adviser)
        now = _Milestone.of(result, len(chosen))
        if not kept or now.chosen >= MILESTONE_GROWTH * kept[-1].chosen:
            kept.append(now)
        if not result.reliable:
            return result, 0.0
        if not earlier:  # the frames came in a burst
            fewer = chosen[: math.floor(most)]
            try:
                earlier = [_Milestone.of(self._solve(fewer, None, None), len(fewer))]
            except IClassError:  # as when those were all dark
                return result, 0.0
            kept[:0] = earlier
        # The least, since a few frames that happen to change little would end the recording early.
        return result, min(estimate_quality(score(now.image, e.image), e.used / now.used) for e in earlier)

    def _solve(self, chosen: range, start: np.ndarray | None, adviser: Adviser | None) -> Result:
        settings, origin, stop = self.settings, self.origin, chosen[-1] + 1
        if settings.frame_range or origin.source:  # which may grow on, and must give the same frames later
            settings = settings.replace(frame_range=(chosen.start, stop))
        frames = np.stack(self._frames[:stop])
        with closing(iterate(frames, settings, progress=self._check, origin=origin, start=start)) as steps:
            for step in steps:  # noqa: B007
                self._check()
        return step.result(self._check, adviser=adviser)

    def _check(self, *_: object) -> None:
        if self._closed:
            raise CancelledError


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
