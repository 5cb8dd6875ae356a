"""Fitting an evenly lit, round pupil to a PSF on a small square grid. Both have their centre at [0, 0]."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from napari_iclass.backends import complex_fft
from napari_iclass.core.grid import Rings, cpu, divide, energy, multiplicity, radius

# RAAR's β, and for how many iterations. It roams near 1 and settles lower; 0.8 and 0.98 seldom found a pupil.
SCHEDULE = ((0.94, 1000), (0.6, 60))
POLISH_ITERATIONS = 20  # more fit the PSF's errors, and lower the Strehl ratio
SPECKLE_BAND = (0.2, 0.85)  # of the MTF's cutoff: past the halo's peak, and short of the noise
MAX_SHARPENING = 3.0
SHARPENING_PLAY = (0.9, 1.4)  # each start tries another strength, since the search stalls on a wrong one
RADIUS_SCALE = 10  # per grid step, so that the optimiser feels the radius about as much as a phase
RADIUS_PLAY = (0.85, 1.25)  # of a radius that was read from the MTF


class Fit(NamedTuple):
    field: np.ndarray  # in the image plane
    radius: float  # cycles per pixel of the small grid
    residual: float


class PhaseRetrieval:
    """The model is |inverse FT of the pupil|², times a factor for each ring of frequencies.

    The factor is fitted too, since an estimated PSF is blurred by the grain of the light that measured it.
    """

    def __init__(self, psf: np.ndarray, pupil_radius: float, radius_is_known: bool) -> None:
        self._shape = len(psf), len(psf)
        self._radius, self._play = pupil_radius, (1, 1) if radius_is_known else RADIUS_PLAY
        steps = np.fft.fftfreq(len(psf)).astype(np.float32)
        self._frequency = np.hypot(steps[:, None], steps)
        self._rings = Rings(self._shape, even=True)
        self._otf = cpu.rfft2(psf / np.abs(psf).sum())
        self._level = np.sqrt(self._rings.mean(energy(self._otf)))
        # Every pupil of the right strength gives the halo's outline, so its speckle is what counts.
        band = radius(self._shape) / (2 * pupil_radius)
        level = self._rings.spread(self._level)
        typical = np.median(level[(band > 0.3) & (band < 0.7)])
        self._weight = divide((band > 0) & (band < 1.05), np.square(level) + np.square(typical))
        self._weight *= divide(1, self._energy(self._otf))

    def fit(self, rng: np.random.Generator, tick: Callable[[], None], guide: Fit | None = None) -> Fit:
        """One start from random phases, which calls `tick` often. A `guide` only tells the PSF's blur."""
        return self._polished(self._searched(rng, tick, guide), tick)

    def likeness(self, one: Fit, other: Fit) -> float:
        """The Strehl ratio of one pupil corrected by the other, or by its twin, at the best tilt."""
        side = self._shape[0]
        fields = one.field, other.field, other.field.conj()
        first, *others = (np.fft.fftshift(complex_fft.forward(field)) for field in fields)
        peak = max(np.abs(np.fft.fft2(first * each.conj(), (2 * side, 2 * side))).max() for each in others)
        return float(peak / (np.linalg.norm(first) * np.linalg.norm(others[0]))) ** 2

    def _searched(self, rng: np.random.Generator, tick: Callable[[], None], guide: Fit | None) -> np.ndarray:
        """A rough pupil, by relaxed averaged alternating reflections (Luke, Inverse Problems 2005)."""
        disc = self._disc(self._radius)
        disc /= np.linalg.norm(disc)

        def in_pupil(field: np.ndarray) -> np.ndarray:
            return _with_modulus(complex_fft.forward(field), disc)

        phasor = np.exp(2j * np.pi * rng.random(self._shape)).astype(np.complex64)
        any_pupil = in_pupil(guide.field if guide else self._modulus(1) * phasor)
        modulus = self._modulus(self._sharpening(any_pupil, rng.uniform(*SHARPENING_PLAY)))
        field = modulus * phasor
        for beta, iterations in SCHEDULE:
            for _ in range(iterations):
                tick()
                measured = _with_modulus(field, modulus)
                lit = complex_fft.inverse(in_pupil(2 * measured - field))
                field = beta * (field + lit) + (1 - 2 * beta) * measured
        return complex_fft.forward(_with_modulus(field, modulus))

    def _sharpening(self, pupil: np.ndarray, strength: float) -> np.ndarray:
        """The smooth filter that gives the PSF's speckle the contrast which any such `pupil` gives it."""
        model = cpu.rfft2(energy(complex_fft.inverse(pupil)))
        level = np.sqrt(self._rings.mean(energy(model)))
        band = self._rings.frequencies / (2 * self._radius)
        used = (band > SPECKLE_BAND[0]) & (band < SPECKLE_BAND[1])
        lost = np.log((level[used] + 1e-9) / (self._level[used] + 1e-9))
        blur, haze = np.polyfit(np.square(band[used]), lost, 1)
        exponent = strength * blur * np.square(band) + haze * np.minimum(band / 0.3, 1)
        return self._rings.spread(np.exp(np.minimum(exponent, np.log(MAX_SHARPENING))))

    def _polished(self, pupil: np.ndarray, tick: Callable[[], None]) -> Fit:
        """Least squares over the phase and the radius. The last unknown is the radius, in grid steps."""
        side = self._shape[0]
        free = self._frequency < self._radius * self._play[1] + 2 / side
        scale = np.count_nonzero(free)  # makes the gradient for each phase about 1

        def parts(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            phasor = np.zeros(self._shape, np.complex64)
            phasor[free] = np.exp(1j * unknowns[:-1].astype(np.float32))
            return self._disc(unknowns[-1] / side / RADIUS_SCALE), phasor

        def cost(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
            tick()
            disc, phasor = parts(unknowns)
            field = complex_fft.inverse(disc * phasor)
            model = cpu.rfft2(energy(field))
            blur = self._blur(model)
            error = model * blur - self._otf
            slope = cpu.irfft2(error * blur * self._weight, self._shape) * (4 * side**2 * scale)
            gradient = complex_fft.forward(slope * field) * phasor.conj()
            widening = np.sum(gradient.real * disc * (1 - disc)) * 4 / RADIUS_SCALE
            return self._energy(error) * scale, np.append((gradient.imag * disc)[free], widening).astype(
                float
            )

        start = np.append(np.angle(pupil[free]), self._radius * side * RADIUS_SCALE).astype(float)
        low, high = np.full((2, len(start)), [[-np.inf], [np.inf]])
        low[-1], high[-1] = (start[-1] * play for play in self._play)
        bounds, options = optimize.Bounds(low, high), {"maxiter": POLISH_ITERATIONS}
        best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        disc, phasor = parts(best.x)
        found = float(best.x[-1] / side / RADIUS_SCALE)
        return Fit(complex_fft.inverse(disc * phasor), found, float(best.fun / scale) ** 0.5)

    def _blur(self, model: np.ndarray) -> np.ndarray:
        """For each ring, the factor that brings the model closest to the measurement."""
        rings = self._rings
        shared = rings.mean((self._otf * model.conj()).real)
        own = rings.mean(energy(model))
        return rings.spread(np.maximum(shared, 0) / (own + 1e-7 * own[0]))

    def _disc(self, pupil_radius: float) -> np.ndarray:
        """Its edge is one grid step wide, so that it can be moved by less."""
        return special.expit((float(pupil_radius) - self._frequency) * (4 * self._shape[0]))

    def _modulus(self, sharpening: np.ndarray | float) -> np.ndarray:
        in_band = radius(self._shape) < 2 * self._radius
        psf = np.maximum(cpu.irfft2(self._otf * sharpening * in_band, self._shape), 0)
        return np.sqrt(divide(psf, psf.sum()))

    def _energy(self, spectrum: np.ndarray) -> float:
        return float(np.sum(energy(spectrum) * self._weight * multiplicity(self._shape), dtype=float))


def _with_modulus(values: np.ndarray, modulus: np.ndarray) -> np.ndarray:
    return values * divide(modulus, np.abs(values))
