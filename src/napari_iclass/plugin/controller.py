"""Starts and stops runs, and chooses which session is shown. It has no controls of its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from napari import Viewer
from napari.layers import Image
from qtpy.QtCore import QEvent, QObject, Signal
from qtpy.QtWidgets import QApplication, QLineEdit, QListView

from napari_iclass.core.calibration import Calibration
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.plugin import pictures
from napari_iclass.plugin.background import Task, Worker, timer
from napari_iclass.plugin.display.outputs import Outputs, look_at
from napari_iclass.plugin.display.painter import Painter
from napari_iclass.plugin.inputs.layer_stack import Index, LayerFollower
from napari_iclass.plugin.messages import explain
from napari_iclass.plugin.pictures import BEFORE, CAMERA, IMAGE, TUNED
from napari_iclass.plugin.run import Following, Run
from napari_iclass.plugin.session import OUTPUT_KEY, Display, Session
from napari_iclass.result import Result

Maker = Callable[[], Run | Following]  # called off the GUI thread, since it may read pixels
POLL_MILLISECONDS = 20
PROGRESS_MILLISECONDS = 400  # any change redraws the whole window, which is slow without a GPU


class Controller(QObject):
    changed = Signal()  # which session is shown, whether it runs, or what it has to show
    turned = Signal()  # to another session
    progressed = Signal()
    message = Signal(str, object)  # an error and the control that caused it; an empty one clears the last
    closed = Signal()

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.viewer, self.outputs, self.solver = viewer, Outputs(viewer), Worker()
        self.running: Session | None = None
        self._painters: dict[Session, Painter] = {}
        self._solved: Result | None = None  # while its previews still play
        self._application: Any = QApplication.instance()
        self._poll = timer(self._follow, POLL_MILLISECONDS, repeats=True)
        self._pause = timer(lambda: None, PROGRESS_MILLISECONDS)

    @property
    def session(self) -> Session | None:
        return self.outputs.shown

    @property
    def busy(self) -> bool:
        return bool(self.running) or self.solver.busy or any(each.busy for each in self._painters.values())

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

    def start(self, session: Session, make: Maker, display: Display | None) -> None:
        """The new `session` takes over the layers of its stack's last result, unless that one is kept."""
        rivals = self.rivals_of(session)
        last = next((each for each in rivals if not (each.kept or each.set_aside)), None)
        resting = [each for each in self._painters if each.run is None or each is last]

        def prepare(task: Task) -> Run | Following:
            for other in resting:
                other.release_frames()
            return make()

        self.solver.submit(prepare, self._advance, self._abandon)
        session.number = max((each.number for each in rivals), default=0) + 1
        if last:
            self._hand_over(last, session)
            session.follow_on(last)
            self.outputs.remove(session, self.outputs.layers(session).keys() - pictures.LASTING)
        if display:
            session.sigma, session.reweighting = display
        self.painter(session)
        self._set_running(session)
        self._make_layers(session, session.stack.origin.calibration if session.stack else Calibration())
        self.show(session, IMAGE)

    def stop_or_continue(self) -> None:
        """Stopping keeps the result so far. A run that is still loading has none, and is dropped."""
        if self.running is None and (session := self.session) and session.run:
            self.running = session
            self.outputs.remove(session, self.outputs.layers(session).keys() - pictures.LASTING)
            self._advance(session.run)
            self.show(session, IMAGE)
        elif self.running and (run := self.running.run) and run.has_image:
            run.stopping = self.painter(self.running).skips = True
            self.changed.emit()
        else:
            self.solver.cancel()
            self._abandon()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        """Any click skips the previews that are still to be played."""
        if self.running is None:
            self._application.removeEventFilter(self)
        elif event.type() == QEvent.Type.MouseButtonPress:
            self.painter(self.running).skips = True
        return False

    def _make_layers(self, session: Session, calibration: Calibration) -> None:
        """Adding a layer is slow, so it is done before the first preview, which then only changes data."""
        for kind, picture in pictures.placeholders(calibration).items():
            if session.stack is None or kind not in self.outputs.layers(session):
                self.outputs.put(session, kind, picture)

    def _advance(self, run: Run | Following) -> None:
        assert self.running is not None
        self.running.run, self.running.replay, run.stopping = run, run.replay, False
        self.solver.submit(run.advance, lambda result: setattr(self, "_solved", result), self._abandon)
        self._set_running(self.running)

    def _set_running(self, session: Session | None) -> None:
        self.running, self._solved = session, None
        if session:
            self._poll.start()
            self._application.installEventFilter(self)
        else:
            self._poll.stop()
        self.changed.emit()

    def _follow(self) -> None:
        session, is_playing = self.running, False
        if session is None or (run := session.run) is None or _is_renaming():
            return
        if isinstance(run, Following):
            self._follow_recording(session, run)
        elif (step := run.step) and not run.stopping:
            is_first, session.live, session.device_note = session.live is None, step, step.device_note
            is_playing = self.painter(session).follow(step, solved=run.finished)
            if is_first:
                self.outputs.rename()
                self.changed.emit()
        if (result := self._solved) and not is_playing:
            session.run = None if run.finished else run
            self._set_running(None)
            with self.reporting():
                self._accept(session, result, run.finished)
        elif not self._pause.isActive():
            self._pause.start()
            self.progressed.emit()

    def _follow_recording(self, session: Session, following: Following) -> None:
        if isinstance(following.follower, LayerFollower):
            session.stack = following.follower.stack
        frame, is_first = following.live.last_frame, following.drawn is None
        if frame is not None and frame is not following.drawn and (is_first or not self._pause.isActive()):
            following.drawn, calibration = frame, following.live.origin.calibration
            if is_first:
                self._make_layers(session, calibration)
            self.outputs.put(session, CAMERA, pictures.raw(frame, calibration), add=is_first)
            if is_first and session is self.session:
                self.show(session, CAMERA)
                if session.source is None:
                    look_at(self.viewer, self.outputs.layers(session)[CAMERA])
        if update := following.live.latest:  # it has fewer frames if the recording began again
            earlier = {at: quality for at, quality in session.qualities.items() if at < update.frames}
            session.qualities = earlier | {update.frames: update.quality}
        if (result := following.live.last_result) and result is not session.result and not self._solved:
            self._accept(session, result, complete=False)

    def _accept(self, session: Session, result: Result, complete: bool) -> None:
        """The earlier results of the stack go, unless this one is not fit to replace them."""
        is_first, replaced = session.result is None, session.replaced
        session.accept(result, complete)
        for earlier in [each for each in self.rivals_of(session) if each.set_aside]:
            if earlier.yields_to(result, complete):
                self._forget(earlier)
        self.outputs.remove(session, pictures.lacking(result))
        aside = [replaced] if replaced and not replaced.yields_to(result, complete) else []
        session.number = max((other.number for other in self.rivals_of(session) + aside), default=0) + 1
        self.outputs.rename()
        for earlier in aside:
            earlier.set_aside = True
            self.outputs.put(earlier, IMAGE, pictures.placeholders(result.calibration)[IMAGE])
            self._present(earlier)
        if is_first and session is self.session and self.outputs.front(session) == CAMERA:
            self.show(session, IMAGE)
        self._present(session)

    def _present(self, session: Session) -> None:
        """Draw a finished result. An output that comes unasked gets the canvas."""
        painter, present = self.painter(session), self.outputs.layers(session).keys()
        unasked = [kind for kind in pictures.featured(session.settled()) if kind not in present]
        self.outputs.rename()
        painter.cancel()
        painter.paint()
        painter.paint_extras({*present - TUNED, *unasked})
        if unasked and session is self.session:
            self.show(session, unasked[0])
        self.changed.emit()

    def _abandon(self, message: str = "") -> None:
        """Drop the run."""
        if session := self.running:
            self._set_running(None)
            session.run = session.live = None
            self._restore(session)
        self.report(message)

    def _restore(self, session: Session) -> None:
        """Put its result back, or else the one whose layers it took."""
        if session.result is None and (replaced := session.replaced):
            self._hand_over(session, replaced)
            session = replaced
        (self._present if session.result else self._forget)(session)

    # Sessions

    def sessions_of(self, layer: Image, index: Index) -> list[Session]:
        """The newest first."""
        found = [session for session in self.outputs.sessions() if session.is_of(layer, index)]
        return sorted(found, key=lambda session: -session.number)

    def rivals_of(self, session: Session) -> list[Session]:
        """The other results of the same stack."""
        found = self.sessions_of(session.source, session.stack.index) if session.stack else []
        return [other for other in found if other is not session]

    def painter(self, session: Session) -> Painter:
        if session not in self._painters:
            self._painters[session] = Painter(session, self.outputs, self.changed.emit, self.report)
        return self._painters[session]

    def show(self, session: Session | None, kind: str | None = None) -> None:
        """Turn the canvas and the dock to a session, and to that one of its pictures or else its main one."""
        is_other = session is not self.session
        self.outputs.show(session, kind or (session.main if session else IMAGE))
        if is_other:
            self.turned.emit()
        self.changed.emit()

    def display(self, sigma: float | None, reweighting: Reweighting | None, dragging: bool = False) -> None:
        """Show the session with these values; None is automatic."""
        if session := self.session:
            session.sigma, session.reweighting = sigma, reweighting
            self.painter(session).paint(dragging=dragging)
            if self.outputs.front(session) not in (*TUNED, BEFORE):
                self.show(session)
            self.changed.emit()

    def show_extra(self, kind: str, shown: bool) -> None:
        if (session := self.session) and shown:
            self.painter(session).paint_extras({kind})
        elif session:
            self.outputs.remove(session, {kind})
        self.show(session, kind if shown else None)

    def play(self) -> None:
        """Bring the films in line with the slider."""
        for painter in self._painters.values():
            painter.player.follow()

    def sync(self) -> None:
        """Forget the sessions whose layers were all deleted, and take up those of a file or a closed dock."""
        present = self.outputs.sessions()
        for session in [each for each in self._painters if each not in present]:
            self._forget(session)
        new = [each for each in present if each not in self._painters]
        in_view = [output.session for output, layer in self.outputs.marked() if layer.visible]
        if in_view and in_view[-1] in new:
            self.show(in_view[-1])
        for session in new:
            self.painter(session)
            if not session.live and (session.stack or not session.result):  # a closed dock left it half done
                self._restore(session)
        self.outputs.rename()
        self.play()

    def _hand_over(self, giver: Session, taker: Session) -> None:
        if painter := self._painters.pop(giver, None):
            painter.cancel()
        for layer in self.outputs.layers(giver).values():
            layer.metadata[OUTPUT_KEY].session = taker
        if giver is self.session:
            self.show(taker, IMAGE)

    def _forget(self, session: Session) -> None:
        if session is self.running:
            self.solver.cancel()
            self._set_running(None)
        if painter := self._painters.pop(session, None):
            painter.cancel()
        self.outputs.remove(session)
        if session is self.session:
            self.show(next(iter(self.rivals_of(session)), None))
        session.discard()

    def close(self) -> None:
        """Halt all work. The layers stay as they are, and a later widget can continue their run."""
        self.solver.cancel()
        for painter in self._painters.values():
            painter.cancel()
        if (session := self.running) and not (session.run and session.run.step):
            session.run = None  # cancelling its loading, or a following, ends it for good
        self._poll.stop()
        self._painters, self.outputs.shown, self.running = {}, None, None
        self.closed.emit()


def _is_renaming() -> bool:
    """Any change to a layer makes napari put its name back into the box where a new one is being typed."""
    box: Any = QApplication.focusWidget()
    return isinstance(box, QLineEdit) and isinstance(box.parent() and box.parent().parent(), QListView)
