"""A checked index of a TIFF file's pages, from which any one page is read directly."""

import json
import logging
import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import tifffile

from napari_iclass.errors import InputError
from napari_iclass.io.files import DamagedFileError, SourceFile, reading, truncated
from napari_iclass.io.formats.support.colour import looked_up, palette_values
from napari_iclass.io.planes import Plane, RawPlane, Recipe, SamplePlane
from napari_iclass.io.volume import Volume, check_dimensions, check_dtype, cut_short, shape_text

# tifffile logs the damage that we report in plain words, so it is silenced, but only on our own calls.
_is_our_call = ContextVar("is_our_call", default=False)
logging.getLogger("tifffile").addFilter(lambda _: not _is_our_call.get())
STRIP_OFFSETS = 273
RESOLUTIONS = (282, 283)  # each page may point to copies of its own; only the first page's are used
INTEGER_CODES = {3: "H", 4: "I", 16: "Q"}  # by TIFF type


@contextmanager
def open_tiff(file: SourceFile, **options: Any) -> Iterator[tifffile.TiffFile]:
    token = _is_our_call.set(True)
    try:
        # Left to itself, tifffile indexes every page of a ScanImage or LSM file on opening.
        with (
            file.open() as handle,
            tifffile.TiffFile(handle, is_scanimage=False, is_lsm=False, **options) as tiff,
        ):
            yield tiff
    finally:
        _is_our_call.reset(token)


def _page_at(tiff: tifffile.TiffFile, offset: int, index: int = 0) -> tifffile.TiffPage:
    tiff.filehandle.seek(offset)
    return tifffile.TiffPage(tiff, index=index)


def _decode(file: SourceFile, offset: int) -> np.ndarray:
    """A compressed, tiled or scattered page, found by the offset of its directory."""
    with open_tiff(file) as tiff:
        return _page_at(tiff, offset).asarray(maxworkers=1)


@dataclass(frozen=True, slots=True)
class Page:
    file: SourceFile
    pixels: Plane | None  # None where strips or tiles were never written
    offset: int  # of its directory
    data_offset: int
    shape: tuple[int, ...]
    axes: str  # YX, YXS, SYX or ZYX
    dtype: np.dtype
    is_preview: bool
    shape_json: str | None  # where tifffile starts a series, it records the array's shape
    palette: bytes | None = None  # 16-bit reds, then greens, then blues

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.shape[self.axes.index("Y")], self.shape[self.axes.index("X")]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def samples(self) -> int:
        """How many planes it holds."""
        return math.prod(self.shape) // math.prod(self.frame_shape)

    def parse(self, tiff: tifffile.TiffFile) -> tifffile.TiffPage:
        return _page_at(tiff, self.offset)

    def followers(self, count: int) -> list["Page"]:
        """This page and the ones stored straight after it without directories: `count`, or all that fit."""
        check_dimensions(self.file.path, (count, *self.frame_shape))
        if not isinstance(self.pixels, RawPlane):
            return [self]
        end = min(self.data_offset + count * self.nbytes, self.file.size - self.nbytes + 1)
        return [self] + [
            replace(self, data_offset=at, pixels=replace(self.pixels, offset=at), shape_json=None)
            for at in range(self.data_offset + self.nbytes, end, self.nbytes)
        ]

    def through_palette(self, *, is_display: bool) -> "Page":
        """With the values that its indices stand for."""
        if self.palette is None or self.pixels is None or self.axes != "YX":
            return self
        if (values := _palette_values(self.palette, is_display)) is None:
            return self
        shape, axes = self.shape + values.shape[1:], "YXS"[: 1 + values.ndim]
        pixels = Recipe(looked_up, self.pixels, values)
        return replace(self, pixels=pixels, shape=shape, axes=axes, dtype=values.dtype)


@lru_cache(maxsize=1)
def _palette_values(palette: bytes, is_display: bool) -> np.ndarray | None:
    table = np.frombuffer(palette, np.uint16).reshape(3, -1).T
    scale = next((scale for scale in (257, 256) if not (table % scale).any()), 1)  # how 8 bits were widened
    table = table // scale
    return palette_values(table.astype(np.min_scalar_type(table.max())), is_display=is_display)


def index_pages(file: SourceFile, tiff: tifffile.TiffFile) -> tuple[list[Page], list[str]]:
    """Every whole page, and notes. tifffile's own walk stops quietly at damage and assumes equal sizes."""
    handle, layout = tiff.filehandle, tiff.tiff
    parsed: tuple[Directory, Page] | None = None  # the last that tifffile has read

    def number(at: int, code: str) -> int:
        handle.seek(min(at, file.size))
        if len(data := handle.read(struct.calcsize(code))) < struct.calcsize(code):
            raise truncated(file.path, "it ends before its first frame")
        return int(struct.unpack(code, data)[0])

    def page_with(entries: bytes, offset: int) -> Page:
        nonlocal parsed
        if parsed and isinstance((twin := parsed[1]).pixels, RawPlane):
            start = parsed[0].data_offset_of_twin(entries)
            if start and start + twin.nbytes <= file.size:
                check_dimensions(file.path, (twin.samples * (len(pages) + 1), *twin.frame_shape))
                pixels = replace(twin.pixels, offset=start)
                return replace(twin, pixels=pixels, offset=offset, data_offset=start)
        parsed = Directory(entries, layout), _describe(file, _page_at(tiff, offset, len(pages)), len(pages))
        return parsed[1]

    pages: dict[int, Page] = {}
    offset = number(8 if tiff.is_bigtiff else 4, layout.offsetformat)
    while offset:
        if offset in pages:
            raise InputError(f"{file.path} is damaged (its pages form a loop): copy or export it again.")
        try:
            with reading(file.path):
                tags = number(offset, layout.tagnoformat)
                if not tags:  # room that was reserved and never filled
                    raise truncated(file.path, "its first frame was never written")
                following = number(offset + layout.tagnosize + tags * layout.tagsize, layout.offsetformat)
                handle.seek(offset + layout.tagnosize)
                pages[offset] = page_with(handle.read(tags * layout.tagsize), offset)
        except DamagedFileError:
            if not pages:
                raise
            break
        offset = following
    if not pages:
        raise DamagedFileError(f"{file.path} holds no image: copy or export it again.")
    found = list(pages.values())
    unlisted = _unlisted(found, tiff, offset)
    return found + unlisted, [cut_short(file.path)] if offset or unlisted else []


def has_lost_tags(tiff: tifffile.TiffFile) -> bool:
    """tifffile drops a tag whose value lies beyond the end, where many writers put the OME metadata."""
    tiff.filehandle.seek(tiff.pages.first.offset)
    (listed,) = struct.unpack(tiff.tiff.tagnoformat, tiff.filehandle.read(tiff.tiff.tagnosize))
    return bool(listed > len(tiff.pages.first.tags))


def _unlisted(pages: list[Page], tiff: tifffile.TiffFile, lost_offset: int) -> list[Page]:
    """ImageJ and tifffile write one directory, then all the pixels, and the other directories last."""
    first, tags = pages[0], tiff.pages.first.tags
    if not first.offset < first.data_offset or tiff.pages.first.subifds:
        return []
    if len(pages) > 1:
        are_adjacent = pages[1].data_offset == first.data_offset + first.nbytes
        end = pages[1].offset if lost_offset and are_adjacent else 0
    elif any(tag.valueoffset > first.data_offset for tag in tags.values()):
        end = 0
    else:
        end = lost_offset or first.file.size * _may_be_unclosed(tiff)
    count = (min(end, first.file.size) - first.data_offset) // first.nbytes
    return first.followers(count)[len(pages) :] if count > len(pages) else []


def _may_be_unclosed(tiff: tifffile.TiffFile) -> bool:
    """Until tifffile closes a file, that has one directory, and a header of one frame or of the OME plan."""
    page = tiff.pages.first
    if tiff.is_ome:
        return True
    if page.shaped_description:
        return page.shaped_description.startswith(json.dumps({"shape": page.shape})[:-1])
    return page.software == "tifffile.py" and (tiff.imagej_metadata or {}).get("images", 1) == 1


def _describe(file: SourceFile, page: tifffile.TiffPage, index: int) -> Page:
    depth = page.samplesperpixel * page.imagedepth
    check_dimensions(file.path, (depth * (index + 1), page.imagelength, page.imagewidth))
    dtype = check_dtype(file.path, page.dtype).newbyteorder(page.parent.byteorder)
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if len(segments) < math.prod(page.chunked) or any(start + n > file.size for start, n in segments):
        raise truncated(file.path, f"frame {index} is incomplete")
    pixels: Plane | None
    if not all(start and length for start, length in segments):
        pixels = None
    elif page.is_final:
        if sum(page.databytecounts) < page.nbytes:
            raise truncated(file.path, f"frame {index} is too short for {shape_text(page.shape)} pixels")
        pixels = RawPlane(file, segments[0][0], page.shape, dtype)
    else:
        pixels = Recipe(_decode, file, page.offset)
    colours = page.colormap if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None
    return Page(
        file,
        pixels,
        page.offset,
        segments[0][0],
        page.shape,
        page.axes,
        dtype,
        page.is_reduced,
        page.shaped_description,
        None if colours is None else colours.astype(np.uint16).tobytes(),
    )


def without_thumbnails(pages: list[Page]) -> tuple[list[Page], list[str]]:
    """Drop smaller pages that are marked as previews, and one much smaller page at either end."""
    largest = max(page.frame_shape for page in pages)
    kept = [page for page in pages if not page.is_preview or page.frame_shape == largest]
    for end, others in ((kept[0], kept[1:]), (kept[-1], kept[:-1])):
        if len({page.frame_shape for page in others}) == 1 and _is_thumbnail(end, others[0]):
            size = shape_text(end.frame_shape)
            return others, [f"A {size} page of {end.file.path.name} was left out as a thumbnail."]
    return kept, []


def _is_thumbnail(page: Page, frame: Page) -> bool:
    (height, width), (y, x) = page.frame_shape, frame.frame_shape
    is_binned_frame = (2 * height, 2 * width, page.dtype) == (y, x, frame.dtype)
    return 2 * height <= y and 2 * width <= x and not is_binned_frame


def arrange(pages: Sequence[Page | None], shape: Sequence[int], axes: str) -> Volume:
    """Lay pages out on a grid; the samples within a page become further axes."""
    present = [(index, page) for index, page in enumerate(pages) if page is not None]
    first = present[0][1]
    for index, page in present:
        if (page.shape, page.dtype.name) != (first.shape, first.dtype.name):
            raise InputError(
                f"{page.file.path} has frames of different sizes or types ({shape_text(first.shape)} "
                f"{first.dtype.name}, but frame {index} is {shape_text(page.shape)} {page.dtype.name}): "
                "save frames of one kind together."
            )
    inner = {axis: n for axis, n in zip(first.axes, first.shape, strict=True) if axis not in "YX"}
    planes = np.empty((len(pages), *inner.values()), object)
    for within in np.ndindex(*inner.values()):
        position = dict(zip(inner, within, strict=True))
        key = tuple(position.get(axis, slice(None)) for axis in first.axes)
        for index, page in present:
            if page.pixels is not None:
                planes[(index, *within)] = SamplePlane(page.pixels, key) if inner else page.pixels
    files = tuple(dict.fromkeys(page.file.path for _, page in present))
    planes = planes.reshape((*shape, *inner.values()))
    return Volume(planes, axes + "".join(inner), first.frame_shape, first.dtype, files).squeezed()


class Directory:
    """A parsed one. Most repeat the one before but for their offsets, and comparing beats parsing."""

    def __init__(self, entries: bytes, layout: tifffile.TiffFormat) -> None:
        self._free: list[slice] = []  # the values that may differ
        self._strip: tuple[str, int] | None = None  # how and where a lone strip's offset is stored
        entry = layout.byteorder + ("HHQ8s" if layout.is_bigtiff else "HHI4s")
        for start in range(0, len(entries), layout.tagsize):
            code, kind, count, field = struct.unpack_from(entry, entries, start)
            value = slice(start + layout.tagsize - len(field), start + layout.tagsize)
            if code == STRIP_OFFSETS and count == 1 and kind in INTEGER_CODES:
                form = layout.byteorder + INTEGER_CODES[kind]
                self._strip = (form, value.start) if struct.calcsize(form) <= len(field) else None
            if code in (STRIP_OFFSETS, *RESOLUTIONS):
                self._free.append(value)
        self._fixed = self._blanked(entries)

    def data_offset_of_twin(self, entries: bytes) -> int:
        """Where the pixels of the page with these entries start, or 0 if it differs in more than that."""
        if self._strip is None or len(entries) != len(self._fixed) or self._blanked(entries) != self._fixed:
            return 0
        return int(struct.unpack_from(self._strip[0], entries, self._strip[1])[0])

    def _blanked(self, entries: bytes) -> bytearray:
        blanked = bytearray(entries)
        for value in self._free:
            blanked[value] = bytes(value.stop - value.start)
        return blanked
