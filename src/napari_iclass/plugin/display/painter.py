"""Keeps a session's layers up to date, without ever making the GUI thread wait."""

from collections.abc import Callable, Collection
from dataclasses import replace
from time import monotonic, thread_time

from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Lane, Task
from napari_iclass.plugin.display.outputs import Outputs
from napari_iclass.plugin.display.player import Player
from napari_iclass.plugin.pictures import CORRECTED_FRAMES, FILM, IMAGE, MAKERS, PHASE_MASK, TUNED, Picture
from napari_iclass.plugin.replay import Moment
from napari_iclass.plugin.session import OUTPUT_KEY, Session
from napari_iclass.steps import Step

SHORTEST_PAUSE = 0.08  # seconds between live previews; the eye follows no more
ONE_REDRAW = 0.025  # seconds
PAUSE_OVER_COST = 12  # keeps live previews under a tenth of the run's time

_Painting = tuple[dict[str, Picture], tuple[float, Reweighting]]  # with the σ and reweighting of its image


class Painter:
    """Quick pictures have a lane of their own, so that they never queue behind the `frames` reweighting."""

    def __init__(
        self, session: Session, outputs: Outputs, painted: Callable[[], None], failed: Callable[[str], None]
    ) -> None:
        self._session, self._outputs, self._painted, self._failed = session, outputs, painted, failed
        self.arrange_around = session  # whose layers are laid out once the first image is there
        self._quick, self._slow, self._extras = Lane(), Lane(), Lane()
        self.player = Player(session, outputs, lambda picture: self._draw({FILM: picture}), failed)
        self._next_preview = 0.0
        self._followed: Step | None = None
        self.missing: set[str] = set()  # layers to add when their pictures come
        self._due: set[str] = set()  # extra outputs that were asked for
        self._wanted: str | None = None  # the one that gets the canvas when it comes
        self.reframes = False  # whether the view turns to the object in the next image
        self._after_replay: dict[str, Picture] = {}

    @property
    def busy(self) -> bool:
        return any(lane.busy for lane in (self._quick, self._slow, self._extras, self.player.lane))

    @property
    def refining(self) -> bool:
        """Whether the exact image for the chosen σ is still being made."""
        return self._slow.task is not None

    def follow(self) -> None:
        """Draw the run's newest step, unless the last preview was too recent."""
        step = self._session.live
        if step and step is not self._followed and not self._quick.busy and monotonic() >= self._next_preview:
            self._preview(step)

    def paint(self, *, dragging: bool = False) -> None:
        """Draw the session with its present σ and reweighting."""
        session, result = self._session, self._session.result
        self.missing.add(IMAGE)
        if session.live:
            self._preview(session.live)
        elif result:
            self._followed = None
            sigma, chosen = result.display(session.sigma, session.reweighting)
            # Reweighting the image, in place of each frame, is quick enough for a drag.
            kind: Reweighting = "image" if dragging and chosen == "frames" else chosen

            def make() -> _Painting:
                with session.holding_frames(result, kind == "frames"):
                    image = result.image(sigma, kind)
                return {IMAGE: pictures.intensity(image, result.calibration)}, (sigma, chosen)

            self._submit(self._slow if kind == "frames" else self._quick, make)
            self._quick.linger(ONE_REDRAW)
            self.paint_extras(TUNED & self._outputs.layers(session).keys())

    def bring(self, *kinds: str) -> None:
        """Add these other outputs, and give the canvas to the first."""
        self._wanted = next(iter(kinds), None)
        self.missing.update(kinds)
        self.paint_extras(kinds)

    def paint_extras(self, kinds: Collection[str]) -> None:
        """Draw these of the result's other outputs."""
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
            self._draw(made)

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
                earlier = moment[place].enlarged(*present.limits)
                self._outputs.show(session, kind, replace(present, data=earlier))
            elif kind in self._after_replay:
                self._outputs.show(session, kind, self._after_replay.pop(kind), add=False)

    def cancel(self) -> None:
        self.replay(None)
        for worker in (self._quick, self._slow, self._extras, self.player):
            worker.cancel()
        self._followed, self._due = None, set()

    def _preview(self, step: Step) -> None:
        sigma, kind, is_new = self._session.sigma, self._session.reweighting, step is not self._followed
        self._followed = step

        def work() -> _Painting:
            preview = step.preview(sigma, kind)
            made = {IMAGE: pictures.intensity(preview.image, step.calibration)}
            if is_new or PHASE_MASK in self.missing:
                made[PHASE_MASK] = pictures.phase(step.phase_mask, step.calibration, preview.image.shape)
            return made, (preview.sigma, preview.reweighting)

        self._submit(self._quick, work)

    def _submit(self, lane: Lane, make: Callable[[], _Painting]) -> None:
        def work(task: Task) -> tuple[_Painting, float]:
            started = thread_time()  # not the clock, which also counts waiting for the solver
            return make(), thread_time() - started

        def done(outcome: tuple[_Painting, float]) -> None:
            (made, self._session.shown), cost = outcome
            adding, started = self.missing & made.keys(), thread_time()
            self._draw(made)
            cost += 0 if adding else thread_time() - started
            self._next_preview = monotonic() + max(SHORTEST_PAUSE, PAUSE_OVER_COST * cost)
            self._painted()

        (self._quick if lane is self._slow else self._slow).cancel()  # an older image must not land later
        lane.submit(work, done, self._give_up)

    def _draw(self, made: dict[str, Picture]) -> None:
        session = self._session
        for kind, picture in made.items():
            if kind in self._after_replay:
                self._after_replay[kind] = picture
            else:
                self._outputs.show(session, kind, picture, add=kind in self.missing)
            self.missing.discard(kind)
        if self._wanted in made:
            self._outputs.enlarge(session, [self._wanted])
            self._wanted, session.arranged = None, True
        if not session.arranged and IMAGE in made:
            session.arranged = True
            self._outputs.arrange(self.arrange_around)
        if self.reframes and IMAGE in made and not self._after_replay:
            self.reframes = False
            self._outputs.stage.frame(self._outputs.layers(session).get(IMAGE), always=False)

    def _give_up(self, message: str) -> None:
        """Go back to the image on screen, since the one that was asked for cannot be made."""
        session = self._session
        if session.shown and (session.sigma or session.reweighting):
            session.sigma, session.reweighting = session.shown
        self._failed(message)
        self._painted()
