"""Restoring single frames with a known PSF: frame = PSF * sample + dark, as far as the camera saw it."""

import statistics
from collections.abc import Sequence
from functools import cached_property, partial, reduce

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.backends.fft import fast_length
from napari_iclass.core.grid import TINY, Rings, cpu, divide, energy, extended, filtered, radius
from napari_iclass.core.imaging.deconvolution import Deconvolution, wiener_filter
from napari_iclass.core.imaging.outline import Outline, laid_out, otf_band, without_background
from napari_iclass.core.imaging.reweighting import inverse_mtf
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.edges import FrameTransform

# Each is the best of a few values on 16 films: sparse and continuous, with halos from 4% of the field up.
MARGINS = 0.1, 0.5  # of the side, at least and at most: the room for light that passed the edge
OVERFILLED_MARGIN = 0.3  # the same for a PSF that is known only as far as the camera reaches
LOW_BAND = (0.07, 0.3)  # as shares of the OTF's band: where its typical power is read
PSF_ERROR = 0.05  # the PSF's relative variance, which counts as noise
# The commonest brightness is a dark background's if it lies so low in the range, and the sample's if so high.
BACKGROUND_PLACES = 0.15, 0.3
UNLIT = 0.1  # of the usual contrast: a frame with less was dropped
SAMPLED_FRAMES = 4  # of a run, which give its film's noise and dark level


class Restorer:
    """For frames like `examples`, which give the damping and the dark level, and a centred PSF of sum 1.

    Of a halo that `overfills` the camera only the speckle is known. Both it and the frames then lose their
    smooth background. Use it inside `Backend.attempt`.
    """

    def __init__(
        self, backend: Backend, psf: np.ndarray, overfills: bool, examples: Sequence[np.ndarray]
    ) -> None:
        self._backend, self._overfills = backend, overfills
        self._psf = without_background(psf) if overfills else psf
        self._shape: Shape = examples[0].shape[0], examples[0].shape[1]
        least = UNLIT * statistics.median_high(frame.std(dtype=float) for frame in examples)
        self._examples = [frame for frame in examples if frame.std(dtype=float) >= least]
        side = max(*self._shape, *psf.shape)
        margin = OVERFILLED_MARGIN if overfills else np.clip(1.5 * Outline(psf).width / side, *MARGINS)
        room = round(margin * side)
        height, width = (min(fast_length(each + room, real=True), 2 * each - 1) for each in self._shape)
        self._padded: Shape = height, width

    def __getstate__(self) -> dict[str, object]:
        """What lies on the device is made again on a worker."""
        return {name: value for name, value in vars(self).items() if name != "_deconvolution"}

    def restore(self, frame: np.ndarray, dark: float) -> np.ndarray:
        """The `Deconvolution` of frame − dark. Frames twice as bright give a sample twice as bright."""
        light = without_background(frame) if self._overfills else frame - np.float32(dark)
        peak = float(np.abs(light).max())  # in these units float32 holds the squares
        sample = self._deconvolution.solve(self._backend.to_device(divide(light, peak)))
        return self._backend.to_host(sample)[: self._shape[0], : self._shape[1]] * peak

    @cached_property
    def dark(self) -> float:
        """The level that is black in the restored examples. The blur lifts a frame's own minimum above it."""
        if self._overfills:
            return 0.0
        otf, damping, typical = self._filters(self._padded)
        gain, rim = wiener_filter(otf, damping, typical), np.array(self._shape) // 8
        levels = []
        for frame in self._examples:
            low, span = float(frame.min()), float(np.ptp(frame))
            restored = filtered(extended(np, divide(frame - low, span), self._padded, slope=0), gain)
            inside = restored[rim[0] : self._shape[0] - rim[0], rim[1] : self._shape[1] - rim[1]]
            levels.append(low + span * min(_black_level(inside), 0))
        return float(np.median(levels))

    def wiener(self) -> np.ndarray:
        """A half spectrum that restores a frame in one step, with no bound and no margin."""
        return wiener_filter(*self._filters(self._shape))

    def mtf(self) -> np.ndarray:
        amplitude = np.abs(cpu.rfft2(laid_out(self._psf, self._shape)))
        return divide(amplitude, amplitude.max())

    @cached_property
    def _deconvolution(self) -> Deconvolution:
        otf, damping, typical = self._filters(self._padded)
        backend = self._backend
        return Deconvolution(
            backend, backend.to_device(otf), self._padded, backend.to_device(damping), typical
        )

    def _filters(self, shape: Shape) -> tuple[np.ndarray, np.ndarray, float]:
        """On a grid of `shape`: the OTF, the noise's power over the sample's, and the typical |OTF|²."""
        otf, frequency = cpu.rfft2(laid_out(self._psf, shape)), radius(shape)
        power, rings = energy(otf), Rings(shape)
        band = otf_band(power, shape)
        low = (frequency >= LOW_BAND[0] * band) & (frequency <= max(LOW_BAND[1] * band, 2 / min(shape)))
        typical = float(np.median(power[low])) + TINY
        damping = rings.mean(power) * np.interp(rings.frequencies, *self._noise_over_signal)
        damping[:2] = 0  # the mean light is not in those spectra
        return otf, rings.spread(np.maximum.accumulate(damping) + PSF_ERROR * typical), typical

    @cached_property
    def _noise_over_signal(self) -> tuple[np.ndarray, np.ndarray]:
        """The examples' rings, and that ratio in each. The noise is what the corners of the spectrum hold."""
        rings, transform = Rings(self._shape), FrameTransform(self._shape, self._shape, "smooth", 0)
        ratios = []
        for frame in self._examples:
            light = without_background(frame) if self._overfills else frame - frame.mean()
            power = rings.mean(energy(transform(divide(light, np.abs(light).max()))))
            noise = power[rings.frequencies > 0.5].mean()
            ratios.append(divide(noise, np.maximum(power - noise, 0.03 * noise)))
        return rings.frequencies, np.median(ratios, axis=0)


def _black_level(image: np.ndarray) -> float:
    """The middle of the noise of a dark background or, where there is none, the darkest percentile."""
    stride = 1 + max(image.shape) // 256
    values = np.sort(image[::stride, ::stride], axis=None)
    low, high = np.quantile(values, (0.01, 0.999))
    fifth = max(len(values) // 5, 1)
    commonest = values[np.argmin(values[fifth:] - values[:-fifth]) + fifth // 2]  # of the densest fifth
    is_background = np.interp(divide(commonest - low, high - low), BACKGROUND_PLACES, (1, 0))
    return float(low + (commonest - low) * is_background)


def neutral_sigma(mtf: np.ndarray, shape: Shape, band: float) -> float:
    """The MTF's typical value, around which σ changes a film most."""
    return max(float(f"{np.median(mtf[radius(shape) <= band / 2]):.2g}"), 1e-4)


def reweighting(mtf: np.ndarray, sigma: float, neutral: float) -> np.ndarray:
    """(MTF + neutral) / (MTF + σ), which turns a restoration that stands for σ = `neutral` into that of σ."""
    return inverse_mtf(mtf, sigma) / inverse_mtf(mtf, neutral)


class Film:
    """The frames of a run, restored one at a time, in camera counts. σ acts by `reweighting`."""

    def __init__(self, matrix: ReflectionMatrix, psf: np.ndarray, mtf: np.ndarray, neutral: float) -> None:
        self._matrix, self._mtf, self._neutral = matrix, mtf, neutral
        examples = [self._frame(range(at, at + 1)) for at in matrix.spectra.spread(SAMPLED_FRAMES)]
        self._restorer = Restorer(matrix.backend, psf, Outline(psf).overfills, examples)
        self._last_frame: tuple[range, np.ndarray] | None = None  # for a slider that moves over one frame
        self._last_filters: tuple[float, DeviceArray, DeviceArray] | None = None

    def restored(self, position: int, sigma: float, count: int = 1) -> np.ndarray:
        """One frame, or the mean of `count` from there on, restored in full."""
        positions, last = range(position, position + count), self._last_frame
        if last is None or last[0] != positions:
            restore = partial(self._restorer.restore, self._frame(positions), self._restorer.dark)
            self._last_frame = last = positions, self._matrix.sweeps.alongside(restore)
        image = last[1] * np.float32(self._matrix.spectra.scale)
        if sigma == self._neutral:
            return image
        return np.maximum(filtered(image, reweighting(self._mtf, sigma, self._neutral)), 0)

    def quick(self, position: int | None, sigma: float) -> np.ndarray:
        """One frame, or for None their mean, through a Wiener filter: a single inverse FFT."""
        matrix, backend, spectra = self._matrix, self._matrix.backend, self._matrix.spectra

        def work() -> np.ndarray:
            last = self._last_filters
            if last is None or last[0] != sigma:
                gain = self._wiener * reweighting(self._mtf, sigma, self._neutral)
                mean = spectra.mean_spectrum * gain
                mean[0, 0] = (spectra.mean - self._restorer.dark).sum() * gain[0, 0]
                self._last_filters = last = sigma, backend.to_device(gain), backend.to_device(mean)
            _, gain, spectrum = last
            if position is not None:
                spectrum = spectrum + backend.to_device(spectra.frame(position)) * gain
            image = backend.irfft2(spectrum, matrix.shape)
            return backend.to_host(backend.xp.maximum(image, 0, out=image))

        return matrix.sweeps.alongside(work)

    def _frame(self, positions: range) -> np.ndarray:
        """The mean of these frames."""
        spectra = self._matrix.spectra
        change = reduce(np.add, map(spectra.frame, positions)) / len(positions)
        return spectra.mean + cpu.irfft2(change, spectra.shape)

    @cached_property
    def _wiener(self) -> np.ndarray:
        return self._restorer.wiener() * np.float32(self._matrix.spectra.scale)
