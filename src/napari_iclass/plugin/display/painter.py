"""Keeps a session's image and phase mask up to date, without ever making the GUI thread wait."""

import itertools
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from time import monotonic, thread_time

import numpy as np

from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.plugin.background import Lane, Task
from napari_iclass.plugin.display import pictures
from napari_iclass.plugin.display.ladder import Ladder
from napari_iclass.plugin.display.marks import OUTPUT_KEY
from napari_iclass.plugin.display.outputs import Outputs
from napari_iclass.plugin.display.pictures import CORRECTED_FRAMES, EXTRAS, IMAGE, PHASE_MASK, Picture
from napari_iclass.plugin.replay import Moment
from napari_iclass.plugin.session import Session
from napari_iclass.result import Result
from napari_iclass.steps import Step

SHORTEST_PAUSE = 0.08  # seconds between live previews; the eye follows no more
ONE_REDRAW = 0.025  # seconds
PAUSE_OVER_COST = 12  # keeps live previews under a tenth of the run's time


@dataclass(frozen=True)
class _Painting:
    pictures: dict[str, Picture]
    display: tuple[float, Reweighting]


class Painter:
    """Quick pictures have a lane of their own, so that they never queue behind the `frames` reweighting."""

    def __init__(
        self, session: Session, outputs: Outputs, painted: Callable[[], None], failed: Callable[[str], None]
    ) -> None:
        self._session, self._outputs, self._painted, self._failed = session, outputs, painted, failed
        self.arrange_around = session  # whose layers are laid out once the first image is there
        self._quick, self._slow, self._extras = Lane(), Lane(), Lane()
        self._serials = itertools.count(1)
        self._drawn = 0  # the serial of the request on screen; an older one that ends later is dropped
        self._exact = 0  # the serial of the slow request that is awaited
        self._ladder: Ladder | None = None
        self._next_preview = 0.0
        self._followed: Step | None = None
        self._missing: set[str] = set()  # layers to add when their pictures come
        self._due: set[str] = set()  # extra outputs that were asked for
        self.wanted: str | None = None  # the one that gets the canvas when it comes
        self.reframes = False  # whether the view turns to the object in the next image
        self._after_replay: dict[str, Picture] = {}

    @property
    def busy(self) -> bool:
        return self._quick.busy or self._slow.busy or self._extras.busy

    @property
    def refining(self) -> bool:
        """Whether the exact image for the chosen σ is still being made."""
        return self._exact > self._drawn

    def expect_layers(self, *kinds: str) -> None:
        self._missing.update(kinds)

    def follow(self) -> None:
        """Draw the run's newest step, unless the last preview was too recent."""
        step = self._session.live
        if step and step is not self._followed and not self._quick.busy and monotonic() >= self._next_preview:
            self._preview(step)

    def paint(self, *, dragging: bool = False) -> None:
        """Draw the session with its present σ and reweighting."""
        session = self._session
        if session.live:
            self._preview(session.live)
        elif result := session.result:
            self._followed = None
            sigma, kind = result.display(session.sigma, session.reweighting)
            if kind == "frames":
                self._paint_frames(result, sigma, dragging)
            else:
                self.drop_ladder()
                self._submit(self._quick, lambda: _of_result(result, sigma, kind, result.image(sigma, kind)))
                self._quick.linger(ONE_REDRAW)

    def paint_extras(self, kinds: set[str]) -> None:
        """Draw these of the result's other outputs."""
        session, result = self._session, self._session.result
        self._due |= kinds
        due = [kind for kind in EXTRAS if kind in self._due]
        if result is None or not due:
            return

        def work(task: Task) -> dict[str, Picture]:
            with session.holding_frames(result) if CORRECTED_FRAMES in due else nullcontext():
                return {kind: EXTRAS[kind][0](result) for kind in due}

        def done(made: dict[str, Picture]) -> None:
            self._due -= made.keys()
            self._draw(made)
            if self.wanted and self.wanted in made:
                self._outputs.enlarge(session, [self.wanted])
                self.wanted = None

        def failed(message: str) -> None:
            self._due.clear()
            self._failed(message)

        self._extras.submit(work, done, failed)

    def replay(self, moment: Moment | None) -> None:
        """Show an earlier iteration in place of the present pictures, until called with None."""
        session, layers = self._session, self._outputs.layers(self._session)
        for place, kind in enumerate((IMAGE, PHASE_MASK)):
            if moment and kind in layers:
                present = self._after_replay.setdefault(kind, layers[kind].metadata[OUTPUT_KEY].picture)
                self._outputs.show(
                    session, kind, replace(present, data=moment[place].enlarged(*present.limits))
                )
            elif kind in self._after_replay:
                self._outputs.show(session, kind, self._after_replay.pop(kind), add=False)

    def drop_ladder(self) -> None:
        self._ladder = None

    def cancel(self) -> None:
        self.replay(None)
        self._quick.cancel()
        self._slow.cancel()
        self._extras.cancel()
        self._ladder, self._followed, self._exact, self._due = None, None, 0, set()

    def _preview(self, step: Step) -> None:
        sigma, kind, is_new = self._session.sigma, self._session.reweighting, step is not self._followed
        self._followed, self._ladder = step, None

        def work() -> _Painting:
            preview = step.preview(sigma, kind)
            made = {IMAGE: pictures.intensity(preview.image, step.calibration)}
            if is_new or PHASE_MASK in self._missing:
                made[PHASE_MASK] = pictures.phase(step.phase_mask, step.calibration, preview.image.shape)
            return _Painting(made, (preview.sigma, preview.reweighting))

        self._submit(self._quick, work)

    def _paint_frames(self, result: Result, sigma: float, dragging: bool) -> None:
        if self._ladder is None or self._ladder.result is not result:
            self._ladder = Ladder(result)
        ladder = self._ladder

        def blended() -> _Painting | None:
            image = ladder.blend(sigma)
            return None if image is None else _of_result(result, sigma, "frames", image)

        def exact() -> _Painting:
            with self._session.holding_frames(result):
                return _of_result(result, sigma, "frames", result.image(sigma, "frames"))

        self._submit(self._quick, blended)
        if dragging:
            self._climb()
        else:
            self._exact = self._submit(self._slow, exact)

    def _climb(self, _: object = None) -> None:
        """Add one rung at a time, so that an exact image never waits for more than one."""
        ladder, session = self._ladder, self._session
        if ladder is None or self._slow.busy:
            return
        if (rung := ladder.next_rung(ladder.result.display(session.sigma, "frames")[0])) is None:
            return

        def work(task: Task) -> None:
            with session.holding_frames(ladder.result):
                ladder.add(rung)

        self._slow.submit(work, self._climb, self._give_up)

    def _submit(self, lane: Lane, make: Callable[[], _Painting | None]) -> int:
        serial = next(self._serials)

        def work(task: Task) -> tuple[_Painting | None, float]:
            started = thread_time()  # not the clock, which also counts waiting for the solver
            return make(), thread_time() - started

        def done(outcome: tuple[_Painting | None, float]) -> None:
            painting, cost = outcome
            if painting and serial > self._drawn:
                self._drawn, adding, started = serial, bool(self._missing), thread_time()
                self._session.shown = painting.display
                self._draw(painting.pictures)
                cost += 0 if adding else thread_time() - started
                self._next_preview = monotonic() + max(SHORTEST_PAUSE, PAUSE_OVER_COST * cost)
                self._painted()
            self._climb()

        lane.submit(work, done, self._give_up)
        return serial

    def _draw(self, made: dict[str, Picture]) -> None:
        session = self._session
        for kind, picture in made.items():
            if kind in self._after_replay:
                self._after_replay[kind] = picture
            else:
                self._outputs.show(session, kind, picture, add=kind in self._missing)
            self._missing.discard(kind)
        if not session.arranged and IMAGE in made:
            session.arranged = True
            self._outputs.arrange(self.arrange_around)
        if self.reframes and IMAGE in made and not self._after_replay:
            self.reframes = False
            self._outputs.stage.frame(self._outputs.layers(session).get(IMAGE), always=False)

    def _give_up(self, message: str) -> None:
        """Go back to the image on screen, since the one that was asked for cannot be made."""
        session = self._session
        self._ladder, self._exact = None, 0
        if session.shown and (session.sigma or session.reweighting):
            session.sigma, session.reweighting = session.shown
        self._failed(message)
        self._painted()


def _of_result(result: Result, sigma: float, kind: Reweighting, image: np.ndarray) -> _Painting:
    return _Painting({IMAGE: pictures.intensity(image, result.calibration)}, (sigma, kind))
