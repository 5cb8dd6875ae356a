"""The virtual reflection matrix of one isoplanatic field, held as the spectra whose covariance it is."""

from functools import cached_property
from typing import Self

import numpy as np

from napari_iclass.backends.base import Backend, Shape
from napari_iclass.backends.fft import fast_length
from napari_iclass.backends.stores import new_store
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.grid import TINY, Rings, divide, half_shape, multiplicity, regrid
from napari_iclass.core.memory_plan import Mode
from napari_iclass.core.settings import Method, Settings
from napari_iclass.core.solve.sweeps import Sweeps, on_device
from napari_iclass.core.spectra.patterns import Patterns, find_patterns, keep_components, mixed
from napari_iclass.core.spectra.transform import Spectra
from napari_iclass.core.spectra.whitening import whiten

OUTLINE_WEIGHT = 4  # times the MTF of a typical frequency
WORKING_BAND = 0.48  # where the band's edge falls on a cropped grid, in cycles per pixel
MIN_WORKING_SIDE = 64
MAX_SLOW_SIDE = 256  # up to here the classic method keeps even a prime grid, and so is exact


class ReflectionMatrix:
    def __init__(self, spectra: Spectra, settings: Settings, backend: Backend, mode: Mode) -> None:
        self.spectra, self.shape, self.settings, self.backend = spectra, spectra.shape, settings, backend
        self.whitening = whiten(spectra)
        self.mtf = spectra.mtf()
        self.working = working_shape(self.shape, settings.method, self.whitening.band)
        self.sweeps = Sweeps(backend, spectra, self.working, host_cache=mode == "cached")
        self._mode = mode

    @classmethod
    def of(
        cls, spectra: Spectra, settings: Settings, backend: Backend, mode: Mode, progress: Progress
    ) -> Self:
        """After any SVD filtering, which overwrites the spectra."""
        kept = keep_components(spectra, settings.svd, progress) if settings.svd else spectra
        return cls(kept, settings, backend, mode)

    def on_working_grid(self, spectrum: np.ndarray) -> np.ndarray:
        """A half spectrum of the output's `shape`, cropped or padded to the grid that the fits iterate on."""
        return regrid(np, spectrum, self.shape, self.working)

    def on_output_grid(self, spectrum: np.ndarray) -> np.ndarray:
        return regrid(np, spectrum, self.working, self.shape)

    @cached_property
    def rings(self) -> Rings:
        return Rings(self.shape)

    @cached_property
    def patterns(self) -> Patterns:
        return find_patterns(self.spectra, self.whitening)

    @property
    def independent(self) -> "ReflectionMatrix":
        """The same field in frames that do not repeat each other, so that held-out ones are unseen."""
        return self._of_patterns or self

    @property
    def fitted(self) -> "ReflectionMatrix":
        """The one that a fit of one PSF works on."""
        return self.independent if self.settings.method == "robust" else self

    @cached_property
    def _of_patterns(self) -> "ReflectionMatrix | None":
        mixtures = self.patterns.mixtures
        if self.settings.svd or not self.patterns.dependent or len(mixtures) < 2:
            return None
        # They take the place of the cache in the memory plan.
        store = new_store(len(mixtures), half_shape(self.shape), np.complex64, self._mode != "cached")
        spectra = mixed(self.spectra, mixtures, store, ignore_progress)
        return ReflectionMatrix(spectra, self.settings, self.backend, "uncached")

    @cached_property
    def contrast(self) -> float:
        """The rms of a confocal image in camera counts, which no phase correction changes."""
        total = np.sum(self.spectra.power * multiplicity(self.shape), dtype=np.float64)
        return float(total) ** 0.5 / (self.shape[0] * self.shape[1]) * self.spectra.scale

    @cached_property
    def psf_amplitude(self) -> np.ndarray:
        """On the working grid: the weight of each frequency when the PSF is located.

        The halo's outline is held back, since the fit leaves its sign to chance when the halo is wide.
        """
        signal = self.whitening.signal
        typical = np.exp(divide(np.sum(signal * np.log(self.mtf + TINY)), signal.sum()))
        return self.on_working_grid(np.minimum(self.mtf, OUTLINE_WEIGHT * typical) * signal)

    @on_device
    def variance(self, gain: np.ndarray, frames: range) -> np.ndarray:
        """What `frames`, filtered by `gain`, add to each pixel's variance."""
        power = self.sweeps.power(self.backend.to_device(gain), self.shape, frames)
        return self.backend.to_host(power) / self.spectra.degrees_of_freedom


def working_shape(shape: Shape, method: Method, band: float) -> Shape:
    """The grid to iterate on: quick to transform and, for the robust method, no finer than the signal."""
    if method == "classic":
        height, width = (side if side <= MAX_SLOW_SIDE else fast_length(side) for side in shape)
    else:
        share = band / WORKING_BAND if 0 < band < 0.85 * WORKING_BAND else 1
        height, width = (fast_length(max(round(side * share), min(side, MIN_WORKING_SIDE))) for side in shape)
    return height, width
