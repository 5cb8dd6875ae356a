"""The dock widget: pick a stack, press Run, tune σ."""

import threading
from contextlib import suppress
from functools import partial
from typing import Any

from magicgui.widgets import Container
from napari import Viewer, current_viewer
from qtpy.QtCore import QEvent, QPoint, Qt, QTimer
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QApplication, QFrame, QScrollArea, QVBoxLayout, QWidget

from napari_iclass.errors import InputError
from napari_iclass.plugin.background import timer
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.display.framing import fit_sliders
from napari_iclass.plugin.inputs.layer_stack import frame_axes
from napari_iclass.plugin.messages import as_tooltip, describe_use, explain
from napari_iclass.plugin.run import Run
from napari_iclass.plugin.session import Session, output_of
from napari_iclass.plugin.widgets import dock
from napari_iclass.plugin.widgets.follow import FollowPanel
from napari_iclass.plugin.widgets.input_panel import InputPanel
from napari_iclass.plugin.widgets.insets import Insets
from napari_iclass.plugin.widgets.lifetime import Lifetime, guard_quitting
from napari_iclass.plugin.widgets.name_guard import guard_names
from napari_iclass.plugin.widgets.opener import OPEN_TIP, Opener
from napari_iclass.plugin.widgets.parts import Fold, Text, column, row, tighten
from napari_iclass.plugin.widgets.progress_panel import ProgressPanel
from napari_iclass.plugin.widgets.result_panel import ResultPanel
from napari_iclass.plugin.widgets.settings_form import SettingsForm
from napari_iclass.plugin.widgets.tools.toolbox import Toolbox
from napari_iclass.run import plan_memory

MIN_WIDTH = 340
RUN_KEYS = "Ctrl+Return"
RUN_TIP = f"Reconstruct the stack ({RUN_KEYS}). No setting needs changing."
STOP_TIP = "Stop and keep the result so far, or go on."
LIST_EVENTS = {"inserted", "removed", "moved", "reordered", "renamed"}
LAYER_EVENTS = {"name", "data", "scale", "translate", "visible"}


class IClassWidget(Container):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(labels=False)
        self.viewer = dock.unwrapped(napari_viewer)
        self.controller = Controller(self.viewer)
        self.error, self.estimate = Text(), Text()
        self.opener, self.insets = Opener(self.controller, self.run), Insets(self.controller)
        button = self.opener.button
        self.input = InputPanel(self.controller, button("Open…", OPEN_TIP, self.opener.ask))
        self.settings = SettingsForm(self.controller)
        self.run_button = button("Run", RUN_TIP, self.run)
        self.stop_button = button("Stop", STOP_TIP, self.controller.stop_or_continue)
        self.follow = FollowPanel(self.controller, self.input, self.settings)
        self.progress = ProgressPanel(self.controller)
        self.result = ResultPanel(self.controller, self._run_with)
        self.tools = Toolbox(self.controller, self.input, self.settings, self.opener)
        self.settings_fold, self.tools_fold = Fold("More settings", self.settings), Fold("Tools", self.tools)
        self._lay_out()

        self._listening = False
        self._last_choice: tuple[int, Any] | None = None
        # One drop or one drag makes many events, and some come before the layer list is in order.
        self._soon, self._sliders_soon = timer(self.refresh), timer(self._fit_sliders)
        self.input.layer.changed.connect(self._on_stack_chosen)
        self.input.expects_reference = lambda: (
            self.tools_fold.is_open and self.tools.current is self.tools.reference
        )
        for control in (self.input.frame_axis, self.settings.crop_shape):
            control.changed.connect(self.refresh)
        for control in self.settings.fields.values():
            control.changed.connect(self._refresh_soon)
        self.controller.changed.connect(self._update_buttons)
        self.controller.message.connect(self._show_error)
        self._lifetime = Lifetime(self.native, self._open, self._close)
        stage = self.controller.outputs.stage
        stage.canvas, stage.settled = self._lifetime.canvas, self._refresh_soon
        self._open()
        self.refresh()

    def run(self) -> None:
        if self.controller.running or not self._listening:
            return
        self.refresh()
        with self.controller.reporting():
            stack, settings = self.input.stack(), self.settings.read()
            plan_memory(stack.frames, settings)  # what cannot work is refused before anything is touched
            session = self.controller.session_for(self.input.layer.value, stack)
            self.controller.start(session, stack, partial(Run, stack, settings), self.settings.take_display())
            self.scroll.ensureVisible(0, 0)

    def refresh(self) -> None:
        """Bring every control in line with the viewer."""
        if not self._listening:
            dock.give_way(self)
            return
        self._soon.stop()
        if frame := dock.dock_of(self):
            frame.setWindowTitle(dock.TITLE)
        self._lifetime.watch_window()
        if middle := self._lifetime.middle():
            self._move_in(middle)
        self.input.refresh()
        self.settings.follow(self.input.layer.value)
        self._fit_sliders()
        self._follow_choice()
        self.controller.sync()
        self.controller.outputs.stage.show_scale(self.input.layer.value)
        self._show_estimate()
        changes = self.settings.changes()
        self.settings_fold.annotate(f"{changes} changed" if changes else "")
        self.controller.changed.emit()

    def _move_in(self, middle: Any) -> None:
        """Take a place in napari's window, once there is one."""
        guard_quitting(middle.window(), self.viewer)
        if self.insets.parent() is None:
            middle.layout().addWidget(self.insets)
            self.native.destroyed.connect(self.insets.deleteLater)
            middle.setTabOrder(self._lifetime.canvas(), self.run_button.native)

    def _run_with(self, session: Session, remedy: dict[str, str]) -> None:
        if self.input.layer.value is None or not session.is_of(*self.input.chosen()):
            raise InputError(f"Another stack is chosen. Choose {session.name} above, and press it again.")
        self.settings.apply_remedy(remedy)
        self.run()

    def _lay_out(self) -> None:
        self.run_button.native.setStyleSheet("QPushButton { font-weight: bold; }")
        for keys in (RUN_KEYS, "Ctrl+Enter"):  # the second is on the number pad
            QShortcut(QKeySequence(keys), self.native).activated.connect(self.run)
        # Nothing above Run changes its height, so Run never moves.
        self._head = column(self.input, row(self.run_button, self.stop_button, self.follow.buttons[1]))
        self.opener.append(self.follow.buttons[0])
        folds = self.settings_fold, self.tools_fold
        panels = self.follow, self.result, self.progress
        self._body = column(*panels, self.input.axis_row, self.settings.experiment, *folds)
        self._body.native.layout().addStretch()
        self.scroll = QScrollArea()
        self.scroll.setWidgetResizable(True)
        self.scroll.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.scroll.setMinimumWidth(MIN_WIDTH)
        self.scroll.setWidget(self._body.native)
        # Outside the scrolling part, so that they are always in sight.
        self.extend([self.opener, self._head, self.estimate, self.error])
        self.native.layout().addWidget(self.scroll, 1)
        tighten(self).margins = (6, 4, 4, 4)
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
        if not part.isVisibleTo(self.native):
            part = self.estimate.native
        while not isinstance(rows := part.parentWidget().layout(), QVBoxLayout):
            part = part.parentWidget()
        self.error.native.parentWidget().layout().removeWidget(self.error.native)
        rows.insertWidget(rows.indexOf(part) + 1, self.error.native)
        self.error.say(message, "bad")
        self.estimate.native.setHidden(self.estimate.value in ("", message))  # it foretold the error
        if self._body.native.isAncestorOf(part):
            self._scroll_to(self.error.native)

    def _show_estimate(self) -> None:
        foretold = self.error.value == self.estimate.value
        self.estimate.say(*self._estimate())
        if foretold and self.error.value != self.estimate.value:  # it is mended
            self.error.say("")
        self.estimate.native.setHidden(self.estimate.value in ("", self.error.value))

    def _estimate(self) -> tuple[str, str | None]:
        if not self.input.images() or self.controller.following:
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
        self.run_button.enabled = not running and self.input.layer.value is not None
        is_empty = self.input.layer.value is None and session is None
        self.opener.native.setHidden(not is_empty)
        self._head.native.setHidden(is_empty)
        self.stop_button.text = "Continue" if can_continue else "Stop"
        is_stopping = running and running.run and running.run.stopping
        self.stop_button.enabled = can_continue or bool(running and not is_stopping)

    def _follow_choice(self) -> None:
        """Turn to the result of a newly chosen stack, so that no other stack's verdict stands beside it."""
        if self.input.layer.value is None:
            self._last_choice = None
            return
        layer, index = self.input.chosen()
        if (id(layer), index) == self._last_choice:
            return
        # If the last stack was deleted, the choice has moved by itself, and the result stays.
        was_deleted = self._last_choice and self._last_choice[0] not in map(id, self.viewer.layers)
        self._last_choice = id(layer), index
        shown, own = self.controller.session, self.controller.sessions_of(layer, index)
        found = shown if shown in own else next(iter(own), None)
        if found or not (was_deleted or shown is self.controller.running):
            self.controller.activate(found)

    def _on_stack_chosen(self) -> None:
        """The canvas turns to the stack, or to its result: no verdict may stand beside another image."""
        self.refresh()
        if (session := self.controller.session) and session.source is self.input.layer.value:
            self.controller.outputs.reveal(session)
        elif layer := self.input.layer.value:
            self.input.present(layer)

    def _follow_selection(self) -> None:
        layer = self.viewer.layers.selection.active
        output = output_of(layer) if layer else None
        if output and output.leaving:
            return
        source = output.session.source if output else layer
        if source in self.input.layer.choices and (output or source not in self.input.references):
            self.input.layer.choose(source)
            self.input.refresh()
            self._follow_choice()
        if output:
            self.controller.activate(output.session)
        self._refresh_soon()

    def _on_layer_event(self, event: Any) -> None:
        is_preview = event.type == "data" and output_of(event.sources[0])
        if event.type in ("data", "visible", "contrast_limits", "colormap"):
            self.insets.refresh()
        if event.type == "removing" and (canvas := self._lifetime.canvas()):
            # napari frees the layer in whichever OpenGL context is current; a wrong one crashes it.
            canvas.makeCurrent()
        if event.type == "removed":
            QTimer.singleShot(0, self._fill_canvas)
        if event.type == "contrast_limits":
            self.result.sigma.refresh()
        elif event.type in LIST_EVENTS | LAYER_EVENTS and not is_preview:
            self._refresh_soon()

    def _fill_canvas(self) -> None:
        """A run hides its stack, so deleting the result would leave nothing in sight."""
        is_bare = not (self.controller.outputs.stage.busy or any(each.visible for each in self.viewer.layers))
        if self._listening and is_bare and self.input.layer.value in self.viewer.layers:
            self.input.present(self.input.layer.value)

    def _fit_sliders_soon(self) -> None:
        """Later, since napari widens them in the midst of changing its layers."""
        self._sliders_soon.start()

    def _fit_sliders(self) -> None:
        if self._listening:
            fit_sliders(self.viewer, self.settings.stack_layer)

    def _refresh_soon(self) -> None:
        self._soon.start(0)

    def _viewer_events(self) -> list[tuple[Any, Any]]:
        return [
            (self.viewer.layers.events, self._on_layer_event),
            (self.viewer.layers.selection.events.active, self._follow_selection),
            (self.viewer.canvas.grid.events.enabled, self._refresh_soon),
            (self.viewer.dims.events.point, self._on_slice),
            (self.viewer.dims.events.range, self._fit_sliders_soon),
            (self.viewer.events.reset_view, self.controller.outputs.stage.camera.follow_reset),
        ]

    def _on_slice(self) -> None:
        self.insets.refresh()
        self.controller.play()
        if (layer := self.input.layer.value) and len(frame_axes(layer)) > 1:
            self._refresh_soon()

    def _open(self) -> None:
        if not self._listening and dock.claim(self):
            self._listening = True
            guard_names(QApplication.instance())
            for emitter, callback in self._viewer_events():
                emitter.connect(callback)
        self._refresh_soon()

    def _close(self) -> None:
        """The controls may already be gone, so none is touched."""
        if self._listening:
            self._listening = False
            dock.resign(self)
            self._soon.stop()
            for emitter, callback in self._viewer_events():
                emitter.disconnect(callback)
            self.controller.close()
            with suppress(RuntimeError):  # Qt has deleted them with the window
                self.insets.refresh()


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
