"""The changing scatterer's fit, as snapshots. Its correction undoes the object's phase, not a PSF's."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import Rings, cpu, divide, phase_picture, radius, resampled, unit
from napari_iclass.core.imaging.preview import Preview
from napari_iclass.core.imaging.reweighting import Dehazer, Reweighting
from napari_iclass.core.imaging.solution import Solution, Tile
from napari_iclass.core.judge.resolution import ring_correlation
from napari_iclass.core.models.changing.checks import judge_changing
from napari_iclass.core.models.changing.solver import ChangingFit, ChangingState, signal_power
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.solve.matrix import ReflectionMatrix

AUTO_SIGMA = 0.3  # simulated objects and a real double star score within 0.03 of their best here
MID_BAND_TRANSFER = 0.6  # what a round pupil's speckle keeps, in amplitude, half way to its cutoff


def snapshots(matrix: ReflectionMatrix, start: np.ndarray | None) -> Iterator[Snapshot]:
    fit = ChangingFit(matrix)
    for state in fit:
        found = _Object(fit, state)
        yield Snapshot(state.record, state.iterations_left, state.converged, found, found.solve)


class _Object:
    """As one iteration has it. Its half spectra are on the output grid, in camera counts."""

    def __init__(self, fit: ChangingFit, state: ChangingState) -> None:
        self._fit, self._matrix, self._state = fit, fit.matrix, state

    def preview(self, sigma: float | None, asked: Reweighting) -> Preview:
        (spectrum, mtf, _), sigma = self._spectra, sigma or AUTO_SIGMA
        image = Dehazer(cpu, spectrum, mtf, self._matrix.shape, "balanced").image(sigma)
        return Preview(image, sigma, "balanced")

    @property
    def phase_mask(self) -> np.ndarray:
        return phase_picture(np.angle(self._spectra[0].conj() + 0), self._matrix.shape)  # −0 has angle π

    def solve(self, progress: Progress) -> Solution:
        matrix, state, shape = self._matrix, self._state, self._matrix.shape
        progress("Forming the images", 0, 1)
        spectrum, mtf, halves = self._spectra
        verdict, resolution = judge_changing(self._fit, state), None
        if verdict.reliable:
            first, second = (np.square(np.maximum(cpu.irfft2(half, shape), 0)) for half in halves)
            resolution = ring_correlation(first, second, matrix.whitening.band)
        image, power = cpu.irfft2(spectrum, shape), matrix.sweeps.to_host(state.power)
        envelope = np.sqrt(np.maximum(power - np.median(power), 0))  # within which the PSFs flicker
        halo = np.maximum(resampled(envelope, shape), 0)
        return Solution(
            tile=Tile(0, 0, *shape),
            confocal=np.maximum(matrix.spectra.mean * np.float32(matrix.spectra.scale), 0),
            class_image=np.maximum(image, 0),
            balanced=image,
            correction=unit(np, spectrum.conj(), np.complex64(1)),
            mtf=mtf,
            auto_sigma={"balanced": AUTO_SIGMA},
            verdict=verdict,
            psf=np.fft.fftshift(divide(halo, halo.sum())),
            resolution=resolution,
        )

    @cached_property
    def _spectra(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The object's spectrum, its mean over rings peaking at 1, and the spectrum that each half gives.

        The modulus is √(detail² + |outline|²). The detail is the frames' rms over what a PSF passes, which
        for N grains is 1/√N. Coarser than the halo nothing fluctuates, and the mean frame gives the outline.
        """
        matrix, shape, whitening = self._matrix, self._matrix.shape, self._matrix.whitening
        rings, band, scale = Rings(shape, even=True), whitening.limit, matrix.spectra.scale
        outline = self._fit.mean * (radius(shape) <= band) * np.float32(scale)
        # Light is never negative, whatever dark level was taken off.
        outline[0, 0] -= min(cpu.irfft2(outline, shape).min(), 0) * math.prod(shape)
        transfer = min(MID_BAND_TRANSFER / (math.pi * math.sqrt(math.prod(self._fit.halo)) * band), 1)
        detail = np.sqrt(signal_power(matrix)) * (scale / transfer)
        modulus = np.hypot(detail, np.abs(outline))
        corrections = map(matrix.sweeps.to_host, self._state.halves)
        phases = (matrix.on_output_grid(correction.conj()) for correction in corrections)
        first, second = (modulus * unit(np, phase * detail + outline, np.complex64(0)) for phase in phases)

        # The Wiener filter of an average of two, whose correlation is known.
        power = rings.mean(np.square(modulus, dtype=np.float64))
        shared = divide(rings.mean(np.multiply(first, second.conj(), dtype=complex).real), power).clip(0, 1)
        # The zero frequency holds the camera's offset too, so it does not set the scale.
        mtf = rings.spread(np.sqrt(np.minimum(divide(power, power[1:].max()), 1)))
        return (first + second) * rings.spread(shared / (1 + shared)), mtf, [first, second]
