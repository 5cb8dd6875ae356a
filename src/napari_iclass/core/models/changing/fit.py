"""The changing scatterer's fit, as snapshots. Its correction undoes the object's phase, not a PSF's."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import Rings, cpu, divide, energy, phase_picture, radius, resampled, unit
from napari_iclass.core.imaging.preview import Preview
from napari_iclass.core.imaging.reweighting import Dehazer, Reweighting
from napari_iclass.core.imaging.solution import Solution, Tile
from napari_iclass.core.judge.resolution import ring_correlation
from napari_iclass.core.models.changing.checks import judge_changing
from napari_iclass.core.models.changing.solver import ChangingFit, ChangingState, signal_power
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.solve.matrix import ReflectionMatrix

# σ for objects on a dark ground, which score within 0.03 of their best here, and the `fill` up to which it
# holds.
DARK_SIGMA, DARK_FILL = 0.3, 0.6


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
        (spectrum, mtf, _), sigma = self._spectra, sigma or self._sigma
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
            auto_sigma={"balanced": self._sigma},
            verdict=verdict,
            psf=np.fft.fftshift(divide(halo, halo.sum())),
            resolution=resolution,
        )

    @cached_property
    def _sigma(self) -> float:
        """Sharpening clears the haze from a dark ground, but turns a full scene into an edge map.

        The fill is the image's mean above its darkest parts, over its rms: 0.2 for beads, and 2 for a
        landscape.
        """
        image = cpu.irfft2(self._spectra[0], self._matrix.shape)
        fill = divide(image.mean() - np.quantile(image, 0.05), image.std())
        return float(f"{min(DARK_SIGMA * max(fill / DARK_FILL, 1) ** 4, 10):.2g}")

    @cached_property
    def _spectra(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The object's spectrum, its mean over rings peaking at 1, and the spectrum that each half gives.

        The modulus is √(detail² + |outline|²). The detail is the frames' rms over what a PSF passes, which
        for N grains is 1/√N. Coarser than the halo nothing fluctuates, and the mean frame gives the outline.
        The phase is the fit's or the mean frame's, which counts by how far it stands above chance.
        """
        matrix, shape, spectra = self._matrix, self._matrix.shape, self._matrix.spectra
        rings, band = Rings(shape, even=True), matrix.whitening.limit
        outline = spectra.mean_spectrum * (radius(shape) <= band)
        root_grains = max(math.pi * math.sqrt(math.prod(self._fit.halo)) * band, 1)
        detail = np.sqrt(signal_power(matrix)) * root_grains
        modulus = np.hypot(detail, np.abs(outline))
        over_chance = divide(rings.mean(energy(outline)), rings.mean(spectra.power) / spectra.count)
        anchor = outline * rings.spread(1 + np.sqrt(np.maximum(over_chance - 1, 0)))
        corrections = (matrix.on_output_grid(matrix.sweeps.to_host(each)) for each in self._state.halves)
        phases = (_upright(matrix, correction).conj() for correction in corrections)
        first, second = (modulus * unit(np, phase * detail + anchor, np.complex64(0)) for phase in phases)

        # The Wiener filter of an average of two, whose correlation is known.
        power = rings.mean(np.square(modulus, dtype=np.float64))
        shared = divide(rings.mean(np.multiply(first, second.conj(), dtype=complex).real), power).clip(0, 1)
        mtf = rings.spread(np.sqrt(np.minimum(divide(power, power[1:].max()), 1)))
        mtf[0, 0] = 1
        # The edge treatment took the mean's level and slope off. Light is never negative, whatever the dark
        # level.
        ground = cpu.rfft2(spectra.mean - min(spectra.mean.min(), 0)) - spectra.mean_spectrum
        found = (first + second) * rings.spread(shared / (1 + shared))
        found, first, second = (
            (each + ground) * np.float32(spectra.scale) for each in (found, first, second)
        )
        return found, mtf, [first, second]


def _upright(matrix: ReflectionMatrix, correction: np.ndarray) -> np.ndarray:
    """With the sign that makes the corrected frames, which are PSFs, flare upwards.

    The fit sees only squares, so behind a wide halo it can turn the object into its negative.
    """
    gain, spectra = correction * matrix.whitening.gain, matrix.spectra
    psfs = (
        cpu.irfft2(matrix.on_working_grid(spectra.frame(at) * gain), matrix.working)
        for at in spectra.spread(6)
    )
    return -correction if sum(np.sum(divide(psf, psf.std()) ** 3) for psf in psfs) < 0 else correction
