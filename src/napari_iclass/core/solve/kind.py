"""Whether it is the scatterer that changes from frame to frame, told from the spectra without a fit."""

import itertools
from typing import Literal

import numpy as np

from napari_iclass.core.grid import Rings, cpu, divide, radius
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.transform import Spectra

Mismatch = Literal["few_frames", "only_noise", "scatterer_static", "light_unsteady"]

MIN_FRAMES = 8
SAMPLE_FRAMES, SAMPLE_BINS, MIN_BINS, MATCHED_FRAMES = 32, 5_000, 30, 12
DETAIL_BAND = (0.2, 0.7)  # as shares of the highest frequency that holds signal
# Each limit lies in the gap between simulated benches of the two kinds, and allows for a real double star.
MIN_TWINKLE = 0.75  # the first figure of `_detail`
FEATURELESS, MAX_FIXED_DETAIL = 0.02, 2.0  # its second; the higher limit leaves room for unscattered light
STEADY_FLUX = 0.2  # see `light_is_steady`
MAX_IN_REGISTER = 0.45  # of `_share_in_register`; a narrow halo gives up to 0.39 by chance, and shake 0.55 up


def scatterer_changes(matrix: ReflectionMatrix) -> bool:
    """Whether this is steady light through a changing scatterer."""
    return why_not_changing(matrix) is None


def why_not_changing(matrix: ReflectionMatrix) -> Mismatch | None:
    spectra, whitening, rings = matrix.spectra, matrix.whitening, Rings(matrix.shape, even=True)
    if spectra.count < MIN_FRAMES:
        return "few_frames"
    lit = np.minimum(spectra.power, rings.spread(rings.mean(spectra.power))) > 2 * whitening.noise
    if (bins := _detail_bins(matrix, lit)) is None:
        return "only_noise"
    contrast, fixed_detail = _detail(spectra, bins)
    if contrast < MIN_TWINKLE or fixed_detail > MAX_FIXED_DETAIL:
        return "scatterer_static"
    if light_is_steady(spectra, rings):
        return None
    # Flicker, or light that spills over the edge, hides that sign. Then the frames must share no pattern.
    gain = whitening.gain * (radius(matrix.shape) / whitening.limit > DETAIL_BAND[0])
    if fixed_detail < FEATURELESS and _share_in_register(matrix, gain) < MAX_IN_REGISTER:
        return None
    return "light_unsteady"


def twinkle(matrix: ReflectionMatrix) -> float:
    """The contrast of a frequency's power from frame to frame.

    New speckle or a new PSF alone gives 1, and both together √3.
    """
    spectra = matrix.spectra
    bins = _detail_bins(matrix, lit=spectra.power > 4 * matrix.whitening.noise)
    if bins is None or spectra.count < MIN_FRAMES:
        return 0.0
    powers = np.square(np.abs(spectra.sample(spectra.spread(SAMPLE_FRAMES), bins)), dtype=float)
    powers /= spectra.power.ravel()[bins]
    powers *= divide(1, powers.mean(1, keepdims=True))  # a few emitters make whole frames flare
    count, squares = len(powers), np.square(powers)
    pairs = (powers.sum(0) ** 2 - squares.sum(0)) / (count * (count - 1))  # of different frames: the mean²
    return float(max(squares.mean() / pairs.mean() - 1, 0) ** 0.5)


def _detail_bins(matrix: ReflectionMatrix, lit: np.ndarray) -> np.ndarray | None:
    """A sample of the `lit` middle frequencies, as flat indices; None if they are too few."""
    band = radius(matrix.shape) / matrix.whitening.limit
    bins = np.flatnonzero((band > DETAIL_BAND[0]) & (band < DETAIL_BAND[1]) & lit)
    return bins[:: 1 + len(bins) // SAMPLE_BINS] if len(bins) >= MIN_BINS else None


def _detail(spectra: Spectra, bins: np.ndarray) -> tuple[float, float]:
    """Two medians over the frequencies in `bins`.

    The contrast of the power from frame to frame is 1 for a new PSF, and 0 for mere movement. The mean's
    power over that of the fluctuations is 0 for a new PSF, whereas a fixed one leaves its speckle there.
    """
    fixed = spectra.mean_spectrum.ravel()[bins]
    frames = spectra.sample(spectra.spread(SAMPLE_FRAMES), bins)
    powers = np.square(np.abs(frames + fixed), dtype=float)
    contrast = np.median(divide(powers.std(0, ddof=1), powers.mean(0)))
    by_chance = np.log(2) / spectra.count
    fixed_detail = np.median(np.square(np.abs(fixed)) / spectra.power.ravel()[bins])
    return float(contrast), float(fixed_detail - by_chance)


def light_is_steady(spectra: Spectra, rings: Rings | None = None) -> bool:
    """Judged by the variance of the total light, over that of the liveliest ring of frequencies.

    Speckled light gives about 1. A scatterer only moves light about, and gives nearly 0.
    """
    if spectra.levelled:
        return False
    rings = rings or Rings(spectra.shape, even=True)
    # Drift livens the rings too, but hardly from one frame to the next.
    steps = np.zeros_like(spectra.power)
    for one, other in itertools.pairwise(map(spectra.frame, range(min(spectra.count, SAMPLE_FRAMES)))):
        steps += np.square(np.abs(other - one))
    flux = max(float(divide(power[0, 0], rings.mean(power)[1:].max())) for power in (spectra.power, steps))
    return flux < STEADY_FLUX


def _share_in_register(matrix: ReflectionMatrix, gain: np.ndarray) -> float:
    """Near 1 if the frames hold one pattern at different shifts, as a shaken static scatterer gives.

    The shifts that best match each pair among three frames then add up to nothing.
    """
    spectra, shape = matrix.spectra, matrix.working
    frames = [
        matrix.on_working_grid(spectra.whole(position) * gain) for position in spectra.spread(MATCHED_FRAMES)
    ]
    shifts = {
        (i, j): np.array(np.unravel_index(cpu.irfft2(frames[i] * frames[j].conj(), shape).argmax(), shape))
        for i, j in itertools.combinations(range(len(frames)), 2)
    }
    triples = itertools.combinations(range(len(frames)), 3)
    gaps = np.array([shifts[i, j] + shifts[j, k] - shifts[i, k] for i, j, k in triples])
    return float(np.mean(((gaps + 1) % shape <= 2).all(1)))  # to within a pixel
