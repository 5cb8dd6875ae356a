"""The default image: the variance image, corrected by the mean frame.

The mean frame has less grain and is linear in brightness, but holds haze and an unknown dark level, and
nothing past the cutoff. So the variance image is the guide, and only what it fails to explain of the mean
frame is deconvolved.
"""

from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.grid import TINY, Rings, divide, energy, extended, filtered, resized
from napari_iclass.core.imaging.confocal import BLUR_REACH, padded_otf, padded_shape
from napari_iclass.core.imaging.deconvolution import Deconvolution
from napari_iclass.core.imaging.floor import Floor, above_floor, edge_gain
from napari_iclass.core.imaging.reweighting import inverse_mtf, restored_sigma
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.edges import tukey
from napari_iclass.core.spectra.whitening import DETAIL_BAND

# Each is the best of a few values on 100 stacks: sparse and continuous, dim and bright, of 2 to 400 frames.
MIDDLE_BAND = (0.15, 0.4)  # as shares of the band: where the noise and the grain are read
COARSE_BAND = 0.15  # of the band: up to there the speckle's own spectrum is still flat
PAST_THE_BAND = (0.9, 1.2)  # over which the sharpening of the variance image sets in
VARIANCE_CUTOFF = 1.8  # bands. It would be 2, but the whitened frames fade towards their band's edge
SHARPENING_FRAMES = 35  # with fewer it only raises grain. Its Wiener floor is (this / frames)², plus 0.003
PSF_ERROR = 0.02, 0.35  # the PSF's relative variance: the first, plus the second over the number of frames
GUIDE_ERROR = 0.1  # the variance image's, beside its grain: it is not quite linear in brightness
DARKEST_LIGHT = 0.05  # of the mean: the guide is trusted no more where there is less
USUAL_MISFIT = 2  # times the guide's errors: so much of the mean frame goes unexplained under sound speckle
STEPS = 4  # of the deconvolution, which starts from the guide; two more add 0.002 to a score
USUAL_BOOST = 2.0  # beyond this the speckle is coarse, and the variance image overdraws edges
# The blur in pixels, which sets in between these bands. It raised the mean score of 22 such benches by 0.014.
ALIAS_BLUR, ALIASED_BANDS = 0.5, (0.46, 0.52)


class Restored(NamedTuple):
    image: DeviceArray  # in the guide's units
    psf: DeviceArray  # with its true weight of fine detail
    explained: float  # see `MeanMatch`


class MeanMatch:
    """The mean frame against a prediction of it, in each ring: their cross-power, and the power of each."""

    def __init__(
        self, backend: Backend, matrix: ReflectionMatrix, mean: DeviceArray, predicted: DeviceArray
    ) -> None:
        window = backend.to_device(np.outer(*(tukey(side, 0.5) for side in mean.shape)))
        real, model = (backend.rfft2((image - image.mean()) * window) for image in (mean, predicted))
        products = (real * model.conj()).real, energy(model), energy(real)
        self.shared, self.own, self.total = (matrix.rings.mean(backend.to_host(each)) for each in products)
        self._share = matrix.rings.frequencies / matrix.whitening.cutoff  # of the band

    def explained(self) -> float:
        """Their correlation, averaged over the rings of middle frequency."""
        detail = (self._share > DETAIL_BAND[0]) & (self._share < DETAIL_BAND[1])
        correlations = divide(detail * self.shared, np.sqrt(self.own * self.total))
        return float(correlations.sum() / max(detail.sum(), 1))

    def unexplained(self, gain: np.ndarray) -> np.ndarray:
        """The power of  mean − gain · prediction."""
        return np.maximum(self.total - 2 * gain * self.shared + gain * gain * self.own, 0)


def guide_image(
    backend: Backend, matrix: ReflectionMatrix, smoothed: np.ndarray, floor: Floor
) -> DeviceArray:
    """The sample as the variance image shows it, from the `smoothed` standard deviation. Its peak is 1."""
    (height, width), fitted = matrix.shape, matrix.fitted
    padded, count = padded_shape(matrix.shape, BLUR_REACH), fitted.spectra.count
    transfer, least = _variance_transfer(fitted)
    share = matrix.rings.frequencies / fitted.whitening.cutoff
    inverse = np.maximum(transfer * (1 + least) / (transfer**2 + least), 1)
    gain = inverse ** np.interp(share, PAST_THE_BAND, (0, 1))
    whole = extended(backend.xp, backend.to_device(smoothed), padded)
    sharper = filtered(whole, backend.to_device(matrix.rings.spread(gain, padded)), backend)
    guide = above_floor(backend, sharper[:height, :width], floor, count)
    guide *= backend.to_device(edge_gain(matrix.shape, fitted.whitening.halo, floor))
    return divide(guide, guide.max())


def finest_frequency(matrix: ReflectionMatrix) -> float:
    """In cycles per pixel: the band or, with frames enough, where `guide_image` keeps half the contrast."""
    fitted = matrix.fitted
    transfer, least = _variance_transfer(fitted)
    return max(fitted.whitening.cutoff, matrix.rings.frequencies[transfer**2 >= least].max(initial=0))


def _variance_transfer(matrix: ReflectionMatrix) -> tuple[np.ndarray, float]:
    """For each ring, and the floor of its inverse. Squaring convolves the band with itself, as in an MTF."""
    share = matrix.rings.frequencies / (VARIANCE_CUTOFF * matrix.whitening.cutoff)
    return _clear_mtf(share), (SHARPENING_FRAMES / matrix.spectra.count) ** 2 + 0.003


def _clear_mtf(share: np.ndarray) -> np.ndarray:
    """Of a round pupil, at these shares of its cutoff."""
    share = np.minimum(share, 1)
    return (np.arccos(share) - share * np.sqrt(1 - share**2)) / (np.pi / 2)


def restore(
    backend: Backend,
    matrix: ReflectionMatrix,
    mean_frame: np.ndarray,
    guide: DeviceArray,
    psf: DeviceArray,
    grain: np.ndarray,
) -> Restored:
    """guide + the `Deconvolution` of (mean frame − PSF * guide), less the mean frame's own grain.

    `grain` is the share of grain in each ring of the guide's spectrum. Call it within `on_device`.
    """
    xp, rings, (height, width) = backend.xp, matrix.rings, matrix.shape
    padded, field = padded_shape(matrix.shape, 0.75 * matrix.whitening.halo), np.s_[:height, :width]
    whole, otf, middle = extended(xp, guide, padded), padded_otf(backend, psf, padded), _middle_rings(matrix)

    def spread(profile: np.ndarray) -> DeviceArray:
        return backend.to_device(rings.spread(profile, padded))

    residual = backend.to_device(mean_frame - mean_frame.mean())
    match = MeanMatch(backend, matrix, residual, predicted=filtered(whole, otf, backend)[field])
    otf_power = rings.mean(backend.to_host(energy(backend.rfft2(psf))))
    scale, boost = _calibration(matrix, match, otf_power)
    if not scale > 0:
        return Restored(guide, psf, match.explained())
    otf *= spread(boost)
    residual = residual * (1 / scale) - filtered(whole, otf, backend)[field]

    # Haze and the dark level are smooth. Each ring counts less as more of it is unexplained.
    unexplained = match.unexplained(scale * boost)
    weight = np.sqrt(np.minimum(divide(unexplained[middle].mean(), unexplained), 1))
    weight[middle.stop :] = 1
    residual = extended(xp, residual - residual.mean(), padded, slope=1)
    residual = filtered(residual, spread(weight), backend)[field].copy()
    otf *= spread(weight)

    mean_power = rings.mean(energy(matrix.spectra.mean_spectrum))
    misfit = divide(unexplained, match.total)[middle].mean()
    typical, trust = float((otf_power * boost**2)[middle].mean()) + TINY, xp.zeros(padded, "float32")
    trust[field] = typical * _trust(matrix, guide, grain[middle].mean(), mean_power[middle].mean(), misfit)
    deconvolution = Deconvolution(backend, otf, padded, damping=0, typical=typical)
    whole += deconvolution.solve(residual, lowest=-whole, trust=trust, shrinkage=0, steps=STEPS)

    image = filtered(whole, spread(_grain_filter(matrix, mean_power)), backend)[field]
    psf = filtered(psf, backend.to_device(rings.spread(boost)), backend)
    return Restored(xp.maximum(image, 0), psf, match.explained())


def _middle_rings(matrix: ReflectionMatrix) -> slice:
    first, last = np.searchsorted(matrix.rings.frequencies / matrix.whitening.cutoff, MIDDLE_BAND)
    return slice(min(first, last - 1), last)


def _trust(
    matrix: ReflectionMatrix, guide: DeviceArray, grain: float, mean_power: float, misfit: float
) -> DeviceArray:
    """At each pixel: the variance of the deconvolved mean frame's errors over that of the guide's.

    `grain` and `misfit` are the guide's and the mean frame's shares of power, at middle frequencies, that
    the halves and the guide leave unexplained.
    """
    guide_error = divide(grain, max(1 - grain, 0.1)) + GUIDE_ERROR
    # Noise and the PSF's errors lie everywhere, but the guide's only where there is light.
    noise = divide(matrix.whitening.noise / matrix.spectra.count, mean_power)
    noise += PSF_ERROR[0] + PSF_ERROR[1] / _averaged_patterns(matrix)
    light = divide(guide * guide, (guide * guide).mean()) + DARKEST_LIGHT
    # Speckle that never changes is printed on the mean frame, and shows as a misfit far beyond the guide's.
    printed = max(misfit / max(1 - misfit, 0.01) / guide_error - USUAL_MISFIT, 0)
    return float(noise / guide_error) / light + float(printed)


def _grain_filter(matrix: ReflectionMatrix, mean_power: np.ndarray) -> np.ndarray:
    """For each ring. The mean speckle is not flat: its grain has the frames' power over their number."""
    rings, band = matrix.rings, matrix.whitening.cutoff
    grain = divide(rings.mean(matrix.spectra.power), _averaged_patterns(matrix) * mean_power)
    passed, in_band = np.clip(1 - grain, 0.05, 1), rings.frequencies <= band
    passed[: _middle_rings(matrix).start], passed[~in_band] = 1, passed[in_band][-1]
    return passed * np.exp(-2 * np.square(np.pi * alias_blur(matrix.whitening.band) * rings.frequencies))


def with_haze(
    backend: Backend, matrix: ReflectionMatrix, image: DeviceArray, correction: DeviceArray | None
) -> np.ndarray:
    """On the host and `in_counts`: what the σ of `restored_sigma` turns back into this image."""
    spectrum, mtf = backend.rfft2(image), backend.to_device(matrix.mtf)
    spectrum *= in_counts(backend, matrix, spectrum * mtf, correction, matrix.shape)
    hazy = spectrum / inverse_mtf(mtf, restored_sigma(matrix.mtf))
    return backend.to_host(backend.irfft2(hazy, matrix.shape))


def in_counts(
    backend: Backend,
    matrix: ReflectionMatrix,
    blurred: DeviceArray,
    correction: DeviceArray | None,
    shape: Shape,
) -> float:
    """The factor with which an image best predicts the mean frame's coarse detail.

    Their sums cannot be compared, since the dark level is unknown. `blurred` is the image's spectrum times
    the MTF, on a grid of `shape`. Where no one `correction` holds, only the amplitudes are compared.
    """
    height, width = (int(2 * COARSE_BAND * matrix.whitening.limit * side) + 3 for side in matrix.shape)
    coarse = height, width
    predicted = blurred if correction is None else blurred * correction.conj()
    predicted = backend.to_host(resized(backend.xp, predicted, shape, coarse))
    real, rings = resized(np, matrix.spectra.mean_spectrum, matrix.shape, coarse), Rings(coarse)
    shared = np.abs(real * predicted) if correction is None else (real * predicted.conj()).real
    weights = divide((rings.frequencies > 0.1) & (rings.frequencies < 0.5), rings.mean(energy(real)))
    factor = divide(weights @ rings.mean(shared), weights @ rings.mean(energy(predicted)))
    return float(abs(factor) or 1) * matrix.spectra.scale


def alias_blur(band: float) -> float:
    """In pixels. Under speckle as fine as they are, a spot's brightness depends on where it falls."""
    return float(np.interp(band, ALIASED_BANDS, (0, ALIAS_BLUR)))


def _averaged_patterns(matrix: ReflectionMatrix) -> float:
    """Behind a slow diffuser the mean frame averages fewer patterns than the variance image has drawn out."""
    patterns, used = matrix.patterns, matrix.independent.spectra.count
    return min(patterns.strong, used) if patterns.dependent else used


def _calibration(matrix: ReflectionMatrix, match: MeanMatch, power: np.ndarray) -> tuple[float, np.ndarray]:
    """The guide's scale, and for each ring the factor by which the OTF, of this `power`, was underestimated.

    The frames' power is the OTF's times the speckle's own, which falls with frequency. The mean frame
    shows by how much; a speckled PSF cannot be sharper than a clear pupil allows.
    """
    frequency, band = matrix.rings.frequencies, matrix.whitening.cutoff
    beyond_halo = min(1 / matrix.whitening.halo, 0.3 * band)
    first = min(int(np.searchsorted(frequency, beyond_halo)), len(frequency) - 1)
    middle = slice(first, max(first + 2, int(np.searchsorted(frequency, band / 4))))
    weight = divide(1, match.total[middle])
    scale = float(divide(match.shared[middle] @ weight, match.own[middle] @ weight))

    clear = _clear_mtf(frequency / (1.1 * band))
    most = np.sqrt(np.maximum(divide(clear * power[first], clear[first] * power), 1))
    boost = np.clip(divide(match.shared, max(scale, TINY) * match.own), 1, most)
    boost = np.minimum(boost * np.maximum(boost / USUAL_BOOST, 1) ** 2, most)
    boost[: first + 1], boost[frequency > band] = 1, 1
    return scale, boost
