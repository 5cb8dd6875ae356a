"""The fit of one PSF, alone or as the first stage of another model, and its images and verdict."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_iclass.backends.base import Backend, Shape
from napari_iclass.backends.cuda import GpuFullError
from napari_iclass.backends.threads import Progress, beside, ignore_progress
from napari_iclass.core.grid import circular_mean, cpu, divide, moved
from napari_iclass.core.imaging.confocal import LinearCorrection, confocal, without_grain
from napari_iclass.core.imaging.floor import corrected_moments, measure_floor
from napari_iclass.core.imaging.preview import PreviewCache, Previews
from napari_iclass.core.imaging.psf import centred, clean_psf
from napari_iclass.core.imaging.restoration import (
    alias_blur,
    finest_frequency,
    guide_image,
    restore,
    with_haze,
)
from napari_iclass.core.imaging.reweighting import Dehazer, Reweighting, frames_sigma, restored_sigma
from napari_iclass.core.imaging.solution import Solution, Tile
from napari_iclass.core.judge.causes import IN_THE_FRAMES, judge
from napari_iclass.core.judge.evidence import Evidence
from napari_iclass.core.judge.focus import measure_focus
from napari_iclass.core.judge.resolution import ring_correlation
from napari_iclass.core.judge.verdict import Doubt, Verdict
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.models.static.checks import judge_classic, search_failed
from napari_iclass.core.solve.fit import State, fit
from napari_iclass.core.solve.held_out import can_hold_out
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device, on_device_alongside
from napari_iclass.errors import MemoryLimitError

OVERFILLING_HALO = 0.54  # of the longer side; a PSF that fills the field evenly measures 0.58
COMPACT = 0.5  # the length of the light's circular mean, which a sample half as wide as the field reaches
SPECKLED_LIGHT = Doubt(
    "speckled_light",
    "It is the light that changes between frames, and not the scatterer.",
    "Set the scatterer to static, which gave a reliable image in a trial.",
)


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
    cache = PreviewCache(matrix)
    for state in fit(matrix, start):
        pictures = Previews(cache, state.record.iteration, state.iterate.tried, state.iterate.power)
        solve = partial(finish, matrix, state)
        yield Snapshot(state.record, state.iterations_left, state.converged, pictures, solve)


def continued(
    matrix: ReflectionMatrix,
    start: np.ndarray | None,
    search: Callable[[ReflectionMatrix, Snapshot, Solution], Iterator[Snapshot]],
    typical_iterations: int,
    cut_short: Callable[[Verdict], Verdict],
) -> Iterator[Snapshot]:
    """The ordinary fit, and then a `search` that goes on from its last snapshot and its solution.

    `cut_short` amends the verdict of a run that ends before the search does. If the search fails, the
    ordinary solution stands.
    """
    limit = matrix.settings.iterations

    def unfinished(snapshot: Snapshot, to_come: int) -> Snapshot:
        left = min(snapshot.iterations_left + to_come, limit - snapshot.record.iteration)
        return replace(snapshot, iterations_left=left, converged=False).rejudged(cut_short)

    for last in snapshots(matrix, start):
        if last.iterations_left:
            yield unfinished(last, typical_iterations)
    ordinary = last.solve(ignore_progress)
    last = replace(last, solve=lambda _: ordinary)
    if ordinary.verdict.cause in IN_THE_FRAMES or not can_hold_out(matrix.fitted.spectra):
        yield last
        return
    yield (snapshot := unfinished(last, typical_iterations))
    try:
        for snapshot in itertools.islice(search(matrix, last, ordinary), limit - last.record.iteration):
            yield unfinished(snapshot, 0) if snapshot.iterations_left else snapshot
    except (MemoryError, MemoryLimitError, GpuFullError, FloatingPointError) as error:
        record = replace(last.record, iteration=snapshot.record.iteration + 1)
        yield replace(last, record=record, converged=False).rejudged(partial(search_failed, error))


def advise(matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Doubt | None:
    """After another model has failed: whether one fixed PSF does better."""
    if solution.verdict.cause != "light_unsteady":
        return None
    for snapshot in snapshots(matrix):  # noqa: B007
        tick()
    return SPECKLED_LIGHT if snapshot.solve(lambda *_: tick()).verdict.reliable else None


def finish(matrix: ReflectionMatrix, state: State, progress: Progress) -> Solution:
    stage = "Forming the images"
    progress(stage, 0, 3)
    correction, (first, second) = _centred_with_halves(matrix.fitted, state)
    progress(stage, 1, 3)

    balanced, grain = without_grain(matrix, first, second)

    def plain_images() -> tuple[np.ndarray, np.ndarray, dict[Reweighting, float]]:
        uncorrected, class_image = confocal(matrix, np.ones_like(correction)), confocal(matrix, correction)
        starts: dict[Reweighting, np.ndarray] = {"balanced": balanced, "image": class_image}
        sigmas = {kind: _best_sigma(matrix, each, kind) for kind, each in starts.items()}
        return uncorrected, class_image, sigmas

    # Those take passes over all the frames, and the rest only one core, so they overlap well.
    with beside(plain_images, matrix.sweeps.layout.threads > 1) as plain:
        restored, psf, explained = _restored(matrix, correction, first + second, balanced, grain, progress)
        focus = measure_focus(matrix, correction * matrix.whitening.gain)
        skew = None if matrix.settings.svd else focus
        evidence = Evidence(matrix, correction, state.agreement, state.settled, skew, explained)
        classic = matrix.settings.method == "classic"
        verdict = judge_classic(evidence, progress) if classic else judge(evidence)
        resolution = ring_correlation(first, second, finest_frequency(matrix)) if verdict.reliable else None
        progress(stage, 2, 3)
        uncorrected, class_image, sigmas = plain()
    progress(stage, 3, 3)

    return Solution(
        tile=Tile(0, 0, *matrix.shape),
        confocal=uncorrected,
        class_image=class_image,
        balanced=_without_aliases(balanced, matrix.whitening.band),
        correction=correction,
        mtf=matrix.mtf,
        auto_sigma={"restored": restored_sigma(matrix.mtf), **sigmas, "frames": frames_sigma(matrix)},
        verdict=verdict,
        restored=restored,
        psf=psf,
        agreement_map=focus.picture(matrix.shape),
        resolution=resolution,
    )


@on_device
def _centred_with_halves(matrix: ReflectionMatrix, state: State) -> tuple[np.ndarray, list[np.ndarray]]:
    """The final correction, and the powers that it gives the two halves of the Wiener-deconvolved frames."""
    backend, spectra, iterate = matrix.backend, matrix.spectra, state.iterate
    # A last iteration that hardly moved has made the halves already.
    made = bool(state.converged and iterate.halves and matrix.working == matrix.shape)
    final = iterate.tried if made else iterate.guess.correction
    amplitude = backend.to_device(matrix.psf_amplitude)
    correction, (y, x) = centred(backend, final, amplitude, matrix.working, matrix.shape)
    del amplitude  # this step needs the most room on a GPU
    # Behind a halo that overfills the camera, the whole sample lies well within the field.
    overfilled = matrix.whitening.halo > OVERFILLING_HALO * max(matrix.shape)
    linear = LinearCorrection(matrix, correction)

    parts = range(spectra.count // 2), range(spectra.count // 2, spectra.count)
    if spectra.holds_mean or (not overfilled and linear.matters()):
        powers = [linear.power(part) for part in parts]
    elif made:
        powers = [backend.xp.roll(half, (round(y), round(x)), (0, 1)) for half in iterate.halves]
    else:
        gain = correction * backend.to_device(matrix.whitening.gain)
        powers = [matrix.sweeps.power(gain, matrix.shape, part) for part in parts]
    recentre = overfilled and matrix.settings.method == "robust"
    found, halves = backend.to_host(correction), [backend.to_host(power) for power in powers]
    return _with_sample_centred(found, halves) if recentre else (found, halves)


def _with_sample_centred(
    correction: np.ndarray, halves: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """A PSF that fills the field has no centre, and would leave the sample anywhere, even across an edge."""
    power = halves[0] + halves[1]
    light = np.square(np.maximum(power / power.mean() - 1, 0))
    if min(abs(np.fft.rfft(light.sum(axis))[1]) for axis in (0, 1)) <= COMPACT * light.sum():
        return correction, halves
    shape: Shape = power.shape
    y, x = (round(side * (0.5 - middle)) for side, middle in zip(shape, circular_mean(light), strict=True))
    # Frequencies outside the band stay as they are.
    correction = np.where(correction == 1, correction, moved(cpu, correction, shape, (y, x)))
    return correction, [np.roll(half, (y, x), (0, 1)) for half in halves]


def _without_aliases(image: np.ndarray, band: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, width, mode="nearest") if (width := alias_blur(band)) else image


@on_device_alongside
def _best_sigma(matrix: ReflectionMatrix, image: np.ndarray, kind: Reweighting) -> float:
    return Dehazer.of_image(matrix.backend, image, matrix.mtf, kind).auto_sigma()


def _restored(
    matrix: ReflectionMatrix,
    correction: np.ndarray,
    power: np.ndarray,
    smoothed: np.ndarray,
    grain: np.ndarray,
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The `Solution.restored` image, the PSF, and how well they explain the mean frame.

    `power` is Σ corrected frames², and `smoothed` its root without the `grain`.
    """
    fitted, whitening = matrix.fitted, matrix.fitted.whitening
    amplitude = np.sqrt(np.maximum(fitted.spectra.power - (whitening.noise if whitening.band else 0), 0))
    otf = divide(correction.conj() * amplitude * (whitening.gain > 0), float(amplitude.max()))

    def work(backend: Backend) -> tuple[np.ndarray, np.ndarray, float]:
        progress("Restoring", 1, 4)
        some = corrected_moments(
            backend, matrix, backend.to_device(correction * whitening.gain), matrix.shape
        )
        floor = measure_floor(backend, fitted, backend.to_device(power), some)
        guide = guide_image(backend, matrix, smoothed, floor)
        del some, floor
        progress("Restoring", 2, 4)
        psf = clean_psf(backend, backend.to_device(otf), matrix.shape, whitening)
        progress("Restoring", 3, 4)
        image, psf, explained = restore(backend, matrix, matrix.spectra.mean, guide, psf, grain)
        hazy = with_haze(backend, matrix, image, backend.to_device(correction))
        return hazy, np.fft.fftshift(backend.to_host(psf)), explained

    try:
        return matrix.sweeps.alongside(lambda: work(matrix.backend))
    except GpuFullError:  # it needs more images at once than an iteration does
        return work(cpu)
