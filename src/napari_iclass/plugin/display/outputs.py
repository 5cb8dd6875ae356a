"""The sessions' layers in a viewer. The plugin shows, hides and moves these, and no others."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Layer
from napari.utils.notifications import notification_manager

from napari_iclass.core.calibration import Calibration
from napari_iclass.plugin.inputs.layer_stack import is_stack, shape_of
from napari_iclass.plugin.pictures import AGREEMENT, IMAGE, PHASE_MASK, PUPIL, RAW, TRUTH, WHOLE, Picture
from napari_iclass.plugin.samples import SAMPLE_KEY, TRUTH_KEY
from napari_iclass.plugin.session import OUTPUT_KEY, Output, Session, output_of

WITH_COLOUR_BAR = (PHASE_MASK, AGREEMENT, PUPIL)
COLOUR_BAR = {"size": (8, 90), "font_size": 7, "tick_length": 3, "position": "bottom_left", "visible": True}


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


def placement(calibration: Calibration, ndim: int, leading: Sequence[Any] = ()) -> dict[str, Any]:
    """The layer options that put an array's last two axes where `calibration` says. See `Picture.leading`."""
    leading, unit = leading or [(1.0, 0.0)] * (ndim - 2), calibration.unit or "pixel"
    return {
        "scale": (*(step for step, _ in leading), *calibration.pixel_size),
        "translate": (*(start for _, start in leading), *calibration.origin),
        "units": ("pixel",) * len(leading) + (unit, unit),
    }


def calibrate(layer: Image, calibration: Calibration, leading: Sequence[Any] = ()) -> None:
    for name, value in placement(calibration, layer.ndim, leading).items():
        setattr(layer, name, value)


def layer_options(session: Session, kind: str, picture: Picture) -> dict[str, Any]:
    name = session.layer_name(kind)
    return {
        "name": name,
        "visible": kind in (IMAGE, session.main),
        "rgb": picture.rgb,
        "multiscale": False,
        "cache": False,  # a film's frame is first made quickly, and then in full
        "colormap": picture.colormap,
        "contrast_limits": picture.limits,
        "metadata": {OUTPUT_KEY: Output(session, kind, picture, name)},
        **placement(picture.calibration, picture.data.ndim - picture.rgb, picture.leading),
    }


def has_own_contrast(layer: Image) -> bool:
    """Whether the user has moved an output's contrast limits."""
    chosen = layer.metadata[OUTPUT_KEY].picture.limits
    return not np.allclose(layer.contrast_limits, chosen, rtol=1e-6, atol=0)


def is_opaque(layer: Layer) -> bool:
    """Whether it is an image in view, through which nothing shows."""
    is_solid = layer.opacity == 1 and layer.blending.startswith(("translucent", "opaque"))
    return isinstance(layer, Image) and layer.visible and is_solid


class Outputs:
    """The layers themselves say whose they are, so users may delete any.

    The canvas and the whole dock are drawn from `shown`. A session's layers lie together above its stack:
    the image, then any picture that stands for the whole result, then the others.
    """

    def __init__(self, viewer: Viewer) -> None:
        self.viewer = viewer
        self.shown: Session | None = None
        self.arranging = False  # whether it is the plugin that changes the layers
        self._wanted = IMAGE

    def sessions(self) -> list[Session]:
        return list(dict.fromkeys(output.session for output, _ in self.marked()))

    def marked(self) -> list[tuple[Output, Image]]:
        return [(output, layer) for layer in self.viewer.layers if (output := output_of(layer))]

    def layers(self, session: Session) -> dict[str, Image]:
        return {output.kind: layer for output, layer in self.marked() if output.session is session}

    def companions(self, session: Session) -> dict[str, Image]:
        """Its layers, with its stack and, for a sample, the true object."""
        source, layers = session.source, self.viewer.layers
        sample = source.metadata.get(SAMPLE_KEY) if source else None
        truths = [each for each in layers if sample and each.metadata.get(TRUTH_KEY) == sample]
        truth = {TRUTH: truths[-1]} if truths else {}
        return ({RAW: source} if source and source in layers else {}) | self.layers(session) | truth

    def front(self, session: Session) -> str | None:
        """Which of its `companions` the canvas shows."""
        visible = {kind: layer for kind, layer in self.companions(session).items() if layer.visible}
        return max(visible, key=lambda kind: self.viewer.layers.index(visible[kind]), default=None)

    def show(self, session: Session | None, kind: str) -> None:
        """Bring a picture to the front, now or when it comes. A grid has room for all, so it hides none."""
        self.shown, self._wanted = session, kind
        own = self.companions(session) if session else {}
        main = session.main if session and session.main in own else IMAGE
        wanted = [own[each] for each in ([kind] if kind in (RAW, IMAGE) else [main, kind]) if each in own]
        layers, active = self.viewer.layers, self.viewer.layers.selection.active
        with self._arranging():
            for layer in wanted:
                move_sliders_onto(self.viewer, layer)
                if not layer.visible:
                    layer.visible = True
            if not self.viewer.canvas.grid.enabled:
                ours = [each for each in layers if output_of(each) or TRUTH_KEY in each.metadata]
                for layer in (hidden := [each for each in ours if each.visible and each not in wanted]):
                    layer.visible = False
                if wanted and active in hidden:
                    layers.selection.active = wanted[-1]  # so that napari's controls act on what is seen
                self._lift([layer for each, layer in own.items() if each != RAW])

    @contextmanager
    def _arranging(self) -> Iterator[None]:
        """napari would repeat a warning of inconsistent units, though ours only take their stack's."""
        was, self.arranging = self.arranging, True
        try:
            with notification_manager.notification_ready.blocker():
                yield
        finally:
            self.arranging = was

    def _lift(self, own: list[Image]) -> None:
        """Above any other stack that would hide them."""
        layers = self.viewer.layers
        places = sorted(map(layers.index, own))
        others = [each for each in layers if is_opaque(each) and each not in own and not output_of(each)]
        top = max((layers.index(each) for each in others if is_stack(each)), default=-1)
        if places and places[0] < top:
            layers.move_multiple([place for place in places if place < top], top + 1)

    def cover(self, layer: Image) -> Layer | None:
        """The topmost of the user's images that hides the middle of `layer`."""
        layers, middle = self.viewer.layers, layer.extent.world[:, -2:].mean(axis=0)
        for other in [] if self.viewer.canvas.grid.enabled else list(layers)[: layers.index(layer) : -1]:
            low, high = other.extent.world[:, -2:]
            if is_opaque(other) and not output_of(other) and np.all((low <= middle) & (middle <= high)):
                return other
        return None

    def put(self, session: Session, kind: str, picture: Picture, *, add: bool = True) -> None:
        """Put `picture` in the session's layer of that kind. Only with `add` is a missing layer made."""
        picture = _along_frames(picture, session)
        if layer := self.layers(session).get(kind):
            output, by_hand = layer.metadata[OUTPUT_KEY], has_own_contrast(layer)
            has_moved, output.picture = output.picture.calibration != picture.calibration, picture
            layer.data = picture.data
            if has_moved:
                calibrate(layer, picture.calibration, picture.leading)
            _fit_to(layer, session, tuple(layer.contrast_limits) if by_hand else picture.limits)
        elif add and not session.discarded:
            self._add(session, kind, picture)

    def _add(self, session: Session, kind: str, picture: Picture) -> None:
        layers, own = self.viewer.layers, self.layers(session)
        layer = Image(picture.data, **layer_options(session, kind, picture) | {"visible": False})
        _fit_to(layer, session, picture.limits)
        if kind in WITH_COLOUR_BAR:
            layer.colorbar.update(COLOUR_BAR)
        if places := list(map(layers.index, own.values())):
            place = min(places) + (kind != IMAGE) if kind in WHOLE else max(places) + 1
        else:  # with no stack, above the images and below any points or labels
            images = [session.source] if session.source in layers else filter(is_opaque, layers)
            place = max(map(layers.index, images), default=-1) + 1
        selected = set(layers.selection)
        with self._arranging():
            layers.insert(place, layer)
            layers.selection = selected
        if session is self.shown and kind == self._wanted:
            self.show(session, kind)

    def remove(self, session: Session, kinds: Collection[str] | None = None) -> None:
        if gone := [layer for kind, layer in self.layers(session).items() if kinds is None or kind in kinds]:
            with self._arranging(), self.viewer.layers.batched_update():
                for layer in gone:
                    self.viewer.layers.remove(layer)

    def reset_contrast(self, session: Session) -> None:
        for layer in filter(has_own_contrast, self.layers(session).values()):
            layer.contrast_limits = layer.metadata[OUTPUT_KEY].picture.limits

    def rename(self) -> None:
        """Follow the stacks' names and the verdicts, except where the user has named a layer.

        That marks its result as one to keep. A doubt is written on the canvas too, and so on its exports.
        """
        for output, layer in self.marked():
            name, is_doubted = output.session.layer_name(output.kind), bool(output.session.doubt(output.kind))
            # napari numbers a name that is taken.
            is_untouched = output.name in (layer.name, re.sub(r" \[\d+\]$", "", layer.name))
            if is_untouched and (name != output.name or name not in self.viewer.layers):
                output.name = layer.name = name
            elif not (is_untouched or output.renamed):
                output.renamed = output.session.kept = True
            if is_doubted != output.is_doubted:
                output.is_doubted = layer.name_overlay.visible = is_doubted

    def share_units(self, unit: object = None) -> None:
        """A sample has no true size. It takes the unit of the user's layers, or napari would warn."""
        samples = []
        for layer in reversed(self.viewer.layers):
            origin = (output.session.source if (output := output_of(layer)) else None) or layer
            if origin.metadata.keys() & {SAMPLE_KEY, TRUTH_KEY}:
                samples.append(layer)
            else:
                unit = unit or layer.units[-1]
        for layer in samples:
            if unit and layer.units[-1] != unit:
                layer.units = (*layer.units[:-2], unit, unit)


def _along_frames(picture: Picture, session: Session) -> Picture:
    """A stack of pictures takes the slider of the raw frames, and is the same along any later one.

    Planes share out that slider's whole length, so that one of them shows wherever it stands.
    """
    source, data = session.source, picture.data
    if data.ndim - picture.rgb == 2 or source is None or session.stack is None:
        return picture
    axis, sizes = session.stack.index.index(None), shape_of(source)
    (step, start), *later = list(zip(source.scale, source.translate, strict=True))[axis:-2]
    share = step * sizes[axis] / len(data) if picture.leading else step
    shape = len(data), *sizes[axis + 1 : -2], *data.shape[1:]
    data = np.broadcast_to(data[:, *(None for _ in later)], shape)
    return replace(picture, data=data, leading=((share, start + (share - step) / 2), *later))


def _fit_to(layer: Image, session: Session, limits: tuple[float, ...]) -> None:
    """The contrast, and the stack's transform."""
    low, high = layer.metadata[OUTPUT_KEY].picture.extremes
    layer.contrast_limits_range = min(low, limits[0]), max(high, limits[1])
    layer.contrast_limits = limits
    if session.stack and not np.array_equal(layer.affine.affine_matrix[-3:, -3:], session.stack.affine):
        affine = np.eye(layer.ndim + 1)
        affine[-3:, -3:] = session.stack.affine
        layer.affine = affine
