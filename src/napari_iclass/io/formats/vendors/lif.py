"""Leica .lif files. Each image of the project is a variable."""

import itertools
import math
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from liffile import LifFile

from napari_iclass.errors import InputError
from napari_iclass.io.files import SourceFile
from napari_iclass.io.formats.support.arrays import check_fits, held_volume, raw_volume
from napari_iclass.io.formats.support.units import in_microns, timed
from napari_iclass.io.formats.support.variables import Variable, chosen_volume
from napari_iclass.io.planes import BlockCache
from napari_iclass.io.volume import Request, Volume

_LETTERS = {"M": "R"} | {letter: letter for letter in "TZCSYX"}


def read(file: SourceFile, request: Request) -> Volume:
    with file.open() as handle, LifFile(handle) as project:
        images = {
            image.path: Variable(_shape(image), partial(_volume, file, image, number, request))
            for number, image in enumerate(_images(project, request))
            if not image.is_flim
        }
        return chosen_volume(file.path, images, request, join_frames=False)


def _images(project: LifFile, request: Request) -> Any:
    """liffile keeps only the last image of a name, so namesakes are numbered before it lists them."""
    for folder in () if request.by_early_rules else project.xml_element.iter("Children"):
        taken: set[str] = set()
        for element in folder.iterfind("Element"):
            name = element.attrib["Name"]
            numbered = (f"{name} ({number})" for number in itertools.count(2))
            while element.attrib["Name"] in taken:
                element.set("Name", next(numbered))
            taken.add(element.attrib["Name"])
    return project.images


def _shape(image: Any) -> tuple[int, ...]:
    """Also of an image that liffile cannot lay out, which must not hide the others."""
    try:
        return image.shape
    except ValueError:
        axes = image.xml_element.iterfind("Data/Image/ImageDescription/Dimensions/*")
        return tuple(int(axis.get("NumberOfElements")) for axis in axes)[::-1]


def _volume(file: SourceFile, image: Any, number: int, request: Request) -> Volume:
    channels = image.xml_element.iterfind("Data/Image/ImageDescription/Channels/*")
    if len({math.ceil(int(channel.get("Resolution")) / 8) for channel in channels}) > 1:
        raise InputError(f"{image.path} in {file.path} mixes bit depths: export it from LAS X as TIFF.")
    axes, block = "".join(_LETTERS.get(name, "Q") for name in image.dims), image.memory_block
    if not {"Y", "X"} <= set(axes):
        raise InputError(f"{image.path} in {file.path} is no scan in x and y: choose another variable.")
    size = math.prod(image.shape) * image.dtype.itemsize
    if axes.endswith("YX") and block.size <= size:  # smaller if the acquisition was stopped
        volume = raw_volume(file, block.offset, image.shape, image.dtype, axes, end=block.offset + block.size)
    else:  # colours or padding within the rows
        check_fits(file, size, "export it from LAS X as TIFF")
        cache = BlockCache(file, partial(_load, number, request))
        volume = held_volume(file, cache, image.shape, image.dtype, axes)
    dt, dy, dx = (abs(np.diff(image.coords.get(axis, (0, 0)))[0]) for axis in "TYX")  # seconds and metres
    return replace(volume, calibration=timed(in_microns(1e6 * dy, 1e6 * dx), dt))


def _load(number: int, request: Request, handle: BinaryIO) -> np.ndarray:
    with LifFile(handle) as project:
        return _images(project, request)[number].asarray()
