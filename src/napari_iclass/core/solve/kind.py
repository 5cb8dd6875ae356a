"""What kind of recording this is, told from how its frames differ and without a fit.

Speckle behind a fixed scatterer gives frames of A * (B · speckle), with A the PSF and B the sample. Steady
light through a changing scatterer gives the same, with A the sample and B the PSF's smooth halo. Only two
things tell them apart: a scatterer leaves the total light as it is, and a halo is small and has no detail.
"""

import itertools
import math
from collections.abc import MutableMapping
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from napari_iclass.core.grid import TINY, Rings, cpu, divide, energy, radius
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.transform import Spectra
from napari_iclass.core.spectra.whitening import RIPPLE_BAND, Whitening

MIN_FRAMES = 8
SAMPLE_FRAMES, SAMPLE_BINS, MIN_BINS = 32, 5_000, 30
WIDTH_RANGE = (1.5, 0.25)  # of a halo: from so many pixels to this share of the side

# benchmarks/verdict.py shows what each of these limits buys. They also allow for a real double star.
NEW_PSF = 0.75  # of `contrast`
TWO_THINGS_CHANGE = 1.24  # of `twinkle`
FEATURELESS = 0.02  # of `fixed_detail`
STEADY_FLUX = 0.2  # of `flux` and of `flux_per_grain`
MEASURABLE, COMPACT = 0.1, 0.5  # of `coherence`
WIDEST_HALO = 0.15  # of `width`
IN_REGISTER = 0.45  # a narrow halo gives up to 0.39 by chance, and shake from 0.55
# A peak of patterned light: its height over its neighbours' upper quartile, and its scatter over the frames.
PEAK_HEIGHT, PEAK_SCATTER = 9, 0.55
PEAK_SHARE = 1e-3  # of the changes' power; the electronics of a real camera left peaks of under 1e-4
PEAK_HEIGHT_IF_MOVED = 40  # a product of two exponentials reaches that once in a million bins


@dataclass(frozen=True)
class FrameFigures:
    """Powers are medians over the middle frequencies. A figure that could not be measured is NaN."""

    frames: int
    pixels: int
    band: float  # the highest frequency with signal, in cycles per pixel; 0 if there is none
    levelled: bool
    aligned: bool
    saturated: float  # the share of all values that are clipped
    interleaved: bool
    faulty_pixels: bool
    compressed: bool

    above_noise: float  # the power of the changes over that of the noise
    steadiness: float  # the mean frame's power over that of the changes; full speckle gives 0.2 to 5
    detail: float  # about the variance of a frame's detail, over that of its noise
    dependent: bool  # this and the next three are those of `Patterns`
    patterns: int
    strong_patterns: int
    leading_share: float
    peaks: int  # see `periodic_peaks`

    contrast: float  # of a frequency's power from frame to frame: 1 for a new PSF, 0 for mere movement
    twinkle: float  # the same without the mean frame: 1 for new speckle or a new PSF, and √3 for both
    fixed_detail: float  # the mean frame's power over that of the changes, less chance; 0 if B is smooth
    coherence: float  # of neighbouring frequencies: near 1 if B is small, and 0 if it fills the field
    width: float  # B's standard deviation, as a share of the field
    flux: float  # the variance of the total light, over that of the liveliest ring; speckle gives about 1
    flux_per_grain: float  # the total light's rms over its mean, times √(grains in B); speckle gives about 1
    in_register: float  # see `_share_in_register`; measured only where it decides


def light_is_steady(figures: FrameFigures) -> bool:
    """Light that spills over the frame's edge raises `flux`, but far less than speckle on a small B does."""
    only_spills = figures.coherence > COMPACT and figures.flux_per_grain < STEADY_FLUX
    return not figures.levelled and (figures.flux < STEADY_FLUX or only_spills)


def looks_like_a_halo(figures: FrameFigures) -> bool:
    """Whether B is small and smooth, and not only because the frames were shaken."""
    is_measured = figures.coherence > MEASURABLE and figures.width * figures.pixels**0.5 > 2  # pixels
    is_small = is_measured and (figures.width < WIDEST_HALO or figures.twinkle > TWO_THINGS_CHANGE)
    return is_small and figures.fixed_detail < FEATURELESS and not figures.in_register >= IN_REGISTER


def scatterer_changes(figures: FrameFigures) -> bool:
    return figures.contrast >= NEW_PSF and (light_is_steady(figures) or looks_like_a_halo(figures))


_measured: MutableMapping[ReflectionMatrix, FrameFigures] = WeakKeyDictionary()


def frame_figures(matrix: ReflectionMatrix) -> FrameFigures:
    """They are measured once, however many models ask."""
    if matrix not in _measured:
        _measured[matrix] = _measure(matrix)
    return _measured[matrix]


def _measure(matrix: ReflectionMatrix) -> FrameFigures:
    spectra, whitening, patterns = matrix.spectra, matrix.whitening, matrix.patterns
    rings, share = Rings(matrix.shape, even=True), radius(matrix.shape) / whitening.limit
    middle = (share > RIPPLE_BAND[0]) & (share < RIPPLE_BAND[1])

    def bins(lit: np.ndarray | bool) -> np.ndarray:
        found = np.flatnonzero(middle & lit)
        return found[:: 1 + len(found) // SAMPLE_BINS]

    changes, fixed = (
        float(np.median(power.ravel()[bins(True)])) / whitening.noise if middle.any() else 0.0
        for power in (spectra.power, energy(spectra.mean_spectrum))
    )
    lit = np.minimum(spectra.power, rings.spread(rings.mean(spectra.power))) > 2 * whitening.noise
    contrast, fixed_detail = _contrast_and_fixed_detail(spectra, bins(lit))
    widths, coherence = halo_widths(spectra, whitening)
    width, light = math.sqrt(math.prod(widths)), np.sum(spectra.mean - min(spectra.mean.min(), 0))
    faults = {fault.cause: fault.share for fault in spectra.faults}
    figures = FrameFigures(
        frames=spectra.count,
        pixels=math.prod(matrix.shape),
        band=whitening.band,
        levelled=spectra.levelled,
        aligned=spectra.aligned,
        saturated=faults.get("saturation", 0.0),
        interleaved="interleaved" in faults,
        faulty_pixels="faulty_pixels" in faults,
        compressed="compression" in faults,
        above_noise=changes,
        steadiness=divide(fixed, changes),
        detail=(changes - 1 + fixed) * (2 * whitening.limit) ** 2,
        dependent=patterns.dependent,
        patterns=patterns.count,
        strong_patterns=patterns.strong,
        leading_share=patterns.leading_share,
        peaks=periodic_peaks(spectra, rings),
        contrast=contrast,
        twinkle=_twinkle(spectra, bins(spectra.power > 4 * whitening.noise)),
        fixed_detail=fixed_detail,
        coherence=coherence,
        width=width / min(matrix.shape),
        flux=_flux(spectra, rings),
        flux_per_grain=divide(math.sqrt(spectra.power[0, 0]), light) * math.pi * width * whitening.limit,
        in_register=math.nan,
    )
    if scatterer_changes(figures) and not light_is_steady(figures):
        return replace(
            figures, in_register=_share_in_register(matrix, whitening.gain * (share > RIPPLE_BAND[0]))
        )
    return figures


def periodic_peaks(spectra: Spectra, rings: Rings) -> int:
    """How many of the eight tallest peaks in the changes' spectrum come from a moving periodic pattern.

    Such a peak is sharp, and keeps its height as long as the pattern is on, since only its phase turns. Under
    speckle a frequency's power is exponential, and its upper values scatter by 2/3 of their mean.
    """
    level, frequency = np.log(spectra.power + TINY), radius(spectra.shape)
    ground = rings.spread(rings.mean(level))
    for axis in (np.s_[:, 0], np.s_[0, :]):  # a camera's banding raises a whole axis
        ground[axis] = np.maximum(ground[axis], ndimage.median_filter(level[axis], 15))
    fine = frequency > 0.04  # a speckled beam and the halo have their own peak at 0
    height = (level - ground) * fine
    # Mere movement keeps every frequency's height, and shows the far longer tail of OTF × sample.
    strong = np.flatnonzero(height > 1)
    contrast = _contrast_and_fixed_detail(spectra, strong[:: 1 + len(strong) // SAMPLE_BINS])[0]
    least = PEAK_HEIGHT if contrast > NEW_PSF else PEAK_HEIGHT_IF_MOVED
    tops, total, peaks, sharp = height.copy(), spectra.power[fine].sum(), [], []
    tops[len(tops) // 2 + 1 :, 0] = 0  # these mirror the others

    def around(peak: int, reach: int) -> tuple[np.ndarray, slice]:
        row, column = divmod(peak, tops.shape[1])
        rows = np.arange(row - reach, row + reach + 1) % len(tops)
        return rows, slice(max(column - reach, 0), column + reach + 1)

    for _ in range(8):
        peaks.append(peak := int(tops.argmax()))
        power, nearby = spectra.power.flat[peak], np.quantile(spectra.power[around(peak, 5)], 0.75)
        sharp.append(power > max(least * nearby, PEAK_SHARE * total))
        tops[around(peak, 2)] = 0
    powers = energy(spectra.sample(spectra.spread(2 * SAMPLE_FRAMES), np.array(peaks))).T.astype(float)
    while_on = (power[power > power.mean() / 2] for power in powers[sharp])
    return sum(bool(len(on) > 1 and on.std(ddof=1) < PEAK_SCATTER * on.mean()) for on in while_on)


def _contrast_and_fixed_detail(spectra: Spectra, bins: np.ndarray) -> tuple[float, float]:
    if len(bins) < MIN_BINS or spectra.count < MIN_FRAMES:
        return math.nan, math.nan
    fixed = spectra.mean_spectrum.ravel()[bins]
    powers = energy(spectra.sample(spectra.spread(SAMPLE_FRAMES), bins) + fixed).astype(float)
    contrast = np.median(divide(powers.std(0, ddof=1), powers.mean(0)))
    by_chance = math.log(2) / spectra.count  # the median power of a mean of so many frames
    return float(contrast), float(np.median(energy(fixed) / spectra.power.ravel()[bins])) - by_chance


def _twinkle(spectra: Spectra, bins: np.ndarray) -> float:
    if len(bins) < MIN_BINS or spectra.count < MIN_FRAMES:
        return math.nan
    powers = energy(spectra.sample(spectra.spread(SAMPLE_FRAMES), bins)).astype(float)
    powers /= spectra.power.ravel()[bins]
    powers *= divide(1, powers.mean(1, keepdims=True))  # a few emitters make whole frames flare
    count, squares = len(powers), np.square(powers)
    pairs = (powers.sum(0) ** 2 - squares.sum(0)) / (count * (count - 1))  # of different frames: the mean²
    return float(max(divide(squares.mean(), pairs.mean()) - 1, 0) ** 0.5)


def _flux(spectra: Spectra, rings: Rings) -> float:
    """Drift livens the rings too, but hardly from one frame to the next, so those steps count too."""
    steps = np.zeros_like(spectra.power)
    for one, other in itertools.pairwise(map(spectra.frame, range(min(spectra.count, SAMPLE_FRAMES)))):
        steps += energy(other - one)
    return max(float(divide(power[0, 0], rings.mean(power)[1:].max())) for power in (spectra.power, steps))


def _share_in_register(matrix: ReflectionMatrix, gain: np.ndarray) -> float:
    """Near 1 if the frames hold one pattern at different shifts, as a shaken static scatterer gives.

    The shifts that best match each pair among three frames then add up to nothing.
    """
    spectra, shape = matrix.spectra, matrix.working
    frames = [matrix.on_working_grid(spectra.whole(position) * gain) for position in spectra.spread(12)]
    shifts = {
        (i, j): np.array(np.unravel_index(cpu.irfft2(frames[i] * frames[j].conj(), shape).argmax(), shape))
        for i, j in itertools.combinations(range(len(frames)), 2)
    }
    triples = itertools.combinations(range(len(frames)), 3)
    gaps = np.array([shifts[i, j] + shifts[j, k] - shifts[i, k] for i, j, k in triples])
    return float(np.mean(((gaps + 1) % shape <= 2).all(1)))  # to within a pixel


def halo_widths(spectra: Spectra, whitening: Whitening) -> tuple[tuple[float, float], float]:
    """B's (y, x) standard deviations in pixels, found without knowing A, and the `coherence` behind them.

    Two frequencies fluctuate together if they are closer than the inverse of B's width. A only turns the
    phase of their covariance.
    """
    index = np.arange(spectra.power.size).reshape(spectra.power.shape)
    height, width = spectra.shape

    def lines(plane: np.ndarray, side: int) -> np.ndarray:
        """A few rows within the band, but not the axis, which banding and the frame's edges disturb."""
        count, last = max(SAMPLE_BINS // plane.shape[1], 8), max(RIPPLE_BAND[1] * whitening.limit * side, 1)
        return plane[np.unique(np.linspace(1, last, count).astype(int))]

    tall, down = _width(spectra, whitening, lines(index.T, width), height)
    wide, across = _width(spectra, whitening, lines(index, height), width)
    return (tall, wide), (down + across) / 2


def _width(spectra: Spectra, whitening: Whitening, bins: np.ndarray, side: int) -> tuple[float, float]:
    """From (line, frequency) bins. A Gaussian halo's coherence is exp(-2 (π · width · step)²)."""
    gain, positions = whitening.gain.ravel()[bins], spectra.spread(SAMPLE_FRAMES)
    lines = spectra.sample(positions, bins.ravel()).reshape(len(positions), *bins.shape) * gain
    signal = np.square(gain) * np.maximum(spectra.power.ravel()[bins] - whitening.noise, 0)

    def coherence(step: int) -> float:
        products = lines[..., step:] * lines[..., :-step].conj()
        shared = energy(products.sum(0)).sum() - energy(products).sum()  # over pairs of different frames
        pairs = len(lines) * (len(lines) - 1)
        return float(divide(shared, pairs * np.sum(signal[:, step:] * signal[:, :-step])))

    narrowest, widest = WIDTH_RANGE[0], WIDTH_RANGE[1] * side
    nearest = coherence(1)
    if nearest <= 0:
        return widest, nearest
    ladder = (round(2 * 1.4**rung) for rung in itertools.count())
    for step in itertools.takewhile(lambda step: step < side // 4, ladder):
        if (share := coherence(step) / nearest) < 1 / math.e:  # well down the slope, and far above chance
            width = side / math.pi * math.sqrt(-math.log(max(share, 0.01)) / (2 * (step**2 - 1)))
            return min(max(width, narrowest), widest), nearest
    return narrowest, nearest
