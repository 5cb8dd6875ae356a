"""Telling signal from noise in the frames' power spectrum."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from napari_iclass.backends.base import Shape
from napari_iclass.core.grid import Rings, cpu, distances, divide, energy, radius
from napari_iclass.core.spectra.transform import Spectra

NOISE_QUANTILE = 0.03  # a speckled OTF has nulls, so even without empty corners the lowest bins are noise
DYNAMIC_RANGE = 0.01  # power below this share of the typical is never raised to full weight
RINGS = 48
SURE_EXCESS = 0.15  # of the noise power
FAINT_EXCESS = 0.4  # of the noise power's scatter
CORNER = 0.5**0.5  # the highest frequency on the grid
DETAIL_BAND = (0.12, 0.6)  # as shares of the band: finer than the halo's outline, and well above the noise
SMOOTH_FRAMES = 4  # a ring's mean power counts as this many frames; 4 to 100 did equally well
RIPPLE_BAND = (0.15, 0.7)  # as shares of the band: past the halo's own peak, and well above the noise
MAX_RIPPLE = 6  # times the ring's mean power; speckle seldom reaches it, and a line of interference does
# Over the radius that holds half the ripple's energy. 0.9 to 1.45 did equally well on 100 simulated benches,
# and the higher end restores broad shapes best.
HALO_PER_RIPPLE = 1.45


@dataclass(frozen=True)
class Whitening:
    gain: np.ndarray  # flattens the signal and suppresses the noise
    signal: np.ndarray  # gain² · power: near 1 where a frequency can be trusted, 0 where it cannot
    noise: float  # power per frequency
    band: float  # the highest frequency with signal, in cycles per pixel; 0 if there is none
    halo: float  # its radius in pixels: about 1.7 standard deviations of a Gaussian one

    @property
    def cutoff(self) -> float:
        """The band. A spectrum with none is flat, and may hold signal anywhere."""
        return self.band or CORNER

    @property
    def limit(self) -> float:
        """The cutoff, or Nyquist's frequency if that is lower."""
        return min(self.cutoff, 0.5)


def whiten(spectra: Spectra) -> Whitening:
    power, shape, count = spectra.power, spectra.shape, spectra.degrees_of_freedom
    noise, band = noise_and_band(power, shape, count)
    halo = _halo(power, shape, noise, band, count)
    if not band:
        # A flat spectrum is noise alone, or signal as sharp as the pixels. Neither needs whitening.
        return Whitening(np.full_like(power, noise**-0.5), power / noise, noise, 0.0, halo)
    expected = power
    if spectra.holds_mean:
        expected = (power * count + energy(spectra.store.read(slice(-1, None))[0])) / (count + 1)
    if count < 4 * SMOOTH_FRAMES:
        # In few frames a frequency is often weak by chance. A strong one may be a real line, such as banding.
        smooth = Rings(shape).smoothed(expected)
        expected = np.maximum(expected, (expected * count + smooth * SMOOTH_FRAMES) / (count + SMOOTH_FRAMES))
    gain = wiener_gain(expected, shape, noise, band)
    return Whitening(gain, np.square(gain) * power, noise, band, halo)


def noise_and_band(power: np.ndarray, shape: Shape, degrees_of_freedom: int) -> tuple[float, float]:
    stride = max(1, round((power.size / 100_000) ** 0.5))  # so many bins are plenty for the statistics
    sample, frequency = power[::stride, ::stride], radius(shape)[::stride, ::stride]
    noise = _noise_floor(sample, frequency, degrees_of_freedom)
    return noise, _band(sample / noise, frequency, shape, degrees_of_freedom)


def wiener_gain(power: np.ndarray, shape: Shape, noise: float, band: float) -> np.ndarray:
    """√signal / (signal + noise) within the band, where signal = power − noise."""
    signal = np.maximum(power - noise, 0)
    return np.sqrt(signal) / (signal + noise) * (radius(shape) <= band)


def _halo(power: np.ndarray, shape: Shape, noise: float, band: float, degrees_of_freedom: int) -> float:
    """The halo's radius in pixels, from the ripple that the PSF's own speckle leaves on the power spectrum.

    The ripple's transform is the autocorrelation of that speckle, which reaches as far as the halo does. The
    autocorrelation's smooth pedestal would not serve: levelling the frames removes it, and so does a halo
    that overfills the camera. Either then passes for a halo of a few pixels.
    """
    frequency = radius(shape)
    ring = np.rint(frequency * min(shape)).astype(np.intp)
    sizes = np.bincount(ring.ravel()).clip(1)

    def ring_mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(ring.ravel(), values.ravel()) / sizes).astype(np.float32)[ring]

    smooth, share = ring_mean(power), frequency / min(band or 0.5, 0.5)
    weight = ((share > RIPPLE_BAND[0]) & (share < RIPPLE_BAND[1])).astype(np.float32)
    if band:
        weight *= np.maximum(1 - divide(noise, smooth), 0)
    ratio = np.minimum(divide(power, smooth), MAX_RIPPLE)
    lags = np.square(cpu.irfft2((ratio - ring_mean(ratio)) * weight, shape))
    # A finite number of frames leaves a ripple of its own, whose energy is spread over all lags.
    chance = 2 * np.sum(np.square(ratio * weight)) / (degrees_of_freedom + 1) / lags.size**2
    distance = np.rint(distances(shape)).astype(np.intp).ravel()
    within = np.cumsum(np.bincount(distance, lags.ravel() - chance))
    return max(HALO_PER_RIPPLE * float(np.argmax(within >= within.max() / 2)), 2.0)


def _noise_floor(power: np.ndarray, frequency: np.ndarray, degrees_of_freedom: int) -> float:
    """The noise's mean power per frequency, from a low quantile at the rim, where it is Gamma-distributed."""
    # Weighted by amplitude, the median falls in the band: neither the halo's peak nor empty corners count.
    ordered = np.sort(power, axis=None)
    amplitude = np.cumsum(np.sqrt(ordered), dtype=np.float64)
    typical = float(ordered[np.searchsorted(amplitude, amplitude[-1] / 2)])
    floor = max(DYNAMIC_RANGE * typical, 1e-20)

    # Low-passed data has its noise at the rim of what is left, not in the corners.
    alive = ndimage.uniform_filter(np.minimum(power, 100 * floor), 5) > floor
    if not alive.any():
        return floor
    rim = alive & (frequency >= np.quantile(frequency[alive], 0.85))
    expected = special.gammaincinv(degrees_of_freedom, NOISE_QUANTILE) / degrees_of_freedom
    return max(float(np.quantile(power[rim], NOISE_QUANTILE) / expected), floor)


def _band(relative_power: np.ndarray, frequency: np.ndarray, shape: Shape, degrees_of_freedom: int) -> float:
    """The frequency, in cycles per pixel, past the last ring that is clearly above the noise."""
    ring = np.minimum(frequency / CORNER * RINGS, RINGS - 1).astype(int).ravel()
    bins = np.maximum(np.bincount(ring, minlength=RINGS), 1)
    level = np.bincount(ring, np.minimum(relative_power, 10).ravel(), RINGS) / bins
    # Smoothing the frame's edges spreads their noise over the lowest frequencies.
    edge_noise = 4 / min(shape) / np.square(2 * np.pi * (np.arange(RINGS) + 0.25) / RINGS * CORNER)
    scatter = degrees_of_freedom**-0.5  # of one bin of noise
    excess = level - 1 - edge_noise - 5 * scatter / np.sqrt(bins)
    lit = np.flatnonzero(excess > SURE_EXCESS)
    if not lit.size:
        return 0.0
    # Many frames reveal a faint tail beyond the last ring that surely holds signal.
    tail = np.cumprod(excess[lit[-1] + 1 :] > FAINT_EXCESS * scatter).sum()
    return float((lit[-1] + tail + 2) / RINGS * CORNER)
