"""TIFF files: pick the layout that the writer used."""

from dataclasses import replace

import tifffile

from napari_iclass.io.files import SourceFile, reading
from napari_iclass.io.formats.support.colour import grey_if_colourless
from napari_iclass.io.formats.tiff import layouts, renamed
from napari_iclass.io.formats.tiff.calibration import tiff_calibration
from napari_iclass.io.formats.tiff.micromanager import micromanager_layout, ndtiff_layout
from napari_iclass.io.formats.tiff.pages import (
    Page,
    has_lost_tags,
    index_pages,
    open_tiff,
    without_thumbnails,
)
from napari_iclass.io.formats.tiff.series import series_layout
from napari_iclass.io.volume import Request, Volume

_MOST_CHANNELS = 16  # that ScanImage saves


def read(file: SourceFile, request: Request) -> Volume:
    with open_tiff(file) as tiff:
        pages, notes = index_pages(file, tiff)
        xml = tiff.pages.first.description if tiff.is_ome else ""
        master = renamed.metadata_file(file.path, xml) if len(pages) > 1 or request.whole_set else None
        if master and not master.is_file():
            lost, master = master.name, None
            notes.append(f"{lost}, which says what each image is, is missing: all were taken as frames.")
        mended = None if master or request.by_first_rules else renamed.with_present_names(file.path, xml)
        if not master and not mended:
            volume = _read(file, tiff, pages, request)
    if master and master.suffix.lower() not in renamed.COMPANIONS:
        return _read_master(SourceFile.at(master), request).noting(*notes)
    if master:
        with reading(master):
            xml = master.read_text("utf-8")
        mended = (not request.by_first_rules and renamed.with_present_names(master, xml)) or xml
    if mended:
        with open_tiff(file, omexml=mended) as tiff:
            volume = _read(file, tiff, pages, request)
    return replace(grey_if_colourless(volume), is_cut=volume.is_cut or bool(notes)).noting(*notes)


def _read_master(file: SourceFile, request: Request) -> Volume:
    with open_tiff(file) as tiff:
        if renamed.metadata_file(file.path, tiff.pages.first.description):
            raise ValueError("it should describe its set, but points to another file")
    return read(file, request)


def _read(file: SourceFile, tiff: tifffile.TiffFile, pages: list[Page], request: Request) -> Volume:
    frames, notes = without_thumbnails(pages)
    name = file.path.name
    first = frames[0].parse(tiff)
    volume = micromanager_layout(file, tiff, frames) if tiff.is_micromanager else None
    if tiff.is_ndtiff and request.rules > 3:  # earlier editions read no further than the index
        volume = ndtiff_layout(file, tiff, frames)
    elif volume is None and (tiff.is_ome or tiff.is_ndtiff or tiff.is_stk or tiff.is_fluoview):
        if described := series_layout(file, tiff, pages, request.variable):
            return described
        if len(frames) > 1 and not tiff.is_imagej:
            notes.append(f"The metadata of {name} is unusable: every page was taken as a frame.")
    if not tiff.is_shaped:
        request.refuse_variable(file.path)
    if not request.by_first_rules:
        frames = [page.through_palette(is_display=tiff.is_imagej or first.is_lsm) for page in frames]
        if first.is_lsm:
            volume = layouts.lsm_layout(frames, first.tags.valueof("CZ_LSMINFO"))
        elif volume is None and tiff.is_micromanager and not tiff.is_imagej and len(frames) > 1:
            volume = ndtiff_layout(file, tiff, frames)
    volume = volume or _page_layout(tiff, first, frames, request)
    return replace(volume, calibration=tiff_calibration(tiff, first)).noting(*notes)


def _page_layout(
    tiff: tifffile.TiffFile, first: tifffile.TiffPage, pages: list[Page], request: Request
) -> Volume:
    if tiff.is_imagej:
        return layouts.imagej_layout(pages, tiff.imagej_metadata or {})
    if first.is_scanimage:
        sample = [] if request.by_first_rules else pages[: 2 * _MOST_CHANNELS]
        channels = layouts.pages_per_frame_number(page.parse(tiff).description for page in sample)
        return layouts.scanimage_layout(pages, f"{first.software}\n{first.description}", channels)
    if any(page.shape_json for page in pages):
        return layouts.shaped_layout(pages, request)
    volume = layouts.unlabelled_layout(pages)
    note = f"Metadata of {volume.files[0].name} is lost, so any channels or slices were taken as frames."
    return volume.noting(note) if has_lost_tags(tiff) else volume
