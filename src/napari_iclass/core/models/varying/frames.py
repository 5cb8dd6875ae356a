"""The frames as the local fit sees them: on the working grid, and whitened ring by ring."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.backends.batches import cut
from napari_iclass.backends.stores import fetch
from napari_iclass.core.catalogue import BATCH_PIXELS
from napari_iclass.core.grid import TINY, cpu, divide, frequencies, multiplicity, radius, regrid
from napari_iclass.core.solve.matrix import ReflectionMatrix

GPU_BATCH_SHARE = 8  # a frame in a node model needs about so many times the room of one in a plain sweep
REACH_PER_HALO = 1.52  # a Gaussian halo's PSF has under 1% of its energy further out than this
MIN_REACH = 20.0  # working pixels; whitening spreads even a narrow PSF, which may also lie off centre
MAX_REACH = 0.45  # of the longer side, which keeps the first grid within the memory plan


class WhitenedFrames:
    """The ordinary whitening divides by one PSF's speckled MTF, which would give all the others long tails.

    So this gain is smooth, √(1 − noise / P) / √P for the mean power P of each ring of frequencies, and each
    local PSF keeps its own amplitude. `reach` is how far a PSF extends, in working pixels.
    """

    def __init__(self, matrix: ReflectionMatrix) -> None:
        self.backend, self.sweeps, self.spectra = matrix.backend, matrix.sweeps, matrix.spectra
        self.shape, self.band = matrix.working, matrix.whitening.band
        ring = np.rint(radius(matrix.shape) * min(matrix.shape)).astype(int).ravel()
        power = np.bincount(ring, self.spectra.power.ravel()) / np.bincount(ring).clip(1)
        power[0] = power[1]  # levelling empties the zero frequency
        power = np.maximum(power, TINY)
        # With no band the spectrum is flat, and there is no telling signal from noise.
        share = np.maximum(1 - matrix.whitening.noise / power, 0) if self.band else np.ones_like(power)
        share[np.arange(len(share)) > (self.band or 1) * min(self.spectra.shape)] = 0
        self._signal, self._amplitude = share, np.sqrt(power / power.max())

        gain = np.sqrt(self.signal(self.shape)) / self._on_grid(np.sqrt(power), self.shape)
        gain[0, 0] = 0
        variance = np.sum(self.signal(self.shape) * multiplicity(self.shape))
        self.gain = gain * np.float32(divide(math.prod(self.shape), variance**0.5))
        halo = matrix.whitening.halo * self.shape[0] / matrix.shape[0]
        self.reach = max(min(REACH_PER_HALO * halo, MAX_REACH * max(self.shape)), MIN_REACH)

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
        size = max(BATCH_PIXELS // math.prod(self.shape), self.sweeps.layout.batch // GPU_BATCH_SHARE, 1)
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
