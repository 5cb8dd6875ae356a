"""Starts and stops runs, and knows which session the widget shows. It has no controls of its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from napari import Viewer
from napari.layers import Image
from qtpy.QtCore import QObject, Signal

from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Lane, Task, timer
from napari_iclass.plugin.display.outputs import Outputs
from napari_iclass.plugin.display.painter import Painter
from napari_iclass.plugin.inputs.layer_stack import Index, LayerFollower, LayerStack
from napari_iclass.plugin.messages import explain
from napari_iclass.plugin.pictures import IMAGE, PHASE_MASK
from napari_iclass.plugin.run import Following, Run
from napari_iclass.plugin.session import Display, Session
from napari_iclass.result import Result

Maker = Callable[[], Run | Following]  # called off the GUI thread, since it may read pixels
POLL_MILLISECONDS = 40
PROGRESS_MILLISECONDS = 400  # any change redraws the whole window, which is slow without a graphics card


class Controller(QObject):
    changed = Signal()  # which session is shown, whether it runs, or what it has to show
    progressed = Signal()
    message = Signal(str, object)  # an error and the control that caused it; an empty one clears the last
    closed = Signal()

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.viewer, self.outputs = viewer, Outputs(viewer, lambda error: self.report(explain(error)))
        self.session: Session | None = None
        self.running: Session | None = None
        self._painters: dict[Session, Painter] = {}
        self.solver = Lane()
        self._poll = timer(self._follow, POLL_MILLISECONDS, repeats=True)
        self._pause = timer(lambda: None, PROGRESS_MILLISECONDS)

    @property
    def busy(self) -> bool:
        is_painting = any(painter.busy for painter in self._painters.values())
        return self.solver.busy or is_painting or self.outputs.stage.busy

    @property
    def at_rest(self) -> bool:
        """Whether the session shows a finished result, which no run is about to replace."""
        session = self.session
        return bool(session and session.result and not session.live and session is not self.running)

    @property
    def following(self) -> Following | None:
        return self.running.run if self.running and isinstance(self.running.run, Following) else None

    def report(self, message: str, near: object = None) -> None:
        self.message.emit(message, near)

    @contextmanager
    def reporting(self, near: object = None) -> Iterator[None]:
        """Around whatever the user asks for: it clears the last error, and shows its own at `near`."""
        self.report("")
        try:
            yield
        except Exception as error:
            self.report(explain(error), near)

    # Runs

    def session_for(self, layer: Image, stack: LayerStack) -> Session:
        """The one whose result the next run of that stack replaces, or else a new one."""
        rivals = self.sessions_of(layer, stack.index)
        session = next((each for each in rivals if not (each.kept or each.set_aside)), None)
        if session is None:
            session = Session(stack.origin.name, layer)
            session.number = max((each.number for each in rivals), default=0) + 1
            session.earlier = [each for each in rivals if each.set_aside]
        return session

    def start(self, session: Session, stack: LayerStack | None, make: Maker, display: Display | None) -> None:
        """Without a `display`, a stack that is run again keeps its σ and reweighting."""
        self.painter(session).cancel()
        session.begin(stack, display)
        session.arranged = self.outputs.are_visible(session, [IMAGE])
        lasting = {IMAGE, *pictures.EXTRAS} - pictures.OF_ONE_RUN
        self.outputs.remove(session, self.outputs.layers(session).keys() - lasting)
        resting = [other for other in self.outputs.sessions() if other.run is None]

        def prepare(task: Task) -> Run | Following:
            for other in resting:
                other.release_frames()
            return make()

        self.solver.submit(prepare, self._advance, self._fail)
        self._set_running(session)

    def stop_or_continue(self) -> None:
        """Stopping keeps the result so far. A run that is still loading has none, and is dropped."""
        if self.running is None and self.session and self.session.run:
            self.running = self.session
            self._advance(self.session.run)
        elif (run := self.running and self.running.run) and run.has_image:
            run.stopping = True
            self.changed.emit()
        else:
            self.solver.cancel()
            self._abandon()

    def _advance(self, run: Run | Following) -> None:
        assert self.running is not None
        self.running.run, run.stopping = run, False
        self.painter(self.running).missing |= {IMAGE, PHASE_MASK}
        self.solver.submit(run.advance, self._finish, self._fail)
        self._set_running(self.running)

    def _set_running(self, session: Session | None) -> None:
        self.running = session
        if session:
            self._poll.start()
            self.activate(session)
        else:
            self._poll.stop()
        self.changed.emit()

    def _follow(self) -> None:
        session = self.running
        if session and session.run and (step := session.run.step) and not session.run.stopping:
            is_first, session.live = session.live is None, step
            session.device_note = step.device_note
            self.painter(session).follow()
            if is_first:
                self.outputs.rename()
                self.changed.emit()
        if session and self.following and (update := self.following.live.latest):
            session.qualities[update.frames] = update.quality
            if isinstance(follower := self.following.follower, LayerFollower):
                session.stack = follower.stack
            if update.result and update.result is not session.result:
                self._present(session, update.result, complete=False)
                self.changed.emit()
        if not self._pause.isActive():
            self._pause.start()
            self.progressed.emit()

    def _finish(self, result: Result) -> None:
        session = self.running
        assert session is not None
        assert session.run is not None
        if self.following:
            self._follow()  # the last update belongs on the curve
        run, session.run = session.run, None if session.run.finished else session.run
        self._present(session, result, run.finished)
        session.replay = run.replay
        self._set_running(None)

    def _present(self, session: Session, result: Result, complete: bool) -> None:
        self._replace_result(session, result, complete)
        painter = self.painter(session)
        painter.cancel()
        painter.reframes = True
        self.outputs.remove(session, pictures.lacking(result))
        present = self.outputs.layers(session)
        painter.paint()
        painter.paint_extras({PHASE_MASK, *present} - pictures.TUNED)
        painter.bring(*(kind for kind in pictures.featured(result) if kind not in present))

    def _replace_result(self, session: Session, result: Result, complete: bool) -> None:
        for earlier in list(session.earlier):
            if earlier.discarded or earlier.yields_to(result, complete):
                session.earlier.remove(earlier)
                session.arranged = False
                self.outputs.remove(earlier, {IMAGE, *self.outputs.layers(earlier)})
                self._forget(earlier)
        aside = session.accept(result, complete)
        rivals = self.rivals_of(session) + ([aside] if aside else [])
        session.number = max((other.number for other in rivals), default=0) + 1
        self.outputs.rename()
        if aside:
            self._bring_on(aside, session)

    def _bring_on(self, aside: Session, beside: Session) -> None:
        """Give a result that was set aside a layer, next to the one that took its place."""
        painter = self.painter(aside)
        painter.arrange_around = beside
        aside.arranged = False
        painter.paint()

    def _fail(self, message: str) -> None:
        self._abandon()
        self.report(message)

    def _abandon(self) -> None:
        """Drop the run, and put the earlier result back if there is one."""
        if session := self.running:
            session.abandon()
            if session.result and session.live:
                session.live, painter = None, self.painter(session)
                self.outputs.rename()
                painter.cancel()
                painter.paint()
                painter.paint_extras({PHASE_MASK})
            elif session is self.session and not session.solution:
                self.activate(None)
        self._set_running(None)

    # Sessions

    def _known(self) -> list[Session]:
        return list(dict.fromkeys((*self.outputs.sessions(), *self._painters)))

    def sessions_of(self, layer: Image, index: Index) -> list[Session]:
        """The newest first."""
        found = [session for session in self._known() if session.is_of(layer, index)]
        return sorted(found, key=lambda session: -session.number)

    def rivals_of(self, session: Session) -> list[Session]:
        return [other for other in self._known() if session.is_rival_of(other)]

    def activate(self, session: Session | None) -> None:
        if session is not self.session:
            self.session = session
            if session:
                self.painter(session)
            self.changed.emit()

    def painter(self, session: Session) -> Painter:
        if session not in self._painters:
            self._painters[session] = Painter(session, self.outputs, self.changed.emit, self.report)
        return self._painters[session]

    def display(self, sigma: float | None, reweighting: Reweighting | None, dragging: bool = False) -> None:
        """Show the session with these values; None is automatic."""
        if session := self.session:
            session.sigma, session.reweighting = sigma, reweighting
            self.painter(session).paint(dragging=dragging)
            if not self.outputs.stage.busy:
                self.outputs.reveal(session)
            self.changed.emit()

    def show_extra(self, kind: str, shown: bool) -> None:
        if (session := self.session) and shown:
            self.painter(session).bring(kind)
        elif session:
            self.outputs.remove(session, {kind})
            self.outputs.reveal(session)

    def play(self) -> None:
        """Bring the films in line with the slider."""
        for painter in self._painters.values():
            painter.player.follow()

    def sync(self) -> None:
        """Forget the sessions whose layers were all deleted, and take up those that were opened."""
        present = self.outputs.sessions()
        for session in [each for each in self._painters if each not in present]:
            has_frames = session.stack is None or session.source in self.viewer.layers
            is_coming = session.result or (session is self.running and has_frames)
            if session.has_had_layers or not is_coming:
                self._forget(session)
        for session in present:
            if session not in self._painters:
                self.activate(session)
            if session.stack is None and not session.arranged:  # it came from a file
                self.outputs.welcome(session)
            for aside in session.earlier:  # the widget was closed before their layers came
                if not (aside.has_had_layers or aside.discarded or aside in self._painters):
                    self._bring_on(aside, session)
        self.outputs.rename()
        self.play()

    def _forget(self, session: Session) -> None:
        if session is self.running:
            self.solver.cancel()
            self._set_running(None)
        if session is self.session:
            self.activate(None)
        if painter := self._painters.pop(session, None):
            painter.cancel()
        session.discard()

    def close(self) -> None:
        """Halt all work. The layers stay as they are, and a later widget can continue their run."""
        self.solver.cancel()
        self.outputs.stage.close()
        for painter in self._painters.values():
            painter.cancel()
        if (session := self.running) and not (session.run and session.run.step):
            session.abandon()  # cancelling the loading ends it for good
        self._poll.stop()
        self._painters, self.session, self.running = {}, None, None
        self.closed.emit()
