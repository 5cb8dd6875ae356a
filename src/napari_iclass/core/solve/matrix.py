"""The virtual reflection matrix of one isoplanatic field, held as the spectra whose covariance it is."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.backends.stores import new_store
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.grid import TINY, divide, half_shape, multiplicity, regrid
from napari_iclass.core.memory_plan import Mode
from napari_iclass.core.rings import Rings
from napari_iclass.core.settings import Settings
from napari_iclass.core.solve import trial
from napari_iclass.core.solve.fit import ClassicFit, RobustFit, State
from napari_iclass.core.solve.solvers import working_shape
from napari_iclass.core.solve.sweeps import Sweeps, on_device
from napari_iclass.core.spectra.patterns import Patterns, find_patterns
from napari_iclass.core.spectra.svd import keep_components, mixed
from napari_iclass.core.spectra.transform import Spectra
from napari_iclass.core.spectra.whitening import whiten

OUTLINE_WEIGHT = 4  # times the MTF of a typical frequency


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
        """The one that `fit` works on."""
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

    def fit(self, start: np.ndarray | None = None) -> Iterator[State]:
        """A state for each iteration. The robust method can `start` from a centred correction of `shape`."""
        matrix = self.fitted
        arguments = matrix.sweeps, matrix.whitening, matrix.working, self.settings
        robust = self.settings.method == "robust"
        try:
            yield from RobustFit(*arguments, start) if robust else ClassicFit(*arguments)
        finally:
            matrix.sweeps.drop_cache()

    def merit(self, correction: DeviceArray) -> float:
        """That of a correction which `fit` found, on all the frames: see `trial.merit`."""
        matrix = self.fitted
        return trial.merit(matrix.sweeps, matrix.whitening, matrix.working, correction, matrix.spectra.count)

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
