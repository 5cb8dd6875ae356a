"""The object behind a changing scatterer, from the phase that the fit found and the frames' power."""

import math
from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import radius, regrid, unit
from napari_iclass.core.models.changing.solver import ChangingState
from napari_iclass.core.rings import Rings
from napari_iclass.core.solve.matrix import ReflectionMatrix

AUTO_SIGMA = 0.3  # simulated objects and a real double star score within 0.03 of their best here
MID_BAND_TRANSFER = 0.6  # what a round pupil's speckle keeps, in amplitude, half way to its cutoff


@dataclass(frozen=True, eq=False)
class ObjectSpectra:
    """Half spectra on the output grid, in camera counts. `Dehazer` makes the image from the first two."""

    spectrum: np.ndarray
    mtf: np.ndarray  # its mean over rings, peaking at 1: dividing by this + σ sharpens
    halves: tuple[np.ndarray, np.ndarray]  # in register. They share their modulus, but not their phase


class ObjectImager:
    """Makes the object for any state of one fit. `mean` is the spectrum that the fit was given."""

    def __init__(self, matrix: ReflectionMatrix, mean: np.ndarray) -> None:
        self._matrix, self._rings = matrix, Rings(matrix.shape, even=True)
        self._band = min(matrix.whitening.band or 0.5, 0.5)
        self._outline = mean * (radius(matrix.shape) <= self._band) * np.float32(matrix.spectra.scale)
        # Light is never negative, whatever dark level was taken off.
        self._outline[0, 0] -= min(CpuBackend().irfft2(self._outline, matrix.shape).min(), 0) * math.prod(
            matrix.shape
        )
        whitening = matrix.whitening
        self._amplitude = np.sqrt(np.maximum(matrix.spectra.power - whitening.noise, 0)) * (
            whitening.gain > 0
        )

    def __call__(self, state: ChangingState) -> ObjectSpectra:
        matrix, rings = self._matrix, self._rings
        corrections = [matrix.sweeps.to_host(half) for half in state.halves]
        phases = [regrid(np, half.conj(), matrix.working, matrix.shape) for half in corrections]

        # A PSF of N grains passes 1/√N of the object's detail. Coarser than the halo nothing fluctuates,
        # and the mean frame fills that hole.
        transfer = min(MID_BAND_TRANSFER / (math.pi * math.sqrt(math.prod(state.halo)) * self._band), 1)
        detail, outline = self._amplitude * (matrix.spectra.scale / transfer), self._outline
        modulus = np.hypot(detail, np.abs(outline))
        first, second = (modulus * unit(np, phase * detail + outline, np.complex64(0)) for phase in phases)

        # The Wiener filter of an average of two, whose correlation is known.
        power = rings.mean(np.square(modulus, dtype=np.float64))
        shared = np.clip(
            divide(rings.mean(np.multiply(first, second.conj(), dtype=complex).real), power), 0, 1
        )
        spectrum = (first + second) * rings.spread(shared / (1 + shared))
        # The zero frequency holds the camera's offset too, so it does not set the scale.
        mtf = rings.spread(np.sqrt(np.minimum(divide(power, power[1:].max()), 1)))
        return ObjectSpectra(spectrum, mtf, (first, second))
