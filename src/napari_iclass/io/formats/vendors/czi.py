"""Zeiss .czi files. Scenes, and the tiles of a mosaic, are positions."""

import math
from collections import defaultdict
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from aicspylibczi import CziFile

from napari_iclass.io.files import SourceFile
from napari_iclass.io.formats.support.arrays import batched_planes
from napari_iclass.io.formats.support.units import in_microns
from napari_iclass.io.planes import Plane, plane_grid
from napari_iclass.io.request import Request
from napari_iclass.io.volume import Volume, check_dimensions, choose_variable, shape_text

_LETTERS = {"T": "T", "Z": "Z", "C": "C", "S": "R", "M": "R"}
Place = dict[str, int]


def read(file: SourceFile, request: Request) -> Volume:
    by_size: dict[tuple[int, int], list[Place]] = defaultdict(list)
    with file.open() as handle:
        recording = CziFile(handle)
        is_mosaic = recording.is_mosaic()
        for tile, box in recording.get_all_tile_bounding_boxes().items():
            by_size[box.h, box.w].append(
                dict(tile.dimension_coordinates) | ({"M": tile.m_index} if is_mosaic else {})
            )
        steps = {
            d.get("Id"): d.findtext("Value") for d in recording.meta.iterfind(".//Scaling/Items/Distance")
        }
    names = {f"series{number}": shape for number, shape in enumerate(by_size)}
    descriptions = {name: shape_text((len(by_size[shape]), *shape)) for name, shape in names.items()}
    shape = names[choose_variable(file.path, descriptions, request.variable)]

    dims = sorted(by_size[shape][0], key=lambda dim: "SMTZC".find(dim))
    places = sorted(by_size[shape], key=lambda place: [place[dim] for dim in dims])
    values = [sorted({place[dim] for place in places}) for dim in dims]
    numbers = {tuple(place[dim] for dim in dims): number for number, place in enumerate(places)}
    channels = {place.get("C"): place for place in places}  # each has its own pixel type
    with file.open() as handle:
        samples = _read_images(list(channels.values()), shape, handle, range(len(channels)))
    dtype = samples[0].dtype if request.by_early_rules else np.result_type(*samples)
    grid = (*map(len, values), max(sample.shape[2] for sample in samples))
    check_dimensions(file.path, grid + shape)
    image_bytes = math.prod(shape) * grid[-1] * dtype.itemsize
    plane_in = batched_planes(
        file, partial(_read_images, places, shape, colours=grid[-1]), len(places), image_bytes
    )

    def plane(index: tuple[int, ...]) -> Plane | None:
        number = numbers.get(tuple(column[at] for column, at in zip(values, index, strict=False)))
        return None if number is None else plane_in(number, (..., index[-1]))

    axes = "".join(_LETTERS.get(dim, "Q") for dim in dims) + "S"
    calibration = in_microns(*(1e6 * float(steps.get(axis) or math.nan) for axis in "YX"))
    return Volume(plane_grid(grid, plane), axes, shape, dtype, (file.path,), calibration).squeezed()


def _read_images(
    places: list[Place], shape: tuple[int, int], handle: BinaryIO, numbers: range, colours: int = 1
) -> list[Any]:
    """Each as (y, x, colour). The file has blue first. A grey image is repeated to fill `colours`."""
    recording = CziFile(handle)
    images = (np.reshape(recording.read_image(**places[n], cores=1)[0], (*shape, -1)) for n in numbers)
    return [np.repeat(image, colours, 2) if image.shape[2] == 1 else image[..., ::-1] for image in images]
