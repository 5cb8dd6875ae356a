"""Keeps a session's layers up to date, without ever making the GUI thread wait."""

from collections.abc import Callable, Collection
from dataclasses import replace
from time import monotonic, thread_time

from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Lane, Task
from napari_iclass.plugin.display.outputs import Outputs
from napari_iclass.plugin.display.player import Player
from napari_iclass.plugin.pictures import CORRECTED_FRAMES, FILM, IMAGE, MAKERS, PHASE_MASK, TUNED, Picture
from napari_iclass.plugin.replay import Moment, Painting, painting_of
from napari_iclass.plugin.session import OUTPUT_KEY, Session
from napari_iclass.steps import Step

SHORTEST_PAUSE = 0.15  # seconds between live previews; the eye takes in no more
ONE_REDRAW = 0.025  # seconds
PAUSE_OVER_COST = 12  # keeps live previews under a tenth of the run's time


class Painter:
    """Quick pictures have a lane of their own, so that they never queue behind the `frames` reweighting."""

    def __init__(
        self, session: Session, outputs: Outputs, painted: Callable[[], None], failed: Callable[[str], None]
    ) -> None:
        self._session, self._outputs, self._painted, self._failed = session, outputs, painted, failed
        self._quick, self._slow, self._extras = Lane(), Lane(), Lane()
        self.player = Player(session, outputs, failed)
        self.iteration = 0  # of the preview on the canvas
        self.skips = False  # whether to go straight to the newest one
        self._next_preview = 0.0
        self._due: set[str] = set()  # extra outputs that were asked for
        self._after_replay: dict[str, Picture] = {}

    @property
    def busy(self) -> bool:
        return any(lane.busy for lane in (self._quick, self._slow, self._extras, self.player.lane))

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
        if monotonic() >= self._next_preview and not self._quick.busy:
            if due:
                self.iteration, started = due[0], thread_time()
                self._draw(due[1].pictures(), add=False)
                self._session.shown = self._session.shown or due[1].display
                self._pause(0 if solved else thread_time() - started)
            elif step.iteration > self.iteration and not solved:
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

            def make() -> Painting:
                with session.holding_frames(result, kind == "frames"):
                    return {IMAGE: pictures.intensity(result.image(sigma, kind), result.calibration)}, display

            self._submit(self._slow if kind == "frames" else self._quick, make, add=True)
            self._quick.linger(ONE_REDRAW)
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
        self._submit(self._quick, lambda: painting_of(step, *display), add=False)

    def _submit(self, lane: Lane, make: Callable[[], Painting], *, add: bool) -> None:
        def work(task: Task) -> tuple[Painting, float]:
            started = thread_time()  # not the clock, which also counts waiting for the solver
            return make(), thread_time() - started

        def done(outcome: tuple[Painting, float]) -> None:
            ((made, self._session.shown), cost), started = outcome, thread_time()
            self._draw(made, add=add)
            self._pause(cost + thread_time() - started)

        (self._quick if lane is self._slow else self._slow).cancel()  # an older image must not land later
        lane.submit(work, done, self._give_up)

    def _pause(self, cost: float) -> None:
        self._next_preview = monotonic() + max(SHORTEST_PAUSE, PAUSE_OVER_COST * cost)
        self._painted()

    def _draw(self, made: dict[str, Picture], *, add: bool) -> None:
        for kind, picture in made.items():
            if kind in self._after_replay:
                self._after_replay[kind] = picture
            else:
                self._outputs.put(self._session, kind, picture, add=add)

    def _give_up(self, message: str) -> None:
        """Go back to the image on screen, since the one that was asked for cannot be made."""
        session = self._session
        if session.shown and (session.sigma or session.reweighting):
            session.sigma, session.reweighting = session.shown
        self._failed(message)
        self._painted()
