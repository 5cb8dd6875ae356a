"""Zeiss .czi files. Scenes, and the tiles of a mosaic, are positions."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import BinaryIO

import numpy as np
from aicspylibczi import CziFile

from napari_iclass.io.files import SourceFile
from napari_iclass.io.formats.support.arrays import in_batches
from napari_iclass.io.formats.support.units import in_microns
from napari_iclass.io.planes import Key, Plane
from napari_iclass.io.volume import Request, Volume, array_volume, choose_variable, shape_text

_LETTERS = {"T": "T", "Z": "Z", "C": "C", "S": "R", "M": "R"}
Place = dict[str, int]


def read(file: SourceFile, request: Request) -> Volume:
    by_size: dict[tuple[int, int], list[Place]] = defaultdict(list)
    with file.open() as handle:
        recording = CziFile(handle)
        is_mosaic = recording.is_mosaic()
        for tile, box in recording.get_all_tile_bounding_boxes().items():
            place = dict(tile.dimension_coordinates)
            by_size[box.h, box.w].append(place | {"M": tile.m_index} if is_mosaic else place)
        distances = recording.meta.iterfind(".//Scaling/Items/Distance")
        steps = {distance.get("Id"): distance.findtext("Value") for distance in distances}
    names = {f"series{number}": shape for number, shape in enumerate(by_size)}
    descriptions = {name: shape_text((len(by_size[shape]), *shape)) for name, shape in names.items()}
    shape = names[choose_variable(file.path, descriptions, request.variable)]

    dims = sorted(by_size[shape][0], key=lambda dim: "SMTZC".find(dim))
    places = sorted(by_size[shape], key=lambda place: [place[dim] for dim in dims])
    values = [sorted({place[dim] for place in places}) for dim in dims]
    numbers = {tuple(place[dim] for dim in dims): number for number, place in enumerate(places)}
    channels = {place.get("C"): place for place in places}  # each has its own pixel type
    with file.open() as handle:
        samples = _images(channels.values(), shape, handle)
    dtype = samples[0].dtype if request.by_early_rules else np.result_type(*samples)
    image = (*shape, max(sample.shape[2] for sample in samples))
    plane_in = in_batches(file, partial(_read_run, places, image), image, dtype)

    def plane(key: Key) -> Plane | None:
        number = numbers.get(tuple(column[at] for column, at in zip(values, key, strict=False)))
        return None if number is None else plane_in((number, *key[-3:]))

    axes = "".join(_LETTERS.get(dim, "Q") for dim in dims) + "YXS"
    volume = array_volume(file.path, (*map(len, values), *image), dtype, axes, plane).squeezed()
    return replace(volume, calibration=in_microns(*(1e6 * float(steps.get(at) or math.nan) for at in "YX")))


def _images(places: Iterable[Place], shape: tuple[int, ...], handle: BinaryIO) -> list[np.ndarray]:
    """Each as (y, x, colour). The file has blue first."""
    recording = CziFile(handle)
    return [np.reshape(recording.read_image(**at, cores=1)[0], (*shape, -1))[..., ::-1] for at in places]


def _read_run(places: list[Place], shape: tuple, handle: BinaryIO, key: tuple[slice, ...]) -> np.ndarray:
    """A grey image is repeated to fill the colours."""
    return np.stack([np.broadcast_to(image, shape) for image in _images(places[key[0]], shape[:2], handle)])
