"""Changes what the canvas shows in small steps, so that the window answers in between.

Each added, removed, shown or hidden layer makes napari rebuild its scene, at far greater cost while the grid
is on, and the next redraw compiles the shaders of all that has moved. So the picture is held still, the grid
is off during the changes, and the labels come back one redraw at a time.
"""

import gc
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QWidget

from napari_iclass.plugin.background import timer
from napari_iclass.plugin.display.framing import Camera, ScaleBar, without_units_warning
from napari_iclass.plugin.session import output_of

GRID_SPACING = 4  # screen pixels
PAUSE = 5  # milliseconds between steps, in which clicks and redraws get their turn


@dataclass(frozen=True)
class View:
    """Layers to show, with every other one hidden. They are looked up late, since some may be on the way."""

    layers: Callable[[], Sequence[Layer | None]]  # the first fills its panel
    grid: bool = True  # a panel for each, or else one over the other
    labelled: bool = True
    moves_camera: bool = True
    selected: Layer | None = None  # by default the first


class Stage:
    def __init__(self, viewer: Viewer, failed: Callable[[Exception], None]) -> None:
        self.settled: Callable[[], None] = lambda: None
        self.canvas: Callable[[], QWidget | None] = lambda: None
        self._viewer, self._failed, self._scale_bar = viewer, failed, ScaleBar(viewer)
        self.camera = Camera(viewer)
        self.changes: dict[Hashable, Callable[[], object]] = {}
        self._view: View | None = None
        self._focus: Callable[[], Layer | None] = lambda: None
        self._steps: Iterator[None] | None = None
        self._dressed: weakref.WeakKeyDictionary[Layer, list[str]] = weakref.WeakKeyDictionary()
        self._held: QWidget | None = None
        self._collects = False
        self._timer = timer(self._step)

    @property
    def busy(self) -> bool:
        return self._steps is not None

    def change(self, key: Hashable, action: Callable[[], object]) -> None:
        """Queue the adding or removing of a layer. It replaces a waiting action of the same key."""
        self.changes[key] = action
        self._start()

    def show(self, view: View) -> None:
        self._view = view
        self._start()

    def dress(self, layer: Layer, *overlays: str) -> None:
        """Turn these overlays of the layer on, once it has its place."""
        self._dressed[layer] = list(dict.fromkeys([*self._dressed.get(layer, ()), *overlays]))

    def frame(self, layer: Layer | None, *, always: bool = True) -> None:
        """Fill the panel with the layer's object, or with all of it if it has none."""
        if layer is not None and layer in self._viewer.layers and layer.visible:
            subject = output.picture.subject if (output := output_of(layer)) else None
            self.camera.frame(layer, subject.box if subject else None, always=always)

    def show_scale(self, stack: Layer | None) -> None:
        """That of the layer which the view was fitted to, or else of `stack`."""
        layers = self._viewer.layers
        shown = (each for each in (self._focus(), stack) if each and each in layers and each.visible)
        if not self.busy:
            self._scale_bar.follow(next(shown, None))

    def close(self) -> None:
        """Drop what is waiting."""
        self._timer.stop()
        self.changes, self._view = {}, None
        self._end()

    def _start(self) -> None:
        if self._steps is None:
            self._steps = self._all_steps()
            # A full collection takes as long as the longest step, so it must not fall into one.
            self._collects = gc.isenabled()
            gc.disable()
            self._timer.start(0)

    def _step(self) -> None:
        assert self._steps is not None
        try:
            with without_units_warning():
                next(self._steps)
        except StopIteration:
            self._end()
            self.settled()
        except Exception as error:
            self.close()
            self._failed(error)
        else:
            if self._steps:
                self._timer.start(PAUSE)

    def _end(self) -> None:
        self._release_canvas()
        if self._steps and self._collects:
            gc.enable()
        self._steps = None

    def _all_steps(self) -> Iterator[None]:
        while self.changes or self._view:
            yield from self._rearrange()
            yield from self._put_overlays_on()

    def _rearrange(self) -> Iterator[None]:
        layers, grid = self._viewer.layers, self._viewer.canvas.grid
        gridded, shape, view = grid.enabled, grid.actual_shape(layers), None
        self._hold_canvas()
        self._take_off("name_overlay")
        yield
        grid.enabled = False
        # Hidden any sooner, it would stay in a grid that napari then discards, and fail when shown again.
        self._take_off("colorbar")
        yield
        while self.changes or self._view:
            if self.changes:
                self.changes.pop(next(iter(self.changes)))()
                yield
            elif self._view:
                view, self._view = self._view, None
                yield from self._show_only(view)
        count = sum(layer.visible for layer in layers)
        if view:
            gridded = view.grid and count > 1
        if view and gridded:
            with grid.events.blocker_all():  # the panels then read like the layer list, from the top down
                grid.stride, grid.spacing = -1, grid.spacing or GRID_SPACING
                grid.shape = (-1, _columns(count, self._viewer.canvas.size))
        grid.enabled = gridded
        _free_old_grids(self._held)
        yield
        if view and (focus := self._focus()) in layers and focus:
            layers.selection.active = view.selected if view.selected in layers else focus
        if view.moves_camera if view else shape != grid.actual_shape(layers):
            self.frame(self._focus())
        yield from self._redraw()

    def _take_off(self, name: str) -> None:
        for layer in self._viewer.layers:
            if (overlay := getattr(layer, name, None)) and overlay.visible:
                overlay.visible = False
                self.dress(layer, name)

    def _show_only(self, view: View) -> Iterator[None]:
        layers = self._viewer.layers
        shown = [layer for layer in view.layers() if layer is not None]
        if not shown:
            return
        self._focus = weakref.ref(shown[0])
        for layer in list(layers):
            if view.labelled and layer in shown:
                self.dress(layer, "name_overlay")
                on_the_right = layer is shown[0] and not view.grid
                layer.name_overlay.position = "top_right" if on_the_right else "top_left"
            elif layer in shown and "name_overlay" in self._dressed.get(layer, ()):
                self._dressed[layer].remove("name_overlay")
            if layer.visible != (layer in shown) and layer in layers:
                layer.visible = layer in shown
                yield

    def _put_overlays_on(self) -> Iterator[None]:
        layers = self._viewer.layers
        for layer in [each for each in reversed(layers) if each.visible]:
            while self._dressed.get(layer) and layer in layers and not (self.changes or self._view):
                self._hold_canvas()
                getattr(layer, self._dressed[layer].pop()).visible = True
                yield from self._redraw()

    def _redraw(self) -> Iterator[None]:
        """In a turn of its own."""
        yield
        self._release_canvas()
        yield

    def _hold_canvas(self) -> None:
        self._held = self.canvas()
        if self._held is not None:
            self._held.setUpdatesEnabled(False)

    def _release_canvas(self) -> None:
        if self._held is not None:
            with suppress(RuntimeError):  # Qt has deleted it with the window
                self._held.setUpdatesEnabled(True)
        self._held = None


def _columns(count: int, canvas: tuple[int, int]) -> int:
    """Of the grids that have no empty cell, the one with the largest panels."""
    height, width = canvas
    whole = (columns for columns in range(1, count + 1) if count % columns == 0)
    return max(whole, key=lambda columns: min(width / columns, height * columns / count))


def _free_old_grids(canvas: QWidget | None) -> None:
    """napari 0.9 detaches each grid that it outgrows, but vispy still lists it, at about 1 MB a panel.

    Neither offers a public way there, so this does nothing if their insides change.
    """
    root: Any = getattr(getattr(canvas, "_vispy_canvas", None), "central_widget", None)
    for grid in [each for each in getattr(root, "_widgets", ()) if each.parent is None]:
        root.remove_widget(grid)
