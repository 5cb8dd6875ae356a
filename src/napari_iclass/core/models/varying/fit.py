"""The local fit as snapshots, and its images. The ordinary fit stands unless local PSFs beat it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_iclass.backends.base import DeviceArray
from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import cpu, divide, extended, filtered, regrid
from napari_iclass.core.imaging.confocal import padded_otf, padded_shape, with_rms, without_grain
from napari_iclass.core.imaging.floor import measure_floor
from napari_iclass.core.imaging.preview import PreviewCache, Previews
from napari_iclass.core.imaging.psf import GRAIN, resolution_pixels
from napari_iclass.core.imaging.restoration import (
    MeanMatch,
    finest_frequency,
    guide_image,
    restore,
    with_haze,
)
from napari_iclass.core.imaging.reweighting import Dehazer, restored_sigma
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.causes import judge
from napari_iclass.core.judge.evidence import Evidence
from napari_iclass.core.judge.resolution import ring_correlation
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static.fit import continued
from napari_iclass.core.models.varying import checks
from napari_iclass.core.models.varying.frames import WhitenedFrames
from napari_iclass.core.models.varying.local_psfs import LocalPsfs
from napari_iclass.core.models.varying.nodes import NodeGrid, NodeModel
from napari_iclass.core.models.varying.search import GridSearch, VaryingState
from napari_iclass.core.models.varying.solver import Estimate, Unmixer, lit_nodes, sample_weight
from napari_iclass.core.solve.held_out import Agreement, HeldOutCheck
from napari_iclass.core.solve.history import Record
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device, on_device_alongside
from napari_iclass.core.spectra.edges import tukey

TYPICAL_ITERATIONS, LAST_ITERATIONS = 70, 8  # of the local fit, for the progress bar
UNMIXING_STEPS = 3  # more add under 0.005 to a score
MIN_COVERAGE = 1e-4
PSF_EXTENT = 1.3  # reaches; the support has fallen to 6% there


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None) -> Iterator[Snapshot]:
    return continued(matrix, start, _searched, TYPICAL_ITERATIONS, checks.cut_short)


def _searched(matrix: ReflectionMatrix, last: Snapshot, ordinary: Solution) -> Iterator[Snapshot]:
    cache, fitted = PreviewCache(matrix), matrix.fitted
    centred = fitted.sweeps.to_device(fitted.on_working_grid(ordinary.correction))
    search = GridSearch(fitted, suspected=ordinary.verdict.cause == "uneven_focus")
    for done, state in enumerate(search.run(ordinary.correction), 1):
        iteration = last.record.iteration + done
        record = Record(iteration, state.change, state.current.figure, state.frames)
        left = 0 if state.converged else max(TYPICAL_ITERATIONS - done, LAST_ITERATIONS)
        snapshot = replace(last, record=record, iterations_left=left)
        if state.best.varies:
            pictures = Previews(cache, iteration, centred, state.best.estimate.power, unmixed=True)
            solve = partial(local_solution, matrix, ordinary, state)
            snapshot = replace(snapshot, converged=True, pictures=pictures, solve=solve)
        yield snapshot.rejudged(partial(checks.after_search, local=state.best.varies))


def local_solution(
    matrix: ReflectionMatrix, ordinary: Solution, state: VaryingState, progress: Progress
) -> Solution:
    """The correction, MTF and PSF stay those of `ordinary`, the best for the whole field at once."""
    frames, estimate = WhitenedFrames(matrix.fitted), state.best.estimate
    powers, local = _powers(frames, estimate, progress), _local_psfs(frames, estimate)
    halves, agreement = (powers["first"], powers["second"]), _agreement(matrix.fitted, powers)
    balanced, grain = without_grain(matrix, *halves)
    power, count = halves[0] + halves[1], matrix.fitted.spectra.count
    floor = measure_floor(cpu, matrix.fitted, power, (power / count, powers["cubes"] / count))
    guide = guide_image(cpu, matrix, balanced, floor)
    predicted = local.scattered(guide)
    mean, psf = _with_one_psf(matrix, local, guide, predicted)
    restored = restore(cpu, matrix, mean, guide, psf, grain).image
    balanced_sigma = Dehazer.of_image(cpu, balanced, matrix.mtf, "balanced").auto_sigma()

    focus = checks.local_focus(matrix, estimate)
    explained = MeanMatch(cpu, matrix, matrix.spectra.mean, predicted).explained()
    wander = checks.wander(local, matrix.whitening.limit)
    verdict = judge(
        Evidence(matrix, ordinary.correction, agreement, state.converged, focus, explained, wander=wander)
    )
    return replace(
        ordinary,
        class_image=with_rms(np.sqrt(powers["unwhitened"]), matrix.contrast),
        balanced=balanced,
        restored=with_haze(cpu, matrix, restored, correction=None),
        auto_sigma={"restored": restored_sigma(matrix.mtf), "balanced": balanced_sigma},
        verdict=verdict,
        agreement_map=focus.picture(matrix.shape),
        resolution=ring_correlation(*halves, finest_frequency(matrix)) if verdict.reliable else None,
        model_data=local,
    )


def _with_one_psf(
    matrix: ReflectionMatrix, local: LocalPsfs, guide: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean frame that one PSF would have given, and that PSF, for `restore`.

    Only what `guide` fails to explain of the real mean is corrected locally, since that adds haze.
    """
    mean, whitening = matrix.spectra.mean, matrix.whitening

    def finer(image: np.ndarray, width: float) -> np.ndarray:
        return image - ndimage.gaussian_filter(image, width)

    real, model = (finer(image, GRAIN * resolution_pixels(whitening)) for image in (mean, predicted))
    scale = float(divide(np.vdot(real, model), np.vdot(model, model)))
    # Near an edge, light from beyond it is unexplained too, and would be drawn out into streaks.
    fade = np.outer(*(tukey(side, min(2 * whitening.halo / side, 1)) for side in matrix.shape))
    unexplained = local.corrected(finer(mean - scale * predicted, whitening.halo) * fade)
    psf, padded = local.after_correction(matrix.shape), padded_shape(matrix.shape, whitening.halo)
    blurred = filtered(extended(np, guide, padded), padded_otf(cpu, psf, padded))
    return scale * blurred[: matrix.shape[0], : matrix.shape[1]] + unexplained, divide(psf, np.abs(psf).sum())


@on_device
def _powers(frames: WhitenedFrames, estimate: Estimate, progress: Progress) -> dict[str, np.ndarray]:
    """Σ corrected frames², at the output shape: over each half, the fitted and the held-out frames.

    "unwhitened" and "cubes", Σ frames³, are over all. Held-out frames are only filtered, so that no fitted
    image is printed on them.
    """
    backend, spectra, xp, grid = frames.backend, frames.spectra, frames.backend.xp, estimate.grid
    unmixer = Unmixer(NodeModel(backend, grid), estimate.otfs, frames.signal(grid.window))
    # More lenient than in the fit, so that the inside of a broad shape counts too.
    weight = sample_weight(backend, estimate.power, surround=32, local=0.5, floor=0.4)
    lit = lit_nodes(grid.energies(backend.to_host(weight * weight * estimate.power)))
    amplitude = backend.to_device(frames.amplitude(frames.shape))
    # The darkening towards the edge is the filter's own, and must not pass for agreement.
    flat_field = 1 / xp.sqrt(xp.maximum(unmixer.coverage(), MIN_COVERAGE))
    names = "first", "second", "fitted", "held out", "unwhitened", "cubes"
    powers = {name: xp.zeros(spectra.shape, "float32") for name in names}

    def enlarged(spectrum: DeviceArray) -> DeviceArray:
        return backend.irfft2(regrid(xp, spectrum, frames.shape, spectra.shape), spectra.shape)

    for batch, whitened in frames.batches(range(spectra.count)):
        progress("Forming the images", batch.start, spectra.count)
        corrected = linear = unmixer.filtered(whitened)
        for _ in range(UNMIXING_STEPS):
            corrected = unmixer.improved(whitened, corrected * weight, lit)
        for index, position in enumerate(range(batch.start, batch.stop)):
            spectrum = backend.rfft2(corrected[index])
            frame = enlarged(spectrum)
            image = frame * frame
            powers["cubes"] += image * frame
            powers["first" if position < spectra.count // 2 else "second"] += image
            powers["unwhitened"] += xp.square(enlarged(spectrum * amplitude))
            if position < spectra.fitted:
                powers["fitted"] += image
            else:
                powers["held out"] += xp.square(enlarged(backend.rfft2(linear[index] * flat_field)))
    return {name: backend.to_host(image) for name, image in powers.items()}


def _agreement(matrix: ReflectionMatrix, powers: dict[str, np.ndarray]) -> Agreement:
    spectra, gain = matrix.spectra, matrix.whitening.gain.astype(np.complex64)
    check = HeldOutCheck(cpu, matrix.shape, matrix.shape, matrix.whitening.band)
    parts = range(spectra.fitted), range(spectra.fitted, spectra.count)
    uncorrected = check.measure(*(matrix.variance(gain, part) for part in parts))[0]
    return Agreement(*check.measure(powers["fitted"], powers["held out"]), uncorrected)


@on_device_alongside
def _local_psfs(frames: WhitenedFrames, estimate: Estimate) -> LocalPsfs:
    backend, grid = frames.backend, estimate.grid
    whitened, power = estimate.psfs(backend), backend.to_host(estimate.power)
    psfs = filtered(whitened, frames.amplitude(grid.window))
    zoom_y, zoom_x = np.divide(frames.spectra.shape, grid.shape)
    psfs = _resampling(grid, 0, zoom_y) @ psfs @ _resampling(grid, 1, zoom_x).T
    light = grid.energies(sample_weight(cpu, power) ** 2 * power).reshape(grid.counts).astype(np.float32)
    rows, columns = grid.rows * zoom_y, grid.columns * zoom_x
    return LocalPsfs(rows, columns, psfs=divide(psfs, psfs.max()), light=divide(light, light.max()))


def _resampling(grid: NodeGrid, axis: int, zoom: float) -> np.ndarray:
    """The matrix from a window's working pixels, which wrap around 0, to output pixels centred on 0."""
    length = grid.window[axis]
    half = int(min(PSF_EXTENT * grid.reach, (length - 1) // 2) * zoom)
    places = np.arange(-half, half + 1)[:, None] / zoom
    return np.sinc(places - np.fft.fftfreq(length, 1 / length)).astype(np.float32)
