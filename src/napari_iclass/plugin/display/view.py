"""The camera, the sliders and the units, in a viewer whose layers are mostly the user's."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Layer
from napari.utils.notifications import notification_manager

from napari_iclass.plugin.inputs.layer_stack import shape_of


def world_per_unit(viewer: Viewer, layer: Layer) -> float:
    """napari draws all layers in the smallest of their units, if those can be converted at all."""
    units = viewer.layers.units
    return float((1 * layer.units[-1]).m_as(units[-1])) if units else 1.0


def look_at(viewer: Viewer, layer: Layer, box: Sequence[slice] | None = None) -> None:
    """Fill the canvas with the layer, or that part of it."""
    move_sliders_onto(viewer, layer)
    axes = np.subtract(viewer.dims.displayed[-2:], viewer.dims.ndim)
    if set(axes) != {-2, -1}:  # the user looks at the stack from its side
        return
    rows, columns = box or [slice(0, side) for side in shape_of(layer)[-2:]]
    pixels = itertools.product((rows.start, rows.stop), (columns.start, columns.stop))
    world = [layer.data_to_world((0,) * (layer.ndim - 2) + (y - 0.5, x - 0.5))[-2:] for y, x in pixels]
    corners = np.array(world)[:, axes] * world_per_unit(viewer, layer)
    low, high, camera = corners.min(axis=0), corners.max(axis=0), viewer.scene.camera
    camera.center = (camera.center[0], *(low + high) / 2)
    camera.zoom = 0.95 * float(np.min(viewer.canvas.viewbox_size(viewer.layers) / (high - low)))


def move_sliders_onto(viewer: Viewer, layer: Layer) -> None:
    """A longer stack may have left them where this layer has nothing to show."""
    for axis in range(-layer.ndim, -2):
        point, (first, last) = viewer.dims.point[axis], layer.extent.world[:, axis]
        if not 0 <= round(layer.world_to_data(viewer.dims.point)[axis]) < shape_of(layer)[axis]:
            viewer.dims.set_point(axis, np.clip(point, first, last))


def without_units_warning() -> Any:
    """napari repeats it for each added or removed layer, though ours only take their stack's units."""
    return notification_manager.notification_ready.blocker()
