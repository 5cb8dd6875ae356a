"""The frames as the local fit sees them: on the working grid, and whitened ring by ring."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.backends.batches import cut
from napari_iclass.backends.stores import fetch
from napari_iclass.core.grid import (
    TINY,
    cpu,
    distances,
    divide,
    energy,
    frequencies,
    multiplicity,
    radius,
    regrid,
)
from napari_iclass.core.models.varying import BATCH_PIXELS
from napari_iclass.core.solve.matrix import ReflectionMatrix

CARD_BATCH_SHARE = 8  # a frame in a node model needs about so many times the room of one in a plain sweep
REACH_PER_WIDTH = 2.2  # a Gaussian halo's PSF has under 1% of its energy further out than so many widths
MIN_REACH = 20.0  # working pixels; whitening spreads even a narrow PSF, which may also lie off centre
MAX_REACH = 0.45  # of the longer side, which keeps the first grid within the memory plan
RIPPLE_BAND = (0.1, 0.7)  # shares of the band: past the halo's own peak, and well above the noise
RIPPLE_FRAMES = 64


class WhitenedFrames:
    """The ordinary whitening divides by one PSF's speckled MTF, which would give all the others long tails.

    So this gain is smooth, √(1 − noise / P) / √P for the mean power P of each ring of frequencies, and each
    local PSF keeps its own amplitude. `reach` is how far a PSF extends, in working pixels.
    """

    def __init__(self, matrix: ReflectionMatrix) -> None:
        self.backend, self.sweeps, self.spectra = matrix.backend, matrix.sweeps, matrix.spectra
        self.shape, self.band = matrix.working, matrix.whitening.band
        power = _ring_means(self.spectra.power, _ring_numbers(self.spectra.shape))
        power[0] = power[1]  # levelling empties the zero frequency
        power = np.maximum(power, TINY)
        # With no band the spectrum is flat, and there is no telling signal from noise.
        share = np.maximum(1 - matrix.whitening.noise / power, 0) if self.band else np.ones_like(power)
        share[np.arange(len(share)) > (self.band or 1) * min(self.spectra.shape)] = 0
        self._signal, self._amplitude = share, np.sqrt(power / power.max())

        self._rms = self._on_grid(np.sqrt(power), self.shape)
        gain = np.sqrt(self.signal(self.shape)) / self._rms
        gain[0, 0] = 0
        variance = np.sum(self.signal(self.shape) * multiplicity(self.shape))
        self.gain = gain * np.float32(divide(math.prod(self.shape), variance**0.5))
        self.reach = max(min(REACH_PER_WIDTH * self._halo_width(), MAX_REACH * max(self.shape)), MIN_REACH)

    def signal(self, shape: Shape) -> np.ndarray:
        """The signal's share of the power at each frequency of a window of working pixels."""
        return self._on_grid(self._signal, shape)

    def amplitude(self, shape: Shape) -> np.ndarray:
        """What whitening took away there: the MTF, averaged over rings."""
        return self._on_grid(self._amplitude, shape)

    def whitened_psf(self, correction: np.ndarray) -> np.ndarray:
        """The PSF that a correction of the whole field stands for in these frames, centred on [0, 0]."""
        otf = regrid(np, correction.conj() * np.sqrt(self.spectra.power), self.spectra.shape, self.shape)
        return cpu.irfft2(otf * self.gain, self.shape)

    def batches(self, frames: range) -> Iterator[tuple[slice, DeviceArray]]:
        """Each batch's positions, and its frames, which have unit variance, on the device."""
        size = max(BATCH_PIXELS // math.prod(self.shape), self.sweeps.layout.batch // CARD_BATCH_SHARE, 1)
        for batch in cut(frames, size):
            spectra = fetch(self.spectra.store, self.backend, batch)
            spectra = regrid(self.backend.xp, spectra, self.spectra.shape, self.shape) * self._device_gain
            yield batch, self.backend.irfft2(spectra, self.shape)

    @cached_property
    def _device_gain(self) -> DeviceArray:
        return self.backend.to_device(self.gain)

    def _on_grid(self, rings: np.ndarray, shape: Shape) -> np.ndarray:
        """A value for each ring of the field's spectrum, spread over the half spectrum of a window."""
        (fy, fx), (zoom_y, zoom_x) = frequencies(shape), np.divide(self.spectra.shape, self.shape)
        ring = np.hypot(fy / zoom_y, fx / zoom_x) * min(self.spectra.shape)
        return np.interp(ring, np.arange(len(rings)), rings).astype(np.float32)

    def _halo_width(self) -> float:
        """The radius that holds half the energy of the PSFs' autocorrelation, less its central peak.

        That is the transform of the ripple on the power spectrum. Two halves of the frames share the PSFs'
        ripple but not that of their own speckle, so the product of theirs has no floor.
        """
        spectra, shape, ring = self.spectra, self.shape, _ring_numbers(self.shape)
        frequency = radius(shape) / radius(shape)[self.gain > 0].max(initial=1e-3)
        inside = (frequency > RIPPLE_BAND[0]) & (frequency < RIPPLE_BAND[1])
        product = np.ones(shape, np.float32)
        for half in np.array_split(np.arange(min(spectra.fitted, RIPPLE_FRAMES)), 2):
            power = np.zeros(ring.shape, np.float32)
            for at in half:
                stored = spectra.store.read(slice(at, at + 1))[0]
                power += energy(regrid(np, stored, spectra.shape, shape) / self._rms)
            ripple = divide(power, _ring_means(power, ring)[ring]) - 1
            product *= cpu.irfft2(ripple * inside, shape)
        distance = np.rint(distances(shape)).astype(int)
        enclosed = np.cumsum(np.bincount(distance.ravel(), product.ravel())[: max(shape) // 2])
        return float(np.argmax(enclosed >= enclosed.max() / 2))


def _ring_numbers(shape: Shape) -> np.ndarray:
    return np.rint(radius(shape) * min(shape)).astype(int)


def _ring_means(values: np.ndarray, ring: np.ndarray) -> np.ndarray:
    return np.bincount(ring.ravel(), values.ravel()) / np.maximum(np.bincount(ring.ravel()), 1)
