"""Sample data: simulated stacks, each with its true object."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_iclass.simulation import Scene, simulate

SCENE = Scene(frames=60, shape=(256, 256), fill=0.8, halo=24, photons=5000)
SAMPLE_KEY, TRUTH_KEY = "iclass_sample", "iclass_truth"  # the same value marks a stack and its true object


def _sample(name: str, **changes: Any) -> list[tuple[Any, ...]]:
    simulation = simulate(replace(SCENE, **{"target": name, **changes}))
    stack = {"name": name, "metadata": {SAMPLE_KEY: name}, "axis_labels": ("frame", "y", "x")}
    # Hidden, or it would cover the frames. A run shows it beside the result.
    options: dict[str, Any] = {"name": f"{name} truth", "metadata": {TRUTH_KEY: name}, "visible": False}
    truth = simulation.film if simulation.scene.motion else simulation.truth
    if simulation.scene.depths:  # both planes at once, in two colours: a run may find them in either order
        truth = np.dstack([*simulation.planes, simulation.planes.mean(axis=0)])
    options["contrast_limits"] = 0, float(truth.max())  # as the result's, so that dim parts look alike
    return [(simulation.frames, stack, "image"), (truth, options, "image")]


beads, filaments, resolution = (partial(_sample, name) for name in ("beads", "filaments", "resolution"))
tissue = partial(_sample, "tissue", frames=100, shape=(192, 192), fill=1.4, halo=12, photons=20_000)
varying = partial(_sample, "varying", target="filaments", frames=30, shape=(192, 192), halo=12, patches=3)
_UNSTABLE = {"halo": 14, "fill": 0.6, "even_light": True, "unstable_scatterer": True}
changing = partial(_sample, "changing", target="filaments", shape=(128, 128), **_UNSTABLE)
moving = partial(_sample, "moving", target="swimmers", motion=3, frames=30, shape=(160, 160), halo=14)
deep = partial(_sample, "deep", target="filaments", depths=(10,), frames=40, shape=(160, 160), halo=10)
# Its halo is narrow enough for the pupil to be found.
thin = partial(_sample, "thin scatterer", target="beads", shape=(160, 160), halo=8, fill=0.7, photons=20_000)
