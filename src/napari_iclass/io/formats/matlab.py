"""MATLAB files, by convention (y, x, frame). Only an array's own shape is trusted.

Structs and cells are searched too, and their arrays are named as MATLAB would: run.movie, shots{3}.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io

from napari_iclass.io.files import Padded, SourceFile, truncated
from napari_iclass.io.formats import hdf5
from napari_iclass.io.formats.support.arrays import check_fits
from napari_iclass.io.formats.support.variables import Variable, chosen_volume
from napari_iclass.io.planes import BlockCache, Key, Recipe
from napari_iclass.io.volume import Request, Volume, array_volume, check_dimensions, check_dtype, cut_short

PAPER_VARIABLE = "I_cam"
_NUMERIC_CLASSES = {"double", "single"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_LAZY_REMEDY = "save it with MATLAB's -v7.3 option, which is read frame by frame"
_HEADER_BYTES, _COMPRESSED = 128, 15  # in files before v7.3
_START_BYTES = 2**18  # of a variable: more than the one block that SciPy inflates to find its name


def read(file: SourceFile, request: Request) -> Volume:
    with file.open() as handle:
        handle.seek(512)
        is_hdf5 = handle.read(4) == b"\x89HDF" or h5py.is_hdf5(file.path)
    if not is_hdf5:
        return _choose(file, request, *_old_variables(file))
    with file.open() as handle, hdf5.opened(handle) as (root, is_cut):
        items = {name: item for name, item in root.items() if not name.startswith("#")}
        plain = {name: item for name, item in items.items() if _is_numeric(item)}
        nested = (each for name in items if name not in plain for each in _walk(name, items[name]))

        def variables(found: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Variable]]:
            for name, item in found:
                if not hdf5.is_lost(file, item, is_cut):
                    yield name, Variable(item.shape[::-1], partial(_volume, file, item, is_cut, request))

        return _choose(file, request, dict(variables(plain.items())), variables(nested))


def _volume(file: SourceFile, item: h5py.Dataset, is_cut: bool, request: Request) -> Volume:
    """Of a v7.3 array. HDF5 lists its axes in reverse."""
    return _unlabelled(hdf5.dataset_volume(file, item, _axes(item.shape[::-1])[::-1], is_cut, request))


def _choose(
    file: SourceFile, request: Request, arrays: dict[str, Variable], nested: Iterator[tuple[str, Variable]]
) -> Volume:
    """The paper's variable comes first, then a plain stack, then those in structs and cells."""
    preferred, notes = [], []
    if PAPER_VARIABLE in arrays and arrays[PAPER_VARIABLE].is_image:
        preferred = [PAPER_VARIABLE]
    elif any(each.is_image and each.rank == 0 for each in arrays.values()):
        preferred = list(arrays)
    if request.variable not in arrays and not request.by_first_rules:
        try:
            arrays |= dict(nested)
        except Exception:  # a container that is cut, or too large to search, must not cost the plain stack
            if request.variable or not preferred:
                raise
            notes = [f"The structs and cells of {file.path.name} could not be searched for more stacks."]
    join = not request.by_first_rules
    return chosen_volume(file.path, arrays, request, join_frames=join, preferred=preferred).noting(*notes)


def _axes(shape: tuple[int, ...]) -> str:
    """In MATLAB's order: y and x are the first two axes that are longer than 1."""
    y, x = [place for place, size in enumerate(shape) if size > 1][:2]
    return "".join({y: "Y", x: "X"}.get(place, "Q") for place in range(len(shape)))


def _unlabelled(volume: Volume) -> Volume:
    """For a volume whose grid has MATLAB's last axis first."""
    return replace(volume, stored_axes="YX" + volume.axes[::-1])


def _subscript(index: tuple[int, ...], shape: tuple[int, ...]) -> str:
    return ",".join(str(at + 1) for at, size in zip(index, shape, strict=True) if size > 1) or "1"


def _walk(name: str, item: Any, depth: int = 0) -> Iterator[tuple[str, h5py.Dataset]]:
    """The arrays in a v7.3 variable."""
    if depth > 16:  # references may form a loop
        return
    if _is_numeric(item):
        yield name, item
    elif isinstance(item, h5py.Group):
        for field, member in item.items():
            if _is_references(member) and "MATLAB_class" not in member.attrs:  # a field of a struct array
                for at, element in _elements(member):
                    yield from _walk(f"{name}({at}).{field}", element, depth + 1)
            else:
                yield from _walk(f"{name}.{field}", member, depth + 1)
    elif _is_references(item):
        for at, element in _elements(item):
            yield from _walk(f"{name}{{{at}}}", element, depth + 1)


def _elements(references: h5py.Dataset) -> Iterator[tuple[str, Any]]:
    root = references.file
    for index, reference in np.ndenumerate(table := references[()].T):
        if reference:
            yield _subscript(index, table.shape), root[reference]


def _is_references(item: object) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _is_numeric(item: object) -> bool:
    if not isinstance(item, h5py.Dataset) or not item.shape or _is_references(item):
        return False
    kind = item.attrs.get("MATLAB_class", "double")
    return (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC_CLASSES


def _old_variables(file: SourceFile) -> tuple[dict[str, Variable], Iterator[tuple[str, Variable]]]:
    with file.open() as handle:
        whole, missing = _made_whole(handle)
        listed = _listing(whole)
    lost = {name: missing for name, _, _ in listed[-1:]}  # only the last can be cut
    plain = {
        name: Variable(shape, partial(_old_volume, file, name, shape, np.dtype(kind), lost.get(name, 0)))
        for name, shape, kind in listed
        if kind in _NUMERIC_CLASSES
    }
    containers = [name for name, _, kind in listed if kind in ("struct", "cell")]
    has_stack = any(each.is_image and each.rank == 0 for each in plain.values())
    if missing and containers and listed[-1][0] == containers[-1] and not has_stack:
        raise truncated(file.path, f"it ends inside {containers[-1]}")
    return plain, (each for name in containers for each in _old_nested(file, name))


def _listing(handle: Any) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class. If SciPy fails on a string or a table, it gets each alone."""
    with suppress(TypeError):
        return scipy.io.whosmat(handle)
    handle.seek(0)
    header, listed = handle.read(_HEADER_BYTES), []
    while len(tag := handle.read(8)) == 8:
        length = int.from_bytes(tag[4:], "little" if header.endswith(b"IM") else "big")
        start = handle.read(min(length, _START_BYTES))
        try:
            listed += scipy.io.whosmat(io.BytesIO(header + tag + start))
        except TypeError:
            listed.append(("", (), "object"))
        handle.seek(length - len(start), io.SEEK_CUR)
    return listed


def _old_volume(file: SourceFile, name: str, shape: tuple[int, ...], dtype: np.dtype, missing: int) -> Volume:
    axes = _axes(shape)
    check_dimensions(file.path, [size for _, size in sorted(zip(axes, shape, strict=True))])
    check_fits(file, math.prod(shape) * dtype.itemsize, _LAZY_REMEDY)
    cache = BlockCache(file, partial(_load, name))
    stored = cache.block()[name]
    check_dtype(file.path, stored.dtype)  # the listing does not tell complex from real
    if not missing:
        return _held(file, cache, name, shape, dtype)
    # MATLAB may store doubles as a smaller type, so the loaded array tells how much each frame takes.
    whole = shape[-1] - math.ceil(missing / stored[..., 0].nbytes)
    if whole < 1 or axes[-1] != "Q":
        raise truncated(file.path, f"it ends inside {name}")
    volume = _held(file, cache, name, (*shape[:-1], whole), dtype)
    return replace(volume, is_cut=True).noting(cut_short(file.path))


def _old_nested(file: SourceFile, container: str) -> Iterator[tuple[str, Variable]]:
    check_fits(file, file.size, _LAZY_REMEDY)
    cache = BlockCache(file, partial(_load, container))
    for name, array in cache.block().items():
        yield name, Variable(array.shape, partial(_held, file, cache, name, array.shape, array.dtype))


def _held(file: SourceFile, cache: BlockCache, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Volume:
    volume = array_volume(file.path, shape, dtype, _axes(shape), partial(Recipe, _part, cache, name))
    return _unlabelled(replace(volume, planes=volume.planes.T).squeezed())


def _part(cache: BlockCache, name: str, key: Key) -> np.ndarray:
    return cache.block()[name][key].copy()


def _load(name: str, handle: BinaryIO) -> dict[str, np.ndarray]:
    """The arrays in a variable, by their names."""
    return dict(_leaves(name, scipy.io.loadmat(_made_whole(handle)[0], variable_names=[name])[name]))


def _leaves(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if type(value) is not np.ndarray:  # an object, a function or a sparse matrix
        return
    if value.dtype.kind in "uifc":
        yield name, value
    elif value.dtype.names:
        for index, record in np.ndenumerate(value):
            owner = f"{name}({_subscript(index, value.shape)})" if value.size > 1 else name
            for field in value.dtype.names:
                yield from _leaves(f"{owner}.{field}", record[field])
    elif value.dtype.kind == "O":
        for index, element in np.ndenumerate(value):
            yield from _leaves(f"{name}{{{_subscript(index, value.shape)}}}", element)


def _made_whole(handle: BinaryIO) -> tuple[Any, int]:
    """The file with its last variable filled up with zeros if it is cut, and how many bytes that took."""
    size, at = handle.seek(0, io.SEEK_END), _HEADER_BYTES
    handle.seek(0)
    header = handle.read(_HEADER_BYTES)
    while header.endswith(b"IM") and at + 8 <= size:
        handle.seek(at)
        kind, length = struct.unpack("<II", handle.read(8))
        if (end := at + 8 + length) > size and kind != _COMPRESSED:
            return Padded(handle, end), end - size
        if end > size:
            variable = zlib.decompressobj().decompress(handle.read())
            missing = 8 + struct.unpack("<II", variable[:8])[1] - len(variable)
            handle.seek(0)
            return Padded(io.BytesIO(handle.read(at) + variable), at + len(variable) + missing), missing
        at = end
    handle.seek(0)
    return handle, 0
