"""Whether frames were made with a given PSF. All on the host."""

from collections.abc import Mapping

import numpy as np

from napari_iclass.core.grid import Rings, cpu, divide, energy, moved, radius
from napari_iclass.core.imaging.outline import Outline, laid_out, otf_band, without_background
from napari_iclass.core.spectra.edges import FrameTransform

# The match that a halo of so many resolution pixels needs. Another scatterer's reached about 0.25 and 0.07,
# and the frames' own, found from five others, fell to 0.2.
WIDTHS, MATCHES = (30, 100), (0.28, 0.12)
MIN_BINS = 250  # frequencies, which measure a match to about 0.1
# On 19 frames, turning the right PSF added at most 0.11 to the skew, and a tenth to the kurtosis.
TURNED_SKEW, TURNED_KURTOSIS = 0.2, 1.4


def psf_doubt(psf: np.ndarray, frames: Mapping[int, np.ndarray]) -> str | None:
    """Why a centred PSF seems wrong for these frames, which are keyed by their numbers."""
    comparisons = {number: Comparison(psf, frame) for number, frame in frames.items()}
    lit = {number: each for number, each in comparisons.items() if each.can_tell}
    width = Outline(psf).width
    misfits = [
        number
        for number, each in lit.items()
        if each.ripple_match() < np.interp(width * min(each.band / 0.44, 1), WIDTHS, MATCHES)
    ]
    if misfits:
        return (
            f"The PSF does not fit {len(misfits)} of the {len(frames)} frames that were checked, first "
            f"frame {misfits[0]}. If the scatterer was touched, or the optics changed, calibrate again. "
            "Centre any crop on the sample."
        )
    if sum(each.seems_turned() for each in lit.values()) > len(lit) / 2:
        return "The PSF focuses the frames better when it is turned by 180°. Flip both axes of its picture."
    return None


def ripple_match(psf: np.ndarray, frame: np.ndarray) -> float:
    """That of the `Comparison`, or NaN if the frame is too dim to tell."""
    comparison = Comparison(psf, frame)
    return comparison.ripple_match() if comparison.can_tell else np.nan


class Comparison:
    """A frame's spectrum and the OTF, each over its ring averages, at the frequencies that hold light."""

    def __init__(self, psf: np.ndarray, frame: np.ndarray) -> None:
        self._shape = shape = frame.shape[0], frame.shape[1]
        rings, transform = Rings(shape), FrameTransform(shape, shape, "smooth", 0)
        seen, otf = (
            transform(without_background(divide(image, np.abs(image).max())))
            for image in (frame, np.fft.fftshift(laid_out(psf, shape)))
        )
        level, own = rings.smoothed(energy(seen)), rings.smoothed(energy(otf))
        noise, self.band = float(rings.mean(energy(seen))[-4:].mean()), otf_band(energy(otf), shape)
        share = radius(shape) / self.band
        self._lit = (level > 2.5 * noise) & (share > 0.07) & (share < 1.2)
        self._lit &= own > 0.02 * np.median(own[share <= 1 / 3])
        self.can_tell = bool(self._lit.sum() >= MIN_BINS and np.ptp(frame))
        self._seen = seen / np.sqrt(level)
        # Above the noise, and falling a little with frequency as a sample's own spectrum does.
        self._detail = self._seen * np.maximum(1 - 2 * noise / level, 0) * (share < 1) / np.sqrt(share + 0.02)
        self._otf = moved(cpu, otf / np.sqrt(own), shape, shift=(-(shape[0] // 2), -(shape[1] // 2)))
        self._signal = 1 - noise / level[self._lit]

    def ripple_match(self) -> float:
        """Near 1 if the frame was made with this PSF, and near 0 if not.

        Whatever the sample, a frame's power is low where the OTF's is. This is the slope of the one's ripple
        against the other's.
        """
        ripple, expected = np.abs(self._seen[self._lit]), np.abs(self._otf[self._lit])
        covariance = np.cov(ripple / ripple.mean(), expected / expected.mean())
        return float(divide(covariance[0, 1], covariance[1, 1]) / self._signal.mean())

    def seems_turned(self) -> bool:
        """Whether the PSF turned by 180° brings more skew or kurtosis out of the frame than the PSF as given.

        Both have the same ripple, but the wrong one leaves Gaussian speckle in place of sharp detail.
        """
        inverse, (top, left) = self._otf / (energy(self._otf) + 0.3), np.array(self._shape) // 8
        skews, kurtoses = [], []
        for correction in (inverse, inverse.conj()):
            image = cpu.irfft2(self._detail * correction, self._shape)[top:-top, left:-left]
            image = divide(image, image.std())
            skews.append(abs(divide(np.sum(image**3), np.sum(np.abs(image) ** 3))))
            kurtoses.append(np.mean(image**4))
        return bool(skews[0] > skews[1] + TURNED_SKEW or kurtoses[0] > TURNED_KURTOSIS * kurtoses[1])
