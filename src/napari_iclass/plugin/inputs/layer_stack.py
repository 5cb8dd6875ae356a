"""The frames that an image layer shows, whoever opened it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image, Shapes

from napari_iclass.core.calibration import Calibration
from napari_iclass.errors import IClassError, InputError, SettingsError
from napari_iclass.io.axes import AXIS_NAMES
from napari_iclass.io.following import Follower
from napari_iclass.io.saving.film import LazyFilm
from napari_iclass.io.saving.results import is_result
from napari_iclass.io.stack import Dataset, Provenance, Stack, StackSource, open_dataset
from napari_iclass.plugin.inputs.dropped_files import DATASET_KEY

Index = tuple[int | None, ...]  # along each axis before y and x; None marks the frame axis
_UNIT_SYMBOLS = {"pixel": None, "micrometer": "µm", "nanometer": "nm", "millimeter": "mm"}


class LayerFrames:
    """A lazy (frame, y, x) view of any array that napari can show. Colours are averaged."""

    def __init__(self, pixels: Any, index: Index, rgb: bool) -> None:
        self._pixels, self._index, self._rgb = pixels, index, rgb
        self.shape = (pixels.shape[index.index(None)], *pixels.shape[len(index) : len(index) + 2])
        self.dtype = np.dtype(np.float32 if rgb else pixels.dtype)

    def __getitem__(self, frame: int) -> Any:
        try:
            image = np.asarray(self._pixels[tuple(frame if at is None else at for at in self._index)])
        except (ValueError, OSError) as error:  # another reader's, as for a folder of unlike files
            cause = " ".join(str(error).split())
            raise InputError(f"Frame {frame} cannot be read ({cause}). Try Open… above.") from error
        return grey(image) if self._rgb else image


@dataclass(frozen=True, eq=False)
class LayerStack:
    frames: Any
    origin: Provenance
    index: Index
    affine: np.ndarray  # what the layer's transform does beyond the calibration, such as a rotation
    path: str | None = None  # the file that another reader opened

    def traced_origin(self) -> Provenance:
        """With the file as its source, if our own reader finds the same frames there. This reads pixels."""
        if self.path is None:
            return self.origin
        return replace(self.origin, source=_source_of(self.frames, self.index, self.path))


class LayerFollower(Follower):
    """For a layer whose array is replaced by a longer one, or is filled in place."""

    def __init__(self, layer: Image, stack: LayerStack) -> None:
        super().__init__(layer.name)
        self._layer, self.stack = layer, stack  # which holds all the frames that were given

    def _open(self) -> Any:
        frames = LayerFrames(pixels_of(self._layer), self.stack.index, self._layer.rgb)
        self.stack = replace(self.stack, frames=frames)
        lazy = LazyFilm(frames.__getitem__, frames.shape[0], frames.shape[1:]).as_dask()
        lazy.iclass_origin = self.stack.origin  # type: ignore[attr-defined]
        return lazy


def layer_stack(layer: Image, index: Index) -> LayerStack:
    """The stack at `index`, calibrated as the layer is. No pixel is read."""
    calibration = calibration_of(layer)
    affine = _remaining_transform(layer)
    if dataset := dataset_of(layer):
        stack = _stack_at(dataset, index)
        name = layer.name + stack.name.removeprefix(dataset.name)
        timed = replace(calibration, interval=stack.calibration.interval, gaps=stack.calibration.gaps)
        return LayerStack(stack.frames, Provenance(name, timed, stack.source, stack.notes), index, affine)

    if (path := layer.source.path) and "://" not in path and is_result(path):
        raise InputError(f"{layer.name} is a saved result, not a stack. Drop its folder here to see it.")
    chosen = [
        str(at) for at, size in zip(index, shape_of(layer), strict=False) if at is not None and size > 1
    ]
    name = f"{layer.name} [{', '.join(chosen)}]" if chosen else layer.name
    notes = (f"{layer.name} is in colour, so its red, green and blue were averaged.",) if layer.rgb else ()
    frames = LayerFrames(pixels_of(layer), index, layer.rgb)
    return LayerStack(frames, Provenance(name, calibration, None, notes), index, affine, path)


def frames_or_image(layer: Image, point: Sequence[float]) -> Callable[[], Any]:
    """What fetches the layer's pixels, away from the GUI thread."""
    if is_stack(layer):
        frames = layer_stack(layer, index_in_view(layer, point, frame_axes(layer)[0][1])).frames
        return lambda: frames
    pixels, rgb, first = pixels_of(layer), layer.rgb, (0,) * (layer.ndim - 2)
    return lambda: grey(pixels[first]) if rgb else pixels[first]


def index_in_view(layer: Image, point: Sequence[float], frame_axis: int | None) -> Index:
    """The slice that the viewer's sliders, at `point`, pick out of the layer."""
    position = layer.world_to_data(point)
    return tuple(
        None if axis == frame_axis else int(np.clip(round(position[axis]), 0, size - 1))
        for axis, size in enumerate(shape_of(layer)[:-2])
    )


def frame_axes(layer: Image) -> list[tuple[str, int]]:
    """A label and a number for each axis that could count the frames, the likeliest first."""
    dataset, sizes = dataset_of(layer), shape_of(layer)[:-2]
    labels = list(dataset.axes if dataset else map(str, layer.axis_labels))
    labels = [str(axis) if label.lstrip("-").isdecimal() else label for axis, label in enumerate(labels)]
    likeliest = (dataset.frame_axis,) if dataset else ("T", "t", "time", "Time")
    axes = [axis for axis, size in enumerate(sizes) if size > 1]
    axes.sort(key=lambda axis: (labels[axis] not in likeliest, -sizes[axis]))
    return [(f"{AXIS_NAMES.get(labels[a], f'axis {labels[a]}')} ({sizes[a]})", a) for a in axes]


def guessed_image_axes(layer: Image) -> list[tuple[str, int]]:
    """Likewise the rows (−2) and the columns (−1), unless they are labelled as y and x."""
    if dataset := dataset_of(layer):
        is_guess = any(dataset.axis(place) in dataset.axes for place in range(layer.ndim))
    else:
        is_guess = not (layer.multiscale or layer.rgb or str(layer.axis_labels[-1]).lower() == "x")
    height, width = shape_of(layer)[-2:]
    return [(f"the rows ({height})", -2), (f"the columns ({width})", -1)] if is_guess else []


def turn_to_frames(layer: Image, axis: int) -> int:
    """Make the layer's rows (−2) or columns (−1) count the frames. Returns their new axis."""
    if (dataset := dataset_of(layer)) is None:
        layer.data = layer.data.transpose(layer.ndim + axis, *np.delete(range(layer.ndim), axis).tolist())
        return 0
    # The reader does it, since it reads such frames faster and can find them again for a saved result.
    image_places = [place for place in range(layer.ndim) if dataset.axis(place) not in dataset.axes]
    place = str(image_places[axis])
    turned = StackSource(dataset.paths, frame_axis=place, variable=dataset.variable).dataset()
    layer.metadata[DATASET_KEY], layer.data, layer.axis_labels = turned, turned.data, tuple(turned.axes)
    return turned.axes.index(turned.axis(place))


def is_stack(layer: Image) -> bool:
    return any(size > 1 for size in shape_of(layer)[:-2])


def dataset_of(layer: Image) -> Dataset | None:
    """What our reader opened, as long as the layer still shows just that."""
    dataset = layer.metadata.get(DATASET_KEY)
    return dataset if isinstance(dataset, Dataset) and layer.data is dataset.data else None


def pixels_of(layer: Image) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def shape_of(layer: Image) -> tuple[int, ...]:
    return tuple(pixels_of(layer).shape[: layer.ndim])


def grey(image: Any) -> np.ndarray:
    return np.asarray(image)[..., :3].mean(axis=-1, dtype=np.float32)


def calibration_of(layer: Image) -> Calibration:
    y_unit, x_unit = layer.units[-2:]
    to_x_unit = 1.0
    if y_unit != x_unit and y_unit.is_compatible_with(x_unit):
        to_x_unit = (1 * y_unit).m_as(x_unit)
    (dy, dx), (y, x) = np.abs(layer.scale[-2:]).tolist(), np.asarray(layer.translate[-2:]).tolist()
    return Calibration((dy * to_x_unit, dx), _UNIT_SYMBOLS.get(str(x_unit), str(x_unit)), (y * to_x_unit, x))


def calibration_in_file(layer: Image) -> Calibration | None:
    """What another reader left out: the pixel size in the layer's file, unless the layer has one."""
    path = layer.source.path
    if not path or "://" in path or DATASET_KEY in layer.metadata or calibration_of(layer) != Calibration():
        return None
    try:
        dataset = open_dataset(path)
    except IClassError:
        return None
    is_usable = dataset.calibration.unit and dataset.data.shape[-2:] == shape_of(layer)[-2:]
    return dataset.calibration if is_usable else None


def _stack_at(dataset: Dataset, index: Index) -> Stack:
    select = {axis: at for axis, at in zip(dataset.axes, index, strict=False) if at is not None}
    return dataset.stack(select, dataset.axes[index.index(None)])


def _remaining_transform(layer: Image) -> np.ndarray:
    pixels = np.array([[0, 0], [1, 0], [0, 1]])
    world = np.array([layer.data_to_world((0,) * (layer.ndim - 2) + tuple(at))[-2:] for at in pixels])
    plain = pixels * np.abs(layer.scale[-2:]) + layer.translate[-2:]
    if np.allclose(world, plain, rtol=1e-9, atol=0):
        return np.eye(3)
    return np.vstack([np.linalg.solve(np.column_stack([plain, np.ones(3)]), world).T, [0, 0, 1]])


def _source_of(frames: LayerFrames, index: Index, path: str) -> StackSource | None:
    try:
        dataset = open_dataset(path)
        if dataset.data.ndim != len(index) + 2:
            return None
        stack = _stack_at(dataset, index)
        last = frames.shape[0] - 1
        same = stack.frames.shape == frames.shape and all(
            np.array_equal(np.asarray(stack.frames[at]), np.asarray(frames[at]))
            for at in (0, last // 2, last)
        )
    except IClassError:
        return None
    return stack.source if same else None


def crop_from(shapes: Shapes, image: Image) -> tuple[int, int, int, int] | None:
    """(top, bottom, left, right) of the pixels whose centres the newest rectangle covers, if there is one."""
    drawn = zip(shapes.data, shapes.shape_type, strict=False)
    rectangles = [corners for corners, kind in drawn if kind == "rectangle"]
    if not rectangles:
        return None
    lead = (0.0,) * (image.ndim - 2)
    world = [shapes.data_to_world(corner)[-2:] for corner in rectangles[-1]]
    corners = np.array([image.world_to_data((*lead, *corner))[-2:] for corner in world]).round(3)
    sides = shape_of(image)[-2:]
    top, left = np.clip(np.ceil(corners.min(axis=0)), 0, sides).astype(int).tolist()
    bottom, right = np.clip(np.floor(corners.max(axis=0)) + 1, 0, sides).astype(int).tolist()
    if top >= bottom or left >= right:
        raise SettingsError(
            f"The rectangle in {shapes.name} lies outside {image.name}. Move it onto the frames."
        )
    return top, bottom, left, right
