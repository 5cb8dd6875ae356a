"""Micro-Manager stack files. tifffile's reader loses a set's other files under a path with brackets."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_iclass.errors import InputError
from napari_iclass.io.axes import AXIS_NAMES, axis_letter
from napari_iclass.io.files import DamagedFileError, SourceFile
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


def ndtiff_layout(file: SourceFile, tiff: tifffile.TiffFile, pages: list[Page]) -> Volume | None:
    """For NDTiff without its index. None unless the pages name their axes, or at least their channel."""
    records = {file.path: _named_places(tiff, pages)}
    if len(records[file.path]) < max(len(pages) - 1, 1):
        return None
    records |= {path: _named_places(other, others) for path, other, others in _members(file, "NDTiffStack")}
    files = natural_order(records)
    named = [each for path in files for each in records[path]]
    names = list(dict.fromkeys(name for place, _ in named for name in place))
    repeats: dict[tuple[Any, ...], list[Page]] = defaultdict(list)  # pages in one place are its frames
    for place, page in named:
        repeats[tuple(map(place.get, names))].append(page)
    values = [list(dict.fromkeys(column)) for column in zip(*repeats, strict=True)]
    values = [sorted(column) if all(isinstance(v, int) for v in column) else column for column in values]
    shape = [max(map(len, repeats.values())), *map(len, values)]
    check_dimensions(file.path, (*shape, *pages[0].frame_shape))
    frames = itertools.zip_longest(*(repeats[at] for at in itertools.product(*values)))
    grid = [page for frame in frames for page in frame]
    axes = "".join(letter if (letter := axis_letter(name)) in AXIS_NAMES else "Q" for name in names)
    return replace(arrange(grid, shape, "I" + axes), files=tuple(files))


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


def _named_places(tiff: tifffile.TiffFile, pages: list[Page]) -> list[tuple[dict[str, Any], Page]]:
    named = []
    for page in pages:
        record = _record(tiff, page)
        loose = {name: record[key] for key, name in _LOOSE_KEYS.items() if key in record}
        if isinstance(place := record.get("Axes") or loose, dict) and place:
            named.append((place, page))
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
