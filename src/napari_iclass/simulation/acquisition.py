"""Run a scene: light the object, scatter its glow and record it, one frame at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import psutil

from napari_iclass.errors import MemoryLimitError, SettingsError
from napari_iclass.simulation.camera import Camera, saved, saved_dtype
from napari_iclass.simulation.scatterers import Scatterer
from napari_iclass.simulation.scene import Scene
from napari_iclass.simulation.speckle import Haze, illuminations
from napari_iclass.simulation.targets import draw_target

DEFAULT_SCENE = Scene()


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated stack and the answers that a reconstruction should find.

    Attributes:
        scene: What was simulated.
        frames: (frame, y, x) counts: uint16, unless the scene is noise-free or asks for another type.
        truth: The object within the field, as the beam lights it, float32. Under even light the whole
            object has a peak of 1. With further `depths`, the sum of all planes.
        psf: The first frame's PSF at the middle of the field, centred on pixel `shape // 2`.
        shifts: (frame, 2): how far each frame's image has moved from `truth`, down and to the right.
        planes: (plane, y, x): the object, then the plane at each of the scene's `depths`.
        film: (frame, y, x): the object in each frame. With `motion`, `truth` is its mean.
    """

    scene: Scene
    frames: np.ndarray
    truth: np.ndarray
    psf: np.ndarray
    shifts: np.ndarray
    planes: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0), np.float32))
    film: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 0), np.float32))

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
    planes, depths = _planes(scene), (0, *scene.depths)
    shifts = _movement(scene)
    travel = math.ceil(np.abs(shifts).max())
    scatterers = [Scatterer(scene, travel=travel, defocus=depth) for depth in depths]
    psf = scatterers[0].psf_at(scene.shape[0] // 2, scene.shape[1] // 2)
    camera, haze = Camera(scene), Haze(scene, planes[0])
    lights = map(np.array, zip(*(illuminations(scene, plane) for plane in range(len(planes))), strict=True))

    def on_camera(emissions: np.ndarray, glow: np.ndarray | float, shift: tuple[float, float]) -> np.ndarray:
        image = scatterers[0].image(emissions[0] + glow, shift)
        for scatterer, emission in zip(scatterers[1:], emissions[1:], strict=True):
            image += scatterer.image(emission, shift)
        return image

    # Scaling by the expected mean frame makes a short stack the start of a longer one.
    usual = planes * next(lights) if scene.still_light else planes
    peak = on_camera(usual, haze.mean, (0, 0)).max()
    frames = np.empty((scene.frames, *scene.shape), saved_dtype(scene, camera.dtype))
    seen = scene.in_view(planes)
    film = np.empty(frames.shape, np.float32) if scene.motion else np.broadcast_to(seen[0], frames.shape)
    for index, light in zip(range(scene.frames), lights, strict=False):
        if scene.motion:
            planes = _planes(scene, scene.motion * index)
            film[index] = scene.in_view(planes[0])
        if scene.unstable_scatterer and index > 0:
            scatterers = [Scatterer(scene, index, travel, depth) for depth in depths]
        stained = planes[:, ::-1, ::-1] / 2 if scene.interleaved and index % 2 else planes
        image = on_camera(stained * light, haze.glow(index), tuple(shifts[index]))
        frames[index] = saved(scene, camera.record(image / peak, index), index)
        if on_frame is not None:
            on_frame(index)
    truth = film.mean(axis=0) if scene.motion else seen.sum(axis=0)
    return Simulation(scene, frames, truth=truth, psf=psf, shifts=shifts, planes=seen, film=film)


def _planes(scene: Scene, travel: float = 0) -> np.ndarray:
    """(plane, y, x): the object, then what lies at each of the further depths, as the beam lights them."""
    shape, fill = scene.sample_shape, min(scene.fill, 1)
    target = draw_target(scene.target, shape, fill, scene.random("target"), travel)
    planes = [(target + scene.background) / (1 + scene.background)]
    for index in range(len(scene.depths)):
        plane = draw_target(scene.deep_target, shape, fill, scene.random("target", index))
        planes.append(plane * (scene.deep_light * planes[0].sum() / plane.sum()))
    return np.array(planes, np.float32) * _beam(scene)


def _beam(scene: Scene) -> np.ndarray | float:
    """exp(−2 r² / beam²), at a distance r from the middle of the field."""
    if not scene.beam:
        return 1.0
    y, x = (np.exp(-2 * np.square((np.arange(side) - side // 2) / scene.beam)) for side in scene.sample_shape)
    return np.outer(y, x).astype(np.float32)


def _movement(scene: Scene) -> np.ndarray:
    """Drift and the knock each take a direction of their own, and are centred on the true position."""
    rng = scene.random("shake")
    angles = rng.uniform(0, 2 * np.pi, 2)
    creep, jump = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    index = np.arange(scene.frames)[:, None]
    return (
        scene.drift * creep * (index / max(scene.frames - 1, 1) - 0.5)
        + scene.knock * jump * ((index >= scene.frames // 2) - 0.5)
        + scene.shake * rng.standard_normal((scene.frames, 2))
    )


def _check_memory(scene: Scene) -> None:
    """Refuse a scene that cannot fit, which the system would otherwise end without a word."""
    pixels = math.prod(int(side) for side in scene.shape)
    stack = int(scene.frames) * pixels * (4 if scene.photons is None or scene.nan_border else 2)
    if scene.motion:
        stack += int(scene.frames) * pixels * 4
    psf_pixels = (8 * scene.halo_radius + (12 + max(map(abs, scene.depths), default=0)) / scene.pupil) ** 2
    working = (psf_pixels + 2 * pixels * max(scene.fill, 1) ** 2) * (48 + 4 * scene.patches**2)
    needed, free = stack + working * (1 + len(scene.depths)), psutil.virtual_memory().available
    if needed > free:
        raise MemoryLimitError(
            f"This scene needs about {needed / 1e9:.1f} GB and {free / 1e9:.1f} GB is free; "
            "use fewer or smaller frames, or a smaller halo."
        )
