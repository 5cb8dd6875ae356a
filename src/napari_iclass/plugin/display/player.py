"""Plays a session's film: each frame is restored off the GUI thread, in full unless that would stutter."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count, islice
from time import thread_time

import numpy as np

from napari_iclass.io.saving.film import LazyFilm
from napari_iclass.io.saving.subject import find_subject
from napari_iclass.plugin.background import Lane, Task, timer
from napari_iclass.plugin.display.outputs import Outputs
from napari_iclass.plugin.inputs.layer_stack import index_in_view
from napari_iclass.plugin.pictures import FILM, Picture, intensity
from napari_iclass.plugin.session import Session
from napari_iclass.result import Result

REST = 300  # milliseconds; napari plays a frame in 100
SLOWEST_IN_FULL = 0.07  # seconds for a frame that is still restored in full while the film plays


class Player:
    """The layer holds the whole lazy film, numbered as the raw frames are.

    napari reads the frame in view on the GUI thread, so that one is answered with the last that was made.
    """

    def __init__(self, session: Session, outputs: Outputs, failed: Callable[[str], None]) -> None:
        self._session, self._outputs, self._failed = session, outputs, failed
        self.lane, self.rest = Lane(), timer(self.draw, REST)
        self._film: tuple[Result, float | None] | None = None  # the result and the σ of the layer
        self._asked, self._frame = 0, np.empty(0)
        self._quick_gain: float | None = None  # None if no frame needs to be made quickly

    def follow(self) -> None:
        """For when the slider has moved, or the layer was shown."""
        if self._film and self._in_view() not in (None, self._asked):
            self.draw(quick=True)
            if self._quick_gain:
                self.rest.start()

    def draw(self, quick: bool = False) -> None:
        if (result := self._session.result) is None:
            return
        sigma, layer = self._session.sigma, self._outputs.layers(self._session).get(FILM)
        is_new = layer is None or self._film != (result, sigma)
        number = self._asked = self._in_view() or 0

        def work(task: Task) -> tuple[np.ndarray, Picture | None]:
            if is_new:
                self._quick_gain = self._gain_for_quick_frames(result, sigma)
            frame = self._restore(result, sigma, number, quick and not is_new)
            return frame, self._picture(result, sigma, frame) if is_new else None

        def done(outcome: tuple[np.ndarray, Picture | None]) -> None:
            self._frame, picture = outcome
            if picture:
                self._film = result, sigma
                self._outputs.put(self._session, FILM, picture)
            elif layer:
                layer.refresh(extent=False)

        self.lane.submit(work, done, self._failed)

    def cancel(self) -> None:
        self.lane.cancel()
        self.rest.stop()
        self._film = None

    def _in_view(self) -> int | None:
        layer = self._outputs.layers(self._session).get(FILM)
        return (
            index_in_view(layer, self._outputs.viewer.dims.point, None)[0]
            if layer and layer.visible
            else None
        )

    def _picture(self, result: Result, sigma: float | None, frame: np.ndarray) -> Picture:
        def make(number: int) -> np.ndarray:
            if self._film and number == self._in_view():
                return self._frame
            return self._restore(result, sigma, number, quick=self._outputs.viewer.dims.ndisplay == 3)

        film = LazyFilm(make, _frame_numbers(result)[-1] + 1, result.shape).as_dask()
        return replace(intensity(frame, result.calibration), data=film, subject=find_subject(result.image()))

    def _restore(self, result: Result, sigma: float | None, number: int, quick: bool) -> np.ndarray:
        """The nearest frame that the run used stands in for one that it left out."""
        position = int(np.abs(np.subtract(_frame_numbers(result), number)).argmin())
        with self._session.holding_frames(result):
            if quick and (gain := self._quick_gain):
                return result.film_frame(position, sigma, quick=True) * np.float32(gain)
            return result.film_frame(position, sigma)

    def _gain_for_quick_frames(self, result: Result, sigma: float | None) -> float | None:
        """A quick frame's light is more spread out, so it would look dim under the contrast of a full one."""
        with self._session.holding_frames(result):
            quick, started = result.film_frame(0, sigma, quick=True), thread_time()
            full = result.film_frame(0, sigma)
        is_slow = thread_time() - started > SLOWEST_IN_FULL
        return find_subject(full).limits[1] / find_subject(quick).limits[1] if is_slow else None


def _frame_numbers(result: Result) -> list[int]:
    """Where the film's frames lie in the stack."""
    settings, found = result.settings, result.repairs
    spoilt = found.blank_frames + found.repeated_frames + found.overexposed_frames + found.nan_frames
    chosen = count(settings.frame_range[0] if settings.frame_range else 0, settings.frame_step)
    return list(islice((number for number in chosen if number not in spoilt), result.frames_used))
