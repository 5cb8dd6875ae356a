"""Run a scene: light the object, scatter its glow and record it, one frame at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import psutil

from napari_iclass.errors import MemoryLimitError, SettingsError
from napari_iclass.simulation.camera import Camera
from napari_iclass.simulation.scatterers import Scatterer
from napari_iclass.simulation.scene import Scene
from napari_iclass.simulation.speckle import pupil_mask, speckle_pattern
from napari_iclass.simulation.targets import draw_target

DEFAULT_SCENE = Scene()


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated stack and the answers that a reconstruction should find.

    Attributes:
        scene: What was simulated.
        frames: (frame, y, x) counts: uint16, or float32 when the scene is noise-free.
        truth: The object, float32 with a peak of 1.
        psf: The first frame's PSF at the middle of the field, centred on pixel `shape // 2`.
    """

    scene: Scene
    frames: np.ndarray
    truth: np.ndarray
    psf: np.ndarray

    def without_scatterer(self) -> "Simulation":
        """The same acquisition through clear optics, as a reference."""
        return simulate(self.scene.without_scatterer())

    def psf_at(self, row: int, column: int) -> np.ndarray:
        """Like `psf`, for another point of the object. They differ when `patches` is above 1."""
        if not (0 <= row < self.scene.shape[0] and 0 <= column < self.scene.shape[1]):
            raise SettingsError(f"({row}, {column}) is outside the field; choose a pixel of the frame.")
        return Scatterer(self.scene).psf_at(row, column)


def simulate(scene: Scene = DEFAULT_SCENE, *, on_frame: Callable[[int], object] | None = None) -> Simulation:
    """Record `scene`. `on_frame` is called with the index of each finished frame."""
    _check_memory(scene)
    truth = draw_target(scene.target, scene.shape, scene.fill, scene.random("target"))
    pupil = pupil_mask(scene.shape, scene.speckle_pupil or scene.pupil)
    scatterer = Scatterer(scene)
    camera = Camera(scene)
    psf = scatterer.psf_at(scene.shape[0] // 2, scene.shape[1] // 2)

    def emission(index: int) -> np.ndarray:
        return truth * speckle_pattern(pupil, scene.random("speckle", 0 if scene.still_light else index))

    # Scaling by the expected mean frame makes a short stack the start of a longer one.
    peak = scatterer.image(emission(0) if scene.still_light else truth).max()
    frames = np.empty((scene.frames, *scene.shape), camera.dtype)
    for index in range(scene.frames):
        if scene.unstable_scatterer and index > 0:
            scatterer = Scatterer(scene, state=index)
        frames[index] = camera.record(scatterer.image(emission(index)) / peak, index)
        if on_frame is not None:
            on_frame(index)
    return Simulation(scene, frames, truth, psf)


def _check_memory(scene: Scene) -> None:
    """Refuse a scene that cannot fit, which the system would otherwise end without a word."""
    pixels = math.prod(int(side) for side in scene.shape)
    stack = int(scene.frames) * pixels * (4 if scene.photons is None else 2)
    psf_pixels = (8 * scene.halo_radius + 12 / scene.pupil) ** 2
    working = (psf_pixels + 2 * pixels) * (48 + 4 * scene.patches**2)
    needed, free = stack + working, psutil.virtual_memory().available
    if needed > free:
        raise MemoryLimitError(
            f"This scene needs about {needed / 1e9:.1f} GB and {free / 1e9:.1f} GB is free; "
            "use fewer or smaller frames, or a smaller halo."
        )
