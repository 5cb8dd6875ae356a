"""Nikon NIS-Elements .nd2 files."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import nd2
import numpy as np

from napari_iclass.io.files import SourceFile
from napari_iclass.io.formats.support.arrays import in_batches
from napari_iclass.io.formats.support.units import in_microns, timed
from napari_iclass.io.planes import Key, Plane
from napari_iclass.io.volume import Request, Volume, array_volume

_LETTERS = {"T": "T", "Z": "Z", "P": "R"}


def read(file: SourceFile, request: Request) -> Volume:
    request.refuse_variable(file.path)
    handle: Any
    with file.open() as handle, nd2.ND2File(handle) as recording:
        sizes, dtype, recorded = recording.sizes, recording.dtype, recording.attributes.sequenceCount
        step = recording.voxel_size()
        loops = {name: size for name, size in sizes.items() if name not in "CYXS"}
        milliseconds = _interval(recording, loops) if "T" in loops else None
    image, count = [sizes.get(name, 1) for name in "CYXS"], min(recorded, math.prod(loops.values()))
    plane_in = in_batches(file, partial(_read_images, count, image), image, dtype)

    def plane(key: Key) -> Plane | None:
        number = int(np.ravel_multi_index(key[:-4], [*loops.values()])) if loops else 0
        return plane_in((number, *key[-4:])) if number < count else None

    axes = "".join(_LETTERS.get(name, "Q") for name in loops) + "CYXS"
    volume = array_volume(file.path, [*loops.values(), *image], dtype, axes, plane).squeezed().recorded()
    space = volume.calibration if step.x == step.y == 1 else in_microns(step.y, step.x)
    return replace(volume, calibration=timed(space, milliseconds, "ms"))


def _interval(recording: Any, loops: dict[str, int]) -> float | None:
    """The mean step, in ms, between the time stamps. The period that was asked for is 0 at full speed."""
    images_per_step = math.prod([*loops.values()][[*loops].index("T") + 1 :])
    steps = min(loops["T"] - 1, (recording.attributes.sequenceCount - 1) // images_per_step)
    with suppress(Exception):  # old and cut files have no stamps, and their pixels are usable without
        first, last = (recording.frame_metadata(n * images_per_step).channels[0].time for n in (0, steps))
        return (last.relativeTimeMs - first.relativeTimeMs) / steps
    return None


def _read_images(count: int, shape: list[int], handle: Any, key: tuple[slice, ...]) -> np.ndarray:
    with nd2.ND2File(handle) as recording:  # copies, since its frames are views of a mapping that it closes
        return np.stack([recording.read_frame(n).reshape(shape).copy() for n in range(count)[key[0]]])
