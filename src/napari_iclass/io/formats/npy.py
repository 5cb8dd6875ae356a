"""NumPy .npy files and .npz archives of them, by convention (..., y, x)."""

import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any, BinaryIO
from zipfile import ZipInfo

import numpy as np

from napari_iclass.io.files import SourceFile, truncated
from napari_iclass.io.formats.support.arrays import check_fits, held_volume, raw_volume, sliced_volume
from napari_iclass.io.formats.support.variables import Variable, chosen_volume
from napari_iclass.io.planes import BlockCache, Key
from napari_iclass.io.volume import Request, Volume, check_dimensions, check_dtype, cut_short, shape_text

Header = tuple[tuple[int, ...], bool, np.dtype]  # the shape, whether it is in Fortran's order, and the type

# Signature, compression, compressed size, and the lengths of the name and of the extra field.
_LOCAL_HEADER = struct.Struct("<4s4xH8xI4xHH")
_UNKNOWN_SIZE = 0xFFFFFFFF


def read(file: SourceFile, request: Request) -> Volume:
    with file.open() as handle:
        if handle.read(6) == np.lib.format.MAGIC_PREFIX or file.path.suffix.lower() == ".npy":
            request.refuse_variable(file.path)
            handle.seek(0)
            return _read_array(file, handle, request)
    return _read_archive(file, request)


def _read_array(file: SourceFile, handle: BinaryIO, request: Request) -> Volume:
    """A program that appends frames updates the header last. Another array may follow instead."""
    (shape, fortran_order, dtype), start = _header(handle), handle.tell()
    room = (file.size - start) // max(math.prod(shape[1:]) * dtype.itemsize, 1)
    if len(shape) > 2 and room > shape[0] and not fortran_order and request.rules > 3:
        handle.seek(start + math.prod(shape) * dtype.itemsize)
        if handle.read(6) != np.lib.format.MAGIC_PREFIX:
            volume = _stored_volume(file, 0, ((room, *shape[1:]), False, dtype), start)
            return volume.noting(
                f"The header of {file.path.name} counts {shape[0]} frames; {room} were read."
            )
    return _stored_volume(file, 0, (shape, fortran_order, dtype), start)


def _header(handle: IO[bytes]) -> Header:
    is_first_version = np.lib.format.read_magic(handle) == (1, 0)
    parse = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, fortran_order, dtype = parse(handle)
    has_lone_channel = len(shape) > 3 and shape[-1] == 1  # as image libraries append
    return shape[:-1] if has_lone_channel else shape, fortran_order, dtype


def _stored_volume(file: SourceFile, header_at: int, header: Header, pixels_at: int) -> Volume:
    """An uncompressed array, alone or in an archive."""
    shape, fortran_order, dtype = header
    check_dtype(file.path, dtype)
    check_dimensions(file.path, shape)
    if not fortran_order:
        return raw_volume(file, pixels_at, shape, dtype, _axes(shape)).unlabelled()
    if pixels_at + (size := math.prod(shape) * dtype.itemsize) > file.size:
        raise truncated(file.path, f"it is too short for {shape_text(shape)} pixels")
    check_fits(file, size, "save it in C order, which is read frame by frame")
    cache = BlockCache(file, partial(_load, header_at, shape))
    return held_volume(file, cache, shape, dtype, _axes(shape)).unlabelled()


def _axes(shape: tuple[int, ...]) -> str:
    return "Q" * (len(shape) - 2) + "YX"


def _load(header_at: int, shape: tuple[int, ...], handle: IO[bytes]) -> np.ndarray:
    handle.seek(header_at)
    return np.lib.format.read_array(handle, allow_pickle=False).reshape(shape)


def _read_archive(file: SourceFile, request: Request) -> Volume:
    """Uncompressed members are read in place, and compressed ones whole."""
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
                header = _header(handle if is_stored else _opened(member, handle))
                array = Variable(
                    header[0], partial(_member_volume, file, member, header, start, handle.tell())
                )
                is_lost = is_cut and array.is_frame and start + member.compress_size > file.size
                if header[2].kind in "buifc" and not is_lost:
                    arrays[member.filename.removesuffix(".npy")] = array
    if is_cut and not arrays:
        raise zipfile.BadZipFile("it is no whole archive")
    volume = chosen_volume(file.path, arrays, request)
    return volume.noting(cut_short(file.path)) if is_cut else volume


def _salvaged(handle: BinaryIO, size: int) -> Iterator[ZipInfo]:
    """An archive's directory comes last, but each member starts with a header of its own."""
    at = 0
    while at + _LOCAL_HEADER.size < size:
        handle.seek(at)
        mark, method, length, name, extra = _LOCAL_HEADER.unpack(handle.read(_LOCAL_HEADER.size))
        if mark != b"PK\3\4":
            return
        member = ZipInfo(handle.read(name).decode(errors="replace"))
        if length == _UNKNOWN_SIZE:
            length = int.from_bytes(handle.read(extra)[12:20], "little")
        member.header_offset, member.compress_type = at, method
        member.compress_size, member.file_size = length or size, 2**62  # 0 until the member is finished
        yield member
        at += _LOCAL_HEADER.size + name + extra + member.compress_size


def _data_start(member: ZipInfo, handle: BinaryIO) -> int:
    handle.seek(member.header_offset)
    *_, name, extra = _LOCAL_HEADER.unpack(handle.read(_LOCAL_HEADER.size))
    return int(member.header_offset + _LOCAL_HEADER.size + name + extra)


def _opened(member: ZipInfo, handle: BinaryIO) -> Any:
    """Without parsing the directory again, which for one member a frame would make a pass quadratic."""
    handle.seek(_data_start(member, handle))
    return zipfile.ZipExtFile(handle, "r", member)


def _member_volume(file: SourceFile, member: ZipInfo, header: Header, start: int, pixels_at: int) -> Volume:
    shape, _, dtype = header
    if member.compress_type == zipfile.ZIP_STORED:
        return _stored_volume(file, start, header, pixels_at)
    axes = _axes(shape)
    if len(shape) == 2:
        return sliced_volume(file, partial(_slice, member), shape, dtype, axes).unlabelled()
    check_fits(file, math.prod(shape) * dtype.itemsize, "save it uncompressed, which is read frame by frame")
    cache = BlockCache(file, partial(_inflate, member))
    is_cut = start + member.compress_size > file.size
    whole = (len(cache.block()), *shape[1:]) if is_cut else shape
    return replace(held_volume(file, cache, whole, dtype, axes), is_cut=is_cut).unlabelled()


def _slice(member: ZipInfo, handle: BinaryIO, key: Key) -> np.ndarray:
    return _inflate(member, handle)[key]


def _inflate(member: ZipInfo, handle: BinaryIO) -> np.ndarray:
    """As much of the first axis as is whole."""
    with _opened(member, handle) as stream:
        shape, fortran_order, dtype = _header(stream)
        pixels = np.empty(shape[::-1] if fortran_order else shape, dtype)
        for count, part in enumerate(pixels):
            try:
                part[...] = np.frombuffer(stream.read(part.nbytes), dtype).reshape(part.shape)
            except (EOFError, ValueError):
                if fortran_order or not count or hasattr(member, "CRC"):  # only salvaged members have none
                    raise
                return pixels[:count]
    return pixels.T if fortran_order else pixels
