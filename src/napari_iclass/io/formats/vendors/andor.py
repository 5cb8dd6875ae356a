"""Andor Solis .sif files and spool folders."""

import configparser
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from sif_parser._sif_open import _open  # the public functions load every frame, or map each on its own
from sif_parser.utils import ordered_dat_files

from napari_iclass.errors import InputError
from napari_iclass.io.files import DamagedFileError, SourceFile
from napari_iclass.io.formats.support.arrays import raw_volume
from napari_iclass.io.formats.support.units import timed
from napari_iclass.io.planes import Plane, RawPlane, SamplePlane
from napari_iclass.io.volume import Request, Volume, array_volume

_TYPES = {"Mono16": "<u2", "Mono12": "<u2", "Mono32": "<u4"}


class _Ending:
    """At the end of a cut header, the library would wait for ever for another character."""

    def __init__(self, handle: BinaryIO) -> None:
        self._handle = handle
        self.readline, self.seek, self.tell = handle.readline, handle.seek, handle.tell

    def read(self, size: int) -> bytes:
        if not (data := self._handle.read(size)) and size:
            raise EOFError("it ends inside its header")
        return data


def _header(file: SourceFile) -> dict[str, Any]:
    with file.open() as handle:
        return _open(_Ending(handle))[3]


def read(file: SourceFile, request: Request) -> Volume:
    request.refuse_variable(file.path)
    if file.path.suffix.lower() == ".sifx":
        return _read_spool(file)
    header = _header(file)
    shape = (header["NumberOfFrames"], *header["size"][::-1])
    volume = raw_volume(file, header["offset"], shape, np.dtype("<f4"), "TYX")
    return replace(volume, calibration=timed(volume.calibration, header.get("StackCycleTime")))


def _read_spool(file: SourceFile) -> Volume:
    """Raw .dat files, whose layout an .ini file states.

    sif-parser's own loader holds every frame in memory, and fails on a cut file.
    """
    folder = file.path.parent
    settings = configparser.ConfigParser()
    settings.read_string((folder / "acquisitionmetadata.ini").read_text("utf-8-sig"))
    layout = settings["data"]
    if (encoding := layout["PixelEncoding"]) not in _TYPES:
        raise InputError(
            f"{folder} is spooled as {encoding}, which cannot be read: export it from Solis as TIFF."
        )
    dtype, shape = np.dtype(_TYPES[encoding]), (int(layout["AOIHeight"]), int(layout["AOIWidth"]))
    padded, step = (shape[0], int(layout["AOIStride"]) // dtype.itemsize), int(layout["ImageSizeBytes"])
    per_file = settings.getint("multiimage", "ImagesPerFile", fallback=1)

    paths = sorted((path for path in folder.glob("[0-9]*spool.dat")), key=ordered_dat_files)
    count = _header(file)["NumberOfFrames"] or len(paths) * per_file
    frames: dict[int, Plane] = {}
    files = [file.path]
    for path in paths:
        with suppress(DamagedFileError):  # an empty one
            part, first = SourceFile.at(path), ordered_dat_files(path) * per_file
            for number in range(min(part.size // step, per_file)):
                raw = RawPlane(part, number * step, padded, dtype)
                frames[first + number] = SamplePlane(raw, (slice(None), slice(shape[1])))
            files.append(path)
    volume = array_volume(folder, (count, *shape), dtype, "TYX", lambda key: frames.get(key[0]))
    return replace(volume, files=tuple(files)).recorded().squeezed()
