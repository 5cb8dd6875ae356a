"""SVD filtering of the measurement matrix, through its small frames×frames Gram matrix."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_iclass.backends.stores import Store
from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import energy, multiplicity
from napari_iclass.core.spectra.transform import Spectra, held_out_count
from napari_iclass.errors import SettingsError

STRIP_IMAGES = 4  # a strip through all frames takes as much memory as this many frames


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
