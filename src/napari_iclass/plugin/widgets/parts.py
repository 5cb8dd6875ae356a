"""Small building blocks that the panels share."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Container, Label, LineEdit, PushButton, Widget
from napari.layers import Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QFormLayout, QLabel, QScrollArea, QSizePolicy, QWidget

from napari_iclass.plugin.messages import as_tooltip

# Translucent, so that the text keeps the theme's colour and reads well on dark and light alike.
TONES = {"good": "60, 170, 90", "bad": "225, 70, 60", "unsure": "225, 160, 30"}


class Text(Label):
    """A wrapping label that never reads markup, and takes no room while it is empty."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._tone: str | None = None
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
        if tone != self._tone:
            self._tone, colour = tone, TONES.get(tone or "")
            box = f"background: rgba({colour}, 55); border-left: 3px solid rgb({colour}); padding: 4px;"
            self.native.setStyleSheet(f"QLabel {{ {box} }}" if colour else "")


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

    def offer_layers(self, layers: Sequence[Layer], *first: tuple[str, None], newest: bool = False) -> None:
        """With `newest`, a layer that was not offered before gets chosen."""
        new = [layer for layer in layers if layer not in self.choices]
        self.offer([*first, *((layer.name, layer) for layer in layers)])
        if new and newest:
            self.choose(new[-1])

    def choose(self, value: Any) -> None:
        if value in self.choices:
            with self.changed.blocked():
                self.value = value


class Fold(Container):
    """A heading that shows or hides its content."""

    def __init__(self, title: str, content: Widget) -> None:
        self._title, self.content = title, content
        self.heading = PushButton()
        self.heading.native.setStyleSheet("QPushButton { text-align: left; background: transparent; }")
        self.heading.clicked.connect(lambda: self.open(not self.is_open))
        super().__init__(widgets=[self.heading, content], labels=False)
        tighten(self)
        self._note = ""
        self.open(False)

    @property
    def is_open(self) -> bool:
        return not self.content.native.isHidden()

    def open(self, opened: bool = True) -> None:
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
