"""How many independent speckle patterns the frames hold, and how to get them apart."""

from dataclasses import dataclass

import numpy as np

from napari_iclass.core.arithmetic import divide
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
    # A few emitters each repeat their own faint pattern, which the power spectrum takes for noise.
    noise = float(np.clip(np.median(energies), noise / 2, noise))
    chance = noise * (1 + (len(positions) / len(bins)) ** 0.5) ** 2  # the Marchenko–Pastur edge
    signal = np.maximum(energies - noise, 0)
    lag = _repeats_after(gram, noise, rank=divide(signal.sum() ** 2, np.square(signal).sum()))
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


def _repeats_after(gram: np.ndarray, noise: float, rank: float) -> int:
    """After how many frames they are most alike, or 0 if they are independent.

    Judged by the distances between frames, which subtracting their mean leaves as they are.
    """
    own, count = np.diag(gram), len(gram)
    distances = own[:, None] + own - 2 * gram - 2 * noise
    typical = distances[np.triu_indices(count, 1)].mean()
    lags = np.arange(1, count - 2)
    by_lag = np.array([np.diag(distances, lag).mean() for lag in lags.tolist()])
    # A few emitters give frames of low rank, which are often alike by chance.
    by_chance = np.exp(-4 * np.sqrt(2 / ((count - lags) * max(rank, 1))))
    if (alike := by_lag < np.minimum(1 - LAG_CORRELATION, by_chance) * typical).any():
        return int(lags[alike][np.argmin(by_lag[alike])])
    nearest = np.median((distances + np.diag(np.full(count, np.inf))).min(1))
    return 1 if nearest < min(1 - TWIN_CORRELATION, 0.1 * count ** (-2 / max(rank, 1))) * typical else 0
