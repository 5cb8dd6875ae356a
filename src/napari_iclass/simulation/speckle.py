"""Fully developed speckle illumination."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from napari_iclass.simulation.scene import Scene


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
    pupil = illumination_pupil(scene)
    modes, renewal = int(np.count_nonzero(pupil)), math.sqrt(1 - scene.persistence**2)
    waves = np.zeros(modes, np.complex64)
    period = 1 if scene.still_light else scene.period
    key = (plane,) if plane else ()
    for index in itertools.cycle(range(period)) if period else itertools.count():
        fresh = complex_noise(modes, scene.random("speckle", index, *key))
        waves = scene.persistence * waves + renewal * fresh if index else fresh
        yield _intensity(pupil, waves)


def illumination_pupil(scene: Scene) -> np.ndarray:
    return pupil_mask(scene.sample_shape, scene.speckle_pupil or scene.pupil)


def _intensity(pupil: np.ndarray, waves: np.ndarray) -> np.ndarray:
    spectrum = np.zeros(pupil.shape, np.complex64)
    spectrum[pupil] = waves
    field = np.fft.ifft2(spectrum, norm="ortho")
    return (field.real**2 + field.imag**2) * (pupil.size / (2 * len(waves)))
