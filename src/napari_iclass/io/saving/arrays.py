"""`solution.npz`: the arrays from which the image at any σ is made again without solving."""

import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from napari_iclass.core.imaging.solution import ModelData, Solution
from napari_iclass.core.models.deep.planes import Planes
from napari_iclass.core.models.varying.local_psfs import LocalPsfs
from napari_iclass.core.reconstruction import Reconstruction
from napari_iclass.core.tiles import lay_tiles
from napari_iclass.io.saving.manifest import Manifest, damaged

_IMAGES, _SPECTRA = ("confocal", "class_image", "balanced"), ("correction", "mtf")
_LATER_IMAGES = "restored", "psf", "agreement_map"  # which format version 1 lacks


def write_solution(handle: BinaryIO, result: Reconstruction, frames_image: np.ndarray | None) -> None:
    """`frames_image` is kept because, unlike the other reweightings, it cannot be made without the stack."""
    arrays: dict[str, Any] = {
        name: np.stack([getattr(solution, name) for solution in result.solutions], dtype=_dtype(name))
        for name in _IMAGES + _SPECTRA + _LATER_IMAGES
        if getattr(result.solutions[0], name) is not None
    }
    if frames_image is not None:
        arrays["frames_image"] = frames_image.astype(np.float32, copy=False)
    if data := result.solutions[0].model_data:
        arrays |= data.arrays()
    np.savez(handle, **arrays)


def read_solution(path: Path, manifest: Manifest) -> tuple[tuple[Solution, ...], np.ndarray | None]:
    """The solutions, and the saved image if it used the `frames` reweighting."""
    entries = manifest.patches
    height, width = entries[0].tile.shape
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_IMAGES, (len(entries), height, width))
    shapes |= dict.fromkeys(_SPECTRA, (len(entries), height, width // 2 + 1))
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as archive:
            shapes |= {name: shapes["confocal"] for name in _LATER_IMAGES if name in archive}
            if "frames_image" in archive:
                shapes["frames_image"] = manifest.shape
            arrays = {name: archive[name] for name in shapes}
            data = _model_data(archive, manifest)
    except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise damaged(path, "it does not hold a result's arrays") from error
    for name, array in arrays.items():
        if array.shape != shapes[name] or array.dtype != _dtype(name) or not np.isfinite(array).all():
            raise damaged(path, f"its {name} does not match result.json")
    _check_layout(path.parent, manifest)
    frames_image = arrays.pop("frames_image", None)
    solutions = tuple(
        Solution(**dict(entry), **{name: array[index] for name, array in arrays.items()}, model_data=data)
        for index, entry in enumerate(entries)
    )
    return solutions, frames_image


def _model_data(archive: Any, manifest: Manifest) -> ModelData | None:
    kinds = (kind for kind in (LocalPsfs, Planes) if kind.name in archive)
    return next((kind.from_arrays(archive, manifest.shape) for kind in kinds), None)


def _check_layout(folder: Path, manifest: Manifest) -> None:
    settings, entries = manifest.settings, manifest.patches
    fits = all(side <= most for side, most in zip(manifest.shape, manifest.camera_shape, strict=True))
    if not fits or not {e.tile for e in entries} <= {
        *lay_tiles(manifest.shape, settings.tile, settings.tile_overlap)
    }:
        raise damaged(folder, "the shape and tile settings in result.json do not match its patches")
    if manifest.shifts is not None and len(manifest.shifts) != manifest.frames_used:
        raise damaged(folder, "result.json lacks a shift for each frame")
    needed = set(settings.model.reweightings)
    if not all(needed <= entry.auto_sigma.keys() for entry in entries):
        raise damaged(folder, "result.json lacks an automatic σ")


def _dtype(name: str) -> type:
    return np.complex64 if name == "correction" else np.float32
