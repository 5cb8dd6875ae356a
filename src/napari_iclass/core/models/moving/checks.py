"""Whether a film's correction can be trusted, and whether another model's frames are a film.

Held-out frames show other pictures, so it is the correction that is judged: each half of the film must keep
it, when fitted alone.
"""

import numpy as np

from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import energy, frequencies, gaussian_filter, radius, regrid
from napari_iclass.core.imaging.outline import blurred
from napari_iclass.core.judge.verdict import Doubt, Verdict, verdict_of
from napari_iclass.core.models.moving.solver import disorder
from napari_iclass.core.models.protocol import Advice
from napari_iclass.core.rings import Rings
from napari_iclass.core.solve.kind import scatterer_changes, spread_over
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.solvers import RobustSolver
from napari_iclass.core.solve.sweeps import on_device
from napari_iclass.core.spectra.transform import MIN_FRAMES_TO_JUDGE

HALF_ITERATIONS = 12
CHECKED_FRAMES = 12
# The halves must agree more, the more the corrected frames look like noise. Of 130 random films, the wrong
# ones that agreed by over 0.35 had a disorder from 1.25 up, and none of those reached 0.8.
DISORDERS, AGREEMENTS = (1.2, 1.26), (0.35, 0.8)
MIN_RESHAPING = 0.1  # shifted copies gave up to 0.06, and films from 0.15
MAX_POINTNESS = 0.75
# The PSF's structure over the film's. Changing scatterers gave 1.04 to 2.5, and films 0.05 to 1.02.
MAX_STRUCTURE, MAX_STRUCTURE_IF_STEADY = 1.3, 0.95

FEW_FRAMES = Doubt("few_frames", f"a film needs {MIN_FRAMES_TO_JUDGE} frames to be judged.", certain=False)
ONLY_NOISE = Doubt("only_noise", "the frames differ by little but noise. Record with more light, or longer.")
ONLY_SHIFTED = Doubt(
    "only_shifted",
    "the frames are one picture at several places, which cannot tell the sample from the PSF. The sample "
    "must turn, deform or flare; or else light it with speckle.",
)
UNSETTLED = Doubt("unsettled", "the fit had not come to rest. Continue it, or allow more iterations.")
HALVES_DIFFER = Doubt(
    "halves_differ",
    "the two halves of the film give different corrections. Keep the scatterer still, and record more "
    "frames, more light or more movement.",
)
UNCONFIRMED = Doubt(
    "unconfirmed",
    "the halves agree in part, and the restored frames stand out too little from noise to settle it. Record "
    "more frames, more light or more movement.",
    certain=False,
)
SCATTERER_CHANGES = Doubt(
    "scatterer_changes",
    "the film looks like speckle and the PSF like a sample, so it is the scatterer that changes. Set the "
    "scatterer to changing, and the sample to still.",
)


def judge_film(
    matrix: ReflectionMatrix, correction: np.ndarray, settled: bool, progress: Progress
) -> Verdict:
    figure, needed, doubt = None, AGREEMENTS[0], _doubt_of_frames(matrix)
    if doubt is None:
        figure = _agreement(matrix, correction, progress)
        needed = float(np.interp(disorder(matrix, correction), DISORDERS, AGREEMENTS))
        if not settled:
            doubt = UNSETTLED
        elif figure < needed:
            doubt = HALVES_DIFFER if figure < AGREEMENTS[0] else UNCONFIRMED
        else:
            doubt = _doubt_of_film(matrix, correction)
    praise = "both halves of the film give the same correction"
    return verdict_of(doubt, figure, needed, "agreement of the halves", praise)


def advise(matrix: ReflectionMatrix, correction: np.ndarray) -> Advice | None:
    return None


def _doubt_of_frames(matrix: ReflectionMatrix) -> Doubt | None:
    if matrix.spectra.count < MIN_FRAMES_TO_JUDGE:
        return FEW_FRAMES
    if not matrix.whitening.band:
        return ONLY_NOISE
    return ONLY_SHIFTED if _reshaping(matrix) < MIN_RESHAPING else None


def _doubt_of_film(matrix: ReflectionMatrix, correction: np.ndarray) -> Doubt | None:
    """frame = PSF * sample does not say which of the two is which, or that the sample is no mere point."""
    cpu, shape, spectra, whitening = CpuBackend(), matrix.shape, matrix.spectra, matrix.whitening
    smooth = Rings(shape).smoothed(spectra.power)
    gain = np.maximum(1 - whitening.noise / smooth, 0) * (radius(shape) < whitening.band) / np.sqrt(smooth)
    gain = gain * (1 - gaussian_filter(shape, 3)) * correction
    film = [
        regrid(np, (spectra.frame(position) + spectra.mean_spectrum) * gain, shape, matrix.working)
        for position in spread_over(spectra, CHECKED_FRAMES // 2)
    ]
    peaks = [[cpu.irfft2(each, matrix.working).max() for each in (frame, abs(frame))] for frame in film]
    pointness = np.median([divide(peak, highest) for peak, highest in peaks])
    psf = regrid(np, gain.conj() * np.sqrt(spectra.power), shape, matrix.working)
    structure = _structure(matrix, [psf]) / _structure(matrix, film)
    if pointness > MAX_POINTNESS:
        return ONLY_SHIFTED
    could_change = spectra.count < 8 or scatterer_changes(matrix, spectra.mean_spectrum)
    limit = MAX_STRUCTURE_IF_STEADY if could_change else MAX_STRUCTURE
    return SCATTERER_CHANGES if structure > limit else None


def _reshaping(matrix: ReflectionMatrix) -> float:
    """The variance of a frequency's modulus over the frames, as a share of that of its complex value.

    A shift turns only the phase, and gives 0. Unrelated pictures give 1 − π/4.
    """
    spectra, whitening = matrix.spectra, matrix.whitening
    positions = spread_over(spectra, CHECKED_FRAMES)
    total = np.zeros_like(spectra.power)
    squares = np.zeros_like(spectra.power)
    for position in positions:
        modulus = np.abs(spectra.frame(position) + spectra.mean_spectrum).astype(float)
        total, squares = total + modulus, squares + modulus**2
    variance = (squares - total**2 / len(positions)) / (len(positions) - 1) - whitening.noise / 2
    weight = whitening.signal * np.square(whitening.gain)
    return float(
        divide(np.sum(variance * weight), np.sum(np.maximum(spectra.power - whitening.noise, 0) * weight))
    )


def _agreement(matrix: ReflectionMatrix, correction: np.ndarray, progress: Progress) -> float:
    """The peak correlation between the corrections that the two halves make of this one."""
    count, cpu = matrix.spectra.count, CpuBackend()
    halves = []
    for done, frames in enumerate((range(count // 2), range(count // 2, count))):
        progress("Judging", done, 2)
        halves.append(_refitted(matrix, correction, frames))
    matrix.sweeps.drop_cache()
    weight = regrid(np, np.square(matrix.whitening.signal), matrix.shape, matrix.working)
    match = cpu.irfft2(halves[0] * halves[1].conj() * weight, matrix.working)
    return float(divide(match.max(), cpu.irfft2(weight, matrix.working)[0, 0]))


@on_device
def _refitted(matrix: ReflectionMatrix, start: np.ndarray, frames: range) -> np.ndarray:
    solver = RobustSolver(matrix.sweeps, matrix.whitening, matrix.working, start)
    for _ in range(HALF_ITERATIONS):
        solver.accept(solver.advance(frames))
    return matrix.backend.to_host(solver.correction)


def _structure(matrix: ReflectionMatrix, spectra: list[np.ndarray]) -> float:
    """How far images are from speckle: their kurtosis in four directions, within their common envelope.

    Seen in one direction speckle is nearly Gaussian, while lines, edges and lone points stay peaked.
    """
    cpu, shape = CpuBackend(), matrix.working
    unit = [divide(spectrum, np.sqrt(energy(spectrum).mean())) * shape[0] for spectrum in spectra]
    power = sum(np.square(cpu.irfft2(spectrum, shape)) for spectrum in unit)
    near = blurred(power, 2)
    envelope = np.maximum(blurred(power, max(near.sum() / np.linalg.norm(near) / 4, 2)), 0)
    angle = np.arctan2(*frequencies(shape)).astype(np.float32)
    wedges = [np.cos(angle - turn * np.pi / 4) ** 8 for turn in range(4)]
    kurtoses = []
    for spectrum in unit:
        squares = np.square([cpu.irfft2(spectrum * wedge, shape) for wedge in wedges])
        kurtoses.append(divide(np.sum(squares * squares), np.sum(np.square(squares.sum((1, 2))))))
    return float(np.median(kurtoses) * envelope.sum() ** 2 / np.sum(envelope * envelope))
