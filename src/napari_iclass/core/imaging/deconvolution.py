"""The one deconvolution, which serves the image, the film and `restore`."""

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.grid import energy, extended

# These set only the pace of ADMM (Boyd et al. 2011, section 3). Each is the best of a few values on 16 films
# and 100 stacks, from beads to continuous tissue, with halos from 4% of the field to wider than it.
STEPS, RELAXATION = 6, 1.6
FRAME_PENALTY = 0.3  # on the predicted frame's distance from its copy, beside a weight of 1 on the data
SAMPLE_PENALTY = 0.6  # the same for the sample, in typical values of |OTF|²
SHRINKAGE = 2.8  # times the rms by which a plain Wiener filter dips below zero


class Deconvolution:
    """Finds the x ≥ `lowest` that minimises

        Σ_r (PSF * x − frame)²  +  Σ_k damping(k) · |X(k)|² / n  +  Σ_r (trust(r) · x² + 2 · sparsity · x)

    The first sum is over the camera's pixels only. x lies on a `padded` grid of n pixels, so that light from
    beyond the edge has a source. X is its spectrum, and `damping` the ratio of the noise's power to the
    sample's. `typical` is |OTF|² at middle frequencies. Make it and use it on the device.
    """

    def __init__(
        self, backend: Backend, otf: DeviceArray, padded: Shape, damping: DeviceArray | float, typical: float
    ) -> None:
        self._backend, self._otf, self._padded = backend, otf, padded
        self._penalty = SAMPLE_PENALTY * typical
        total = FRAME_PENALTY * energy(otf) + damping + self._penalty
        self._from_frame = otf.conj() * (FRAME_PENALTY / total)
        self._from_sample = self._penalty / total
        self._wiener = wiener_filter(otf, damping, typical)

    def solve(
        self,
        frame: DeviceArray,
        lowest: DeviceArray | float = 0.0,
        trust: DeviceArray | float = 0.0,
        shrinkage: float = SHRINKAGE,
        steps: int = STEPS,
    ) -> DeviceArray:
        """x on the padded grid, with the frame in its top left corner.

        The sparsity is measured: `shrinkage` times the depth to which the Wiener estimate dips below
        `lowest`. So it clears a dark background of ghosts, and is 0 for a sample that is nowhere dark.
        """
        backend, xp, padded = self._backend, self._backend.xp, self._padded
        seen = slice(frame.shape[0]), slice(frame.shape[1])
        spectrum = backend.rfft2(extended(xp, frame, padded, slope=0)) * self._wiener
        # Each copy comes with its sum with ADMM's multiplier, from which the multiplier follows.
        sample_sum = backend.irfft2(spectrum, padded)
        threshold = shrinkage * xp.sqrt(xp.mean(xp.square(xp.minimum((sample_sum - lowest)[seen], 0))))
        kept = self._penalty / (self._penalty + trust)

        def constrained(values: DeviceArray) -> DeviceArray:
            """The nearest sample that heeds the sparsity, the trust and the bound."""
            values = values - threshold
            values *= kept
            return xp.maximum(values, lowest, out=values)

        fitted = fitted_sum = frame
        for _ in range(1, steps):
            # The predicted frame is drawn to the real one where the camera saw it, and is free elsewhere.
            spectrum *= self._otf
            predicted = backend.irfft2(spectrum, padded)
            fitted_sum = fitted_sum + RELAXATION * (predicted[seen] - fitted)
            fitted = frame + (fitted_sum - frame) * (FRAME_PENALTY / (1 + FRAME_PENALTY))
            predicted[seen] = 2 * fitted - fitted_sum
            spectrum = backend.rfft2(predicted)
            del predicted
            # The spectrum that best suits both that frame and the constrained sample.
            sample = constrained(sample_sum)
            spectrum *= self._from_frame
            spectrum += backend.rfft2(2 * sample - sample_sum) * self._from_sample
            sample -= backend.irfft2(spectrum, padded)
            sample_sum -= RELAXATION * sample
            del sample
        return constrained(sample_sum)


def wiener_filter(otf: DeviceArray, damping: DeviceArray | float, typical: float) -> DeviceArray:
    """conj(OTF) / (|OTF|² + damping), damped a little more since nothing else holds back its errors."""
    return otf.conj() * (1 / (energy(otf) + damping + SAMPLE_PENALTY * typical / 2))
