"""The frames as the local fit sees them: on the working grid, and whitened ring by ring."""

import math
from collections.abc import Iterator

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.core.arithmetic import TINY, divide
from napari_iclass.core.grid import distances, frequencies, half_shape, multiplicity, overlap, radius, regrid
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

    So this one is smooth, and each local PSF keeps its own amplitude.
    """

    def __init__(self, matrix: ReflectionMatrix) -> None:
        self.backend, self.sweeps, self.spectra = matrix.backend, matrix.sweeps, matrix.spectra
        self.shape: Shape = matrix.working
        self.band = matrix.whitening.band
        field = self.spectra.shape
        self._field_rings = min(field)
        position = radius(field) * self._field_rings
        ring = np.rint(position).astype(int).ravel()
        power = np.bincount(ring, self.spectra.power.ravel()) / np.maximum(np.bincount(ring), 1)
        power[0] = power[1]  # levelling empties the zero frequency
        power = np.maximum(power, TINY)
        # With no band the spectrum is flat, and there is no telling signal from noise.
        share = np.maximum(1 - matrix.whitening.noise / power, 0) if self.band else np.ones_like(power)
        share[np.arange(len(share)) > (self.band or 1) * self._field_rings] = 0
        self._signal, self._amplitude = share, np.sqrt(power / power.max())

        self._rms = self._on_grid(np.sqrt(power), self.shape)
        gain = np.sqrt(self.signal(self.shape)) / self._rms
        gain[0, 0] = 0
        variance = np.sum(self.signal(self.shape) * multiplicity(self.shape))
        self.gain = gain * np.float32(divide(math.prod(self.shape), variance**0.5))
        self._device_gain: DeviceArray | None = None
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
        return CpuBackend().irfft2(otf * self.gain, self.shape)

    def batches(self, frames: range) -> Iterator[tuple[slice, DeviceArray]]:
        """Each batch's positions, and its frames, which have unit variance, on the device."""
        backend = self.backend
        if self._device_gain is None:
            self._device_gain = backend.to_device(self.gain)
        size = max(1, BATCH_PIXELS // math.prod(self.shape), self.sweeps.layout.batch // CARD_BATCH_SHARE)
        for start in frames[::size]:
            batch = slice(start, min(start + size, frames.stop))
            spectra = backend.to_device(self._read(batch))
            yield batch, backend.irfft2(spectra * self._device_gain, self.shape)

    def _read(self, batch: slice) -> np.ndarray:
        stored = self.spectra.store.read(batch)
        spectra = np.zeros((len(stored), *half_shape(self.shape)), np.complex64)
        for old, new in overlap(self.spectra.shape, self.shape):
            spectra[:, *new] = stored[:, *old]
        return spectra

    def _on_grid(self, rings: np.ndarray, shape: Shape) -> np.ndarray:
        fy, fx = (
            f * working / side
            for f, working, side in zip(frequencies(shape), self.shape, self.spectra.shape, strict=True)
        )
        return np.interp(np.hypot(fy, fx) * self._field_rings, np.arange(len(rings)), rings).astype(
            np.float32
        )

    def _halo_width(self) -> float:
        """The radius that holds half the energy of the PSFs' autocorrelation, less its central peak.

        That is the transform of the ripple on the power spectrum. Two halves of the frames share the PSFs'
        ripple but not that of their own speckle, so the product of theirs has no floor.
        """
        count = min(self.spectra.fitted, RIPPLE_FRAMES)
        frequency = radius(self.shape) / radius(self.shape)[self.gain > 0].max(initial=1e-3)
        inside = (frequency > RIPPLE_BAND[0]) & (frequency < RIPPLE_BAND[1])
        ring = np.rint(radius(self.shape) * min(self.shape)).astype(int)
        product = np.ones(self.shape, np.float32)
        for half in np.array_split(np.arange(count), 2):
            power = np.zeros(half_shape(self.shape), np.float32)
            for position in half:
                power += np.square(np.abs(self._read(slice(position, position + 1))[0] / self._rms))
            mean = np.bincount(ring.ravel(), power.ravel()) / np.maximum(np.bincount(ring.ravel()), 1)
            product *= CpuBackend().irfft2((divide(power, mean[ring]) - 1) * inside, self.shape)
        distance = np.rint(distances(self.shape)).astype(int)
        energy = np.cumsum(np.bincount(distance.ravel(), product.ravel())[: max(self.shape) // 2])
        return float(np.argmax(energy >= energy.max() / 2))
