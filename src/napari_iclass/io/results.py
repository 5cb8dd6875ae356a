"""Saving a result as a folder, and loading it again."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_iclass.core.origin import Origin
from napari_iclass.core.parallel import Progress, ignore_progress
from napari_iclass.core.result import Result
from napari_iclass.core.reweighting import Reweighting
from napari_iclass.errors import InputError
from napari_iclass.io import atomic, documents, filenames
from napari_iclass.io.files import reading
from napari_iclass.io.images import centred, reciprocal, write_png, write_tiff
from napari_iclass.io.manifest import checksum, damaged, describe, read_manifest, stack_source
from napari_iclass.io.overview import draw_overview
from napari_iclass.io.result_folder import FRAMES_FILE, SOLUTION_FILE, check_folder, replaceable_files
from napari_iclass.io.settings_file import RESULT_FILE, SavedSettings, document_path
from napari_iclass.io.solution import read_solution, write_solution

__all__ = ["Rendering", "check_folder", "is_result", "load_result", "save_rendering", "save_result"]


class Rendering(NamedTuple):
    """A result with its image at one σ. It can be saved where the frames are not at hand."""

    result: Result
    image: np.ndarray
    sigma: float
    reweighting: Reweighting

    @classmethod
    def of(cls, result: Result, sigma: float | None, reweighting: Reweighting | None) -> "Rendering":
        sigma, reweighting = result.display(sigma, reweighting)
        return cls(result, result.image(sigma, reweighting), sigma, reweighting)


@dataclass(eq=False, repr=False)
class LoadedResult(Result):
    """One saved with the `frames` reweighting shows that image without opening its stack."""

    frames_image: tuple[float, np.ndarray] | None = None  # with its σ

    def image(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> np.ndarray:
        if self.frames_image and self.display(sigma, reweighting) == (self.frames_image[0], "frames"):
            return self.frames_image[1].copy()
        return super().image(sigma, reweighting)


def save_result(
    result: Result,
    folder: str | os.PathLike[str],
    sigma: float | None = None,
    reweighting: Reweighting | None = None,
    *,
    overwrite: bool = False,
    corrected_frames: bool = False,
    progress: Progress = ignore_progress,
) -> Path:
    """Write the images, `result.json` and an overview to `folder`, all or nothing.

    `overwrite` allows replacing an earlier result; without it that raises `ResultExistsError`.
    Other files in the folder are never touched. Raising from `progress` cancels the save.
    """
    rendering = Rendering.of(result, sigma, reweighting)
    return save_rendering(
        rendering, folder, overwrite=overwrite, corrected_frames=corrected_frames, progress=progress
    )


def save_rendering(
    rendering: Rendering,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    corrected_frames: bool = False,
    progress: Progress = ignore_progress,
    fingerprint: str | None = None,
) -> Path:
    """As `save_result`. `fingerprint` is recorded, for a batch to recognise its finished work."""
    result, target = rendering.result, filenames.absolute(folder)
    sources = result.origin.source.paths if result.origin.source else ()
    check_folder(target, overwrite=overwrite, corrected_frames=corrected_frames, sources=sources)
    writers = _writers(rendering)
    if corrected_frames:
        writers[FRAMES_FILE] = partial(
            write_tiff, pixels=result.corrected_frames, calibration=result.calibration, progress=progress
        )

    with atomic.transaction(target) as transaction:
        files: dict[str, str] = {}
        for name, write in writers.items():
            progress("Saving", len(files), len(writers))
            files[name] = checksum(transaction.add(name, write))
        shown = SavedSettings(result.settings, rendering.sigma, rendering.reweighting)
        content = documents.encode(describe(result, shown, target, files, fingerprint))
        transaction.add(RESULT_FILE, lambda handle: handle.write(content))
        # Asked again, since the folder may have changed while the files were written.
        transaction.commit(
            replaceable_files(target, overwrite=overwrite, corrected_frames=corrected_frames, sources=sources)
        )
    return target


def load_result(path: str | os.PathLike[str]) -> Result:
    """The result in a folder, or beside a `result.json`, with its saved σ and reweighting."""
    location = document_path(path)
    folder, solution = location.parent, location.with_name(SOLUTION_FILE)
    atomic.recover(folder)
    with reading(location):
        if location != filenames.absolute(path) and not location.exists():
            raise InputError(f"{folder} holds no {RESULT_FILE}. Give the folder that a run or Save wrote.")
    manifest = read_manifest(location)
    with reading(solution):
        if not solution.is_file():
            raise damaged(folder, f"{SOLUTION_FILE} is missing")
        if checksum(solution) != manifest.files.get(SOLUTION_FILE):
            raise damaged(solution, f"it is not the file that {location.name} describes")
        patches, frames_image = read_solution(solution, manifest)
    return LoadedResult(
        settings=manifest.settings,
        origin=Origin(
            manifest.name, manifest.camera_calibration, stack_source(manifest.source, folder), manifest.notes
        ),
        camera_shape=manifest.camera_shape,
        shape=manifest.shape,
        calibration=manifest.calibration,
        patches=patches,
        frames_used=manifest.frames_used,
        repairs=manifest.repairs,
        warnings=manifest.warnings,
        device=manifest.device,
        chosen=(manifest.sigma, manifest.reweighting),
        frames_image=None if frames_image is None else (manifest.sigma, frames_image),
    )


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a result's folder or its JSON file. A damaged or newer one counts too."""
    location = document_path(path)
    if location.suffix.lower() != ".json":
        return False
    if location.name == RESULT_FILE and all(
        map(os.path.isfile, (location, location.with_name(SOLUTION_FILE)))
    ):
        return True
    return documents.format_of(location) == documents.RESULT_FORMAT


def _writers(rendering: Rendering) -> dict[str, atomic.Writer]:
    result, image, _, reweighting = rendering
    space, patch_shape = result.calibration, result.boxes[0].shape
    offsets, frequencies = centred(space, patch_shape), centred(reciprocal(space, patch_shape), patch_shape)
    tiffs = {
        "iclass.tif": (image, space),
        "confocal.tif": (result.confocal, space),
        "class.tif": (result.class_image, space),
        "phase_mask.tif": (result.phase_mask, frequencies),
        "mtf.tif": (result.mtf, frequencies),
        "psf.tif": (result.psf, offsets),
        "class_psf.tif": (result.class_psf, offsets),
    }
    writers: dict[str, atomic.Writer] = {
        name: partial(write_tiff, pixels=np.asarray(pixels, np.float32), calibration=calibration)
        for name, (pixels, calibration) in tiffs.items()
    }
    writers["overview.png"] = partial(write_png, picture=draw_overview(*rendering))
    writers[SOLUTION_FILE] = partial(
        write_solution, result=result, frames_image=image if reweighting == "frames" else None
    )
    return writers
