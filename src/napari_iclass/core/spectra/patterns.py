"""The independent patterns in the frames, from their frames×frames Gram matrix: counting and keeping them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_iclass.backends.stores import Store
from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import divide, energy, multiplicity
from napari_iclass.core.spectra.transform import Spectra, held_out_count
from napari_iclass.core.spectra.whitening import Whitening
from napari_iclass.errors import SettingsError

MAX_FRAMES, MAX_BINS, MIN_BINS = 400, 4000, 30
MAX_VALUES = 400_000  # of the sample; the memory plan allows for these
LAG_CORRELATION = 0.4  # frames depend on each other if those a fixed time apart correlate by this much
WEAK = 0.05  # of the strongest pattern
CLEAR_OF_NOISE = 1.5  # a pattern's energy, over the most that noise alone gives

STRIP_IMAGES = 4  # a strip through all frames takes as much memory as this many frames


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
    """Whether patterns come back in any order: a frame's nearest other is far nearer than by chance."""
    others = distances[~np.eye(len(distances), dtype=bool)].reshape(len(distances), -1)
    by_chance = 0.1 * len(distances) ** (-2 / rank)
    return bool(np.median(others.min(1)) < by_chance * others.mean())


def decompose(spectra: Spectra, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    """Singular values in camera counts, largest first, and the mixtures of frames (rows) that have them."""
    weights = np.sqrt(multiplicity(spectra.shape) / np.prod(spectra.shape)).astype(np.float32)
    gram = np.zeros((spectra.count, spectra.count))
    for _, strip in _strips(spectra, progress, "Finding singular values"):
        matrix = (strip * weights).view(np.float32).reshape(spectra.count, -1).astype(np.float64)
        gram += matrix @ matrix.T
    values, vectors = np.linalg.eigh(gram)
    largest_first = np.s_[:0:-1]  # without the zero that subtracting the mean leaves
    return np.sqrt(np.maximum(values[largest_first], 0)) * spectra.scale, vectors.T[largest_first]


def keep_components(spectra: Spectra, span: tuple[int, int], progress: Progress) -> Spectra:
    """Overwrite the frames with as many mixtures of a range of their singular components as it holds."""
    first, stop = span
    available = spectra.degrees_of_freedom
    if first >= available:
        raise SettingsError(
            f"The setting svd {span} starts past the last component: this stack has {available}, counted "
            "from 0."
        )
    mixtures = decompose(spectra, progress)[1][first:stop]
    return mixed(spectra, mixtures, spectra.store, progress)


def mixed(spectra: Spectra, mixtures: np.ndarray, store: Store, progress: Progress) -> Spectra:
    """Uncorrelated sums of frames, by (mixture, frame) weights. `store` may be the frames' own."""
    count, available = len(mixtures), spectra.degrees_of_freedom
    # In a sparse sample each component shows other emitters, so none could check the rest.
    # A rotation gives each a share of all, and leaves the covariance as it is.
    middles = np.arange(count) + 0.5
    rotation = np.cos(np.outer(middles, middles) * (np.pi / count)) * (2 / count) ** 0.5  # a DCT-IV
    mixtures = (rotation @ mixtures).astype(np.float32)

    power = np.empty_like(spectra.power)
    for rows, strip in _strips(spectra, progress, "Filtering"):
        sums = mixtures @ strip.view(np.float32).reshape(spectra.count, -1)
        components = sums.view(np.complex64).reshape(count, *strip.shape[1:])
        if store is not spectra.store:  # the weights are for frames less their common mean
            held_out_weight = mixtures[:, spectra.fitted :].sum(1)[:, None, None]
            components += held_out_weight * np.diff(spectra.offsets[:, rows], axis=0)
        store.write(0, components, rows.start)
        power[rows] = np.mean(energy(components), axis=0)
    return replace(
        spectra,
        store=store,
        count=count,
        held_out=held_out_count(count),
        scale=spectra.scale * (count / available) ** 0.5,
        degrees_of_freedom=count,
        offsets=np.zeros_like(spectra.offsets),
        power=power,
    )


def _strips(spectra: Spectra, progress: Progress, stage: str) -> Iterator[tuple[slice, np.ndarray]]:
    height = spectra.shape[0]
    step = max(1, STRIP_IMAGES * height // spectra.count)
    for top in range(0, height, step):
        rows = slice(top, top + step)
        yield rows, spectra.store.read(slice(spectra.count), rows)
        progress(stage, min(top + step, height), height)
