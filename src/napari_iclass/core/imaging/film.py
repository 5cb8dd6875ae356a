"""Restoring single frames with a known PSF: frame = PSF * sample, as far as the camera saw it."""

from functools import cached_property, partial, reduce

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.backends.fft import fast_length
from napari_iclass.core.grid import TINY, cpu, divide, energy, filtered, mirrored, radius
from napari_iclass.core.imaging.outline import Outline, laid_out, without_background
from napari_iclass.core.imaging.reweighting import inverse_mtf
from napari_iclass.core.solve.matrix import ReflectionMatrix

# Each is the best of a few values on 16 films of rods, cells and digits, with halos from 4% of the field up.
MARGIN = 0.3  # of the side, at most: the room for light that passed the edge
ITERATIONS = 8  # more only fit the noise, and the errors of the PSF
RELAXATION = 1.3
PENALTY = 2.0  # in medians of |OTF|² over `LOW_BAND`
LOW_BAND = (0.07, 0.3)  # as shares of the OTF's band
SMOOTHNESS = 0.3  # the further penalty at the band's edge, as a share of that one


class Restorer:
    """For frames of `shape`, and a centred `psf` that sums to 1. Use it inside `Backend.attempt`.

    Of a halo that overfills the camera only the speckle is known. Both it and the frames then lose their
    smooth background.
    """

    def __init__(self, backend: Backend, psf: np.ndarray, shape: Shape) -> None:
        self._backend, self._shape, self.outline = backend, shape, Outline(psf)
        self._psf = without_background(psf) if self.outline.overfills else psf
        most = MARGIN * max(*shape, *psf.shape)
        margin = round(np.clip(1.5 * self.outline.width, most / 3, most))
        height, width = (min(fast_length(side + margin, real=True), 2 * side - 1) for side in shape)
        self._padded: Shape = height, width

    def filters(self, shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On a grid of `shape`: the OTF H, H* / (|H|² + p), and p / (|H|² + p), for a penalty p."""
        otf, frequency = cpu.rfft2(laid_out(self._psf, shape)), radius(shape)
        power = energy(otf)
        # Weighted so, the halo's peak does not count, and a pupil's mean frequency is half of its band.
        weight = np.minimum(power, np.quantile(power, 0.99)) * frequency
        band = 2 * float(np.average(frequency, weights=weight + TINY))
        low = (frequency >= LOW_BAND[0] * band) & (frequency <= max(LOW_BAND[1] * band, 2 / min(shape)))
        penalty = PENALTY * float(np.median(power[low])) + TINY
        total = power + penalty * (1 + SMOOTHNESS * np.square(frequency / band))
        return otf, otf.conj() / total, penalty / total

    @cached_property
    def _on_device(self) -> list[DeviceArray]:
        return [self._backend.to_device(each) for each in self.filters(self._padded)]

    def restore(self, frame: np.ndarray) -> np.ndarray:
        """The x ≥ 0 that makes |PSF * x − frame|² least within the field, by ADMM.

        A frame twice as bright gives an x twice as bright. Values within the noise of 0 become 0.
        """
        backend, xp, padded = self._backend, self._backend.xp, self._padded
        otf, inverse, held = self._on_device
        peak = float(np.abs(frame).max())
        frame = divide(frame, peak)  # so that float32 holds its squares
        seen = backend.to_device(without_background(frame) if self.outline.overfills else frame)
        field = np.s_[: self._shape[0], : self._shape[1]]
        spectrum = from_frame = backend.rfft2(mirrored(xp, seen, padded)) * inverse
        signed = backend.irfft2(spectrum, padded)  # the sample, plus the multiplier that keeps it ≥ 0
        noise = xp.sqrt(2 * xp.mean(xp.square(xp.minimum(signed[field], 0))))
        sample = xp.maximum(signed - noise, 0)
        for iteration in range(1, ITERATIONS):
            if iteration % 2:  # what the camera did not see is taken from the model
                predicted = backend.irfft2(spectrum * otf, padded)
                predicted[field] = seen
                from_frame = backend.rfft2(predicted) * inverse
            spectrum = from_frame + held * backend.rfft2(2 * sample - signed)
            signed += RELAXATION * (backend.irfft2(spectrum, padded) - sample)
            sample = xp.maximum(signed - noise, 0)
        return backend.to_host(sample)[field] * peak


class Film:
    """The frames of a run, restored one at a time, in camera counts.

    The restoration stands for σ = `neutral`. Any other multiplies its spectrum by
    (MTF + neutral) / (MTF + σ), as it does the image's.
    """

    def __init__(self, matrix: ReflectionMatrix, psf: np.ndarray, mtf: np.ndarray, neutral: float) -> None:
        self._matrix, self._mtf, self._neutral = matrix, mtf, neutral
        self._restorer = Restorer(matrix.backend, psf, matrix.shape)
        self._last_frame: tuple[range, np.ndarray] | None = None  # for a slider that moves over one frame
        self._last_filters: tuple[float, DeviceArray, DeviceArray] | None = None

    def restored(self, position: int, sigma: float, count: int = 1) -> np.ndarray:
        """One frame, or the mean of `count` from there on, restored in full."""
        positions = range(position, position + count)
        matrix, spectra = self._matrix, self._matrix.spectra
        last = self._last_frame
        if last is None or last[0] != positions:
            change = cpu.irfft2(reduce(np.add, map(spectra.frame, positions)) / count, matrix.shape)
            restore = partial(self._restorer.restore, spectra.mean + change)
            self._last_frame = last = positions, matrix.sweeps.alongside(restore)
        image = last[1] * np.float32(spectra.scale)
        if sigma == self._neutral:
            return image
        return np.maximum(filtered(image, self._reweighting(sigma)), 0)

    def quick(self, position: int | None, sigma: float) -> np.ndarray:
        """One frame, or for None their mean, through a Wiener filter: a single inverse FFT."""
        matrix, backend, spectra = self._matrix, self._matrix.backend, self._matrix.spectra

        def work() -> np.ndarray:
            last = self._last_filters
            if last is None or last[0] != sigma:
                gain = self._wiener * self._reweighting(sigma)
                mean = spectra.mean_spectrum * gain
                mean[0, 0] = spectra.mean.sum() * gain[0, 0]
                self._last_filters = last = sigma, backend.to_device(gain), backend.to_device(mean)
            _, gain, spectrum = last
            if position is not None:
                spectrum = spectrum + backend.to_device(spectra.frame(position)) * gain
            image = backend.irfft2(spectrum, matrix.shape)
            return backend.to_host(backend.xp.maximum(image, 0, out=image))

        return matrix.sweeps.alongside(work)

    @cached_property
    def _wiener(self) -> np.ndarray:
        return self._restorer.filters(self._matrix.shape)[1] * np.float32(self._matrix.spectra.scale)

    def _reweighting(self, sigma: float) -> np.ndarray:
        return inverse_mtf(self._mtf, sigma) / inverse_mtf(self._mtf, self._neutral)
