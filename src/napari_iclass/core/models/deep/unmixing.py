"""Telling the planes' light apart. A whitened frame's spectrum is B = Σ H_k · X_k + R, on the working grid.

H_k is the OTF of plane k, X_k the spectrum of what it emitted in that frame, and R the remainder.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.core.grid import blurred_light, cpu, distances, divide, energy
from napari_iclass.core.models.varying.solver import sample_weight

# Each is the best of a few values, on two to five planes of simulated beads, filaments and cells.
SURROUND, LOCAL_HAZE, GRAIN = 10, 1.3, 0.5  # as `sample_weight` takes them
WIDE_SURROUND = 32  # working pixels over which a weight's mean is taken out
DAMPING = 1.0  # of the inverse filters, against a mean |H|² of 1
SLIGHT_BLUR = 3  # working pixels


@dataclass(frozen=True, eq=False)
class Plane:
    """On the host and the working grid."""

    otf: np.ndarray  # H, with a mean square of 1 within the band, and 0 outside it
    power: np.ndarray  # mean square of the frames, less the other planes' light and focused on this one
    share: float = 0.0  # of the whitened frames' energy

    @cached_property
    def weight(self) -> np.ndarray:
        """How much of each pixel of a focused frame is this plane's own light.

        An even weight would hand any frame back, and so confirm any PSF. So the local mean is taken out,
        and only the contrast of the plane's image explains anything.
        """
        weight = sample_weight(cpu, self.power, surround=SURROUND, local=LOCAL_HAZE, grain=GRAIN)
        mean = blurred_light(weight, WIDE_SURROUND)
        return (weight - mean) / (1 - mean)

    def inverse(self) -> np.ndarray:
        """conj(H) / (|H|² + damping), scaled to pass a point at its full height."""
        inverse = self.otf.conj() / (energy(self.otf) + DAMPING)
        return divide(inverse * int(np.count_nonzero(self.otf)), np.sum(inverse * self.otf).real)

    def likeness(self, other: "Plane") -> float:
        """From 0 to 1: how nearly one PSF is the other, shifted and slightly blurred or sharpened."""
        shape = self.power.shape
        pairs = (self, other), (self, self), (other, other)
        shared, *own = (cpu.irfft2(a.otf * b.otf.conj(), shape) for a, b in pairs)
        shared = np.roll(shared, np.negative(np.unravel_index(np.abs(shared).argmax(), shape)), (0, 1))
        window = np.exp(-np.minimum(np.square(distances(shape) / SLIGHT_BLUR) / 2, 15))
        cross, first, second = (np.abs(cpu.rfft2(each * window)) for each in (shared, *own))
        return float(divide(cross.sum(), np.sqrt(first * second).sum()))


class Unmixed(NamedTuple):
    """A batch of frames, on the device."""

    remainder: DeviceArray  # R
    emitted: list[DeviceArray]  # each X_k
    focused: list[DeviceArray]  # each u_k


class Unmixer:
    """Make it and use it within `on_device`."""

    def __init__(self, backend: Backend, planes: Sequence[Plane], rounds: int) -> None:
        self._backend, self._rounds, self._shape = backend, rounds, planes[0].power.shape
        self.otfs = [backend.to_device(plane.otf) for plane in planes]
        self._inverses = [backend.to_device(plane.inverse()) for plane in planes]
        self._weights = [backend.to_device(plane.weight) for plane in planes]

    def __call__(self, whitened: DeviceArray) -> Unmixed:
        """For one plane after another: u = irfft2(X + R · inverse), and then X = rfft2(weight · u)."""
        remainder = whitened.copy()
        emitted: list[DeviceArray] = [0] * len(self.otfs)
        focused: list[DeviceArray] = [0] * len(self.otfs)
        for _ in range(self._rounds):
            for k, otf in enumerate(self.otfs):
                focused[k] = self._backend.irfft2(emitted[k] + remainder * self._inverses[k], self._shape)
                emission = self._backend.rfft2(focused[k] * self._weights[k])
                remainder -= otf * (emission - emitted[k])
                emitted[k] = emission
        return Unmixed(remainder, emitted, focused)
