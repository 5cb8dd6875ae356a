"""One whole run of each model, which its tests share."""

from functools import cache

from napari_iclass import Settings, iterate
from tests.changing_scenes import changing
from tests.scenes import PATCHY, recorded


def sample(kind):
    return recorded(**PATCHY) if kind == "varying" else changing()


@cache
def run(kind):
    steps = list(iterate(sample(kind).frames, Settings(scatterer=kind)))
    return steps, steps[-1].result()
