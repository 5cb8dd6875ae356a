"""Quick pictures of a fit in progress, which reuse what the iteration has already computed."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.core.grid import divide, filtered, gaussian_filter, moved, phase_picture, resized
from napari_iclass.core.imaging.floor import above_floor, corrected_moments, measure_floor
from napari_iclass.core.imaging.psf import centring_shift
from napari_iclass.core.imaging.restoration import in_counts
from napari_iclass.core.imaging.reweighting import (
    Dehazer,
    Reweighting,
    frames_sigma,
    inverse_mtf,
    restored_sigma,
)
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device, on_device_alongside

PREVIEW_FRAMES = 16  # for a reweighting that the iteration does not make in passing
GRAIN_PIXELS = 0.8  # on the working grid
AUTO_SIGMA_LIFE = 5  # iterations; finding it costs more than the preview itself


class Preview(NamedTuple):
    image: np.ndarray
    sigma: float
    reweighting: Reweighting


class PreviewCache:
    """What the previews of one run have in common. Its arrays are on the device and the working grid."""

    def __init__(self, source: ReflectionMatrix) -> None:
        self.source, self.matrix = source, source.fitted
        self.auto_sigma: dict[Reweighting, tuple[int, float]] = {}  # the iteration that found it, and σ
        self.restored_sigma = restored_sigma(source.mtf)

    @cached_property
    def mtf(self) -> DeviceArray:
        return self.matrix.backend.to_device(self.matrix.on_working_grid(self.source.mtf))

    @cached_property
    def psf_amplitude(self) -> DeviceArray:
        return self.matrix.backend.to_device(self.matrix.psf_amplitude)

    @cached_property
    def whitening(self) -> DeviceArray:
        return self.matrix.backend.to_device(self.matrix.on_working_grid(self.matrix.whitening.gain))

    @cached_property
    def softening(self) -> DeviceArray:
        """Stands in for the grain filter of the finished `balanced` image."""
        return self.matrix.backend.to_device(gaussian_filter(self.matrix.working, GRAIN_PIXELS))


class Previews:
    """The pictures of one iteration, which `tried` a correction and got this `power`, Σ corrected frames².

    Frames that several PSFs have `unmixed` give only the restored and the balanced image.
    """

    def __init__(
        self,
        shared: PreviewCache,
        iteration: int,
        tried: DeviceArray,
        power: DeviceArray,
        unmixed: bool = False,
    ) -> None:
        self._shared, self._matrix, self._iteration = shared, shared.matrix, iteration
        self._tried, self._power, self._unmixed = tried, power, unmixed
        self.sweeps = shared.matrix.sweeps
        self._native = "balanced" if shared.matrix.settings.method == "robust" else "image"  # made in passing
        self._dehazers: dict[Reweighting, Dehazer] = {}

    def preview(self, sigma: float | None, asked: Reweighting) -> Preview:
        if self._unmixed and asked != "restored":
            asked = "balanced"
        if asked == "frames":
            sigma = sigma or frames_sigma(self._matrix)
            return Preview(self._reweighted_frames(sigma), sigma, asked)
        if asked not in self._dehazers:
            kind: Reweighting = "balanced" if asked == "restored" else asked
            power = self._power if kind == self._native else self._other_power(kind)
            self._dehazers[asked] = self._guide(power) if asked == "restored" else self._dehazer(kind, power)
        if asked == "restored":
            sigma = sigma or self._shared.restored_sigma
        return Preview(*self._dehazed(asked, sigma), asked)

    @cached_property
    @on_device_alongside
    def phase_mask(self) -> np.ndarray:
        matrix, backend = self._matrix, self._matrix.backend
        shift, sign = self._centring
        correction = moved(backend, self._tried, matrix.working, shift) * sign
        phase = backend.to_host(backend.xp.angle(correction + 0))  # the angle of −0 is π
        return phase_picture(matrix.on_output_grid(phase), matrix.shape)

    @cached_property
    def _centring(self) -> tuple[tuple[float, float], float]:
        matrix, tried = self._matrix, self._tried
        return centring_shift(matrix.backend, tried, self._shared.psf_amplitude, matrix.working, matrix.shape)

    @on_device_alongside
    def _dehazed(self, kind: Reweighting, sigma: float | None) -> tuple[np.ndarray, float]:
        known, iteration = self._shared.auto_sigma, self._iteration
        if not sigma and (kind not in known or abs(iteration - known[kind][0]) >= AUTO_SIGMA_LIFE):
            known[kind] = iteration, self._dehazers[kind].auto_sigma()
        sigma = sigma or known[kind][1]
        return self._dehazers[kind].image(sigma, self._matrix.shape), sigma

    @on_device
    def _other_power(self, kind: Reweighting) -> DeviceArray:
        """That of a reweighting which the iteration does not make in passing."""
        return self._few_frames(self._shared.whitening if kind == "balanced" else 1)

    @on_device_alongside
    def _dehazer(self, kind: Reweighting, power: DeviceArray) -> Dehazer:
        matrix = self._matrix
        spectrum = self._centred_spectrum(power)
        spectrum *= divide(self._shared.source.contrast, float(power.mean()) ** 0.5)
        if kind == "balanced":
            spectrum *= self._shared.softening
        return Dehazer(matrix.backend, spectrum, self._shared.mtf, matrix.working, kind)

    @on_device_alongside
    def _guide(self, power: DeviceArray) -> Dehazer:
        """The variance image above its measured floor, in counts. The mean frame corrects it at the end."""
        shared, matrix, backend = self._shared, self._matrix, self._matrix.backend
        (shift, sign), shape = self._centring, matrix.working
        gain = self._tried * shared.whitening * sign
        floor = measure_floor(backend, matrix, power, corrected_moments(backend, shared.source, gain, shape))
        smoothed = filtered(backend.xp.sqrt(power), shared.softening, backend)
        spectrum = backend.rfft2(above_floor(backend, smoothed, floor, matrix.spectra.count))
        spectrum *= in_counts(
            backend, shared.source, spectrum * shared.mtf, None if self._unmixed else self._tried, shape
        )
        hazy = moved(backend, spectrum, shape, shift) / inverse_mtf(shared.mtf, shared.restored_sigma)
        return Dehazer(backend, hazy, shared.mtf, shape, "restored")

    @on_device
    def _reweighted_frames(self, sigma: float) -> np.ndarray:
        matrix, backend, spectra = self._matrix, self._matrix.backend, self._matrix.spectra
        spectrum = self._centred_spectrum(self._few_frames(inverse_mtf(self._shared.mtf, sigma)))
        spectrum *= spectra.scale / min(PREVIEW_FRAMES, spectra.count) ** 0.5
        image = backend.irfft2(resized(backend.xp, spectrum, matrix.working, matrix.shape), matrix.shape)
        return backend.to_host(backend.xp.maximum(image, 0))

    def _few_frames(self, gain: DeviceArray) -> DeviceArray:
        matrix = self._matrix
        frames = range(min(PREVIEW_FRAMES, matrix.spectra.count))
        return matrix.sweeps.power(self._tried * gain, matrix.working, frames)

    def _centred_spectrum(self, power: DeviceArray) -> DeviceArray:
        backend = self._matrix.backend
        return moved(backend, backend.rfft2(backend.xp.sqrt(power)), self._matrix.working, self._centring[0])
