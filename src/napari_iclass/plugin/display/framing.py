"""The camera and the scale bar, in a viewer whose layers may have different units."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from napari import Viewer
from napari.layers import Image, Layer
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QTimer

from napari_iclass.plugin.inputs.layer_stack import shape_of
from napari_iclass.plugin.pictures import PLANES
from napari_iclass.plugin.session import output_of

UNITS_WARNING = "Inconsistent units"
SCALE_NOTE = "scale in "
SLACK = 0.1  # of the view: less than the margin around an object


def world_per_unit(viewer: Viewer, layer: Layer) -> float:
    """napari draws all layers in the smallest of their units, if those can be converted at all."""
    units = viewer.layers.units
    return float((1 * layer.units[-1]).m_as(units[-1])) if units else 1.0


class Camera:
    """Fits the view to what is shown. napari's own fit also makes room for every hidden layer."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._framed: np.ndarray | None = None

    def frame(self, layer: Layer, box: tuple[slice, slice] | None, *, always: bool = True) -> None:
        """Fill a panel with that part of the layer, or without `always` only if the part has moved."""
        corners, last = self._corners(layer, box), self._framed
        if always or last is None or np.abs(corners - last).max() > SLACK * np.ptp(corners, 0).max():
            self._framed = corners
            self._fit(corners)

    def follow_reset(self) -> None:
        """After Home, or a switch between 2D and 3D."""
        viewer, zoom = self._viewer, self._viewer.scene.camera.zoom

        def refit() -> None:
            shown = [layer for layer in viewer.layers if layer.visible and isinstance(layer, Image)]
            # An export of the figure resets the view too, but has put it back by now.
            if 0 < len(shown) < len(viewer.layers) and np.isclose(zoom, viewer.scene.camera.zoom):
                self._fit(np.concatenate([self._corners(layer) for layer in shown]))

        QTimer.singleShot(0, refit)

    def _corners(self, layer: Layer, box: Sequence[slice] | None = None) -> np.ndarray:
        rows, columns = box or [slice(0, side) for side in shape_of(layer)[-2:]]
        lead = (0,) * (layer.ndim - 2)
        pixels = itertools.product((rows.start, rows.stop), (columns.start, columns.stop))
        world = [layer.data_to_world((*lead, y - 0.5, x - 0.5))[-2:] for y, x in pixels]
        return np.array(world) * world_per_unit(self._viewer, layer)

    def _fit(self, corners: np.ndarray) -> None:
        viewer, camera = self._viewer, self._viewer.scene.camera
        axes = np.subtract(viewer.dims.displayed[-2:], viewer.dims.ndim)
        if set(axes) == {-2, -1}:  # or else the user looks at the stack from its side
            low, high = corners.min(axis=0)[axes], corners.max(axis=0)[axes]
            camera.center = (camera.center[0], *(low + high) / 2)
            camera.zoom = 0.95 * float(np.min(viewer.canvas.viewbox_size(viewer.layers) / (high - low)))


def fit_sliders(viewer: Viewer, stack: Layer | None) -> None:
    """To what is visible, or else to `stack`. Those of a longer, hidden one would lead to a black canvas."""
    stacks = [layer for layer in viewer.layers if layer.ndim > 2]
    if shown := [each for each in stacks if each.visible] or [each for each in stacks if each is stack]:
        extent, ranges = viewer.layers.get_extent(shown), list(viewer.dims.range)
        for axis in range(-min(len(extent.step), len(ranges)), -2):
            if np.isfinite(extent.world[:, axis]).all():
                ranges[axis] = (*extent.world[:, axis], extent.step[axis])
        viewer.dims.range = tuple(ranges)
        axis, output = -shown[-1].ndim, output_of(shown[-1])
        if output and output.kind == PLANES:
            viewer.dims.set_axis_label(axis, "z")
        elif viewer.dims.axis_labels[axis] == "z":
            viewer.dims.set_axis_label(axis, viewer.layers.axis_labels[axis])


@contextmanager
def without_units_warning() -> Iterator[None]:
    """napari repeats it for each new layer, though an output only takes the units of its stack."""
    records = notification_manager.records
    known = len(records)
    try:
        with notification_manager.notification_ready.blocker():
            yield
    finally:
        held, records[known:] = records[known:], []
        for notification in held:
            if UNITS_WARNING not in notification.message:
                notification_manager.dispatch(notification)


class ScaleBar:
    """Shown with a calibrated layer. The user can turn it on or off, and it stays so."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer, self._is_ours = viewer, False
        self._state: tuple[str, bool] | None = None

    def follow(self, layer: Layer | None) -> None:
        unit = f"{layer.units[-1]:~P}" if layer and str(layer.units[-1]) != "pixel" else ""
        # Beside a layer in pixels, even a hidden one, napari's bar is a bare number.
        is_bare = bool(unit) and self._viewer.layers.units is None
        if (unit, is_bare) == self._state:
            return
        self._state, overlays = (unit, is_bare), self._viewer.canvas.overlays
        bar, note = overlays.scale_bar, overlays.text
        if bool(unit) != bar.visible and (unit or self._is_ours):
            bar.visible = self._is_ours = bool(unit)
        if note.text.startswith(SCALE_NOTE) or (is_bare and not note.visible):
            note.position, note.font_size = bar.position, bar.font_size
            note.text, note.visible = SCALE_NOTE + unit, is_bare
