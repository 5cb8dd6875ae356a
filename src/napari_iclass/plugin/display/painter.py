"""Keeps a session's layers up to date, without ever making the GUI thread wait."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from time import monotonic, thread_time

import numpy as np

from napari_iclass.io.saving.film import LazyFilm
from napari_iclass.io.saving.subject import find_subject
from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Task, Worker, timer
from napari_iclass.plugin.display.outputs import Outputs
from napari_iclass.plugin.inputs.layer_stack import index_in_view
from napari_iclass.plugin.pictures import CORRECTED_FRAMES, FILM, IMAGE, MAKERS, PHASE_MASK, TUNED, Picture
from napari_iclass.plugin.run import Moment, Painting, painting_of
from napari_iclass.plugin.session import OUTPUT_KEY, Session
from napari_iclass.result import Result
from napari_iclass.steps import Step

SHORTEST_PAUSE = 0.15  # seconds between live previews; the eye takes in no more
PAUSE_OVER_COST = 12  # keeps live previews under a tenth of the run's time
REST = 300  # milliseconds; napari plays a frame in 100
SLOWEST_IN_FULL = 0.07  # seconds for a frame that is still restored in full while the film plays


class Painter:
    """Quick pictures have a worker of their own, so that they never queue behind the `frames` reweighting."""

    def __init__(
        self, session: Session, outputs: Outputs, painted: Callable[[], None], failed: Callable[[str], None]
    ) -> None:
        self._session, self._outputs, self._painted, self._failed = session, outputs, painted, failed
        self._quick, self._slow, self._extras = Worker(), Worker(), Worker()
        self.player = Player(session, outputs, failed)
        self.iteration = 0  # of the preview on the canvas
        self.skips = False  # whether to go straight to the newest one
        self._drawn, self._cost = -math.inf, 0.0  # when the last picture came, and the seconds that it took
        self._due: set[str] = set()  # extra outputs that were asked for
        self._after_replay: dict[str, Picture] = {}

    @property
    def busy(self) -> bool:
        return any(worker.busy for worker in (self._quick, self._slow, self._extras, self.player.worker))

    @property
    def refining(self) -> bool:
        """Whether the exact image for the chosen σ is still being made."""
        return self._slow.task is not None

    def follow(self, step: Step, *, solved: bool) -> bool:
        """Draw a run's next preview, once the eye has had time for the last. Returns whether more are due.

        Those that the solver has left behind come from the replay, so that it never waits for them.
        """
        replay = self._session.replay
        due = None if self.skips else replay.next_to_play(after=self.iteration, before=step.iteration)
        pause = max(SHORTEST_PAUSE, 0 if solved else PAUSE_OVER_COST * self._cost)
        if monotonic() >= self._drawn + pause and not self._quick.busy:
            if due:
                self.iteration, self._session.shown = due[0], self._session.shown or due[1].display
                self._draw(due[1].pictures(), add=False)
            elif step.iteration > self.iteration:
                self._preview(step)
        return due is not None

    def paint(self, *, dragging: bool = False) -> None:
        """Draw the session with its present σ and reweighting."""
        session, result = self._session, self._session.result
        if session.live:
            self._preview(session.live)
        elif result:
            display = sigma, chosen = result.display(session.sigma, session.reweighting)
            # Reweighting the image, in place of each frame, is quick enough for a drag.
            kind = "image" if dragging and chosen == "frames" else chosen

            def make(task: Task) -> Painting:
                with session.holding_frames(result, kind == "frames"):
                    return {IMAGE: pictures.intensity(result.image(sigma, kind), result.calibration)}, display

            self._submit(self._slow if kind == "frames" else self._quick, make, add=True)
            self.paint_extras(TUNED & self._outputs.layers(session).keys())

    def paint_extras(self, kinds: Collection[str]) -> None:
        """Draw these of the result's other outputs, in new layers if need be."""
        session, result = self._session, self._session.result
        self._due.update(kinds)
        if FILM in kinds:
            self.player.draw()
        due = [kind for kind in MAKERS if kind in self._due]
        if result is None or not due:
            return
        tuned = replace(result, chosen=result.display(session.sigma, session.reweighting))

        def work(task: Task) -> dict[str, Picture]:
            with session.holding_frames(result, CORRECTED_FRAMES in due):
                return {kind: MAKERS[kind](tuned if kind in TUNED else result) for kind in due}

        def done(made: dict[str, Picture]) -> None:
            self._due -= made.keys()
            self._draw(made, add=True)

        def failed(message: str) -> None:
            self._due.clear()
            self._failed(message)

        self._extras.submit(work, done, failed)

    def replay(self, moment: Moment | None) -> None:
        """Show an earlier iteration in place of the present pictures, until called with None."""
        layers, made = self._outputs.layers(self._session), self._after_replay
        if moment:
            made = moment.pictures()
            for kind in {IMAGE, PHASE_MASK} & layers.keys():
                self._after_replay.setdefault(kind, layers[kind].metadata[OUTPUT_KEY].picture)
        else:
            self._after_replay = {}
        for kind, picture in made.items():
            self._outputs.put(self._session, kind, picture, add=False)

    def cancel(self) -> None:
        self.replay(None)
        for worker in (self._quick, self._slow, self._extras, self.player):
            worker.cancel()
        self._due = set()

    def _preview(self, step: Step) -> None:
        display, self.iteration = (self._session.sigma, self._session.reweighting), step.iteration
        self._submit(self._quick, lambda _: painting_of(step, *display), add=False)

    def _submit(self, worker: Worker, make: Callable[[Task], Painting], *, add: bool) -> None:
        def done(painting: Painting) -> None:
            self._session.shown = painting[1]
            self._draw(painting[0], add=add)

        (self._quick if worker is self._slow else self._slow).cancel()  # an older image must not land later
        worker.submit(make, done, self._give_up)

    def _draw(self, made: dict[str, Picture], *, add: bool) -> None:
        started = thread_time()  # not the clock, which also counts waiting for the solver
        for kind, picture in made.items():
            if kind in self._after_replay:
                self._after_replay[kind] = picture
            else:
                self._outputs.put(self._session, kind, picture, add=add)
        self._drawn, self._cost = monotonic(), thread_time() - started
        self._painted()

    def _give_up(self, message: str) -> None:
        """Go back to the image on screen, since the one that was asked for cannot be made."""
        session = self._session
        if session.shown and (session.sigma or session.reweighting):
            session.sigma, session.reweighting = session.shown
        self._failed(message)
        self._painted()


class Player:
    """The layer holds the whole lazy film, numbered as the raw frames are.

    napari reads the frame in view on the GUI thread, so that one is answered with the last that was made.
    """

    def __init__(self, session: Session, outputs: Outputs, failed: Callable[[str], None]) -> None:
        self._session, self._outputs, self._failed = session, outputs, failed
        self.worker, self.rest = Worker(), timer(self.draw, REST)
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

        self.worker.submit(work, done, self._failed)

    def cancel(self) -> None:
        self.worker.cancel()
        self.rest.stop()
        self._film = None

    def _in_view(self) -> int | None:
        layer = self._outputs.layers(self._session).get(FILM)
        point = self._outputs.viewer.dims.point
        return index_in_view(layer, point, None)[0] if layer and layer.visible else None

    def _picture(self, result: Result, sigma: float | None, frame: np.ndarray) -> Picture:
        def make(number: int) -> np.ndarray:
            if self._film and number == self._in_view():
                return self._frame
            return self._restore(result, sigma, number, quick=self._outputs.viewer.dims.ndisplay == 3)

        last = result.frame_numbers[-1]
        film = LazyFilm(make, last + 1 - sum(gap < last for gap in result.calibration.gaps), result.shape)
        still = pictures.intensity(frame, result.calibration)
        return replace(still, data=film.as_dask(), subject=find_subject(result.image()))

    def _restore(self, result: Result, sigma: float | None, number: int, quick: bool) -> np.ndarray:
        """The nearest frame that the run used stands in for one that it left out."""
        recorded = result.calibration.frame_numbers([number])
        position = int(np.abs(np.subtract(result.frame_numbers, recorded)).argmin())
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
