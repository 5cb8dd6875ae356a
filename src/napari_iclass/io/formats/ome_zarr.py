"""OME-Zarr images at their full resolution, and plain Zarr arrays, in a folder or a zip file."""

import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import zarr

from napari_iclass.core.calibration import Calibration
from napari_iclass.io.axes import letters_of
from napari_iclass.io.files import SIGNATURE, DamagedFileError, SourceFile
from napari_iclass.io.formats.registry import ZARR_MARKERS
from napari_iclass.io.formats.support.arrays import BATCH_BYTES, image_axes, sliced_volume
from napari_iclass.io.formats.support.units import calibrated, timed
from napari_iclass.io.formats.support.variables import Variable, chosen_volume
from napari_iclass.io.series import filenames
from napari_iclass.io.volume import Request, Volume


def read(file: SourceFile, request: Request) -> Volume:
    source, top = file.path.parent if file.path.name in ZARR_MARKERS else file.path, ""
    if not source.is_dir():  # a folder is often zipped with its own name on top
        paths = (name.rpartition("/") for name in _zipped(source, ""))
        top = min((folder for folder, _, name in paths if name in ZARR_MARKERS), key=len)
    with _store(source) as store:
        arrays = {}
        for array, image in _arrays(zarr.open(store, path=top, mode="r"), source, request):
            name = array.path.removeprefix(top).lstrip("/") or source.name
            arrays[name] = Variable(array.shape, partial(_volume, file, source, array, image, request))
    return chosen_volume(source, arrays, request)


def _store(source: Path) -> Any:
    kind = zarr.storage.LocalStore if source.is_dir() else zarr.storage.ZipStore
    return kind(source, read_only=True)


def _zipped(source: Path, path: str) -> list[str]:
    """The names below `path` in a zip file."""
    prefix = f"{path}/".lstrip("/")
    with zipfile.ZipFile(source) as archive:
        return [name.removeprefix(prefix) for name in archive.namelist() if name.startswith(prefix)]


def _arrays(node: Any, source: Path, request: Request) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each array with its OME description, but no smaller copies, and no label images."""
    if isinstance(node, zarr.Array):
        yield node, {}
    elif images := node.attrs.get("ome", node.attrs).get("multiscales"):
        for image in images[:1] if request.by_early_rules else images:
            yield node[image["datasets"][0]["path"]], image
    else:
        if source.is_dir():
            children = {path.name for path in (source / node.path).iterdir() if path.is_dir()}
        else:
            children = {name.partition("/")[0] for name in _zipped(source, node.path) if "/" in name}
        for child in sorted(children):
            if child in node:
                yield from _arrays(node[child], source, request)


def _volume(file: SourceFile, source: Path, array: Any, image: dict[str, Any], request: Request) -> Volume:
    listed = image.get("axes", "tczyx") if image else ()
    described = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    own_names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    names = [axis["name"] for axis in described] if request.by_early_rules else _usual_names(described)
    labels = letters_of(names or own_names, array.ndim)
    axes, stored, spans = labels or image_axes(array.shape), [], list(array.chunks)
    if source.is_dir():
        stored = sorted(p for p in (source / array.path).rglob("*") if _holds_data(p))
        keys = [path.relative_to(source / array.path).as_posix() for path in stored]
    else:
        keys = _zipped(source, array.path)
        # Each opening parses the archive's whole directory, so frames are read in runs.
        run = BATCH_BYTES // (array.dtype.itemsize * math.prod(array.shape[axes.index(a)] for a in "YX"))
        spans = [max(span, run) for span in spans]
    is_nested = any(re.fullmatch(r"\d+(/\d+)+", key) for key in keys)
    slicer = partial(_slice, source, array.path, is_nested)
    volume = sliced_volume(file, slicer, array.shape, array.dtype, axes, spans)
    volume = _without_unwritten_end(volume, _has_chunk(array, axes, keys), array.fill_value, request)
    volume = replace(volume, files=(file.path, *stored))
    if not labels:
        return volume.unlabelled()
    return replace(volume, calibration=_calibration(image, described, axes)) if image else volume


def _holds_data(path: Path) -> bool:
    with suppress(FileNotFoundError):  # a writer's temporary file
        return path.is_file() and not filenames.is_litter(path) and path.stat().st_size > 0
    return False


def _usual_names(described: list[dict[str, Any]]) -> list[str]:
    """OME-Zarr lets axes have any name. Their types tell what they are, and space ends in (z, y, x)."""
    names = [axis["type"] if axis.get("type") in ("time", "channel") else axis["name"] for axis in described]
    if not letters_of(names, len(names)):
        space = [place for place, axis in enumerate(described) if axis.get("type") == "space"]
        for place, name in zip(reversed(space), "xyz", strict=False):
            names[place] = name
    return names


def _slice(source: Path, path: str, is_nested: bool, _: BinaryIO, key: tuple[Any, ...]) -> np.ndarray:
    with _store(source) as store:
        array: Any = zarr.open_array(store, path=path, mode="r")
        if is_nested and array.metadata.zarr_format == 2:  # older writers did not record their folders
            metadata = replace(array.metadata, dimension_separator="/")
            array = zarr.Array(zarr.AsyncArray(metadata, array.store_path))
        return np.asarray(array[key])


def _has_chunk(array: Any, axes: str, keys: list[str]) -> np.ndarray:
    """For each plane, whether any chunk of it is stored. A chunk's key is its place, as in c/4/0/0."""
    leading = [place for place, letter in enumerate(axes) if letter not in "YX"]
    found, sides = np.zeros([array.shape[at] for at in leading], bool), array.shards or array.chunks
    for key in keys:
        if len(chunk := [int(number) for number in re.findall(r"\d+", key)]) == array.ndim:
            found[tuple(slice(chunk[at] * sides[at], (chunk[at] + 1) * sides[at]) for at in leading)] = True
    return found.squeeze()


def _without_unwritten_end(volume: Volume, has_chunk: np.ndarray, fill: Any, request: Request) -> Volume:
    """Zarr gives the fill value for frames that a recording never reached, and fails on a cut chunk.

    Each channel and position ends on its own. A blank frame before the end is kept, though it has no chunk.
    """
    planes = volume.planes.flatten()
    runs: np.ndarray = np.arange(planes.size).reshape(volume.planes.shape)
    if request.by_early_rules or volume.frame_axis is None:
        runs = runs.reshape(1, -1)
    else:
        runs = np.moveaxis(runs, volume.axes.index(volume.frame_axis), -1)
    for run in runs.reshape(-1, runs.shape[-1]):
        for number in run[::-1]:
            with suppress(DamagedFileError):
                pixels = planes[number].read() if has_chunk.flat[number] else np.empty(0)
                if not np.array_equal(pixels, np.full_like(pixels, fill or 0), equal_nan=True):
                    break
            planes[number] = None
    return replace(volume, planes=planes.reshape(volume.planes.shape)).recorded()


def _calibration(image: dict[str, Any], described: list[dict[str, Any]], axes: str) -> Calibration:
    scale, origin = np.ones(len(axes)), np.zeros(len(axes))
    for step in (s for at in (image["datasets"][0], image) for s in at.get("coordinateTransformations", ())):
        scale, origin = (
            scale * step.get("scale", 1),
            origin * step.get("scale", 1) + step.get("translation", 0),
        )
    steps = {a: (float(scale[at]), described[at].get("unit")) for at, a in enumerate(axes)}
    space = calibrated(*steps["Y"], *steps["X"])
    if space or image.get("metadata") == {"software": SIGNATURE}:  # whose sizes may be in camera pixels
        space = space or Calibration((steps["Y"][0], steps["X"][0]))
        y, x = (
            float(origin[at] * (size / scale[at]))
            for at, size in zip(map(axes.index, "YX"), space.pixel_size, strict=True)
        )
        space = replace(space, origin=(y, x))
    return timed(space or Calibration(), *steps.get("T", (None,)))
