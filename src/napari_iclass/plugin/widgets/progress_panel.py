"""How the run is going, or how it went."""

from collections.abc import Sequence
from itertools import accumulate

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QProgressBar

from napari_iclass.core.solve.history import Record
from napari_iclass.live import ENOUGH_QUALITY
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.messages import as_tooltip, duration
from napari_iclass.plugin.pictures import IMAGE
from napari_iclass.plugin.run import Run
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets.parts import Panel
from napari_iclass.plugin.widgets.plot import BLUE, GREEN, Curve, Plot
from napari_iclass.result import Result

AGREEMENT_TIP = "How well frames kept out of the fit confirm the image. The line is dotted once they join it."
CHANGE_TIP = "How far the phase mask has moved in all. It levels off as the run converges."
QUALITY_TIP = "The image's estimated correlation with the one that endless frames would give."


class ProgressPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.bar, self.plot = QProgressBar(), Plot(height=96)
        self._replayed: tuple[Session, int] | None = None
        self.append(self.status)
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(8)
        self.bar.setStyleSheet(f"QProgressBar::chunk {{ background: {BLUE}; }}")
        self.plot.setMouseTracking(True)
        self.plot.setCursor(Qt.CursorShape.PointingHandCursor)
        self.native.layout().insertWidget(0, self.bar)
        self.native.layout().insertWidget(2, self.plot)
        self.plot.pointed.connect(self._replay)
        controller.progressed.connect(self.refresh)

    def refresh(self) -> None:
        running = self.controller.running
        session = running or self.controller.session
        self.native.setHidden(session is None or not (running or session.solution))
        self.bar.setHidden(running is None or self.controller.following is not None)
        if session is None:
            return
        if session.qualities or self.controller.following:
            self._show_quality(session)
            return
        step = session.run.step if session.run else session.live
        if self._replayed:
            self.status.say(f"Looking back at iteration {self._replayed[1]}")
        elif running:
            self._show_progress(session)
        else:
            self.status.say(_ending(session))
        solution = step or (None if running else session.result)
        self.status.tooltip = as_tooltip(f"{solution.device}. {session.device_note}" if solution else "")
        history = solution.history if solution else ()
        needed = None if session.live or not session.result else session.result.verdict.threshold
        count = self.controller.painter(session).iteration if running else len(history)
        unit = "iteration: point to replay" if session.replay.moments else step.unit if step else "iteration"
        self._draw(history[:count], unit, needed)

    def _show_quality(self, session: Session) -> None:
        following, qualities = self.controller.following, session.qualities
        solved = max(qualities, default=0)
        arrived = following.live.count if following else solved
        self.status.say(f"{'Following' if following else 'Followed'}: {solved} of {arrived} frames solved")
        heights = [qualities.get(count) for count in range(1, solved + 1)]
        curve = Curve(f"quality {qualities.get(solved, 0):.2f}", GREEN, heights)
        self.plot.setToolTip(as_tooltip(QUALITY_TIP))
        self.plot.draw(curve, along=("1", "frames", str(solved or "")), level=ENOUGH_QUALITY)

    def _replay(self, point: int | None) -> None:
        controller, last, self._replayed = self.controller, self._replayed, None
        session = controller.session
        if point is not None and session and controller.running in (None, session) and session.replay.moments:
            self._replayed = session, min(session.replay.moments, key=lambda kept: abs(kept - point - 1))
        if self._replayed != last and (either := self._replayed or last) and not either[0].discarded:
            session, moment = either[0], either[0].replay.moments.get(either[1]) if self._replayed else None
            controller.painter(session).replay(moment)
            if session is controller.session and controller.outputs.front(session) in (IMAGE, session.main):
                controller.show(session, IMAGE if moment else None)  # a film would cover the iterations
            self.refresh()

    def _show_progress(self, session: Session) -> None:
        run, shown = session.run, self.controller.painter(session).iteration
        task, step = self.controller.solver.task, run.step if run else None
        if step and run and run.finished and not task:
            text, done, total = f"Playing back iteration {shown} of {step.iteration}. Click to skip.", 1, 1
        elif task and (stage := task.stage):
            text, done, total = f"{stage[0]}: {stage[1]} of {stage[2]}", stage[1], stage[2]
        elif isinstance(run, Run) and step:
            done, total = step.iteration, step.iteration + step.iterations_left
            text = f"Tile {done} of {total}" if step.unit == "tile" else f"Iteration {done}"
            if run.stopping:
                text += ", stopping…"
            elif (seconds := run.seconds_left) is not None:
                # Until the correction locks in, only the iteration limit is known.
                hedge = "at most" if total >= step.limit and step.unit != "tile" else "about"
                text += f", {hedge} {duration(seconds)} left"
        else:
            text, done, total = "Starting…", 0, 1
        self.status.say(text)
        self.bar.setMaximum(max(total, 1))
        self.bar.setValue(done)

    def _draw(self, history: Sequence[Record], unit: str, needed: float | None) -> None:
        """The agreement, or for a fit that keeps no frames out, the sum of its changes."""
        curves, figures = [], [record.figure for record in history]
        if known := [figure for figure in figures if figure is not None]:
            curves = [Curve(f"Agreement of unseen frames: {known[-1]:.2f}", GREEN, figures)]
        elif total := sum(record.change for record in history):
            heights = [moved / total for moved in accumulate(record.change for record in history)]
            curves = [Curve("Path of the phase mask", BLUE, heights, ("0", f"{total:.1f} rad"))]
        self.plot.setToolTip(as_tooltip(AGREEMENT_TIP if known else CHANGE_TIP))
        limit, last = self._replayed[1] - 0.5 if self._replayed else None, str(len(history) or "")
        self.plot.draw(*curves, along=("1", unit, last), level=needed if known else None, limit=limit)


def _ending(session: Session) -> str:
    solution = session.solution
    if solution is None:
        return ""
    if not isinstance(solution, Result):
        return f"Interrupted at {solution.unit} {solution.iteration}"
    if solution.tiled:
        tiles = f"{len(solution.solutions)} of {len(solution.boxes)} tiles"
        return f"Stopped after {tiles}" if session.run else f"Solved {tiles}"
    count = f"{solution.iterations} iteration{'s' * (solution.iterations != 1)}"
    if solution.converged:
        return f"Converged after {count}"
    if solution.iterations >= solution.settings.iterations:
        return f"Reached the limit of {count}"
    return f"Stopped after {count}" if session.run else f"Ended after {count}, without converging"
