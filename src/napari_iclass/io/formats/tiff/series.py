"""OME-TIFF and the other layouts whose axes tifffile works out, over several files too."""

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import tifffile

from napari_iclass.io.files import DamagedFileError, SourceFile
from napari_iclass.io.formats.tiff.calibration import ome_elements, tiff_calibration
from napari_iclass.io.formats.tiff.layouts import fitted_layout
from napari_iclass.io.formats.tiff.pages import Page, arrange, index_pages, open_tiff
from napari_iclass.io.series.joining import on_grid
from napari_iclass.io.volume import Volume, check_dimensions, choose_variable, cut_short, shape_text


class _PageFinder:
    """Finds our checked page for one of tifffile's, indexing each file of a set once."""

    def __init__(self, file: SourceFile, tiff: tifffile.TiffFile, pages: list[Page]) -> None:
        self._folder = file.path.parent
        self._paths = {tiff.filehandle.path: file.path}
        self.pages = {file.path: {page.data_offset: page for page in pages}}
        self.used: set[Page] = set()

    def find(self, page: tifffile.TiffPage | tifffile.TiffFrame | None) -> Page | None:
        if page is None or not page.dataoffsets:
            return None
        if (real := page.parent.filehandle.path) not in self._paths:
            # tifffile resolves links; files are told apart by the path that the user reached them by.
            beside = self._folder / Path(real).name
            self._paths[real] = beside if beside.resolve() == Path(real) else Path(real)
        if (path := self._paths[real]) not in self.pages:
            self.pages[path] = {}
            with suppress(DamagedFileError), open_tiff(member := SourceFile.at(path)) as tiff:
                self.pages[path] = {found.data_offset: found for found in index_pages(member, tiff)[0]}
        if found := self.pages[path].get(page.dataoffsets[0]):
            self.used.add(found)
        return found

    def continued(self, listed: list[Page | None], is_open_ended: bool) -> list[Page | None]:
        """With the pages that follow in their files and lack directories, or any if it `is_open_ended`."""
        successors = {
            page: following
            for path in {page.file.path for page in listed if page}
            for page, following in itertools.pairwise(self.pages[path].values())
            if following.offset <= page.offset or (is_open_ended and following.shape == page.shape)
            if following not in self.used
        }
        pages = listed[:1]
        while (following := successors.get(pages[-1])) or len(pages) < len(listed):  # type: ignore[arg-type]
            pages.append(following or listed[len(pages)])
        self.used.update(filter(None, pages))
        return pages


def series_layout(
    file: SourceFile, tiff: tifffile.TiffFile, pages: list[Page], variable: str | None
) -> Volume | None:
    """None if the metadata does not describe the pages."""
    images = ome_elements(tiff, "Pixels")
    for image in images:  # tifffile allocates a list as long as the header says
        check_dimensions(file.path, [int(image.get(f"Size{axis}", 1)) for axis in "TZCYX"])
    all_series = [s for s in tiff.series if s.kind not in ("generic", "uniform", "imagej", "shaped")]
    if not all_series:
        return _by_dimension_order(tiff, pages, images[0]) if len(images) == 1 and len(pages) > 1 else None

    finder = _PageFinder(file, tiff, pages)
    share_a_file = len(images) > 1 and "FileName" not in (tiff.ome_metadata or "")
    volumes = []
    for series, image in zip(all_series, _images_of(len(all_series), images), strict=True):
        calibration = tiff_calibration(tiff, series.keyframe, image)
        volume = _series_volume(file, series, finder, may_continue=tiff.is_ome and not share_a_file)
        volumes.append(replace(volume, calibration=calibration))
    # A file that holds only another series belongs to the set all the same.
    volume = replace(_one_volume(file.path, volumes, variable), files=tuple(finder.pages))
    unused = sum(page not in finder.used and page.frame_shape == volume.frame_shape for page in pages)
    note = f"{unused} images in {file.path.name} are not in its metadata and were left out."
    return volume.noting(note) if unused else volume


def _images_of(count: int, images: list[dict[str, str]]) -> list[dict[str, str]]:
    """The OME description of each series. tifffile skips images without pixels, which breaks the pairing."""
    if len(images) == count:
        return images
    sizes = {tuple(item for item in image.items() if item[0].startswith("Physical")) for image in images}
    return [images[0] if len(sizes) == 1 else {}] * count


def _by_dimension_order(tiff: tifffile.TiffFile, pages: list[Page], image: dict[str, str]) -> Volume:
    """For metadata that points at no page, as after renaming the file."""
    order = image.get("DimensionOrder", "XYCZT")[:1:-1]
    volume = fitted_layout(pages, {axis: int(image.get(f"Size{axis}", 1)) for axis in order})
    return replace(volume, calibration=tiff_calibration(tiff))


def _series_volume(
    file: SourceFile, series: tifffile.TiffPageSeries, finder: _PageFinder, *, may_continue: bool
) -> Volume:
    outer = {i: n for i, n in enumerate(series.shape) if series.axes[i] not in series.keyframe.axes}
    shape, axes = list(outer.values()), "".join(series.axes[i] for i in outer)
    check_dimensions(file.path, (*shape, 1, 1))
    listed = pages = [finder.find(page) for page in series]
    if series.is_truncated and listed[0]:
        listed = pages = [*listed[0].followers(math.prod(shape))]
    elif may_continue:  # a recording without a planned end declares one time point until it is closed
        pages = finder.continued(listed, is_open_ended=axes in ("", "C"))
    if len(pages) > math.prod(shape):
        shape, axes = (shape, axes) if "T" in axes else ([1, *shape], "T" + axes)
        shape[0] = math.ceil(len(pages) / math.prod(shape[1:]))
    volume = arrange(pages + [None] * (math.prod(shape) - len(pages)), shape, axes)
    if pages != listed:
        volume = replace(volume, is_cut=True).noting(cut_short(volume.files[0]))
    return volume.recorded() if volume.is_cut or series.is_truncated else volume


def _one_volume(path: Path, volumes: list[Volume], variable: str | None) -> Volume:
    """Like series are positions; unlike ones are separate stacks."""
    stacks = [volume for volume in volumes if not volume.is_one_frame] or volumes
    may_end_apart = any(v.is_cut or not v.planes.all() for v in stacks)  # as when it was stopped
    kinds = {
        (v.axes, v.shape[may_end_apart:], v.dtype, replace(v.calibration, interval=None)) for v in stacks
    }
    if variable is None and len(kinds) == 1:
        # One image per frame is how some programs export a plain stack.
        axis = "R" if stacks[0].axes.strip("SC") else "I"
        volume = on_grid({(number,): stack for number, stack in enumerate(stacks)}, axis)
        if len(stacks) < len(volumes):
            return volume.noting(f"Single images beside the stack in {path.name} were left out.")
        return volume
    names = {f"series{number}": volume for number, volume in enumerate(volumes)}
    descriptions = {name: shape_text(v.shape) for name, v in names.items()}
    return names[choose_variable(path, descriptions, variable)]
