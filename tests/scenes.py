"""Small simulations that several test files share."""

from functools import cache

import numpy as np

from napari_iclass import reconstruct
from napari_iclass.simulation import Scene, simulate

PATCHY = {"target": "filaments", "frames": 25, "shape": (112, 136), "patches": 2, "fill": 0.8}
TWO_PLANES = {"frames": 30, "shape": (104, 104), "fill": 0.6, "halo": 10, "depths": (8,)}


@cache
def recorded(target="beads", frames=20, shape=(96, 96), photons=5000, **options):
    simulation = simulate(Scene(target=target, frames=frames, shape=shape, photons=photons, **options))
    simulation.frames.flags.writeable = False
    return simulation


@cache
def solved(*arguments, **options):
    return reconstruct(recorded(*arguments, **options).frames)


def noise(count, shape, seed=0):
    return np.random.default_rng(seed).exponential(100, (count, *shape))


def assert_close(actual, expected, share=1e-4):
    """Equal to within a share of the largest value."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share * np.abs(expected).max())
