"""What the parts of the dock have in common."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeVar

from magicgui.widgets import Container, PushButton, Widget

from napari_iclass.errors import InputError, ResultExistsError
from napari_iclass.plugin.background import Lane, Task, timer
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.pictures import Picture
from napari_iclass.plugin.session import Session
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.parts import Text, tighten

T = TypeVar("T")
POLL_MILLISECONDS = 100


class Panel(Container):
    """Controls that follow the controller, with a lane for their work and a line that says how far it is."""

    def __init__(self, controller: Controller, **options: Any) -> None:
        super().__init__(labels=False, **options)
        tighten(self)
        self.controller, self.lane, self.status = controller, Lane(), Text()
        self.answered: Callable[[], None] = lambda: None
        self._poll = timer(self._show_stage, POLL_MILLISECONDS)
        controller.changed.connect(self.refresh)
        controller.closed.connect(self.halt)

    def refresh(self) -> None:
        """Bring the controls in line with the viewer and the work."""

    def button(self, text: str, tooltip: str, action: Callable[[], object]) -> PushButton:
        """Its errors show under it."""
        made = PushButton(text=text, tooltip=as_tooltip(tooltip))
        made.clicked.connect(self.controller.reporting(made)(lambda: action()))
        return made

    def start(self, work: Callable[[Task], T], done: Callable[[T], object]) -> None:
        def end(then: Callable[[Any], object], outcome: Any) -> None:
            self.status.say("")
            self.refresh()
            then(outcome)
            self.answered()

        self.lane.cancel()
        self.lane.submit(work, partial(end, done), partial(end, partial(self.controller.report, near=self)))
        self.status.say("Working…")
        self._poll.start()
        self.refresh()

    def write(self, path: str, save: Callable[[Task, bool], T], done: Callable[[T], object] = id) -> None:
        """Like `start`. If `save` finds an earlier file, it runs again if the user lets it replace that."""

        def work(task: Task) -> Callable[[], object]:
            try:
                return partial(done, save(task, False))
            except ResultExistsError:
                return ask

        def ask() -> None:
            if dialogs.may_overwrite(self, path):
                self.start(lambda task: save(task, True), done)

        self.start(work, lambda then: then())

    def halt(self) -> None:
        self.lane.cancel()

    def _show_stage(self) -> None:
        if task := self.lane.task:
            self.status.say("{}: {} of {}".format(*task.stage) if task.stage else self.status.value)
            self._poll.start()


class Tool(Panel):
    def introduce(self, introduction: str, *controls: Widget) -> None:
        self.extend([Text(value=introduction), *controls, self.status])
        self.margins = (0, 4, 0, 0)
        self.declined: str | None = None  # why the tool does not apply to the result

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

    def show_pictures(self, session: Session, made: dict[str, Picture]) -> None:
        """The first on the canvas, and the others as small pictures."""
        for kind, picture in made.items():
            self.controller.outputs.put(session, kind, picture)
        session.together = list(made)
        self.controller.show(session, session.together[0])

    def finished_session(self) -> Session:
        session = self.session
        if session is None or session is self.controller.running:
            raise InputError("This tool needs a result. Let a run end, or select a result's layer.")
        session.settled()
        return session
