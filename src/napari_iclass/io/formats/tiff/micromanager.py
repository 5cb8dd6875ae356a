"""Micro-Manager stack files. tifffile's reader loses a set's other files under a path with brackets."""

import itertools
import math
import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile.tifffile import read_ndtiff_index
from toolz import dissoc, unique

from napari_iclass.errors import InputError
from napari_iclass.io.axes import AXIS_NAMES, axis_letter
from napari_iclass.io.files import DamagedFileError, SourceFile, truncated
from napari_iclass.io.formats.tiff.pages import Page, arrange, index_pages, open_tiff
from napari_iclass.io.series.filenames import natural_order, visible_files
from napari_iclass.io.volume import Volume, check_dimensions

_AXES = "TRZC"
_PLANNED = ("Frames", "Positions", "Slices", "Channels")
_PAGE_INDICES = ("FrameIndex", "PositionIndex", "SliceIndex", "ChannelIndex")
_LOOSE_KEYS = {"PositionIndex": "R", "SliceIndex": "Z", "Channel": "C", "ChannelIndex": "C"}


def micromanager_layout(file: SourceFile, tiff: tifffile.TiffFile, pages: list[Page]) -> Volume | None:
    """None if the pages do not say where they belong."""
    summary = (tiff.micromanager_metadata or {}).get("Summary")
    # The record of a cut file's last page may be lost.
    if not summary or tiff.is_ndtiff or len(placed := _placed_pages(tiff, pages)) < max(len(pages) - 1, 1):
        return None
    planned = math.prod(max(int(summary.get(key, 1)), 1) for key in _PLANNED)
    files = [file.path]
    for member, other, others in _members(file, "_MMStack") if len(placed) < planned else ():
        found = _placed_pages(other, others)
        if found.keys() & placed.keys():
            raise InputError(f"{member} repeats frames of {file.path.name}: move copies to another folder.")
        placed |= found
        files.append(member)

    ranges = [range(min(column), max(column) + 1) for column in zip(*placed, strict=True)]
    shape = [len(indices) for indices in ranges]
    check_dimensions(file.path, (*shape, *pages[0].frame_shape))
    grid = [placed.get(at) for at in itertools.product(*ranges)]
    volume = replace(arrange(grid, shape, _AXES), files=tuple(files))
    note = f"The acquisition of {file.path.name} planned {planned} images; {len(placed)} were found."
    return volume.noting(note) if len(grid) < planned else volume


def ndtiff_layout(file: SourceFile, tiff: tifffile.TiffFile, pages: list[Page]) -> Volume:
    """The index says where a page belongs. Beyond its end the page itself may, or else the cycle goes on."""
    index = _ndtiff_index(file.path.with_name("NDTiff.index"))
    members = itertools.chain([(file.path, tiff, pages)], _members(file, "NDTiffStack"))
    records = {path: _named_places(member, found, index) for path, member, found in members}
    files = natural_order(records)
    named = [each for path in files for each in records[path]]
    if not named:
        raise truncated(file.path, "it holds no whole frame")
    notes = [f"The index of {file.path.name} lists {len(index)} images; {len(named)} were found and read."]
    if not all(place for place, _ in named):
        within_a_frame = (dissoc(place, "time") for place, _ in named if place)
        cycle = list(unique(within_a_frame, key=lambda place: frozenset(place.items()))) or [{}]
        named = [(place, page) for place, (_, page) in zip(itertools.cycle(cycle), named)]
        notes.append(
            f"Channels and slices beyond that were taken to repeat every {len(cycle)} pages."
            if len(cycle) > 1
            else f"{file.path.name} has no full index of its channels: every page was taken as a frame."
        )
    names = list(dict.fromkeys(name for place, _ in named for name in place))
    repeats: dict[tuple[Any, ...], list[Page]] = defaultdict(list)  # pages in one place are its frames
    for place, page in named:
        repeats[tuple(map(place.get, names))].append(page)
    values: list[Any] = [list(dict.fromkeys(column)) for column in zip(*repeats, strict=True)]
    for at, (name, column) in enumerate(zip(names, values, strict=True)):
        if all(isinstance(value, int) for value in column):  # a time point that is missing keeps its place
            values[at] = range(min(column), max(column) + 1) if name == "time" else sorted(column)
    shape = [max(map(len, repeats.values())), *map(len, values)]
    check_dimensions(file.path, (*shape, *pages[0].frame_shape))
    frames = itertools.zip_longest(*(repeats[at] for at in itertools.product(*values)))
    grid = [page for frame in frames for page in frame]
    axes = "".join(letter if (letter := axis_letter(name)) in AXIS_NAMES else "Q" for name in names)
    axes = ("T" if tiff.is_ndtiff and "T" not in axes else "I") + axes
    volume = replace(arrange(grid, shape, axes), files=tuple(files))
    return volume if len(index) == len(named) else volume.noting(*notes)


def _ndtiff_index(path: Path) -> dict[tuple[str, int], dict[str, Any]]:
    """Each image's place, by its file and offset, as far as the index is whole."""
    index = {}
    with suppress(OSError, ValueError, struct.error):
        for place, name, offset, *_ in read_ndtiff_index(path):
            index[name, offset] = place
    return index


def _members(file: SourceFile, marker: str) -> Iterator[tuple[Path, tifffile.TiffFile, list[Page]]]:
    """The other files of an acquisition, but for one that a crash left without a frame."""
    prefix, found, _ = file.path.name.rpartition(marker)
    for path in visible_files(file.path.parent) if found else ():
        if path != file.path and path.name.startswith(prefix + marker) and path.suffix == file.path.suffix:
            with suppress(DamagedFileError), open_tiff(member := SourceFile.at(path)) as other:
                yield path, other, index_pages(member, other)[0]


def _record(tiff: tifffile.TiffFile, page: Page) -> dict[str, Any]:
    record = page.parse(tiff).tags.valueof("MicroManagerMetadata")
    return record if isinstance(record, dict) else {}


def _named_places(
    tiff: tifffile.TiffFile, pages: list[Page], index: dict[tuple[str, int], dict[str, Any]]
) -> list[tuple[dict[str, Any], Page]]:
    """The place of each whole page, which is empty if nothing names it."""
    named = []
    for page in pages:
        if not (place := index.get((page.file.path.name, page.data_offset))):
            # The file is sized first, and a page's record is written after its pixels.
            tiff.filehandle.seek(page.data_offset + page.nbytes)
            if page is pages[-1] and tiff.filehandle.read(1) == b"\0":
                break
            record = _record(tiff, page)
            place = record.get("Axes") or {
                to: record[key] for key, to in _LOOSE_KEYS.items() if key in record
            }
        named.append((place if isinstance(place, dict) else {}, page))
    return named


def _placed_pages(tiff: tifffile.TiffFile, pages: list[Page]) -> dict[tuple[int, ...], Page]:
    index_map = (tiff.micromanager_metadata or {}).get("IndexMap", np.empty((0, 5)))
    places = {offset: (t, r, z, c) for c, z, t, r, offset in index_map.tolist()}
    placed: dict[tuple[int, ...], Page] = {}
    for page in pages:
        if page.offset in places:
            placed[places[page.offset]] = page
        elif "FrameIndex" in (record := _record(tiff, page)):  # a crashed acquisition has no index
            placed[tuple(int(record.get(key, 0)) for key in _PAGE_INDICES)] = page
    return placed
