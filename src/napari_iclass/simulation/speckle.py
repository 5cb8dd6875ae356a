"""Fully developed speckle illumination, and the haze that it lights in a thick sample's other planes."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_iclass.simulation.scene import Scene
from napari_iclass.simulation.targets import draw_target

DEFOCUS = 12.0  # pixels of blur: several speckle grains, so that little of their contrast is left


def pupil_mask(shape: tuple[int, int], radius: float) -> np.ndarray:
    """A disc of `radius` cycles per pixel on the unshifted FFT grid."""
    return np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])) <= radius


def complex_noise(count: int, rng: np.random.Generator) -> np.ndarray:
    """Circular Gaussian amplitudes with a mean intensity of 2."""
    return rng.standard_normal(2 * count, dtype=np.float32).view(np.complex64)


def speckle_pattern(pupil: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The intensity of random plane waves that fill the `pupil` mask, with an expected mean of 1."""
    return _intensity(pupil, complex_noise(int(np.count_nonzero(pupil)), rng))


def illuminations(scene: Scene, plane: int = 0) -> Iterator[np.ndarray]:
    """The light on a plane of the sample in each frame, without end."""
    if scene.even_light or scene.motion:
        yield from itertools.repeat(np.ones(scene.sample_shape, np.float32))
    if scene.stripes or scene.lattice:
        yield from (_pattern(scene, index) for index in itertools.count())
    pupil = illumination_pupil(scene)
    modes, renewal = int(np.count_nonzero(pupil)), math.sqrt(1 - scene.persistence**2)
    waves = np.zeros(modes, np.complex64)
    period = 1 if scene.still_light else scene.period
    key = (plane,) if plane else ()
    for index in itertools.cycle(range(period)) if period else itertools.count():
        fresh = complex_noise(modes, scene.random("speckle", index, *key))
        waves = scene.persistence * waves + renewal * fresh if index else fresh
        yield _intensity(pupil, waves)


def _pattern(scene: Scene, index: int) -> np.ndarray:
    """Structured light with a mean of 1."""
    (y, x), (row, column) = 2 * np.pi * np.indices(scene.sample_shape, np.float32), divmod(index, 5)
    if scene.stripes:
        angle = 0.3 + row * math.pi / 3
        return 1 + np.cos(
            (y * math.sin(angle) + x * math.cos(angle)) / scene.stripes + 2 * math.pi * column / 5
        )
    down, across = (
        np.cos(at / scene.lattice + 2 * math.pi * step / 5) for at, step in ((y, row), (x, column))
    )
    spots = np.exp(4 * (down + across))
    return spots / spots.mean()


def illumination_pupil(scene: Scene) -> np.ndarray:
    return pupil_mask(scene.sample_shape, scene.speckle_pupil or scene.pupil)


def _intensity(pupil: np.ndarray, waves: np.ndarray) -> np.ndarray:
    spectrum = np.zeros(pupil.shape, np.complex64)
    spectrum[pupil] = waves
    field = np.fft.ifft2(spectrum, norm="ortho")
    return (field.real**2 + field.imag**2) * (pupil.size / (2 * len(waves)))


class Haze:
    """A layer of cells under its own speckle, blurred by defocus before it meets the scatterer."""

    def __init__(self, scene: Scene, sample: np.ndarray) -> None:
        self._scene = scene
        self.mean: np.ndarray | float = 0.0
        if scene.haze:
            layer = draw_target("cells", scene.sample_shape, min(scene.fill, 1), scene.random("haze"))
            self._layer = layer * (scene.haze * sample.sum() / layer.sum())
            self.mean = ndimage.gaussian_filter(self._layer, DEFOCUS)

    def glow(self, index: int) -> np.ndarray | float:
        """What is added to the object's light in frame `index`."""
        scene = self._scene
        if not scene.haze or scene.even_light or scene.still_light:
            return self.mean
        rng = scene.random("haze", index % scene.period if scene.period else index)
        return ndimage.gaussian_filter(self._layer * speckle_pattern(illumination_pupil(scene), rng), DEFOCUS)
