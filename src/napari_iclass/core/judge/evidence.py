"""The figures that a fit under speckled light is judged by. Each is measured when it is first asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_iclass.core.frames.repairs import Fault
from napari_iclass.core.grid import divide, energy, radius
from napari_iclass.core.judge.focus import Focus, psf_variation
from napari_iclass.core.solve.held_out import Agreement, threshold_for
from napari_iclass.core.solve.kind import light_is_steady, scatterer_changes, twinkle
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.transform import MIN_FRAMES_TO_JUDGE
from napari_iclass.core.spectra.whitening import DETAIL_BAND

# Limits that name no other source lie between the right and the wrong images of some 500 simulated benches.
HEAVY_SATURATION = 0.02  # of all values
NO_SKEW = 0.08  # of the changes; noise and movement give 0 ± 0.05
SHARP_SPECKLE_SKEW = 0.6
ABOVE_NOISE = 1.7  # shot noise is uneven over the field, so noise alone measures up to 1.5
ONE_PATTERN_SHARE = 0.8  # of the frames' variance
LONE_EMITTER = 4  # of `steadiness`: one emitter, which speckle alone makes flare, stays below it
UNSTEADY_TWINKLE = 1.24  # between 1, for one thing that changes, and √3, for two
SHARP_RIM = 0.7  # of the threshold, for `Agreement.peaks`: patches gave from 0.8, and halos up to 0.5
UNSCATTERED_SHARE = 0.5  # of the OTF that a PSF of one spot explains


def ruinous_fault(matrix: ReflectionMatrix) -> Fault | None:
    """One that spoils the image of any model."""
    for fault in matrix.spectra.faults:
        if fault.cause == "interleaved" or (fault.cause == "saturation" and fault.share > HEAVY_SATURATION):
            return fault
    return None


@dataclass(frozen=True)
class Evidence:
    matrix: ReflectionMatrix
    correction: np.ndarray
    agreement: Agreement | None  # None if the run ended before any check
    settled: bool  # the fit had come to rest when it ended
    focus: Focus | None  # SVD filtering mixes the frames, and their skew with them
    explained: float  # correlation of the mean frame's detail with the image, blurred by the PSF

    # The fit

    @cached_property
    def threshold(self) -> float:
        """The held-out agreement that chance does not reach."""
        return min(threshold_for(self.matrix.shape, self.matrix.independent.whitening.band), 1.0)

    @property
    def unconfirmed(self) -> bool:
        """Whether unseen frames agree with the image no better than chance can."""
        return self.agreement is not None and self.agreement.figure < self.threshold

    @property
    def corrected(self) -> bool:
        """Whether unseen frames agree better with the correction than without."""
        return self.agreement is not None and self.agreement.owes_to_correction(self.threshold)

    @cached_property
    def variation(self) -> float:
        """0 if all parts of the field see one PSF, and near 1 if each sees its own."""
        return psf_variation(self.matrix.independent, self.correction)

    @cached_property
    def unscattered(self) -> bool:
        """Whether the correction is hardly more than a shift."""
        signal = self.matrix.whitening.signal
        return abs(float(np.sum(self.correction.real * signal))) > UNSCATTERED_SHARE * float(signal.sum())

    # The frames

    @property
    def fault(self) -> Fault | None:
        """A fault of the camera's that stayed in the frames, and that the fit cannot have survived."""
        left = (fault for fault in self.matrix.spectra.faults if fault.cause == "faulty_pixels")
        return ruinous_fault(self.matrix) or (None if self.corrected else next(left, None))

    @property
    def flaring(self) -> bool:
        """Whether the changes flare upwards, as light does. Noise and movement swing evenly."""
        return self.focus is None or self.focus.changes > NO_SKEW

    @property
    def steadiness(self) -> float:
        """The power of the mean frame's detail over that of the changes. Full speckle gives 0.2 to 5."""
        return divide(self._detail(energy(self.matrix.spectra.mean_spectrum)), self._changes)

    @cached_property
    def only_noise(self) -> bool:
        whitening = self.matrix.whitening
        if self.corrected:
            return False
        if not whitening.band:  # speckle as sharp as the pixels has a flat spectrum too, but far more skew
            return self.focus is None or self.focus.changes <= SHARP_SPECKLE_SKEW
        return self._changes < ABOVE_NOISE * whitening.noise and self.steadiness > 1 and not self.flaring

    @cached_property
    def one_pattern(self) -> bool:
        """Whether only its strength changes. Unseen frames then agree for nothing: it can focus to a dot."""
        patterns = self.matrix.patterns
        creeping = patterns.dependent and patterns.count > MIN_FRAMES_TO_JUDGE
        return patterns.leading_share > ONE_PATTERN_SHARE and self.steadiness > LONE_EMITTER and not creeping

    @property
    def few_patterns(self) -> bool:
        """Whether the frames repeat each other so much that none are left to hold out."""
        return self.matrix.patterns.dependent and self.matrix.patterns.count <= MIN_FRAMES_TO_JUDGE

    @cached_property
    def unsteady(self) -> bool:
        """Whether something else changes from frame to frame, as well as the light."""
        return not self.corrected and twinkle(self.matrix) > UNSTEADY_TWINKLE

    @cached_property
    def unlike_speckle(self) -> bool:
        """Whether the frames look as they would under steady light, with the sample or the scatterer moving.

        A featureless patch under speckle looks the same as a changing scatterer under a flickering lamp, and
        a correction helps both. But it focuses the first to a patch with a rim, and the other to a soft halo.
        """
        has_rim = self.agreement is not None and self.agreement.peaks > SHARP_RIM * self.threshold
        if self.corrected and has_rim and not light_is_steady(self.matrix.spectra):
            return False
        return scatterer_changes(self.matrix)

    @cached_property
    def _changes(self) -> float:
        return self._detail(self.matrix.spectra.power)

    def _detail(self, power: np.ndarray) -> float:
        """Its median at middle frequencies."""
        shape = self.matrix.shape
        sample = np.s_[:: 1 + shape[0] // 128, :: 1 + shape[1] // 128]
        share = radius(shape)[sample] / (self.matrix.whitening.band or 0.5)
        inside = (share > DETAIL_BAND[0]) & (share < DETAIL_BAND[1])
        return float(np.median(power[sample][inside])) if inside.any() else 0.0
