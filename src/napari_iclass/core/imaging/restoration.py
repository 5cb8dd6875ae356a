"""Improving the variance image with the mean frame, which has far less grain and is linear in brightness.

Deconvolved alone, the mean frame suffers from haze, from light that passes the edge, and from the OTF's
nulls. So only what the variance image fails to explain of it is deconvolved, and that is added where it is
plausible.
"""

import itertools

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.backends.threads import Progress
from napari_iclass.core.grid import TINY, blurred, divide, energy, filtered, gaussian_filter, mirrored, radius
from napari_iclass.core.imaging.confocal import BLUR_REACH, padded_otf, padded_shape
from napari_iclass.core.imaging.psf import resolution_pixels
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.edges import tukey
from napari_iclass.core.spectra.whitening import CORNER, DETAIL_BAND

# Each is the best of a few values, on 26 simulated stacks of beads, filaments and cells with 2 to 400 frames.
# The Wiener filter's floor, in shares of the OTF's typical power and of the noise:
MODEL_ERROR, NOISE_WEIGHT = 0.05, 0.5
BACKGROUND = 1.5  # halos; anything smoother in the mean frame is taken for offset or haze
USUAL_BOOST = 2.0  # beyond this the speckle is coarse, and the variance image overdraws edges
GRAIN_DAMPING = 0.5  # the exponent of the Wiener filter against the mean frame's own grain
TRUST = 2  # times the variance image's grain: so much of a change is believed
FLOOR_BLOCKS, FLOOR_SHARE = 32, 0.1  # blocks a side, and the share of them that is taken to be empty
FAIR_MATCH = 0.5  # with less of the mean frame explained the PSF is in doubt, and so is the change
SCALES = (1, 2.5, 6, 15)  # resolution pixels, between which that is decided separately


class MeanMatch:
    """The mean frame against a prediction of it, in each ring: their cross-power, and the power of each."""

    def __init__(
        self, backend: Backend, matrix: ReflectionMatrix, mean: DeviceArray, predicted: DeviceArray
    ) -> None:
        window = backend.to_device(np.outer(*(tukey(side, 0.5) for side in mean.shape)))
        real, model = (backend.rfft2((image - image.mean()) * window) for image in (mean, predicted))
        products = (real * model.conj()).real, energy(model), energy(real)
        self.shared, self.own, self.total = (matrix.rings.mean(backend.to_host(each)) for each in products)
        self._share = matrix.rings.frequencies / (matrix.whitening.band or CORNER)  # of the band

    def explained(self) -> float:
        """Their correlation, averaged over the rings of middle frequency."""
        detail = (self._share > DETAIL_BAND[0]) & (self._share < DETAIL_BAND[1])
        correlations = divide(detail * self.shared, np.sqrt(self.own * self.total))
        return float(correlations.sum() / max(detail.sum(), 1))


class Restoration:
    """Make it and use it within `on_device`."""

    def __init__(self, backend: Backend, matrix: ReflectionMatrix, progress: Progress) -> None:
        self._matrix, self._rings, steps = matrix, matrix.rings, itertools.count(1)
        self._tick = lambda: progress("Restoring", next(steps), len(SCALES) + 3)
        self._backend, self._shape, self._halo = backend, matrix.shape, matrix.whitening.halo
        self._padded = padded_shape(self._shape, self._halo)
        self._field = np.s_[: self._shape[0], : self._shape[1]]

    def restore(
        self, mean_frame: np.ndarray, start: DeviceArray, psf: DeviceArray, grain: np.ndarray
    ) -> tuple[DeviceArray, DeviceArray, float]:
        """The image in the frames' own units, the PSF with its true weight of fine detail, and `explained`.

        That is the correlation between the detail of the mean frame and of `start`, blurred by the PSF.
        `start` is the dehazed variance image, and `grain` the share of grain in each ring of its spectrum.
        """
        backend, xp = self._backend, self._backend.xp
        mean = backend.to_device(mean_frame - mean_frame.mean())
        start = divide(start, start.max())
        otf = padded_otf(backend, psf, self._padded)
        spectrum = backend.rfft2(mirrored(xp, start, self._padded))
        scale, boost, explained = self._calibrate(mean, self._seen(otf * spectrum), backend.rfft2(psf))
        self._tick()
        if not scale > 0:
            return start * float(np.ptp(mean_frame)), psf, explained
        otf *= backend.to_device(self._rings.spread(boost, self._padded))
        change = self._deconvolved(mean - scale * self._seen(otf * spectrum), otf)
        self._tick()
        start *= scale
        faith = min(max(explained, 0) / FAIR_MATCH, 1)
        image = self._fused(start, xp.maximum(start + change, 0), grain, faith)
        return image, filtered(psf, backend.to_device(self._rings.spread(boost)), backend), explained

    def _seen(self, spectrum: DeviceArray) -> DeviceArray:
        return self._backend.irfft2(spectrum, self._padded)[self._field]

    def _calibrate(
        self, mean: DeviceArray, predicted: DeviceArray, otf: DeviceArray
    ) -> tuple[float, np.ndarray, float]:
        """The variance image's scale, and for each ring the factor by which the OTF was underestimated.

        The frames' power is the OTF's times the speckle's own, which falls with frequency. The mean frame
        shows by how much; a speckled PSF cannot be sharper than a clear pupil allows.
        """
        backend, rings, band = self._backend, self._rings, self._matrix.whitening.band or CORNER
        match = MeanMatch(backend, self._matrix, mean, predicted)
        power = rings.mean(backend.to_host(energy(otf)))
        frequency, beyond_halo = rings.frequencies, min(1 / self._halo, 0.3 * band)
        first = min(int(np.searchsorted(frequency, beyond_halo)), len(frequency) - 1)
        middle = slice(first, max(first + 2, int(np.searchsorted(frequency, band / 4))))
        weight = divide(1, match.total[middle])
        scale = float(divide(match.shared[middle] @ weight, match.own[middle] @ weight))

        share = np.minimum(frequency / (1.1 * band), 1)
        clear = np.arccos(share) - share * np.sqrt(1 - share**2)  # the MTF of a clear pupil
        most = np.sqrt(np.maximum(divide(clear * power[first], clear[first] * power), 1))
        boost = np.clip(divide(match.shared, max(scale, TINY) * match.own), 1, most)
        boost = np.minimum(boost * np.maximum(boost / USUAL_BOOST, 1) ** 2, most)
        boost[: first + 1], boost[frequency > band] = 1, 1
        return scale, boost, match.explained()

    def _deconvolved(self, residual: DeviceArray, otf: DeviceArray) -> DeviceArray:
        """residual · conj(OTF) / (|OTF|² + floor), less what is smoother than `BACKGROUND`."""
        backend, xp, padded, halo = self._backend, self._backend.xp, self._padded, self._halo
        # Its smooth part is carried on past the edge, and the rest fades out: any kink would be amplified.
        whole = blurred(mirrored(xp, residual - residual.mean(), padded, odd=True), halo / 4, backend)
        fade = backend.to_device(np.outer(*(tukey(side, min(1, halo / side)) for side in self._shape)))
        whole[self._field] += (residual - residual.mean() - whole[self._field]) * fade

        whitening, frequency = self._matrix.whitening, self._rings.frequencies
        band = whitening.band or CORNER
        low, high = np.searchsorted(frequency, [0.15 * band, 0.4 * band])
        typical = float(self._rings.mean(self._matrix.spectra.power)[min(low, high - 1) : high].mean())
        noise = divide(whitening.noise, max(typical - whitening.noise, 1e-3 * typical))
        power = energy(otf)
        sample = np.s_[:: 1 + padded[0] // 256, :: 1 + padded[0] // 256]
        mid_band = np.abs(radius(padded)[sample] / band - 0.275) < max(0.125, 1 / (band * min(padded)))
        floor = float(backend.to_host(power[sample])[mid_band].mean()) * (MODEL_ERROR + NOISE_WEIGHT * noise)
        gain = divide(backend.to_device(1 - gaussian_filter(padded, BACKGROUND * halo)), power + floor)
        return self._seen(backend.rfft2(whole) * otf.conj() * gain)

    def _fused(
        self, start: DeviceArray, deconvolved: DeviceArray, grain: np.ndarray, faith: float
    ) -> DeviceArray:
        """start + Σ change · p / (p + error), over bands of scale.

        `change` is that band of deconvolved − start, and p the variance that the grain of `start` makes
        plausible at each pixel. Grain is as strong as the light, so a change is believed only where there is
        light. `faith`, from 0 to 1, says how well the PSF is known.
        """
        backend, xp, rings, spectra = self._backend, self._backend.xp, self._rings, self._matrix.spectra
        padded, brightest = padded_shape(self._shape, BLUR_REACH), float(start.max()) + TINY
        image = start * (1 / brightest)  # squares of squares must stay within float32

        def transformed(picture: DeviceArray) -> DeviceArray:
            return backend.rfft2(mirrored(xp, picture, padded))

        def passed(spectrum: DeviceArray, transfer: np.ndarray) -> DeviceArray:
            return backend.irfft2(spectrum * backend.to_device(transfer), padded)[self._field]

        # Behind a slow diffuser the mean frame averages fewer patterns than the variance image has drawn out.
        patterns, used = self._matrix.patterns, self._matrix.independent.spectra.count
        averaged = min(patterns.strong, used) if patterns.dependent else used
        mean_grain = divide(rings.mean(spectra.power), averaged * rings.mean(energy(spectra.mean_spectrum)))
        damping = backend.to_device(rings.spread(np.clip(1 - mean_grain, 0.05, 1) ** GRAIN_DAMPING, padded))
        change = transformed(deconvolved * (1 / brightest)) * damping - transformed(image)
        light, grain = transformed(image * image), np.clip(grain, 0.002, 0.9)
        ring_power = rings.mean(backend.to_host(energy(backend.rfft2(image))))
        ring_variance = 2 * rings.sizes * ring_power / image.size**2
        believed = TRUST * (faith * averaged / used) ** 2 * ring_variance * grain / (1 - grain)

        pixel = resolution_pixels(self._matrix.whitening)
        widths = [pixel * scale for scale in SCALES]
        for fine, coarse in itertools.zip_longest([0, *widths], widths):  # the last band has no coarse end
            band, profile = gaussian_filter(padded, fine), _blur_profile(rings.frequencies, fine)
            if coarse:
                band -= gaussian_filter(padded, coarse)
                profile -= _blur_profile(rings.frequencies, coarse)
            part, plausible = passed(change, band), float(believed @ np.square(profile))
            nearby = max(1.5, (coarse or 2 * pixel * SCALES[-1]) / 1.5)
            lit = xp.maximum(passed(light, gaussian_filter(padded, nearby)), 0)
            lit *= divide(1, lit.mean())
            # What is left over, above all in the dark, is the deconvolution's own error.
            excess, dark = part * part - plausible * lit, 1 / (lit + 0.3)
            in_the_dark = float((excess * dark).sum() / dark.sum())
            error = max(float(excess.mean()), in_the_dark, 0.1 * plausible, 1e-20)
            lit *= plausible
            image += part * lit / (lit + error)
            self._tick()
        return xp.maximum(image - self._floor(backend.to_host(image)), 0) * brightest

    def _floor(self, image: np.ndarray) -> float:
        """Noise lifts and roughens a variance image. This is the mean plus the rms of its darkest blocks."""
        size = max(1, min(self._shape) // FLOOR_BLOCKS)
        rows, columns = (side // size for side in self._shape)
        blocks = image[: rows * size, : columns * size].reshape(rows, size, columns, size)
        levels = blocks.mean((1, 3))
        floor = np.quantile(levels, FLOOR_SHARE)
        return max(float(floor + blocks.std((1, 3))[levels <= floor].mean()), 0.0)


def _blur_profile(frequencies: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-2 * np.square(np.pi * width * frequencies))
