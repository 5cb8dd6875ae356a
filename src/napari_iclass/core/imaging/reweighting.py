"""Amplitude correction: removing the haze that a phase-only correction leaves."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import get_args

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.catalogue import Reweighting
from napari_iclass.core.grid import divide, resized
from napari_iclass.core.settings import Method
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.errors import SettingsError

REWEIGHTINGS: tuple[Reweighting, ...] = get_args(Reweighting)
DEFAULT_REWEIGHTING: dict[Method, Reweighting] = {"robust": "restored", "classic": "image"}
SIGMA_RANGE = (1e-5, 10.0)  # that the window takes; any σ above 0 is valid

AUTO_SIGMA_RANGE = (0.01, 10.0)
# Fluorescence is never negative, so the haze is gone when this share of the contrast dips below zero.
NEGATIVE_SHARE = {"balanced": 0.002, "image": 0.06}
EDGE_PARTS = 8  # that is judged without one such part of each side at either end
# Times the mean MTF. Frames of one brightness leave the MTF no peak, and a smaller σ then overdraws edges.
LEAST_SIGMA = {"balanced": 12, "image": 0}
FRAMES_NOISE_MARGIN = 7  # the best σ for `frames`, over the noise's share of the MTF


def check_display(sigma: float | None, reweighting: str | None) -> None:
    if reweighting is not None and reweighting not in REWEIGHTINGS:
        raise SettingsError(
            f"The reweighting cannot be {reweighting!r}: it must be {', '.join(REWEIGHTINGS)}."
        )
    if sigma is not None and not (isinstance(sigma, Real) and sigma > 0):
        raise SettingsError(f"σ (sigma) cannot be {sigma!r}: it must be above 0, usually from 1e-5 to 10.")


def inverse_mtf(mtf: DeviceArray, sigma: float) -> DeviceArray:
    """1 / (MTF + σ), scaled to pass the MTF's peak unchanged so that brightness does not follow σ."""
    sigma = min(max(float(sigma), 1e-12), 1e12)
    return (1 + sigma) / (mtf + sigma)


def effective_sigmas(mtf: np.ndarray) -> tuple[float, float]:
    """The σ between which the image changes. Further out, MTF + σ is all MTF or all σ."""
    return max(float(mtf.mean()) / 10, SIGMA_RANGE[0]), 3.0


def restored_sigma(mtf: np.ndarray) -> float:
    """The σ that stands for the restored image as it is. It lies between the MTF's peak and its mean."""
    return _rounded(min(max(LEAST_SIGMA["balanced"] * float(mtf.mean()), AUTO_SIGMA_RANGE[0]), 1.0))


def frames_sigma(matrix: ReflectionMatrix) -> float:
    noise_level = divide(matrix.whitening.noise, float(matrix.spectra.power.max())) ** 0.5
    return _rounded(min(max(FRAMES_NOISE_MARGIN * noise_level, 1e-4), 1.0))


@dataclass(eq=False)
class Dehazer:
    """One confocal image divided by MTF + σ in Fourier space: a new σ costs one FFT."""

    backend: Backend
    spectrum: DeviceArray
    mtf: DeviceArray
    shape: Shape
    kind: Reweighting

    @classmethod
    def of_image(cls, backend: Backend, image: np.ndarray, mtf: np.ndarray, kind: Reweighting) -> "Dehazer":
        spectrum = backend.rfft2(backend.to_device(image))
        return cls(backend, spectrum, backend.to_device(mtf), (image.shape[0], image.shape[1]), kind)

    def image(self, sigma: float, shape: Shape | None = None) -> np.ndarray:
        """The image on the host, resampled to `shape` if one is given."""
        xp, signed = self.backend.xp, self._signed(sigma, shape or self.shape)
        return self.backend.to_host(xp.abs(signed) if self.kind == "image" else xp.maximum(signed, 0))

    def auto_sigma(self) -> float:
        """The smallest σ that does not push the image below zero, found by bisection."""
        xp = self.backend.xp
        low, high = map(math.log, AUTO_SIGMA_RANGE)
        # The division wraps around, so near an edge it also takes off the haze of the opposite one.
        inside = tuple(slice(side // EDGE_PARTS, side - side // EDGE_PARTS) for side in self.shape)
        for _ in range(6):
            middle = (low + high) / 2
            signed = self._signed(math.exp(middle), self.shape)[inside]
            signed *= divide(1, signed.max())
            negative = xp.minimum(signed, 0)
            allowed = NEGATIVE_SHARE[self.kind] ** 2 * float(signed.var())
            low, high = (middle, high) if float(xp.mean(negative * negative)) > allowed else (low, middle)
        least = LEAST_SIGMA[self.kind] * float(self.mtf.mean())
        return _rounded(min(max(math.exp(high), least), AUTO_SIGMA_RANGE[1]))

    def _signed(self, sigma: float, shape: Shape) -> DeviceArray:
        spectrum = self.spectrum * inverse_mtf(self.mtf, sigma)
        return self.backend.irfft2(resized(self.backend.xp, spectrum, self.shape, shape), shape)


def _rounded(sigma: float) -> float:
    return float(f"{sigma:.2g}")
