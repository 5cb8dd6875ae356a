"""OME-TIFF, Micro-Manager and the other layouts whose axes tifffile works out, over several files too."""

import math
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_iclass.io.files import SourceFile
from napari_iclass.io.tiff_calibration import tiff_calibration
from napari_iclass.io.tiff_pages import Page, arrange, index_pages, open_tiff
from napari_iclass.io.volume import Volume, check_dimensions, choose_variable, shape_text


def ome_metadata_file(path: Path, tiff: tifffile.TiffFile) -> Path | None:
    """The file that describes this one, if this one holds only the pixels of an OME set."""
    if not tiff.is_ome or "BinaryOnly" not in (xml := tiff.pages.first.description):
        return None
    element = ElementTree.fromstring(xml).find("{*}BinaryOnly")
    return None if element is None else path.parent / element.attrib["MetadataFile"]


def series_layout(
    file: SourceFile, tiff: tifffile.TiffFile, pages: list[Page], variable: str | None
) -> Volume | None:
    """None if the metadata does not describe the pages."""
    for element in re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", tiff.ome_metadata or ""):
        sizes = dict(re.findall(r"\sSize([TZCYX])=[\"'](\d+)", element))
        check_dimensions(file.path, [int(sizes.get(axis, 1)) for axis in "TZCYX"])
    all_series = [series for series in tiff.series if series.kind not in ("generic", "uniform", "imagej")]
    if not all_series:
        return None
    index = {file.path: {page.data_offset: page for page in pages}}
    volumes = [
        replace(_series_volume(file, series, index), calibration=tiff_calibration(tiff, number))
        for number, series in enumerate(all_series)
    ]
    # Files of a set may hold only other series, yet belong to it all the same.
    files = tuple(dict.fromkeys([file.path, *index]))
    return replace(_one_volume(file.path, volumes, variable), files=files)


def _series_volume(
    file: SourceFile, series: tifffile.TiffPageSeries, index: dict[Path, dict[int, Page]]
) -> Volume:
    def checked(page: tifffile.TiffPage | tifffile.TiffFrame | None) -> Page | None:
        if page is None or not page.dataoffsets:
            return None
        path = file.path.parent / Path(page.parent.filehandle.path).name
        if not path.exists():
            path = Path(page.parent.filehandle.path)
        if path not in index:
            member = SourceFile.at(path)
            with open_tiff(member) as tiff:
                index[path] = {found.data_offset: found for found in index_pages(member, tiff)[0]}
        return index[path].get(page.dataoffsets[0])

    outer = {i: n for i, n in enumerate(series.shape) if series.axes[i] not in series.keyframe.axes}
    shape, axes = list(outer.values()), "".join(series.axes[i] for i in outer)
    check_dimensions(file.path, (*shape, 1, 1))
    pages = [checked(series[0])] if series.is_truncated else [checked(page) for page in series]
    if series.is_truncated and pages[0] is not None:
        pages = list(pages[0].followers(math.prod(shape)))
    volume = arrange(pages, shape, axes)
    return volume


def _one_volume(path: Path, volumes: list[Volume], variable: str | None) -> Volume:
    """Like series are positions; unlike ones are separate stacks."""
    stacks = [volume for volume in volumes if volume.axes.strip("S")] or volumes
    kinds = {(v.axes, v.planes.shape, v.frame_shape, v.dtype, v.calibration) for v in stacks}
    if variable is None and len(kinds) == 1:
        first = stacks[0]
        # One image per frame is how some programs export a plain stack.
        axes = ("R" if first.axes.strip("SC") else "I") + first.axes
        volume = replace(first, planes=np.stack([v.planes for v in stacks]), axes=axes).squeezed()
        if len(stacks) < len(volumes):
            return volume.noting(f"Single images beside the stack in {path.name} were left out.")
        return volume
    names = {f"series{number}": volume for number, volume in enumerate(volumes)}
    descriptions = {name: shape_text(v.planes.shape + v.frame_shape) for name, v in names.items()}
    return names[choose_variable(path, descriptions, variable)]
