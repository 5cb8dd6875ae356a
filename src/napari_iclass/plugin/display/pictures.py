"""A result's outputs, with the contrast and the placing that their layers need. No GUI thread required."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.core.calibration import Calibration
from napari_iclass.io.saving.subject import Subject, find_subject
from napari_iclass.result import Result

IMAGE, PHASE_MASK, BEFORE, PUPIL = "I-CLASS", "phase mask", "before", "pupil"
FAILED_TILES, CORRECTED_FRAMES = "failed tiles", "corrected frames"
AGREEMENT, LOCAL_PSFS = "agreement map", "local PSFs"
MTF, PHASE_PSF = "detail let through (MTF)", "blur from the phase alone"
FAILED_COLOUR, MARK_COLOUR = (255, 60, 40), (0, 230, 255)


@dataclass(frozen=True, eq=False)
class Picture:
    data: Any
    limits: tuple[float, float]  # of the contrast
    extremes: tuple[float, float]
    calibration: Calibration
    colormap: str = "gray"
    rgb: bool = False
    subject: Subject | None = None


def intensity(image: np.ndarray, calibration: Calibration, colormap: str = "gray") -> Picture:
    subject = find_subject(image)
    (low, high), peak = subject.limits, float(image.max())
    # A round range seldom changes from one picture to the next, which spares napari a redraw.
    top = 2.0 ** np.ceil(np.log2(max(abs(peak), abs(high)) or 1))
    return Picture(image, (low, high), (min(low, 0.0), float(top)), calibration, colormap, subject=subject)


def phase(mask: np.ndarray, calibration: Calibration, field: Shape) -> Picture:
    circle = (-np.pi, np.pi)
    return Picture(mask, circle, circle, _over_field(mask, calibration, field), "twilight")


def wipe(picture: Picture, column: int) -> Picture:
    """The left part of `picture`, ending in a bright line at that column."""
    part = picture.data[:, : max(2, column + 1)].copy()
    part[:, -1 - picture.data.shape[1] // 1000 :] = picture.extremes[1]
    return replace(picture, data=part)


def marked(image: Picture, y: int, x: int) -> Picture:
    """With a ring around that pixel."""
    rows, columns = np.ogrid[: image.data.shape[0], : image.data.shape[1]]
    radius = max(4, max(image.data.shape) / 30)
    ring = np.clip(0.5 + radius / 8 - abs(np.hypot(rows - y, columns - x) - radius), 0, 1)
    return _tinted(image, ring.astype(np.float32), MARK_COLOUR)


def _failed_tiles(result: Result) -> Picture:
    """The image with a red wash and a red outline on each tile that failed its verdict."""
    red = np.zeros(result.shape, np.float32)
    line = 1 + max(result.shape) // 300
    for box in result.failed_tiles:
        mark = np.pad(np.full(np.subtract(box.shape, 2 * line), 0.25), line, constant_values=1)
        np.maximum(red[box.slices], mark, out=red[box.slices])
    image = replace(intensity(result.image(), result.calibration), subject=None)  # keeps all marks in view
    return _tinted(image, red, FAILED_COLOUR)


def _tinted(image: Picture, cover: np.ndarray, colour: tuple[int, int, int]) -> Picture:
    low, high = image.limits
    brightness = np.clip((image.data - low) * np.float32(255 / (high - low)), 0, 255)
    colours = (brightness * (1 - cover))[..., None] + cover[..., None] * np.array(colour, np.float32)
    return Picture(
        colours.astype(np.uint8), (0, 255), (0, 255), image.calibration, rgb=True, subject=image.subject
    )


def _over_field(sheet: np.ndarray, calibration: Calibration, field: Shape) -> Calibration:
    """Stretch a contact sheet of tiles over the image, so that each picture lies near its tile."""
    step = (field[0] / sheet.shape[0], field[1] / sheet.shape[1])
    return calibration.resampled(((step[0] - 1) / 2, (step[1] - 1) / 2), step)


def _sheet(sheet: np.ndarray, result: Result) -> Picture:
    return intensity(sheet, _over_field(sheet, result.calibration, result.shape), "inferno")


def _corrected_frames(result: Result) -> Picture:
    frames = result.corrected_frames
    return replace(intensity(np.asarray(frames[0]), result.calibration), data=frames, subject=None)


def _agreement(result: Result) -> Picture:
    return Picture(result.agreement_map, (0, 1), (0, 1), result.calibration, "viridis")


def _local_psfs(result: Result) -> Picture:
    assert result.local_psfs is not None
    return _sheet(result.local_psfs.sheet(), result)


def lacking(result: Result) -> set[str]:
    """The other outputs that this result does not have."""
    has = {
        FAILED_TILES: bool(result.failed_tiles),
        AGREEMENT: result.agreement_map is not None,
        LOCAL_PSFS: result.local_psfs is not None,
        **dict.fromkeys((CORRECTED_FRAMES, MTF, PHASE_PSF), not result.lacks("frames")),
    }
    return {kind for kind, is_there in has.items() if not is_there}


# Each output that a user can ask for: how it is made, and what it is.
EXTRAS: dict[str, tuple[Callable[[Result], Picture], str]] = {
    PHASE_MASK: (
        lambda result: phase(result.phase_mask, result.calibration, result.shape),
        "The correction's phase, with zero frequency in the middle.",
    ),
    "uncorrected image": (
        lambda result: intensity(result.confocal, result.calibration),
        "The virtual confocal image, with no correction. For a changing scatterer, the mean frame.",
    ),
    "phase corrected only": (
        lambda result: intensity(result.class_image, result.calibration),
        "The CLASS image, with only the phase corrected.",
    ),
    MTF: (lambda result: _sheet(result.mtf, result), "How strongly each spatial frequency gets through."),
    "blur (PSF)": (
        lambda result: _sheet(result.psf, result),
        "The estimate of the scattered point spread function. For a changing scatterer, its halo.",
    ),
    PHASE_PSF: (lambda result: _sheet(result.class_psf, result), "The CLASS estimate of the PSF."),
    LOCAL_PSFS: (_local_psfs, "The PSF at each lit place of the field, side by side."),
    AGREEMENT: (_agreement, "Where in the field the frames confirm the image, from 0 to 1."),
    CORRECTED_FRAMES: (_corrected_frames, "Each frame with its phase corrected, less the mean frame."),
    FAILED_TILES: (_failed_tiles, "The image, with the tiles that should not be trusted marked in red."),
}
