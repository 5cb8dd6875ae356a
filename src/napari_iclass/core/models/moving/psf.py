"""The PSF behind a film, from the correction's phase and the frames' power.

That power is the OTF's times the sample's own, which is unknown but smooth. So only its ripple is kept, on
the even spectrum that speckle has. The halo's envelope is then the least that makes the PSF ≥ 0.
"""

import numpy as np

from napari_iclass.core.grid import TINY, blurred, cpu, distances, divide, gaussian_filter, moved, radius
from napari_iclass.core.imaging.outline import Outline, centre_of, cleared
from napari_iclass.core.solve.matrix import ReflectionMatrix

# As shares of the halo's width. Each is the best of a few values on 16 films.
SAMPLE_LAG = 0.12  # what the frames' autocorrelation holds within this is the sample's
ENVELOPE = 0.15  # what the PSF holds that is smoother than this is not seen in its phase
LIFTING_STEPS = 10
PLACING_FRAMES = 8


def upright(matrix: ReflectionMatrix, correction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correction with the sign that makes the sample bright, and a map of where the sample lies."""
    spectra = matrix.spectra
    gain, skew, light = correction * matrix.whitening.gain, 0.0, np.zeros(matrix.shape, np.float32)
    for position in spectra.spread(PLACING_FRAMES):
        frame = cpu.irfft2(spectra.whole(position) * gain, matrix.shape)
        frame = divide(frame, frame.std())
        skew += float(np.sum(frame * frame * frame))
        light += np.square(frame * frame)
    return (-correction if skew < 0 else correction), light


def placed(matrix: ReflectionMatrix, correction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The equally good correction whose PSF is centred, and that PSF, with a sum of 1.

    A halo that overfills the camera has no centre. The sample is centred then, so that the edges of the PSF
    are those of the frames.
    """
    shape = matrix.shape
    correction, light = upright(matrix, correction)
    outline = Outline(_speckle(matrix, correction, matrix.whitening.halo))
    if outline.overfills:
        shift = np.array(shape) // 2 - centre_of(light)
    else:
        shift = np.array(outline.centre) - np.array(shape) // 2
    correction = moved(cpu, correction, shape, tuple(shift))
    speckle = _speckle(matrix, correction, outline.width)
    speckle = cleared(speckle, Outline(speckle))
    width = ENVELOPE * min(outline.width, min(shape) / 2)
    psf = speckle + np.sqrt(np.maximum(blurred(np.square(speckle), max(width, 2)), 0))
    for _ in range(LIFTING_STEPS):
        psf += 2 * blurred(np.maximum(-psf, 0), width)
    return correction + (correction == 0), divide(psf, psf.sum())


def _speckle(matrix: ReflectionMatrix, correction: np.ndarray, width: float) -> np.ndarray:
    """The fine detail of a PSF that is about `width` pixels wide, centred on the middle pixel."""
    shape, power = matrix.shape, matrix.spectra.power
    band, width = matrix.whitening.cutoff, min(width, min(shape) / 2)
    noise = matrix.whitening.noise if matrix.whitening.band else 0.0
    smooth = matrix.rings.smoothed(power)
    near = np.exp(-np.minimum(np.square(distances(shape) / (SAMPLE_LAG * width)) / 2, 30))
    smooth *= np.maximum(cpu.rfft2(cpu.irfft2(power / smooth, shape) * near).real, 0.05)
    ripple = np.maximum(power - noise, 0) / np.maximum(smooth - noise, 0.3 * noise + TINY)
    trust = np.maximum(1 - noise / smooth, 0)
    fall = np.sqrt(np.maximum(1 - radius(shape) / (1.3 * band), 0)) * (radius(shape) <= band)
    amplitude = np.sqrt(ripple * trust * fall) * (1 - gaussian_filter(shape, ENVELOPE * width))
    return np.fft.fftshift(cpu.irfft2(correction.conj() * amplitude, shape))
