"""NumPy .npz archives. Uncompressed members are read in place, and compressed ones whole."""

import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from napari_iclass.io.files import SourceFile
from napari_iclass.io.formats.npy import Header, read_header, stored_volume
from napari_iclass.io.formats.support.arrays import (
    check_fits,
    held_volume,
    sliced_volume,
    unlabelled,
    usual_axes,
)
from napari_iclass.io.formats.support.variables import Variable, chosen_volume
from napari_iclass.io.planes import BlockCache
from napari_iclass.io.request import Request
from napari_iclass.io.volume import Volume, cut_short

# Signature, compression, compressed size, and the lengths of the name and of the extra field.
_LOCAL_HEADER = struct.Struct("<4s4xH8xI4xHH")
_UNKNOWN_SIZE = 0xFFFFFFFF


def read(file: SourceFile, request: Request) -> Volume:
    arrays = {}
    with file.open() as handle:
        is_cut = not zipfile.is_zipfile(handle)
        members = list(_salvaged(handle, file.size)) if is_cut else zipfile.ZipFile(handle).infolist()
        for member in members:
            with suppress(ValueError, EOFError):  # not every member is an array
                start = _data_start(member, handle)
                # A stored member is read directly, so that the handle tells where its pixels begin.
                handle.seek(start)
                is_stored = member.compress_type == zipfile.ZIP_STORED
                header = read_header(handle if is_stored else _opened(member, handle))
                array = Variable(header[0], partial(_volume, file, member, header, start, handle.tell()))
                is_lost = is_cut and array.is_frame and start + member.compress_size > file.size
                if header[2].kind in "buifc" and not is_lost:
                    arrays[member.filename.removesuffix(".npy")] = array
    if is_cut and not arrays:
        raise zipfile.BadZipFile("it is no whole archive")
    volume = chosen_volume(file.path, arrays, request)
    return volume.noting(cut_short(file.path)) if is_cut else volume


def _salvaged(handle: BinaryIO, size: int) -> Iterator[zipfile.ZipInfo]:
    """An archive's directory comes last, but each member starts with a header of its own."""
    at = 0
    while at + _LOCAL_HEADER.size < size:
        handle.seek(at)
        mark, method, length, name, extra = _LOCAL_HEADER.unpack(handle.read(_LOCAL_HEADER.size))
        if mark != b"PK\3\4":
            return
        member = zipfile.ZipInfo(handle.read(name).decode(errors="replace"))
        if length == _UNKNOWN_SIZE:
            length = int.from_bytes(handle.read(extra)[12:20], "little")
        member.header_offset, member.compress_type = at, method
        member.compress_size, member.file_size = length or size, 2**62  # 0 until the member is finished
        yield member
        at += _LOCAL_HEADER.size + name + extra + member.compress_size


def _data_start(member: zipfile.ZipInfo, handle: BinaryIO) -> int:
    handle.seek(member.header_offset)
    *_, name, extra = _LOCAL_HEADER.unpack(handle.read(_LOCAL_HEADER.size))
    return int(member.header_offset + _LOCAL_HEADER.size + name + extra)


def _opened(member: zipfile.ZipInfo, handle: BinaryIO) -> Any:
    """Without parsing the directory again, which for one member a frame would make a pass quadratic."""
    handle.seek(_data_start(member, handle))
    return zipfile.ZipExtFile(handle, "r", member)


def _volume(file: SourceFile, member: zipfile.ZipInfo, header: Header, start: int, pixels_at: int) -> Volume:
    shape, _, dtype = header
    if member.compress_type == zipfile.ZIP_STORED:
        return stored_volume(file, start, header, pixels_at)
    axes = usual_axes(len(shape))
    if len(shape) == 2:
        return unlabelled(sliced_volume(file, partial(_slice, member), shape, dtype, axes))
    check_fits(file, math.prod(shape) * dtype.itemsize, "save it uncompressed, which is read frame by frame")
    cache = BlockCache(file, partial(_inflate, member))
    if start + member.compress_size <= file.size:
        return unlabelled(held_volume(file, cache, shape, dtype, axes))
    whole = len(cache.block())
    volume = held_volume(file, cache, (whole, *shape[1:]), dtype, axes)
    return unlabelled(replace(volume, is_cut=True))


def _slice(member: zipfile.ZipInfo, handle: BinaryIO, key: tuple[Any, ...]) -> np.ndarray:
    return _inflate(member, handle)[key]


def _inflate(member: zipfile.ZipInfo, handle: BinaryIO) -> np.ndarray:
    """As much of the first axis as is whole."""
    with _opened(member, handle) as stream:
        shape, fortran_order, dtype = read_header(stream)
        pixels = np.empty(shape[::-1] if fortran_order else shape, dtype)
        for count, part in enumerate(pixels):
            try:
                part[...] = np.frombuffer(stream.read(part.nbytes), dtype).reshape(part.shape)
            except (EOFError, ValueError):
                if fortran_order or not count or hasattr(member, "CRC"):  # only salvaged members have none
                    raise
                return pixels[:count]
    return pixels.T if fortran_order else pixels
