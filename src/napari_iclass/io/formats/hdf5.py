"""HDF5 files: one dataset for the stack, by convention (..., y, x), or one for each frame."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import h5py
import hdf5plugin  # noqa: F401 (it registers zstd, Blosc, LZ4 and other filters)
import imagecodecs
import numpy as np

from napari_iclass.backends.cpu import thread_count
from napari_iclass.backends.threads import in_threads
from napari_iclass.errors import InputError
from napari_iclass.io.axes import letters_of
from napari_iclass.io.files import Padded, SourceFile
from napari_iclass.io.formats.support.arrays import image_axes, sliced_volume
from napari_iclass.io.formats.support.units import in_microns
from napari_iclass.io.formats.support.variables import Variable, chosen_volume
from napari_iclass.io.planes import Key
from napari_iclass.io.volume import Request, Volume, cut_short

_ANY_SIZE = 2**50
_WRITING_FLAGS, _END_ADDRESS = 11, slice(28, 36)  # places in a superblock of version 2 or 3
_DAMAGE = (KeyError, OSError, RuntimeError, ValueError)


def read(file: SourceFile, request: Request) -> Volume:
    with file.open() as handle, opened(handle) as (root, is_cut):
        arrays = {
            item.name.lstrip("/"): Variable(_shape(item), partial(_volume, file, item, is_cut, request))
            for item in _datasets(root, set())
            if item.shape and item.dtype.kind in "buifc" and not is_lost(file, item, is_cut)
        }
        volume = chosen_volume(file.path, arrays, request)
    return volume.noting(cut_short(file.path)) if is_cut else volume


@contextmanager
def opened(handle: BinaryIO) -> Iterator[tuple[h5py.File, bool]]:
    """The file, and whether it was cut or never closed."""
    header = b""
    with ExitStack() as stack:
        try:
            root = stack.enter_context(h5py.File(handle, "r"))
            is_cut = bool(header := _header_if_unclosed(handle, root.userblock_size))
        except OSError as error:
            if not (is_cut := "truncated" in str(error)):
                raise
        if is_cut:
            root = stack.enter_context(h5py.File(Padded(handle, 2 * _ANY_SIZE, header), "r"))
        yield root, is_cut


def _header_if_unclosed(handle: BinaryIO, start: int) -> bytes:
    """The file's first bytes, without the stale end address that a writer in SWMR mode leaves there."""
    handle.seek(0)
    user_block, superblock = handle.read(start), bytearray(handle.read(44))
    if superblock[8:10] not in (b"\2\10", b"\3\10") or not superblock[_WRITING_FLAGS]:
        return b""
    superblock[_END_ADDRESS] = _ANY_SIZE.to_bytes(8, "little")
    return user_block + superblock + imagecodecs.h5checksum_lookup3(superblock).to_bytes(4, "little")


def _datasets(group: h5py.Group, seen: set[Any]) -> Iterator[h5py.Dataset]:
    for name in group:
        with suppress(*_DAMAGE):  # a link to another file, or an object beyond the end of a cut file
            is_own = isinstance(group.get(name, getlink=True), h5py.HardLink)
            if is_own and (item := group[name]).id not in seen:
                seen.add(item.id)
                if isinstance(item, h5py.Group):
                    yield from _datasets(item, seen)
                elif isinstance(item, h5py.Dataset):
                    yield item


def is_lost(file: SourceFile, dataset: h5py.Dataset, is_cut: bool) -> bool:
    """A single image that the file does not hold whole."""
    return is_cut and dataset.ndim == 2 and not _written(file, dataset, is_cut)((slice(None),) * 2)


def _shape(dataset: h5py.Dataset) -> tuple[int, ...]:
    """Imaris pads its images to whole chunks, and spells their true size out letter by letter."""
    if dataset.name.startswith("/DataSet/ResolutionLevel") and dataset.ndim == 3:
        with suppress(KeyError, TypeError, ValueError):
            return tuple(int(bytes(dataset.parent.attrs[f"ImageSize{axis}"]).strip(b"\0")) for axis in "ZYX")
    return dataset.shape


def _volume(file: SourceFile, dataset: h5py.Dataset, is_cut: bool, request: Request) -> Volume:
    names = dataset.attrs.get("DIMENSION_LABELS", dataset.attrs.get("axes"))
    axes = letters_of(names, dataset.ndim)
    volume = dataset_volume(file, dataset, axes or image_axes(_shape(dataset)), is_cut, request)
    with suppress(KeyError, TypeError, ValueError):  # as Fiji and ilastik record it
        volume = replace(volume, calibration=in_microns(*map(float, dataset.attrs["element_size_um"][-2:])))
    return volume if axes else volume.unlabelled()


def dataset_volume(
    file: SourceFile, dataset: h5py.Dataset, axes: str, is_cut: bool, request: Request
) -> Volume:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{dataset.name} in {file.path} only points to other files: open those.")
    shape = dataset.shape if request.by_early_rules else _shape(dataset)
    slicer = partial(_slice, dataset.name, shape)
    exists = _written(file, dataset, is_cut, trust_listing=request.by_early_rules)
    return sliced_volume(file, slicer, shape, dataset.dtype, axes, dataset.chunks, exists)


def _slice(name: str, shape: tuple[int, ...], handle: BinaryIO, key: Key) -> np.ndarray:
    key = tuple(slice(*at.indices(shape[n])) if isinstance(at, slice) else at for n, at in enumerate(key))
    with opened(handle) as (root, _):
        dataset = root[name]
        pipeline = dataset.id.get_create_plist()
        filters = [pipeline.get_filter(number)[0] for number in range(pipeline.get_nfilters())]
        if filters in ([h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE]):
            with suppress(*_DAMAGE):  # HDF5 knows what to do with a chunk that is missing or odd
                return _inflated(dataset, key)
        try:
            return dataset[key]
        except OSError as error:
            for code in itertools.filterfalse(h5py.h5z.filter_avail, filters):
                raise NotImplementedError(f"unknown codec: HDF5 filter {code}") from error
            raise


def _inflated(dataset: h5py.Dataset, key: Key) -> np.ndarray:
    """`dataset[key]`, inflated on all cores. HDF5 itself uses one, and blocks other readers meanwhile."""
    sides, dtype, is_shuffled = dataset.chunks, dataset.dtype, dataset.shuffle
    spans = [range(at.start, at.stop) if isinstance(at, slice) else range(at, at + 1) for at in key]
    starts = [range(span[0] // side * side, span.stop, side) for span, side in zip(spans, sides, strict=True)]
    read = dataset.id.read_direct_chunk
    stored = [(corner, *read(corner)) for corner in itertools.product(*starts)]
    pixels = np.empty([len(span) for span in spans], dtype)

    def inflate(chunks: Iterator[tuple[Any, ...]]) -> None:
        for corner, skipped_filters, data in chunks:
            if skipped_filters:
                raise ValueError("the chunk is stored as it came")
            raw = np.frombuffer(imagecodecs.deflate_decode(data, out=math.prod(sides) * dtype.itemsize), "u1")
            chunk = (raw.reshape(dtype.itemsize, -1).T.ravel() if is_shuffled else raw).view(dtype)
            offsets = [at - span.start for at, span in zip(corner, spans, strict=True)]
            target = pixels[tuple(slice(max(at, 0), at + n) for at, n in zip(offsets, sides, strict=True))]
            part = chunk.reshape(sides)[tuple(slice(max(-at, 0), None) for at in offsets)]
            target[...] = part[tuple(map(slice, target.shape))]

    # Single planes are read side by side by the caller's own threads.
    in_threads(inflate, stored, thread_count() if sum(len(span) > 1 for span in spans) > 2 else 1)
    return pixels[tuple(slice(None) if isinstance(at, slice) else 0 for at in key)]


def _written(
    file: SourceFile, dataset: h5py.Dataset, is_cut: bool, trust_listing: bool = False
) -> Callable[[Key], bool]:
    """Whether the file holds a plane. HDF5 itself gives zeros for what a recording never reached."""
    shape, chunks = dataset.shape, dataset.chunks
    if not chunks:
        start, size = dataset.id.get_offset() or 0, dataset.dtype.itemsize

        def is_inside(key: Key) -> bool:
            last = [side - 1 if isinstance(at, slice) else at for at, side in zip(key, shape, strict=True)]
            return bool(start + size * (np.ravel_multi_index(last, shape) + 1) <= file.size)

        return is_inside if is_cut else lambda key: True

    stored: list[Any] = []
    dataset.id.chunk_iter(stored.append)
    if None in dataset.maxshape[1:] and not trust_listing:
        stored = _in_true_places(dataset, stored)
    end = file.size - dataset.file.userblock_size * is_cut  # some versions count from after the user block
    corners = [chunk.chunk_offset for chunk in stored if not is_cut or chunk.byte_offset + chunk.size <= end]
    counts: Counter[tuple[int, ...]] = Counter()

    def has_chunks(key: Key) -> bool:
        fixed = [place for place, at in enumerate(key) if not isinstance(at, slice)]
        if not counts:
            counts.update(tuple(corner[place] // chunks[place] for place in fixed) for corner in corners)
        needed = math.prod(-(-shape[at] // chunks[at]) for at in range(len(shape)) if at not in fixed)
        return counts[tuple(key[place] // chunks[place] for place in fixed)] >= (needed if is_cut else 1)

    return has_chunks


def _in_true_places(dataset: h5py.Dataset, listed: list[Any]) -> list[Any]:
    """HDF5 may list false places if the axis that can grow is not the first. Only reading finds the true."""
    places = []
    for at in itertools.product(*map(range, itertools.repeat(0), dataset.shape, dataset.chunks)):
        try:
            dataset.id.read_direct_chunk(at, out=bytearray(0))
        except ValueError:  # it is there, and so does not fit
            places.append(at)
        except RuntimeError:
            continue
    if set(places) == {chunk.chunk_offset for chunk in listed}:
        return listed
    places.sort(key=lambda at: at[dataset.maxshape.index(None)])  # as they are listed
    return [chunk._replace(chunk_offset=at) for chunk, at in zip(listed, places, strict=False)]
