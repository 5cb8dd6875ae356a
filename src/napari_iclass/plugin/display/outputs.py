"""The sessions' layers in a viewer."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Layer

from napari_iclass.core.calibration import Calibration
from napari_iclass.plugin.display.stage import Stage, View
from napari_iclass.plugin.inputs.layer_stack import calibration_of, shape_of
from napari_iclass.plugin.pictures import AGREEMENT, EXTRAS, IMAGE, PHASE_MASK, PUPIL, TUNED, Picture
from napari_iclass.plugin.samples import SAMPLE_KEY, TRUTH_KEY
from napari_iclass.plugin.session import OUTPUT_KEY, Output, Session, output_of

WITH_COLOUR_BAR = (PHASE_MASK, AGREEMENT, PUPIL)
COLOUR_BAR = {"size": (8, 90), "font_size": 7, "tick_length": 3, "position": "bottom_left"}


def placement(calibration: Calibration, ndim: int, leading: Sequence[Any] = ()) -> dict[str, Any]:
    """The layer options that put an array's last two axes where `calibration` says. See `Picture.leading`."""
    leading, unit = leading or [(1.0, 0.0)] * (ndim - 2), calibration.unit or "pixel"
    return {
        "scale": (*(step for step, _ in leading), *calibration.pixel_size),
        "translate": (*(start for _, start in leading), *calibration.origin),
        "units": ("pixel",) * len(leading) + (unit, unit),
    }


def calibrate(layer: Image, calibration: Calibration, leading: Sequence[Any] = ()) -> None:
    if calibration_of(layer) != calibration:
        for name, value in placement(calibration, layer.ndim, leading).items():
            setattr(layer, name, value)


def layer_options(session: Session, kind: str, picture: Picture) -> dict[str, Any]:
    name = session.layer_name(kind)
    return {
        "name": name,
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


class Outputs:
    """The layers themselves say whose they are, so users may delete any. New ones arrive a moment later."""

    def __init__(self, viewer: Viewer, failed: Callable[[Exception], None]) -> None:
        self._viewer, self.dims, self.stage = viewer, viewer.dims, Stage(viewer, failed)

    def sessions(self) -> list[Session]:
        return list(dict.fromkeys(output.session for output, _ in self._marked()))

    def layers(self, session: Session) -> dict[str, Image]:
        return {output.kind: layer for output, layer in self._marked() if output.session is session}

    def are_visible(self, session: Session, kinds: Collection[str]) -> bool:
        own = self.layers(session)
        return all(kind in own and own[kind].visible for kind in kinds)

    def show(self, session: Session, kind: str, picture: Picture, *, add: bool = True) -> None:
        """Put `picture` in the session's layer of that kind. Only with `add` is a missing layer made."""
        picture = _along_frames(picture, session)
        if layer := self.layers(session).get(kind):
            output, by_hand = layer.metadata[OUTPUT_KEY], has_own_contrast(layer)
            limits = tuple(layer.contrast_limits) if by_hand else picture.limits
            output.picture = picture
            layer.data = picture.data
            calibrate(layer, picture.calibration, picture.leading)
            _set_contrast(layer, limits, picture.extremes)
            _follow_transform(layer, session)
        elif add or (session, kind) in self.stage.changes:
            self.stage.change((session, kind), partial(self._add, session, kind, picture))

    def reset_contrast(self, session: Session) -> None:
        for layer in filter(has_own_contrast, self.layers(session).values()):
            layer.contrast_limits = layer.metadata[OUTPUT_KEY].picture.limits

    def show_only(self, session: Session, made: dict[str, Picture], *, over_image: bool = False) -> None:
        """These pictures side by side, or laid over the image with the view as it is."""
        kinds = [IMAGE, *made] if over_image else list(made)
        is_new = not self.are_visible(session, kinds)
        keeps_view = over_image and self.are_visible(session, [IMAGE])
        for kind, picture in reversed(made.items()):
            self.show(session, kind, picture)
        if is_new:
            self.enlarge(session, kinds, grid=not over_image, moves_camera=not keeps_view)

    def enlarge(self, session: Session, kinds: Collection[str], **options: Any) -> None:
        self.stage.show(View(lambda: list(map(self.layers(session).get, kinds)), **options))

    def remove(self, session: Session, kinds: Collection[str]) -> None:
        for kind in kinds:
            self.stage.changes.pop((session, kind), None)
        for kind, layer in self.layers(session).items():
            if kind in kinds:
                layer.metadata[OUTPUT_KEY].leaving = True
                self.stage.change(layer, partial(self._remove, layer))

    def arrange(self, session: Session, *, moves_camera: bool = True) -> None:
        """Give the canvas to the image, and to the stack's other results if it has any."""
        session.arranged = True
        self.stage.show(View(partial(self._panels, session), moves_camera=moves_camera))

    def companions(self, session: Session) -> dict[Image, str]:
        """The layers that go with a result, each with a short caption."""
        own, source, layers = self.layers(session), session.source, self._viewer.layers
        sample = source.metadata.get(SAMPLE_KEY) if source else None
        truths = [each for each in layers if sample and each.metadata.get(TRUTH_KEY) == sample]
        found = {own.get(IMAGE): "result", source: "raw frame"} | {own.get(kind): kind for kind in EXTRAS}
        found |= dict.fromkeys(truths[-1:], "truth")
        return {layer: caption for layer, caption in found.items() if own and layer and layer in layers}

    def welcome(self, session: Session) -> None:
        """Lay out a result whose layers napari has made from a file."""
        for kind, layer in self.layers(session).items():
            self._dress(layer, kind)
        self.arrange(session)

    def reveal(self, session: Session) -> None:
        """Bring the image back, unless something else that σ acts on is in sight."""
        own = self.layers(session)
        if IMAGE in own and not any(own[kind].visible for kind in TUNED & own.keys()):
            self.arrange(session)

    def rename(self) -> None:
        """Follow the stacks' names and the verdicts, except where the user has named a layer.

        That marks its result as one to keep.
        """
        layers = self._viewer.layers
        for output, layer in self._marked():
            name = output.session.layer_name(output.kind)
            # napari numbers a name that is taken.
            is_untouched = output.name in (layer.name, re.sub(r" \[\d+\]$", "", layer.name))
            if is_untouched and (name != output.name or name not in layers):
                output.name = layer.name = name
            elif not (is_untouched or output.renamed):
                output.renamed = output.session.kept = True

    def _marked(self) -> list[tuple[Output, Image]]:
        marked = ((output_of(layer), layer) for layer in self._viewer.layers)
        return [(output, layer) for output, layer in marked if output and not output.leaving]

    def _panels(self, session: Session) -> list[Layer | None]:
        own = self.layers(session)
        others = [self.layers(other).get(IMAGE) for other in self.sessions() if session.is_rival_of(other)]
        return [own.get(IMAGE), *others] if own else []

    def _add(self, session: Session, kind: str, picture: Picture) -> None:
        """A session's layers stay together, with the image and the tools' on top."""
        layers = self._viewer.layers
        own = [layers.index(other) for other in self.layers(session).values()]
        if session.discarded or (session.has_had_layers and not own):
            return
        layer = Image(picture.data, visible=kind == IMAGE, **layer_options(session, kind, picture))
        _set_contrast(layer, picture.limits, picture.extremes)
        _follow_transform(layer, session)
        session.has_had_layers, selected = True, set(layers.selection)
        layers.insert(len(layers) if not own else min(own) if kind in EXTRAS else max(own) + 1, layer)
        layers.selection = selected  # or the widget would turn to whichever result got a layer last
        self._dress(layer, kind)

    def _dress(self, layer: Image, kind: str) -> None:
        self.stage.dress(layer, "name_overlay")
        if kind in WITH_COLOUR_BAR:
            layer.colorbar.update(COLOUR_BAR)
            self.stage.dress(layer, "colorbar")

    def _remove(self, layer: Layer) -> None:
        if layer in self._viewer.layers:
            self._viewer.layers.remove(layer)


def _along_frames(picture: Picture, session: Session) -> Picture:
    """A stack of pictures takes the slider of the raw frames, and is the same along any later one."""
    source, data = session.source, picture.data
    if data.ndim - picture.rgb == 2 or source is None or session.stack is None:
        return picture
    axis = session.stack.index.index(None)
    later, axes = shape_of(source)[axis + 1 : -2], list(zip(source.scale, source.translate, strict=True))
    data = np.broadcast_to(data[:, *(None for _ in later)], (len(data), *later, *data.shape[1:]))
    return replace(picture, data=data, leading=(*picture.leading, *axes[axis + len(picture.leading) : -2]))


def _set_contrast(layer: Image, limits: tuple[float, ...], extremes: tuple[float, float]) -> None:
    layer.contrast_limits_range = min(extremes[0], limits[0]), max(extremes[1], limits[1])
    layer.contrast_limits = limits


def _follow_transform(layer: Image, session: Session) -> None:
    if session.stack and not np.array_equal(layer.affine.affine_matrix[-3:, -3:], session.stack.affine):
        affine = np.eye(layer.ndim + 1)
        affine[-3:, -3:] = session.stack.affine
        layer.affine = affine
