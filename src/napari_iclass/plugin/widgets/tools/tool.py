"""What the tools have in common."""

from collections.abc import Callable
from typing import Literal, TypeVar

from magicgui.widgets import Container, Widget
from qtpy.QtCore import QTimer

from napari_iclass.errors import InputError
from napari_iclass.plugin.background import Lane, Task
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets.parts import Text, tighten

T = TypeVar("T")
POLL_MILLISECONDS = 100


class Tool(Container):
    """An introduction, some controls and a status line, with a lane for the work."""

    def __init__(self, controller: Controller, introduction: str, *controls: Widget) -> None:
        self.controller, self.lane, self.status = controller, Lane(), Text()
        self._task: Task | None = None
        self.declined: str | None = None  # why the tool does not apply to the result
        self.answered: Callable[[], None] = lambda: None
        super().__init__(widgets=[Text(value=introduction), *controls, self.status], labels=False)
        tighten(self).margins = (0, 4, 0, 0)
        self._poll = QTimer()
        self._poll.setInterval(POLL_MILLISECONDS)
        self._poll.timeout.connect(self._show_stage)
        controller.closed.connect(self.halt)

    def start(self, work: Callable[[Task], T], done: Callable[[T], object]) -> None:
        def ended(value: T) -> None:
            self._end()
            done(value)
            self.answered()

        def failed(message: str) -> None:
            self._end()
            self.controller.report(message, self)

        self.lane.cancel()
        self._task = self.lane.submit(work, ended, failed)
        self.status.say("Working…")
        self._poll.start()
        self.refresh()

    @property
    def working(self) -> bool:
        return self._task is not None

    def halt(self) -> None:
        self.lane.cancel()
        self._poll.stop()
        self._task = None

    def refresh(self) -> None:
        """Bring the controls in line with the viewer and the work."""

    def decline(self, part: Literal["frames", "pupil"]) -> bool:
        """Whether the result lacks the part that this tool needs. The status line then says why."""
        result = self.session.result if self.session else None
        reason = result.lacks(part) if result else None
        if reason != self.declined:
            self.declined = reason
            self.status.say(reason or "")
        return reason is not None

    @property
    def session(self) -> Session | None:
        """The widget's, or else the topmost: opening a reference stack turns the widget away."""
        return self.controller.session or next(reversed(self.controller.outputs.sessions()), None)

    def finished_session(self) -> Session:
        session = self.session
        if session is None or session is self.controller.running:
            raise InputError(
                "This tool needs a result. Press Run and let it end, or select a result's layer."
            )
        session.settled()
        return session

    def _end(self) -> None:
        self._poll.stop()
        self._task = None
        self.status.say("")
        self.refresh()

    def _show_stage(self) -> None:
        if self._task and (stage := self._task.stage):
            self.status.say("{}: {} of {}".format(*stage))
