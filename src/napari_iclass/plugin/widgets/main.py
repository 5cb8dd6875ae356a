"""The dock widget: pick a stack, press Run, tune σ."""

import itertools
import threading
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import Container
from napari import Viewer, current_viewer
from napari.layers import Layer
from qtpy.QtCore import QEvent, QPoint, Qt
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QApplication, QFrame, QScrollArea, QSizePolicy, QVBoxLayout, QWidget

from napari_iclass.errors import InputError
from napari_iclass.plugin.background import timer
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.outputs import is_opaque, look_at
from napari_iclass.plugin.inputs.dropped_files import DATASET_KEY
from napari_iclass.plugin.inputs.layer_stack import frame_axes
from napari_iclass.plugin.messages import as_tooltip, describe_use, explain
from napari_iclass.plugin.pictures import IMAGE, PHASE_MASK, RAW, TRUTH
from napari_iclass.plugin.run import Run
from napari_iclass.plugin.samples import SAMPLE_KEY
from napari_iclass.plugin.session import Session, output_of
from napari_iclass.plugin.widgets import dock
from napari_iclass.plugin.widgets.parts import Fold, Text, column, form, in_reading_order, row, tighten
from napari_iclass.plugin.widgets.progress_panel import ProgressPanel
from napari_iclass.plugin.widgets.result_panel import ResultPanel
from napari_iclass.plugin.widgets.settings_form import SettingsForm
from napari_iclass.plugin.widgets.sources import FollowPanel, InputPanel, Opener
from napari_iclass.plugin.widgets.tools import Toolbox
from napari_iclass.plugin.widgets.views import Insets
from napari_iclass.run import plan_memory

MIN_WIDTH = 326  # with napari's own dock, this leaves the canvas half of a window of 1366 pixels
RUN_KEYS = "Ctrl+Return"
RUN_TIP = f"Reconstruct the stack ({RUN_KEYS}). No setting needs changing."
STOP_TIP = "Stop and keep the result so far, or go on."
LIST_EVENTS = {"inserted", "removed", "reordered", "renamed"}
LAYER_EVENTS = {"name", "data", "scale", "translate", "visible", "opacity", "blending"}
# napari's own style marks no focus. The border is always there, so that nothing moves when it is coloured.
STYLE = """
QAbstractButton, QComboBox, QLineEdit, QSlider, QAbstractSpinBox { border: 1px solid transparent }
QAbstractButton:focus, QComboBox:focus, QLineEdit:focus, QSlider:focus, QAbstractSpinBox:focus,
QListWidget:focus, QTabBar::tab:selected:focus { border: 1px solid #f0a020 }
QPushButton { padding: 3px }
QToolButton, #fold { background: transparent; text-align: left }
#run { font-weight: bold; padding: 6px }
#run:enabled { color: white; background: #1f6fd0 }
#title { font-weight: bold; font-size: 12pt }
#zone { border: 2px dashed gray; border-radius: 8px }
"""


class IClassWidget(Container):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(labels=False)
        # napari's proxy wraps each layer anew, and the plugin tells layers apart by identity.
        self.viewer: Viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controller = Controller(self.viewer)
        self.error, self.estimate = Text(), Text()
        self.opener, self.insets = Opener(self.controller, self.run), Insets(self.controller)
        button = self.opener.button
        self.input = InputPanel(self.controller, self.opener.open_button)
        self.settings = SettingsForm(self.controller)
        self.run_button = button("Run", RUN_TIP, self.run)
        self.stop_button = button("Stop", STOP_TIP, self.controller.stop_or_continue)
        self.follow = FollowPanel(self.controller, self.input, self.settings)
        self.progress = ProgressPanel(self.controller)
        self.result = ResultPanel(self.controller, self._try_remedy)
        self.tools = Toolbox(self.controller, self.input, self.settings, self.opener)
        self.settings_fold, self.tools_fold = Fold("More settings", self.settings), Fold("Tools", self.tools)
        self._lay_out()

        self._listening = self._is_chained = False
        self._last_choice: tuple[int, Any] | None = None
        self._opened: Layer | None = None  # by this plugin, and not yet brought into view
        # One drop or one drag makes many events, and some come before the layer list is in order.
        self._soon = timer(self.refresh)
        self.input.layer.changed.connect(self._on_stack_chosen)
        self.input.expects_reference = lambda: self.tools.reference.native.isVisibleTo(self.native)
        self.input.frame_axis.changed.connect(self._refresh_soon)
        for control in self.settings.fields.values():
            control.changed.connect(lambda: self.controller.report(""))  # the change may have mended it
            control.changed.connect(self._refresh_soon)
        self.controller.changed.connect(self._update_buttons)
        self.controller.turned.connect(self._follow_session)
        self.controller.message.connect(self._show_error)
        self._lifetime = dock.Lifetime(self.native, self._open, self._close)
        self._open()
        self.refresh()

    def run(self) -> None:
        if self.controller.running or not self._listening:
            return
        self.refresh()
        with self.controller.reporting():
            stack, settings = self.input.stack(), self.settings.read()
            plan_memory(stack.frames, settings)  # what cannot work is refused before anything is touched
            session = Session(stack.origin.name, self.input.layer.value, stack)
            self.controller.start(session, partial(Run, stack, settings), self.settings.take_display())
            selection, own = self.viewer.layers.selection, self.controller.outputs.companions(session)
            if selection.active in (None, self.settings.shapes, *own.values()):
                selection.active = own[IMAGE]
            self.scroll.ensureVisible(0, 0)

    def refresh(self) -> None:
        """Bring every control in line with the viewer."""
        if not self._listening:
            dock.give_way(self)
            return
        self._soon.stop()
        if frame := dock.dock_of(self):
            frame.setWindowTitle(dock.TITLE)
        self._lifetime.watch_window(self.viewer)
        if not self._is_chained and (canvas := self._lifetime.canvas()):
            self._is_chained = True
            for control, following in itertools.pairwise([canvas, *in_reading_order(self.native)]):
                QWidget.setTabOrder(control, following)
        self.input.refresh()
        self.controller.sync()
        self._follow_choice()
        opened, self._opened = self._opened, None
        if opened and opened in self.viewer.layers and opened not in self.input.references:
            look_at(self.viewer, opened)
            if output := output_of(opened):
                session, own = output.session, self.controller.outputs.layers(output.session)
                self.viewer.layers.selection.active = own.get(session.main) or own.get(IMAGE)
                self.controller.show(session)
                if session.main not in own:  # it was saved with no film
                    self.controller.show_extra(session.main, True)
        self.insets.stack = self.input.layer.value
        self.settings.follow(self.input.layer.value)
        self.estimate.say(*self._estimate())
        self.estimate.native.setHidden(self.estimate.value in ("", self.error.value))
        changes = self.settings.changes()
        self.settings_fold.annotate(f"{changes} changed" if changes else "")
        self.controller.changed.emit()

    def _try_remedy(self) -> None:
        if (session := self.controller.session) and not session.is_of(*self.input.chosen()):
            raise InputError(f"Another slice is in view. Go back to {session.name}, and press it again.")
        self.settings.apply_remedy(session.settled().verdict.remedy if session else {})
        self.run()

    def _lay_out(self) -> None:
        self.run_button.native.setObjectName("run")
        self.native.setStyleSheet(STYLE)
        for keys in (RUN_KEYS, "Ctrl+Enter"):  # the second is on the number pad
            QShortcut(QKeySequence(keys), self.native).activated.connect(self.run)
        # Nothing above Run changes its height, so neither it nor the inputs ever move.
        buttons = row(self.run_button, self.stop_button, self.follow.choose)
        buttons.native.layout().setStretch(0, 1)
        inputs = form(self.input, self.input.frame_axis, *self.settings.experiment)
        self._head = column(buttons)
        self._head.native.layout().insertLayout(0, inputs)
        self._head.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.stop_button.min_width = self.follow.choose.min_width = 80
        folds = self.settings_fold, self.tools_fold
        self._body = column(self.follow, self.result, self.progress, *folds)
        self._body.native.layout().addStretch()
        self.scroll = QScrollArea()
        self.scroll.setWidgetResizable(True)
        self.scroll.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.scroll.setMinimumWidth(MIN_WIDTH)
        self.scroll.setWidget(self._body.native)
        # Outside the scrolling part, so that they are always in sight.
        self.extend([self._head, self.estimate, self.error, self.opener, self.insets])
        self.native.layout().addWidget(self.scroll, 1)
        tighten(self).margins = (4, 4, 2, 4)
        self.opener.take_drops(self.native)
        self.tools_fold.heading.clicked.connect(self.tools.disarm)
        for fold in (*folds, self.result.figures):
            fold.heading.clicked.connect(lambda _=None, fold=fold: self._scroll_to(fold.native))
        for tool in self.tools.pages.values():
            tool.answered = lambda: self._scroll_to(self.tools_fold.native)
        self.tools.tabs.currentChanged.connect(lambda _: self._scroll_to(self.tools_fold.native))

    def _scroll_to(self, part: QWidget) -> None:
        """Bring its end into view, but never push its heading out."""
        for _ in range(6):  # each level of the nested layouts takes a turn to grow
            QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)
        if bar := self.scroll.verticalScrollBar():
            top = part.mapTo(self._body.native, QPoint()).y()
            bar.setValue(min(top, max(bar.value(), top + part.height() + 8 - bar.pageStep())))

    def _show_error(self, message: str, near: Any = None) -> None:
        """Under the row of the control that caused it. Under Run if there is none, or it is folded away."""
        part = (near or self.estimate).native
        if not part.isVisibleTo(self.native) or self._head.native.isAncestorOf(part):
            part = self.estimate.native
        while not isinstance(rows := part.parentWidget().layout(), QVBoxLayout):
            part = part.parentWidget()
        self.error.native.parentWidget().layout().removeWidget(self.error.native)
        rows.insertWidget(rows.indexOf(part) + 1, self.error.native)
        self.error.say(message, "bad")
        self.estimate.native.setHidden(self.estimate.value in ("", message))  # it foretold the error
        if self._body.native.isAncestorOf(part):
            self._scroll_to(self.error.native)

    def _estimate(self) -> tuple[str, str | None]:
        if self.controller.following or not (self.input.layer.value or self.input.has_only_images()):
            return "", None
        try:
            stack, settings = self.input.stack(), self.settings.read()
            plan = plan_memory(stack.frames, settings)
        except Exception as error:
            return explain(error), "unsure"
        self.estimate.tooltip = as_tooltip(plan.describe())
        which = f"{stack.origin.name}: " if stack.origin.name != self.input.layer.value.name else ""
        slow = "" if plan.mode == "cached" else " Memory is short, so the run will be slower."
        return f"{which}{describe_use(stack.frames.shape, settings)}.{slow}", None

    def _update_buttons(self) -> None:
        running, session = self.controller.running, self.controller.session
        can_continue = not running and session is not None and session.run is not None
        self.opener.native.setHidden(self.input.layer.value is not None or session is not None)
        self.stop_button.text = "Continue" if can_continue else "Stop"
        is_stopping = running and running.run and running.run.stopping
        self.stop_button.enabled = can_continue or bool(running and not is_stopping)
        self.run_button.enabled = not running and self.input.layer.value is not None

    # The Stack box and the session that is shown follow each other.

    def _choice(self) -> tuple[int, Any] | None:
        return (id(self.input.layer.value), self.input.chosen()[1]) if self.input.layer.value else None

    def _follow_session(self) -> None:
        if session := self.controller.session:
            self.input.refresh()
            self.input.choose(session.source if session.source in self.input.layer.choices else None)
            self._last_choice = self._choice()
        self._refresh_soon()

    def _follow_choice(self) -> None:
        """Turn to the result of a newly chosen stack, so that no other stack's verdict stands beside it."""
        if (choice := self._choice()) != self._last_choice:
            self._last_choice, shown = choice, self.controller.session
            self.controller.report("")  # it was about another stack
            if choice and shown not in (own := self.controller.sessions_of(*self.input.chosen())):
                self.controller.show(next(iter(own), None))

    def _choose(self, layer: Layer) -> bool:
        """Returns whether it is a stack that can be run."""
        if is_target := layer in self.input.layer.choices and layer not in self.input.references:
            self.input.choose(layer)
            self._follow_choice()
            self._refresh_soon()
        return is_target

    def _on_stack_chosen(self) -> None:
        """The zoom stays for a stack of the same field."""
        last, layer = self.settings.stack_layer, self.input.layer.value
        self.refresh()
        if layer and not (last and np.array_equal(*(each.extent.world[:, -2:] for each in (last, layer)))):
            look_at(self.viewer, layer)

    def _on_selection(self) -> None:
        if (layer := self.viewer.layers.selection.active) and not self.controller.outputs.arranging:
            if (output := output_of(layer)) and output.session is not self.controller.session:
                self.controller.show(output.session)
            self._choose(layer)

    def _on_eye(self, layer: Layer) -> None:
        """What the user turns on is shown, and turning it off brings the result back."""
        controller, output = self.controller, output_of(layer)
        if is_opaque(layer) and output:
            controller.show(output.session, output.kind)
        elif is_opaque(layer) and self._choose(layer):
            controller.show(controller.session, RAW)
        elif session := controller.session:
            own, front = controller.outputs.companions(session), controller.outputs.front(session)
            if not layer.visible and front is None and layer is own.get(RAW):
                controller.show(session)
            elif layer.visible and layer is own.get(TRUTH):
                controller.show(session, TRUTH)

    def _on_layer_event(self, event: Any) -> None:
        layer = event.value if event.type == "removed" else event.sources[0]
        if event.type == "visible" and not self.controller.outputs.arranging:
            self._on_eye(layer)
        elif event.type in ("data", "removed"):
            self.settings.take_crop(layer)
        elif event.type == "removing" and (canvas := self._lifetime.canvas()):
            # napari frees the layer in whichever OpenGL context is current; a wrong one crashes it.
            canvas.makeCurrent()
        if event.type in ("contrast_limits", "colormap") or (event.type == "data" and output_of(layer)):
            self.insets.refresh()
            self.result.sigma.refresh()
        elif event.type in LIST_EVENTS | LAYER_EVENTS:
            self._refresh_soon()

    def _on_inserted(self, event: Any) -> None:
        outputs, layer = self.controller.outputs, event.value
        outputs.share_units()
        is_last_of_file = (output := output_of(layer)) and output.kind == PHASE_MASK and not outputs.arranging
        if is_last_of_file or (layer.ndim > 2 and layer.metadata.keys() & {DATASET_KEY, SAMPLE_KEY}):
            self._opened = layer if len(self.viewer.layers) > 1 else None  # napari turns to the first

    def _on_slice(self) -> None:
        self.insets.refresh()
        self.result.depths.refresh()
        self.controller.play()
        if (layer := self.input.layer.value) and len(frame_axes(layer)) > 1:
            self._refresh_soon()

    def _refresh_soon(self) -> None:
        self._soon.start(0)

    def _viewer_events(self) -> list[tuple[Any, Any]]:
        return [
            (self.viewer.layers.events, self._on_layer_event),
            (self.viewer.layers.events.inserted, self._on_inserted),
            (self.viewer.layers.selection.events.active, self._on_selection),
            (self.viewer.canvas.grid.events.enabled, self._refresh_soon),
            (self.viewer.dims.events.point, self._on_slice),
        ]

    def _open(self) -> None:
        if not self._listening and dock.widgets.setdefault(id(self.viewer), self) is self:
            self._listening = True
            for emitter, callback in self._viewer_events():
                emitter.connect(callback)
        self._refresh_soon()

    def _close(self) -> None:
        """The controls may already be gone, so none is touched."""
        if self._listening:
            self._listening = False
            del dock.widgets[id(self.viewer)]
            self._soon.stop()
            for emitter, callback in self._viewer_events():
                emitter.disconnect(callback)
            self.controller.close()


def dock_widget(viewer: Viewer) -> IClassWidget:
    """The viewer's I-CLASS widget, which is added and shown if need be."""
    widget = dock.widget_of(viewer) or IClassWidget(viewer)
    dock.reveal(widget)
    return widget


def current_widget() -> IClassWidget | None:
    """That of the window in use, if there is one and this is its thread."""
    viewer = current_viewer()
    is_usable = isinstance(viewer, Viewer) and threading.current_thread() is threading.main_thread()
    return dock_widget(viewer) if is_usable else None
