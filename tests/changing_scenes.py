"""Stacks whose scatterer changes, and the steps from such a stack to its object."""

from functools import cache

from napari_iclass import Settings
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.core.imaging.reweighting import Dehazer
from napari_iclass.core.models.changing.imaging import AUTO_SIGMA, ObjectImager
from napari_iclass.core.models.changing.solver import ChangingFit
from napari_iclass.loading import load, select
from tests.scenes import recorded


def changing(target="beads", frames=30, shape=(80, 80), **options):
    return recorded(target, frames, shape, **{"even_light": True, "unstable_scatterer": True, **options})


def matrix_and_mean(frames, device="cpu", **fields):
    matrix = load(select(frames, Settings(align=False, **fields)), device).field.whole
    return matrix, matrix.spectra.mean_spectrum


def fit(frames, device="cpu", **fields):
    """Every state, and the object of the last."""
    matrix, mean = matrix_and_mean(frames, device, **fields)
    states = list(ChangingFit(matrix, mean))
    return states, ObjectImager(matrix, mean)(states[-1])


@cache
def fitted(*arguments, **options):
    return fit(changing(*arguments, **options).frames)


def image_of(found, shape, sigma=AUTO_SIGMA):
    return Dehazer(CpuBackend(), found.spectrum, found.mtf, shape, "balanced").image(sigma)
