"""A new PSF in every frame, under steady light. The correction undoes the object's phase, not a PSF's."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.threads import Progress
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import phase_picture, resized, unit
from napari_iclass.core.imaging.preview import Preview
from napari_iclass.core.imaging.reweighting import Dehazer, Reweighting, check_display
from napari_iclass.core.imaging.solution import Solution, Tile
from napari_iclass.core.judge.resolution import ring_correlation
from napari_iclass.core.models.changing.checks import judge_changing
from napari_iclass.core.models.changing.imaging import AUTO_SIGMA, ObjectImager, ObjectSpectra
from napari_iclass.core.models.changing.solver import ChangingFit, ChangingState
from napari_iclass.core.models.snapshot import Snapshot
from napari_iclass.core.solve.fit import Record
from napari_iclass.core.solve.matrix import ReflectionMatrix


def snapshots(matrix: ReflectionMatrix) -> Iterator[Snapshot]:
    mean = matrix.spectra.mean_spectrum.copy()
    mean[0, 0] = matrix.spectra.mean.sum()  # a sample that fills the field needs its level
    imager = ObjectImager(matrix, mean)
    for state in ChangingFit(matrix, mean):
        found = _Object(matrix, imager, state)
        yield Snapshot(state.record, state.iterations_left, state.converged, found, found.finish)


class _Object:
    """As one iteration has it."""

    def __init__(self, matrix: ReflectionMatrix, imager: ObjectImager, state: ChangingState) -> None:
        self._matrix, self._imager, self._state = matrix, imager, state

    def preview(self, sigma: float | None = None, reweighting: Reweighting | None = None) -> Preview:
        check_display(sigma, reweighting)
        found, sigma = self._spectra, sigma or AUTO_SIGMA
        dehazer = Dehazer(CpuBackend(), found.spectrum, found.mtf, self._matrix.shape, "balanced")
        return Preview(dehazer.image(sigma), sigma, "balanced")

    @property
    def phase_mask(self) -> np.ndarray:
        return phase_picture(np.angle(self._correction), self._matrix.shape)

    def finish(self, history: Sequence[Record], progress: Progress) -> Solution:
        matrix, found, cpu = self._matrix, self._spectra, CpuBackend()
        shape, state = matrix.shape, self._state
        progress("Forming the images", 0, 1)
        verdict, resolution = judge_changing(matrix, state), None
        if verdict.reliable:
            first, second = (np.square(np.maximum(cpu.irfft2(half, shape), 0)) for half in found.halves)
            resolution = ring_correlation(first, second, matrix.whitening.band)
        image = cpu.irfft2(found.spectrum, shape)
        return Solution(
            Tile(0, 0, *shape),
            confocal=np.maximum(matrix.spectra.mean * np.float32(matrix.spectra.scale), 0),
            class_image=np.maximum(image, 0),
            balanced=image,
            correction=self._correction,
            mtf=found.mtf,
            auto_sigma={"balanced": AUTO_SIGMA},
            history=tuple(history),
            verdict=verdict,
            converged=state.converged,
            psf=self._halo(),
            resolution=resolution,
        )

    @cached_property
    def _spectra(self) -> ObjectSpectra:
        return self._imager(self._state)

    @property
    def _correction(self) -> np.ndarray:
        return unit(np, self._spectra.spectrum.conj(), np.complex64(1))

    def _halo(self) -> np.ndarray:
        """The envelope within which the PSFs flicker."""
        matrix, cpu = self._matrix, CpuBackend()
        power = matrix.sweeps.to_host(self._state.iterate.power)
        spread = np.sqrt(np.maximum(power - np.median(power), 0))
        spectrum = resized(np, cpu.rfft2(spread), matrix.working, matrix.shape)
        halo = np.maximum(cpu.irfft2(spectrum, matrix.shape), 0)
        return np.fft.fftshift(divide(halo, halo.sum()))
