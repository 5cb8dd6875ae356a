"""The figures that a film is judged by.

Held-out frames show other pictures, so it is the correction that is checked: each half of the film must keep
it, when fitted alone. And frame = PSF * sample does not say which of the two is which, so both are looked at.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace

import numpy as np
from scipy import ndimage

from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import blurred, blurred_light, cpu, divide, frequencies, gaussian_filter, radius
from napari_iclass.core.imaging.outline import Outline
from napari_iclass.core.imaging.psf_check import ripple_match
from napari_iclass.core.models.moving.solver import FilmSolver, disorder
from napari_iclass.core.solve.kind import FrameFigures, frame_figures
from napari_iclass.core.solve.matrix import ReflectionMatrix

HALF_ITERATIONS, SAMPLED_FRAMES = 12, 6


@dataclass(frozen=True)
class Figures(FrameFigures):
    """Those of the fit are NaN until it has been measured."""

    reshaping: float  # 0 for one picture at several places, and 0.21 for unrelated pictures
    ripple_width: float  # the halo that the frames' ripple shows, as a share of the field

    settled: bool = True
    light_at_edge: float = math.nan  # of the mean frame, from its darkest place to its brightest
    overfills: bool = False  # the halo is wider than the camera
    agreement: float = math.nan  # of the corrections that the two halves make
    disorder: float = math.nan  # of the corrected frames: 1.5 for noise
    grains: float = math.nan  # across the halo
    worst_frame_match: float = math.nan
    pointness: float = math.nan  # of the median corrected frame: 1 for a lone spot
    highest_pointness: float = math.nan
    psf_pointness: float = math.nan
    psf_structure: float = math.nan  # how far the PSF is from speckle, over how far the film is


def of_frames(matrix: ReflectionMatrix) -> Figures:
    ripple_width = matrix.whitening.halo / min(matrix.shape)
    return Figures(**asdict(frame_figures(matrix)), reshaping=_reshaping(matrix), ripple_width=ripple_width)


def with_fit(
    figures: Figures, matrix: ReflectionMatrix, correction: np.ndarray, psf: np.ndarray, progress: Progress
) -> Figures:
    outline, film = Outline(psf), _corrected_detail(matrix, correction, with_mean=True)
    speckle = _whitened_detail(matrix, [correction.conj() * np.sqrt(matrix.spectra.power)])
    pointness = [_pointness(matrix, frame) for frame in film]
    return replace(
        figures,
        light_at_edge=_light_at_edge(matrix.spectra.mean),
        overfills=bool(outline.overfills),
        agreement=_agreement_of_halves(matrix, correction, outline, progress),
        disorder=disorder(matrix, correction),
        grains=float(outline.width * matrix.whitening.band),
        worst_frame_match=_worst_frame_match(matrix, psf),
        pointness=float(np.median(pointness)),
        highest_pointness=max(pointness),
        psf_pointness=_pointness(matrix, speckle[0]),
        psf_structure=divide(_structure(matrix, speckle), _structure(matrix, film)),
    )


def lines_in_the_changes(matrix: ReflectionMatrix, correction: np.ndarray) -> float:
    """How much more peaked the corrected changes are in single directions than whole: under 1 for speckle."""
    changes = _corrected_detail(matrix, correction, with_mean=False)
    return float(np.median([_kurtosis(matrix, each, 4) / _kurtosis(matrix, each, 1) for each in changes]))


def _light_at_edge(mean: np.ndarray) -> float:
    smooth = ndimage.gaussian_filter(mean, 3)
    edge = np.concatenate([smooth[0], smooth[-1], smooth[:, 0], smooth[:, -1]])
    return float(divide(edge.mean() - smooth.min(), np.ptp(smooth)))


def _pointness(matrix: ReflectionMatrix, spectrum: np.ndarray) -> float:
    """An image's peak, over the highest that any phase would give it."""
    peak, highest = (cpu.irfft2(each, matrix.working).max() for each in (spectrum, abs(spectrum)))
    return float(divide(peak, highest))


def _worst_frame_match(matrix: ReflectionMatrix, psf: np.ndarray) -> float:
    """The lowest match of a frame's ripple with the PSF's, over the median."""
    frames = map(matrix.spectra.whole, matrix.spectra.spread(SAMPLED_FRAMES))
    matches = np.array([ripple_match(psf, cpu.irfft2(frame, matrix.shape)) for frame in frames])
    matches = matches[np.isfinite(matches)]
    return float(divide(matches.min(), abs(np.median(matches)))) if len(matches) > 1 else math.nan


def _reshaping(matrix: ReflectionMatrix) -> float:
    """The variance of a frequency's modulus over the frames, as a share of that of its complex value.

    A shift turns only the phase, and gives 0. Unrelated pictures give 1 − π/4.
    """
    spectra, whitening = matrix.spectra, matrix.whitening
    positions = spectra.spread(2 * SAMPLED_FRAMES)
    total, squares = np.zeros((2, *spectra.power.shape))
    for position in positions:
        modulus = np.abs(spectra.whole(position)).astype(float)
        total, squares = total + modulus, squares + modulus**2
    variance = (squares - total**2 / len(positions)) / (len(positions) - 1) - whitening.noise / 2
    weight = whitening.signal * np.square(whitening.gain)
    signal = np.maximum(spectra.power - whitening.noise, 0)
    return float(divide(np.sum(variance * weight), np.sum(signal * weight)))


def _agreement_of_halves(
    matrix: ReflectionMatrix, correction: np.ndarray, outline: Outline, progress: Progress
) -> float:
    """The peak correlation between the corrections that the two halves make of this one."""
    count = matrix.spectra.count
    # The PSF shows its halo far better than the power of a few frames does.
    halo = math.inf if outline.overfills else outline.width
    halves = []
    for done, frames in enumerate((range(count // 2), range(count // 2, count))):
        progress("Judging", done, 2)
        solver = FilmSolver(matrix, correction, halo)
        for _ in range(HALF_ITERATIONS):
            refitted = solver.step(frames, searching=False)[0]
        halves.append(refitted)
    matrix.sweeps.drop_cache()
    weight = matrix.on_working_grid(np.square(matrix.whitening.signal))
    match = cpu.irfft2(halves[0] * halves[1].conj() * weight, matrix.working)
    return float(divide(match.max(), cpu.irfft2(weight, matrix.working)[0, 0]))


def _corrected_detail(matrix: ReflectionMatrix, correction: np.ndarray, with_mean: bool) -> list[np.ndarray]:
    read = matrix.spectra.whole if with_mean else matrix.spectra.frame
    return _whitened_detail(matrix, (read(at) * correction for at in matrix.spectra.spread(SAMPLED_FRAMES)))


def _whitened_detail(matrix: ReflectionMatrix, spectra: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Their fine detail, whitened alike in all directions, on the working grid and of the order of 1."""
    shape, whitening = matrix.shape, matrix.whitening
    smooth = matrix.rings.smoothed(matrix.spectra.power)
    gain = np.maximum(1 - whitening.noise / smooth, 0) * (radius(shape) < whitening.band) / np.sqrt(smooth)
    gain *= (1 - gaussian_filter(shape, 3)) * shape[0]
    return [matrix.on_working_grid(spectrum * gain) for spectrum in spectra]


def _kurtosis(matrix: ReflectionMatrix, spectrum: np.ndarray, directions: int) -> float:
    """Of an image as it is, or seen in each of several directions.

    Seen in one direction speckle is nearly Gaussian, while lines, edges and lone points stay peaked.
    """
    angle = np.arctan2(*frequencies(matrix.working)).astype(np.float32)
    wedges = (np.cos(angle - turn * np.pi / directions) ** 8 for turn in range(directions))
    views = [spectrum] if directions == 1 else [spectrum * wedge for wedge in wedges]
    squares = np.square([cpu.irfft2(view, matrix.working) for view in views])
    return float(divide(np.mean(squares * squares), np.mean(np.square(squares.mean((1, 2))))))


def _structure(matrix: ReflectionMatrix, spectra: list[np.ndarray]) -> float:
    """How far images are from speckle: their kurtosis in four directions, over that of their envelope."""
    images = [cpu.irfft2(spectrum, matrix.working) for spectrum in spectra]
    power = np.mean([divide(image * image, image.var()) for image in images], axis=0)
    near = blurred(power, 2)
    envelope = blurred_light(power, max(float(near.sum() / np.linalg.norm(near)) / 4, 2))
    kurtosis = np.median([_kurtosis(matrix, spectrum, 4) for spectrum in spectra])
    return float(kurtosis * envelope.mean() ** 2 / np.mean(envelope * envelope))
