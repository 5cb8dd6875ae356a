"""Small films that several test files share."""

from functools import cache

import numpy as np
from scipy import ndimage, signal

from napari_iclass import Settings, reconstruct
from tests.scenes import recorded

MOVING = Settings(sample="moving")


def swimmers(**options):
    return recorded(**{"target": "swimmers", "frames": 12, "motion": 3, "halo": 10} | options)


@cache
def filmed(**options):
    return reconstruct(swimmers(**options).frames, MOVING)


def film_score(found, true):
    """The worst frame's correlation with its truth, at the one shift that suits the whole film."""
    found, true = (np.asarray(each, float) for each in (found, true))
    found, true = (each - each.mean((1, 2), keepdims=True) for each in (found, true))
    maps = signal.fftconvolve(found, true[:, ::-1, ::-1], axes=(1, 2))
    maps /= np.sqrt((found**2).sum((1, 2)) * (true**2).sum((1, 2)))[:, None, None]
    return maps.reshape(len(maps), -1)[:, maps.mean(0).argmax()].min()


def turning(count=5, side=128, wander=8):
    """A few strokes that turn and jump about, behind a halo that overfills the camera."""
    rng, body = np.random.default_rng(0), np.zeros((side, side))
    middle = side // 2
    body[middle - 10 : middle + 10, middle] = body[middle - 10, middle : middle + 12] = 1
    body[middle + 3, middle - 8 : middle] = 1
    film = [ndimage.rotate(body, 47 * m, reshape=False, order=1) for m in range(count)]
    film = np.array([np.roll(each, rng.integers(-wander, wander + 1, 2), (0, 1)) for each in film])
    film = ndimage.gaussian_filter(film, (0, 1, 1))
    pupil = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * side)] * 2)) < 0.2
    psf = abs(np.fft.ifft2(pupil * np.exp(2j * np.pi * rng.random(pupil.shape)))) ** 2
    frames = np.array([signal.fftconvolve(each, psf, "same") for each in film])
    return rng.poisson(frames * (5000 / frames.mean())), film
