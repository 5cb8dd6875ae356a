"""Saving a result as a folder, and loading it again."""

import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.reconstruction import Reconstruction
from napari_iclass.errors import InputError
from napari_iclass.io import atomic, documents
from napari_iclass.io.files import reading
from napari_iclass.io.saving.arrays import read_solution, write_solution
from napari_iclass.io.saving.film import TimedFilm
from napari_iclass.io.saving.images import centred, check_image, reciprocal, save_tiff, write_png, write_tiff
from napari_iclass.io.saving.manifest import checksum, damaged, describe, read_manifest, stack_source
from napari_iclass.io.saving.overview import Still, draw_overview
from napari_iclass.io.saving.result_folder import (
    AGREEMENT_FILE,
    FILM_FILE,
    FRAMES_FILE,
    SOLUTION_FILE,
    check_vacant,
    replaceable_files,
)
from napari_iclass.io.series import filenames
from napari_iclass.io.settings_file import RESULT_FILE, SavedSettings, document_path
from napari_iclass.io.stack import Provenance


class Rendering(NamedTuple):
    """A result with its image at one σ. It can be saved where the frames are not at hand."""

    result: Reconstruction
    origin: Provenance
    image: np.ndarray
    sigma: float
    reweighting: Reweighting
    still: Still | None = None


def save_rendering(
    rendering: Rendering,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    corrected_frames: Any = None,
    film: TimedFilm | None = None,
    progress: Progress = ignore_progress,
    fingerprint: str | None = None,
) -> Path:
    """All or nothing. `fingerprint` is recorded, for a batch to recognise its finished work."""
    result, origin, target = rendering.result, rendering.origin, filenames.absolute(folder)
    write_stack = partial(write_tiff, progress=progress, verdict=result.verdict)
    stacks: dict[str, atomic.Writer] = {}
    if corrected_frames is not None:
        stacks[FRAMES_FILE] = partial(write_stack, pixels=corrected_frames, calibration=result.calibration)
    if film:
        stacks[FILM_FILE] = partial(
            write_stack, pixels=film.frames, calibration=film.calibration, labels=film.labels
        )
    check_vacant(target, overwrite=overwrite, optional=stacks, sources=origin.paths)
    writers = _writers(rendering) | stacks

    with atomic.transaction(target) as transaction:
        files: dict[str, str] = {}
        for name, write in writers.items():
            progress("Saving", len(files), len(writers))
            files[name] = checksum(transaction.add(name, write))
        shown = SavedSettings(result.settings, rendering.sigma, rendering.reweighting)
        content = documents.encode(describe(result, origin, shown, target, files, fingerprint))
        transaction.add(RESULT_FILE, lambda handle: handle.write(content))
        # Asked again, since the folder may have changed while the files were written.
        transaction.commit(
            replaceable_files(target, overwrite=overwrite, optional=stacks, sources=origin.paths)
        )
    return target


def save_picture(rendering: Rendering, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """The I-CLASS image alone, as one calibrated TIFF."""
    result, target = rendering.result, filenames.absolute(path)
    check_image(target, "TIFF", overwrite=overwrite, inputs=rendering.origin.paths)
    pixels = np.asarray(rendering.image, np.float32)
    save_tiff(target, pixels, result.calibration, overwrite=overwrite, verdict=result.verdict)
    return target


def read_result(path: str | os.PathLike[str]) -> tuple[Reconstruction, Provenance]:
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
        solutions, frames_image = read_solution(solution, manifest)
    source = stack_source(manifest.source, folder)
    return Reconstruction(
        settings=manifest.settings,
        camera_shape=manifest.camera_shape,
        shape=manifest.shape,
        calibration=manifest.calibration,
        solutions=solutions,
        frames_used=manifest.frames_used,
        repairs=manifest.repairs,
        warnings=manifest.warnings,
        device=manifest.device,
        chosen=(manifest.sigma, manifest.reweighting),
        shifts=None if manifest.shifts is None else np.array(manifest.shifts),
        frames_image=None if frames_image is None else (manifest.sigma, frames_image),
    ), Provenance(manifest.name, manifest.camera_calibration, source, manifest.notes)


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
    result, _, image, sigma, reweighting, still = rendering
    space, tile_shape = result.calibration, result.boxes[0].shape
    offsets, frequencies = centred(space, tile_shape), centred(reciprocal(space, tile_shape), tile_shape)
    tiffs: dict[str, tuple[Any, ...]] = {
        "iclass.tif": (image, space),
        "confocal.tif": (result.confocal, space),
        "class.tif": (result.class_image, space),
        "phase_mask.tif": (result.phase_mask, frequencies),
        "mtf.tif": (result.mtf, frequencies),
        "psf.tif": (result.psf, offsets),
        "class_psf.tif": (result.class_psf, offsets),
    }
    if result.agreement_map is not None:
        tiffs[AGREEMENT_FILE] = result.agreement_map, space
    if data := result.solutions[0].model_data:
        tiffs |= data.pictures(space, result.solutions[0].mtf, sigma, reweighting)
    write = partial(write_tiff, verdict=result.verdict, axis="Z")  # with no z step, since depths are uneven
    writers: dict[str, atomic.Writer] = {
        name: partial(write, pixels=np.float32(pixels), calibration=space, labels=planes, ome=bool(planes))
        for name, (pixels, space, *planes) in tiffs.items()
    }
    overview = draw_overview(result, image, sigma, reweighting, still)
    writers["overview.png"] = partial(write_png, picture=overview)
    writers[SOLUTION_FILE] = partial(
        write_solution, result=result, frames_image=image if reweighting == "frames" else None
    )
    return writers
