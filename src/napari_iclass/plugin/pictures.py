"""A result's outputs, with the contrast and the placing that their layers need. No GUI thread required."""

import colorsys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.catalogue import MOVING
from napari_iclass.core.models.varying.local_psfs import LocalPsfs
from napari_iclass.io.saving.subject import Subject, find_subject
from napari_iclass.result import Result

IMAGE, PHASE_MASK, BEFORE, PUPIL = "I-CLASS", "phase mask", "before", "pupil"
FAILED_TILES, CORRECTED_FRAMES = "failed tiles", "corrected frames"
AGREEMENT, LOCAL_PSFS = "agreement map", "local PSFs"
MTF, PHASE_PSF = "detail let through (MTF)", "blur from the phase alone"
UNCORRECTED, PHASE_ONLY, PSF = "uncorrected image", "phase corrected only", "blur (PSF)"
FILM, PLANES, DEPTH_COLOURS = "film", "planes", "depth colours"
RAW, TRUTH, CAMERA = "raw frame", "truth", "latest frame"
WHOLE = {IMAGE, FILM, DEPTH_COLOURS}  # each can stand for the whole result
TUNED = {IMAGE, FILM, PLANES, DEPTH_COLOURS}  # σ acts on these
# A new run keeps these layers. The others would show the last one's frames or verdicts.
LASTING = {IMAGE, PHASE_MASK, UNCORRECTED, PHASE_ONLY, MTF, PSF, PHASE_PSF, LOCAL_PSFS, AGREEMENT}
FAILED_COLOUR, MARK_COLOUR = (255, 60, 40), (0, 230, 255)
PLANE_SPACING = 4  # pixels in the 3D view, whatever the depths, unless the planes share a stack's slider


@dataclass(frozen=True, eq=False)
class Picture:
    data: Any
    limits: tuple[float, float]  # of the contrast
    extremes: tuple[float, float]
    calibration: Calibration
    colormap: str = "gray"
    rgb: bool = False
    subject: Subject | None = None
    leading: tuple[tuple[float, float], ...] = ()  # the step and the start of the axes before y and x


def intensity(image: np.ndarray, calibration: Calibration, colormap: str = "gray") -> Picture:
    subject = find_subject(image)
    (low, high), peak = subject.limits, float(image.max())
    # A round range seldom changes from one picture to the next, which spares napari a redraw.
    top = 2.0 ** np.ceil(np.log2(max(abs(peak), abs(high)) or 1))
    return Picture(image, (low, high), (min(low, 0.0), float(top)), calibration, colormap, subject=subject)


def raw(frame: Any, calibration: Calibration) -> Picture:
    return intensity(np.nan_to_num(np.asarray(frame, np.float32)), calibration)


def phase(mask: np.ndarray, calibration: Calibration, field: Shape) -> Picture:
    circle = (-np.pi, np.pi)
    return Picture(mask, circle, circle, _over_field(mask, calibration, field), "twilight")


def placeholders(calibration: Calibration) -> dict[str, Picture]:
    """One pixel for each of a run's layers, until its first preview."""
    pixel = np.zeros((1, 1), np.float32)
    return {IMAGE: Picture(pixel, (0, 1), (0, 1), calibration), PHASE_MASK: phase(pixel, calibration, (1, 1))}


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
    return replace(image, data=colours.astype(np.uint8), limits=(0, 255), extremes=(0, 255), rgb=True)


def _over_field(sheet: np.ndarray, calibration: Calibration, field: Shape) -> Calibration:
    """Stretch a contact sheet of tiles over the image, so that each picture lies near its tile."""
    step = (field[0] / sheet.shape[0], field[1] / sheet.shape[1])
    return calibration.resampled(((step[0] - 1) / 2, (step[1] - 1) / 2), step)


def _sheet(sheet: np.ndarray, result: Result) -> Picture:
    return intensity(sheet, _over_field(sheet, result.calibration, result.shape), "inferno")


def frames(stack: Any, result: Result) -> Picture:
    return replace(raw(stack[len(stack) // 2], result.calibration), data=stack, subject=None)


def _planes(result: Result) -> Picture:
    planes: Any = result.planes
    spacing = PLANE_SPACING * result.calibration.pixel_size[1]
    return replace(intensity(planes.max(axis=0), result.calibration), data=planes, leading=((spacing, 0.0),))


def plane_colours(result: Result) -> np.ndarray:
    """(plane, RGB), from orange to blue by depth, or by order. A plane that is not confirmed is grey."""
    verdicts = result.plane_verdicts
    depths = np.arange(len(verdicts)) if result.depths is None else result.depths
    hues = np.interp(depths, (0, depths.max()), (0.08, 0.55))
    colours = [
        colorsys.hsv_to_rgb(hue, 1, 1) if verdict.reliable else (0.5, 0.5, 0.5)
        for hue, verdict in zip(hues, verdicts, strict=True)
    ]
    return np.multiply(colours, 255).astype(np.uint8)


def _depth_colours(result: Result) -> Picture:
    planes = _planes(result)
    brightness = np.interp(planes.data, planes.limits, (0, 1))
    colours = np.tensordot(brightness, plane_colours(result), (0, 0)).clip(0, 255).astype(np.uint8)
    return Picture(colours, (0, 255), (0, 255), result.calibration, rgb=True, subject=planes.subject)


def lacking(result: Result) -> set[str]:
    """The other outputs that this result does not have."""
    has = {
        FILM: not result.lacks("film"),
        FAILED_TILES: bool(result.failed_tiles),
        AGREEMENT: result.agreement_map is not None,
        LOCAL_PSFS: result.local_psfs is not None,
        **dict.fromkeys((PLANES, DEPTH_COLOURS), len(result.plane_verdicts) > 1),
        **dict.fromkeys((CORRECTED_FRAMES, MTF, PHASE_PSF), not result.lacks("frames")),
    }
    return {kind for kind, is_there in has.items() if not is_there}


def featured(result: Result) -> list[str]:
    """The other outputs that come unasked. The first gets the canvas."""
    film = [FILM] if result.model is MOVING else []
    return [kind for kind in (FAILED_TILES, DEPTH_COLOURS, PLANES, *film) if kind not in lacking(result)]


# Each output that a user can ask for, and what it is.
EXTRAS = {
    FILM: "Every frame restored. The slider under the canvas plays it.",
    PLANES: "Each depth on its own. The slider under the canvas picks the plane.",
    DEPTH_COLOURS: "All the planes, each in its colour.",
    PHASE_MASK: "The correction's phase, with zero frequency in the middle.",
    UNCORRECTED: "The virtual confocal image, with no correction. Under steady light, the mean frame.",
    PHASE_ONLY: "The CLASS image, with only the phase corrected.",
    MTF: "How strongly each spatial frequency gets through.",
    PSF: "The estimate of the scattered point spread function. For a changing scatterer, its halo.",
    PHASE_PSF: "The CLASS estimate of the PSF.",
    LOCAL_PSFS: "The PSF at each lit place of the field, side by side.",
    AGREEMENT: "Where in the field the frames confirm the image, from 0 to 1.",
    CORRECTED_FRAMES: "Each frame with its phase corrected, less the mean frame.",
    FAILED_TILES: "The image, with the tiles that should not be trusted marked in red.",
}
# How each is made, but for the film, which its `Player` makes.
MAKERS: dict[str, Callable[[Result], Picture]] = {
    PLANES: _planes,
    DEPTH_COLOURS: _depth_colours,
    PHASE_MASK: lambda result: phase(result.phase_mask, result.calibration, result.shape),
    UNCORRECTED: lambda result: intensity(result.confocal, result.calibration),
    PHASE_ONLY: lambda result: intensity(result.class_image, result.calibration),
    MTF: lambda result: _sheet(result.mtf, result),
    PSF: lambda result: _sheet(result.psf, result),
    PHASE_PSF: lambda result: _sheet(result.class_psf, result),
    LOCAL_PSFS: lambda result: _sheet(cast(LocalPsfs, result.local_psfs).sheet(), result),
    AGREEMENT: lambda result: Picture(result.agreement_map, (0, 1), (0, 1), result.calibration, "viridis"),
    CORRECTED_FRAMES: lambda result: frames(result.corrected_frames, result),
    FAILED_TILES: _failed_tiles,
}
