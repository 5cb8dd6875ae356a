"""Sample data: simulated stacks, each with its true object."""

from dataclasses import replace
from typing import Any

from napari_iclass.simulation import Scene, simulate

SCENE = Scene(frames=60, shape=(256, 256), fill=0.8, halo=24, photons=5000)
SAMPLE_KEY = "iclass_sample"  # the same value marks a stack and its true object


def beads() -> list[tuple[Any, ...]]:
    return _sample("beads")


def filaments() -> list[tuple[Any, ...]]:
    return _sample("filaments")


def resolution() -> list[tuple[Any, ...]]:
    return _sample("resolution")


def _sample(target: str) -> list[tuple[Any, ...]]:
    simulation = simulate(replace(SCENE, target=target))
    mark = {SAMPLE_KEY: target}
    return [
        (simulation.frames, {"name": target, "metadata": mark, "axis_labels": ("frame", "y", "x")}, "image"),
        # Hidden, or it would cover the frames. A run shows it beside the result.
        (simulation.truth, {"name": f"{target} truth", "metadata": dict(mark), "visible": False}, "image"),
    ]
