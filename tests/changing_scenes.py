"""Stacks whose scatterer changes, and fits of them."""

from functools import cache

from napari_iclass import Settings, reconstruct
from napari_iclass.loading import load, select
from tests.scenes import recorded


def changing(target="beads", frames=30, shape=(80, 80), **options):
    return recorded(target, frames, shape, **{"even_light": True, "unstable_scatterer": True, **options})


def matrix_of(frames):
    return load(select(frames, Settings(align=False)), "cpu").field.whole


def fit(frames, device="cpu", **fields):
    return reconstruct(frames, Settings(scatterer="changing", device=device, **fields))


@cache
def fitted(*arguments, **options):
    return fit(changing(*arguments, **options).frames)
