"""The building blocks that the parts of the dock share."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from magicgui.widgets import CheckBox, ComboBox, Container, Label, LineEdit, PushButton, Widget
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QFormLayout, QLabel, QScrollArea, QSizePolicy, QWidget

from napari_iclass.errors import ResultExistsError
from napari_iclass.plugin.background import Task, Worker, timer
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.messages import as_tooltip
from napari_iclass.plugin.widgets import dialogs

# Translucent, so that the text keeps the theme's colour and reads well on dark and light alike.
TONES = {"good": "60, 170, 90", "bad": "225, 70, 60", "unsure": "225, 160, 30"}
T = TypeVar("T")
POLL_MILLISECONDS = 100


class Text(Label):
    """A wrapping label that never reads markup, and takes no room while it is empty."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setWordWrap(True)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        # Ignored: a long file name must not widen the dock.
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)
        self.native.setHidden(not self.value)

    def say(self, text: str, tone: str | None = None) -> None:
        self.value = text
        self.native.setHidden(not text)
        colour = TONES.get(tone or "")
        box = f"background: rgba({colour}, 55); border-left: 3px solid rgb({colour}); padding: 4px;"
        if (style := f"QLabel {{ {box} }}" if colour else "") != self.native.styleSheet():
            self.native.setStyleSheet(style)


class Choice(ComboBox):
    """A combo box that stays narrow, and whose entries can be replaced without a signal."""

    def __init__(self, entries: Sequence[tuple[str, Any]] = (), *, tooltip: str = "", **options: Any) -> None:
        self._entries = list(entries)
        super().__init__(choices=lambda _: self._entries, tooltip=as_tooltip(tooltip), **options)
        self.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def offer(self, entries: Sequence[tuple[str, Any]]) -> None:
        """The chosen entry stays chosen if it is still there, even under a new name."""
        if list(entries) != self._entries:
            chosen, self._entries = self.value, list(entries)
            with self.changed.blocked():
                self.reset_choices()
            self.choose(chosen if chosen in self.choices else next(iter(self.choices), None))

    def choose(self, value: Any) -> None:
        if value in self.choices:
            with self.changed.blocked():
                self.value = value


class Fold(Container):
    """A heading that shows or hides its content."""

    def __init__(self, title: str, content: Widget) -> None:
        self._title, self._note, self.content, self.heading = title, "", content, PushButton()
        self.heading.native.setObjectName("fold")
        self.heading.clicked.connect(lambda: self.open(not self.is_open))
        super().__init__(widgets=[self.heading, content], labels=False)
        tighten(self).open(False)

    def open(self, opened: bool = True) -> None:
        self.is_open = opened
        self.content.native.setHidden(not opened)
        self.annotate(self._note)

    def annotate(self, note: str) -> None:
        self._note = note
        self.heading.text = f"{'▾' if self.is_open else '▸'} {self._title}{f' ({note})' if note else ''}"


def entry(label: str, placeholder: str, tooltip: str) -> LineEdit:
    """Text, unlike a spin box, can be empty and keeps every digit."""
    made = LineEdit(label=label, tooltip=as_tooltip(tooltip))
    made.native.setPlaceholderText(placeholder)
    return made


def numbers(text: str, default: object = None) -> Any:
    """`default`, one number or several. Other text passes through, to be refused with the allowed range."""
    try:
        parts = [float(part) for part in re.sub(r"[,:x×()]", " ", text).split()]
    except ValueError:
        return text.strip()
    values = tuple(int(part) if part.is_integer() else part for part in parts)
    return values[0] if len(values) == 1 else values or default


def row(*widgets: Widget, **options: Any) -> Container:
    return tighten(Container(widgets=widgets, layout="horizontal", labels=False, **options))


def column(*widgets: Widget) -> Container:
    return tighten(Container(widgets=widgets, labels=False))


def form(*widgets: Widget) -> QFormLayout:
    """Each widget beside its label. magicgui's own labels fall out of line under napari's style."""
    layout = QFormLayout()
    layout.setSpacing(4)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for widget in widgets:
        label = QLabel("" if isinstance(widget, CheckBox) else widget.label)
        label.setToolTip(widget.tooltip)
        layout.addRow(label, widget.native)
    return layout


def in_reading_order(part: Any) -> Iterator[QWidget]:
    """The controls of a widget or a layout that Tab can reach, as they are laid out."""
    if isinstance(part, QScrollArea):
        yield from in_reading_order(part.widget())
    elif isinstance(part, QWidget) and part.focusPolicy().value & Qt.FocusPolicy.TabFocus.value:
        yield part
    elif part is not None and (layout := part.layout()) is not None:
        for item in map(layout.itemAt, range(layout.count())):
            yield from in_reading_order(item.layout() if item.widget() is None else item.widget())


def caption(text: str) -> Label:
    label = Label(value=text)
    label.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
    return label


def tighten(container: Container) -> Container:
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(5)
    return container


class Panel(Container):
    """Controls that follow the controller, with a worker of their own and a line that says how far it is."""

    def __init__(self, controller: Controller, **options: Any) -> None:
        super().__init__(labels=False, **options)
        tighten(self)
        self.controller, self.worker, self.status = controller, Worker(), Text()
        self.answered: Callable[[], None] = lambda: None
        self._poll = timer(self._show_stage, POLL_MILLISECONDS)
        controller.changed.connect(self.refresh)
        controller.closed.connect(self.worker.cancel)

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

        self.worker.cancel()
        self.worker.submit(work, partial(end, done), partial(end, partial(self.controller.report, near=self)))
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

    def _show_stage(self) -> None:
        if task := self.worker.task:
            self.status.say("{}: {} of {}".format(*task.stage) if task.stage else self.status.value)
            self._poll.start()
