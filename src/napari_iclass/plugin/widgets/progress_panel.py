"""How the run is going, or how it went."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QProgressBar

from napari_iclass.live import ENOUGH_QUALITY
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.messages import as_tooltip, duration
from napari_iclass.plugin.run import Following, Run
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets.panel import Panel
from napari_iclass.plugin.widgets.plot import BLUE, GREEN, Curve, Plot, log_curve
from napari_iclass.result import Result
from napari_iclass.steps import Step

PLOT_TIP = (
    "Agreement: how well frames kept out of the fit confirm the image. It must reach the dashed line. "
    "Change: how far the phase mask moved, in radians, on a logarithmic scale."
)
QUALITY_TIP = "The image's estimated correlation with the one that endless frames would give."


class ProgressPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.bar, self.plot = QProgressBar(), Plot(height=104)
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
        is_followed = bool(session.qualities or self.controller.following)
        self.plot.setToolTip(as_tooltip(QUALITY_TIP if is_followed else PLOT_TIP))
        if is_followed:
            self._show_quality(session)
            return
        step = session.run.step if session.run else session.live
        if self._replayed:
            self.status.say(f"Looking back at iteration {self._replayed[1]}")
        elif running:
            self._show_progress(session.run)
        else:
            hint = ". Point at the plot to replay." if session.replay.moments else ""
            self.status.say(_ending(session) + hint)
        solution = step or (None if running else session.result)
        self.status.tooltip = as_tooltip(f"{solution.device}. {session.device_note}" if solution else "")
        self._draw(solution, None if session.live or not session.result else session.result.verdict.threshold)

    def _show_quality(self, session: Session) -> None:
        following, qualities = self.controller.following, session.qualities
        solved = max(qualities, default=0)
        arrived = following.live.count if following else solved
        self.status.say(f"{'Following' if following else 'Followed'}: {solved} of {arrived} frames solved")
        heights = [qualities.get(count) for count in range(1, solved + 1)]
        curve = Curve(f"quality {qualities.get(solved, 0):.2f}", GREEN, heights)
        self.plot.draw(curve, along=("1", "frames", str(solved or "")), level=ENOUGH_QUALITY)

    def _replay(self, point: int | None) -> None:
        controller, wanted = self.controller, None
        if point is not None and (session := controller.running or controller.session):
            replay = session.run.replay if session.run else session.replay
            if iteration := replay.nearest(point + 1):
                wanted = session, iteration
        if wanted == self._replayed:
            return
        if wanted:
            controller.painter(wanted[0]).replay(replay.moments.get(wanted[1]))
        elif self._replayed and not self._replayed[0].discarded:
            controller.painter(self._replayed[0]).replay(None)
        self._replayed = wanted
        controller.changed.emit()

    def _show_progress(self, run: Run | Following | None) -> None:
        task, step = self.controller.solver.task, run.step if run else None
        if task and (stage := task.stage):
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
        if (done, max(total, 1)) != (self.bar.value(), self.bar.maximum()):
            self.bar.setUpdatesEnabled(False)  # or it redraws the window, canvas and all, on the spot
            self.bar.setMaximum(max(total, 1))
            self.bar.setValue(done)
            self.bar.setUpdatesEnabled(True)

    def _draw(self, solution: Step | Result | None, needed: float | None) -> None:
        history, curves = solution.history if solution else (), []
        if known := [record.figure for record in history if record.figure is not None]:
            curves.append(Curve(f"agreement {known[-1]:.2f}", GREEN, [record.figure for record in history]))
        if changes := [record.change for record in history]:
            curves.append(log_curve(f"change {changes[-1]:.2g}", BLUE, changes))
        unit = solution.unit if isinstance(solution, Step) else "iteration"
        self.plot.draw(
            *curves,
            along=("1", unit, str(len(history) or "")),
            level=needed if known else None,
            limit=self._replayed[1] - 0.5 if self._replayed else None,
        )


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
