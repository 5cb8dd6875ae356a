"""How many independent speckle patterns the frames hold, and how to get them apart."""

from dataclasses import dataclass

import numpy as np

from napari_iclass.core.grid import divide
from napari_iclass.core.spectra.transform import Spectra
from napari_iclass.core.spectra.whitening import Whitening

MAX_FRAMES, MAX_BINS, MIN_BINS = 400, 4000, 30
MAX_VALUES = 400_000  # of the sample; the memory plan allows for these
# Frames depend on each other if those a fixed time apart correlate by this much on average,
LAG_CORRELATION = 0.4
TWIN_CORRELATION = 0.99  # or if most have a twin
WEAK = 0.05  # of the strongest pattern
CLEAR_OF_NOISE = 1.5  # a pattern's energy, over the most that noise alone gives


@dataclass(frozen=True)
class Patterns:
    dependent: bool  # the diffuser is slow, or repeats itself
    count: int  # those that stand out of the noise, the mean frame included
    strong: int  # the same for those that matter, with a tenth of the strongest one's energy
    leading_share: float  # of the frames' variance, in the strongest of them
    mixtures: np.ndarray  # (pattern, frame): weights that give them, all about equally strong


def find_patterns(spectra: Spectra, whitening: Whitening) -> Patterns:
    """From the Gram matrix of the whitened frames, on a sample of the frequencies that hold signal."""
    count, power = spectra.count, spectra.power.ravel()
    bins = np.flatnonzero(power > 2.5 * whitening.noise)
    bins = bins[:: 1 + len(bins) // min(MAX_BINS, MAX_VALUES // min(count, MAX_FRAMES))]
    if len(bins) < MIN_BINS or count < 3:
        return Patterns(False, count, strong=count, leading_share=0.0, mixtures=np.empty((0, count)))
    # At random, since an even stride could fall in step with the diffuser.
    positions = np.sort(np.random.default_rng(0).permutation(count)[:MAX_FRAMES])
    sample = spectra.sample(positions.tolist(), bins)
    sample -= sample.mean(0)
    sample *= (len(bins) * power[bins]) ** -0.5
    gram = (sample.view(np.float32) @ sample.view(np.float32).T).astype(np.float64)
    del sample
    noise = min(float(np.mean(whitening.noise / power[bins])), 0.4)

    energies, vectors = np.linalg.eigh(gram)
    chance = noise * (1 + (len(positions) / len(bins)) ** 0.5) ** 2  # the Marchenko–Pastur edge
    signal = np.maximum(energies - noise, 0)
    rank = max(divide(signal.sum() ** 2, np.square(signal).sum()), 1)
    lag = _repeats_after(_distances(gram) - 2 * noise, rank)
    # Twins are sought in the signal alone, since the noise of a few emitters' frames varies with their light.
    if not lag and _most_have_twins(_distances(vectors * signal @ vectors.T), rank):
        lag = 1
    # A diffuser that returns adds nothing new, so its weak components are mere imperfections.
    clear = energies > max(CLEAR_OF_NOISE * chance, WEAK * energies[-1] if lag > 1 else 0)
    mixtures = np.zeros((clear.sum(), count))
    mixtures[:, positions] = (vectors[:, clear] * (np.sqrt(energies[clear] - noise) / energies[clear])).T
    return Patterns(
        dependent=lag > 0,
        count=len(mixtures) + 1,
        strong=int(np.sum(clear & (signal > 0.1 * signal[-1]))) + 1,
        leading_share=float(divide(signal[-1], max(signal[energies > chance].sum(), signal[-1]))),
        mixtures=mixtures,
    )


def _distances(gram: np.ndarray) -> np.ndarray:
    """The squared distances between frames, which subtracting their mean leaves as they are."""
    own = np.diag(gram)
    return own[:, None] + own - 2 * gram


def _repeats_after(distances: np.ndarray, rank: float) -> int:
    """After how many frames they are most alike, or 0 if they are independent."""
    count = len(distances)
    typical, lags = distances[np.triu_indices(count, 1)].mean(), np.arange(1, count - max(2, count // 4))
    by_lag = np.array([np.diag(distances, lag).mean() for lag in lags.tolist()])
    # A few emitters give frames of low rank, which are often alike by chance.
    by_chance = np.exp(-4 * np.sqrt(2 / ((count - lags) * rank)))
    alike = by_lag < np.minimum(1 - LAG_CORRELATION, by_chance) * typical
    return int(lags[alike][np.argmin(by_lag[alike])]) if alike.any() else 0


def _most_have_twins(distances: np.ndarray, rank: float) -> bool:
    others = distances[~np.eye(len(distances), dtype=bool)].reshape(len(distances), -1)
    by_chance = 0.1 * len(distances) ** (-2 / rank)
    return bool(np.median(others.min(1)) < min(1 - TWIN_CORRELATION, by_chance) * others.mean())
