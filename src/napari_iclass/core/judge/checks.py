"""The checks that a fit under speckled light must pass. Each sees one thing, and names its own remedy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_iclass.core.arithmetic import TINY
from napari_iclass.core.grid import energy, radius
from napari_iclass.core.judge.focus import Focus
from napari_iclass.core.judge.isoplanatism import psf_variation
from napari_iclass.core.judge.verdict import Doubt, Verdict, verdict_of
from napari_iclass.core.solve.held_out import MIN_PIXELS_TO_JUDGE, Agreement, threshold_for
from napari_iclass.core.solve.kind import light_is_steady, scatterer_changes, twinkle
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.transform import MIN_FRAMES_TO_JUDGE

# Limits that name no other source lie between the right and the wrong images of some 500 simulated benches.
MAX_THRESHOLD = 0.8
HEAVY_SATURATION = 0.02  # of all values
ONE_PATTERN_SHARE = 0.8
FROZEN = 50  # the mean frame's detail over that of the changes: speckle of contrast 1 gives 0.2 to 5
LONE_EMITTER = 4  # the same for one emitter, which speckle alone can make flare
MOSTLY_STEADY = 10
SPECKLE_SKEW = 0.08  # of the changes; noise and movement give 0 ± 0.05
UNSTEADY_TWINKLE = 1.24
SHARP_SPECKLE_SKEW = 0.6
ABOVE_NOISE = 1.7  # shot noise is uneven over the field, so noise alone measures up to 1.5
UNSCATTERED_SHARE = 0.5  # of the OTF that a PSF of one spot explains
MEAN_EXPLAINED, MEAN_WELL_EXPLAINED = 0.35, 0.6
OUT_OF_FOCUS, GHOSTLY, IN_FOCUS = 0.22, 0.33, 0.52  # of the skew
FAIR_FOCUS, MEAN_FULLY_EXPLAINED = 0.4, 0.75  # together enough, if the correction is what brought them
PERFECT_FOCUS = 0.88  # ghosts reached 0.82
LOST_LIGHT, MUCH_LOST_LIGHT = 0.13, 0.3
EVEN_FOCUS = 0.68  # the field's skew over that of its sharpest part
FAINT_VARIATION, CLEAR_VARIATION, STRONG_VARIATION = 0.045, 0.08, 0.16  # one PSF seldom gives over 0.05

DIFFUSER = "Check that the diffuser moves between frames."


@dataclass(frozen=True)
class Evidence:
    matrix: ReflectionMatrix
    correction: np.ndarray
    agreement: Agreement | None
    settled: bool  # the fit had come to rest when it ended
    focus: Focus | None  # SVD filtering mixes the frames, and their skew with them
    explained: float  # correlation of the mean frame's detail with the image, blurred by the PSF

    @cached_property
    def threshold(self) -> float:
        return min(threshold_for(self.matrix.shape, self.matrix.independent.whitening.band), 1.0)

    @cached_property
    def corrected(self) -> bool:
        """Whether unseen frames agree better with the correction than without."""
        return bool(self.agreement and self.agreement.owes_to_correction(self.threshold))

    @property
    def confirmed(self) -> bool:
        """Whether unseen frames show more than a blurred outline. Without any, nothing speaks against it."""
        return self.agreement is None or self.agreement.confirms(self.threshold)

    @property
    def partly_real(self) -> bool:
        """Whether something was imaged under real speckle, if perhaps only a layer of the sample."""
        return self.corrected or (
            self.agreement is not None and self.confirmed and self.speckled and self.focus is not None
        )

    @property
    def in_focus(self) -> bool:
        vouched = self.corrected and self.explained > MEAN_FULLY_EXPLAINED
        return self.focus is None or self.focus.typical >= (FAIR_FOCUS if vouched else IN_FOCUS)

    @cached_property
    def speckled(self) -> bool:
        """Whether the changes flare upwards, as light does. Noise and movement swing evenly."""
        return self.focus is None or self.focus.changes > SPECKLE_SKEW

    @cached_property
    def detail(self) -> tuple[float, float]:
        """At middle frequencies: the changes' power over the noise's, and the mean's over the changes'."""
        spectra, whitening = self.matrix.spectra, self.matrix.whitening
        sample = np.s_[:: 1 + spectra.shape[0] // 128, :: 1 + spectra.shape[1] // 128]
        inside = np.abs(radius(spectra.shape)[sample] / (whitening.band or 0.5) - 0.36) < 0.24
        changes = float(np.median(spectra.power[sample][inside])) + TINY if inside.any() else whitening.noise
        steady = float(np.median(energy(spectra.mean_spectrum[sample][inside]))) if inside.any() else 0.0
        return changes / whitening.noise, steady / changes

    @cached_property
    def variation(self) -> float:
        return psf_variation(self.matrix.independent, self.correction)

    @cached_property
    def unscattered(self) -> bool:
        """Whether the correction is hardly more than a shift."""
        signal = self.matrix.whitening.signal
        return abs(float(np.sum(self.correction.real * signal))) > UNSCATTERED_SHARE * float(signal.sum())


def judge(evidence: Evidence) -> Verdict:
    """The first check that is certain of a fault gives the cause, or else the first that cannot tell."""
    if doubt := why_not_judged(evidence.matrix):
        return verdict_of(doubt, None, evidence.threshold)
    doubts = [doubt for check in CHECKS if (doubt := check(evidence))]
    doubt = min(doubts, key=lambda each: not each.certain, default=None)
    if doubt and doubt.cause in SYMPTOMS:
        doubt = _explained(doubt, evidence)
    return verdict_of(doubt, evidence.agreement.figure if evidence.agreement else None, evidence.threshold)


def why_not_judged(matrix: ReflectionMatrix) -> Doubt | None:
    if not matrix.spectra.held_out:
        advice = f"Use at least {MIN_FRAMES_TO_JUDGE}, and better 15."
        return Doubt(
            "few_frames",
            f"{matrix.spectra.count} frames are too few to hold any out for a check. {advice}",
            False,
        )
    if matrix.shape[0] * matrix.shape[1] < MIN_PIXELS_TO_JUDGE:
        return Doubt("small_field", "the frames have too few pixels for a check. Use a larger crop.", False)
    return None


def ruinous_fault(matrix: ReflectionMatrix) -> Doubt | None:
    for fault in matrix.spectra.faults:
        if fault.cause == "interleaved" or (fault.cause == "saturation" and fault.share > HEAVY_SATURATION):
            return Doubt(fault.cause, fault.message)
    return None


def _faults(evidence: Evidence) -> Doubt | None:
    if not evidence.corrected and any(
        fault.cause == "faulty_pixels" for fault in evidence.matrix.spectra.faults
    ):
        return Doubt(
            "faulty_pixels", "faulty pixels look like a sharp image and mislead the fit. Switch repair on."
        )
    return ruinous_fault(evidence.matrix)


def _only_noise(evidence: Evidence) -> Doubt | None:
    matrix, (above_noise, frozen) = evidence.matrix, evidence.detail
    if matrix.whitening.band:
        silent = above_noise < ABOVE_NOISE and frozen > 1 and not evidence.speckled
    else:  # speckle as sharp as the pixels has a flat spectrum too, but is skewed far more than shot noise
        silent = not (evidence.focus and evidence.focus.changes > SHARP_SPECKLE_SKEW)
    if evidence.corrected or not silent:
        return None
    if matrix.spectra.aligned:
        return Doubt("only_shake", f"the frames differ only by shake or drift, and noise. {DIFFUSER}")
    return Doubt(
        "only_noise", "the frames differ only by noise. Check that the diffuser moves, or collect more light."
    )


def _one_pattern(evidence: Evidence) -> Doubt | None:
    """Held-out frames then agree for nothing: any one pattern can be focused to a dot."""
    patterns = evidence.matrix.patterns
    # One emitter under new speckle, or two patterns in turn, change as strongly as they shine.
    flaring = evidence.detail[1] < LONE_EMITTER
    creeping = patterns.dependent and patterns.count > MIN_FRAMES_TO_JUDGE
    if patterns.leading_share > ONE_PATTERN_SHARE and not (flaring or creeping):
        return Doubt(
            "stuck_diffuser", f"every frame shows the same pattern, and only its strength changes. {DIFFUSER}"
        )
    return None


def _few_patterns(evidence: Evidence) -> Doubt | None:
    patterns = evidence.matrix.patterns
    return _repeating(evidence) if patterns.dependent and patterns.count <= MIN_FRAMES_TO_JUDGE else None


def _scatterer_changes(evidence: Evidence) -> Doubt | None:
    spectra, focus = evidence.matrix.spectra, evidence.focus
    if not scatterer_changes(evidence.matrix, spectra.mean_spectrum):
        return None
    # A featureless sample under speckle can look the same, but it is helped by a correction and not skewed.
    helped = evidence.corrected and evidence.explained > MEAN_EXPLAINED
    if helped and focus and focus.typical < IN_FOCUS and not light_is_steady(spectra):
        return None
    return Doubt(
        "scatterer_changes",
        "the scatterer changes between frames, under steady light. Set the scatterer to changing; or, under "
        "speckle, keep the scatterer still.",
        not (evidence.unscattered and evidence.confirmed),  # a smooth sample behind a weak scatterer is alike
    )


def _scatterer_unsteady(evidence: Evidence) -> Doubt | None:
    if evidence.corrected or twinkle(evidence.matrix) < UNSTEADY_TWINKLE:
        return None
    return Doubt(
        "scatterer_unsteady",
        "both the light and the scatterer change between frames, so no one correction fits. Keep the "
        "scatterer still or record faster; or else steady the light, and set the scatterer to changing.",
    )


def _not_speckle(evidence: Evidence) -> Doubt | None:
    if evidence.speckled:
        if evidence.detail[1] < MOSTLY_STEADY:
            return None
        advice = "most of the light does not change, so the image may show only a part of the sample."
        return Doubt("not_speckle", f"{advice} {DIFFUSER}", False)
    if evidence.unscattered and not evidence.corrected:
        return Doubt(
            "no_scattering",
            "there is no scattering to correct, and the frames differ by the sample's motion, not by "
            "speckle. Use the frames as they are; if there is a diffuser, check that it moves.",
            not evidence.matrix.patterns.dependent,  # a slow diffuser behind a weak scatterer looks the same
        )
    # A diffuser that barely turns can still give a fair image, but one that no unseen pattern vouches for.
    return Doubt(
        "not_speckle", f"the frames do not change as they would under new speckle. {DIFFUSER}", False
    )


def _little_detail(evidence: Evidence) -> Doubt | None:
    if evidence.threshold <= MAX_THRESHOLD:
        return None
    return Doubt(
        "little_detail", "the frames hold too little detail. Collect more light, or use a larger field."
    )


def _unsettled(evidence: Evidence) -> Doubt | None:
    if evidence.agreement is None:
        return Doubt("unsettled", "the run ended before any check. Allow more iterations.", False)
    if evidence.settled:
        return None
    return Doubt(
        "unsettled",
        "the correction was still changing when the run ended. Continue, or allow more iterations; "
        "if it never settles, record more frames and keep the sample and the scatterer still.",
    )


def _unconfirmed(evidence: Evidence) -> Doubt | None:
    if evidence.agreement is None or evidence.agreement.figure >= evidence.threshold:
        return None
    return Doubt(
        "unconfirmed",
        "frames kept out of the fit do not show this image. Record more frames or more light, keep the "
        "sample and the scatterer still, or crop to a smaller field.",
    )


def _psf_varies(evidence: Evidence) -> Doubt | None:
    """The fit then focuses one part, or finds a compromise that leaves the same ghosts in every frame."""
    focus = evidence.focus
    if not evidence.speckled or evidence.detail[1] > MOSTLY_STEADY or evidence.variation < FAINT_VARIATION:
        return None
    if focus and focus.typical > PERFECT_FOCUS:  # a lone emitter, cut by the edges of the parts, also varies
        return None
    blurred = focus is not None and (
        focus.lost > LOST_LIGHT
        or (not evidence.in_focus and focus.typical < max(GHOSTLY, EVEN_FOCUS * focus.best))
    )
    if not blurred and evidence.corrected and evidence.variation < CLEAR_VARIATION:
        return None
    return Doubt(
        "psf_varies",
        "the PSF varies over the field, so one correction leaves ghosts or blur in a part of it: see the "
        "agreement map. Set the scatterer to varying, or crop to a smaller field.",
        evidence.variation > STRONG_VARIATION or (focus is not None and focus.lost > MUCH_LOST_LIGHT),
    )


def _blurred(evidence: Evidence) -> Doubt | None:
    focus = evidence.focus
    hopeless = focus.typical < OUT_OF_FOCUS if focus else not evidence.confirmed
    if evidence.confirmed and not hopeless:
        return None
    return Doubt(
        "blurred",
        "unseen frames confirm only a blurred outline, which needs no correction. Keep the scatterer still, "
        "or record more frames or more light. If the PSF may vary over the field, set the scatterer to "
        "varying.",
        hopeless and not evidence.partly_real and evidence.explained < MEAN_WELL_EXPLAINED,
    )


def _mean_unexplained(evidence: Evidence) -> Doubt | None:
    if evidence.explained >= MEAN_EXPLAINED:
        return None
    return Doubt(
        "mean_unexplained",
        "this image, blurred by this PSF, does not give the mean frame back. Keep the sample and the "
        "scatterer still, shut out stray light, or record more frames.",
        not evidence.partly_real,
    )


def _faint_focus(evidence: Evidence) -> Doubt | None:
    if evidence.in_focus:
        return None
    return Doubt(
        "faint_focus",
        "the speckle is only partly in focus, so the image may hold ghosts or haze. If the PSF may vary over "
        "the field, set the scatterer to varying; otherwise raise the speckle's contrast, or collect more "
        "light.",
        False,
    )


def _repeating(evidence: Evidence) -> Doubt:
    patterns, frames = evidence.matrix.patterns, evidence.matrix.spectra.count
    if evidence.detail[1] > FROZEN:
        return Doubt(
            "stuck_diffuser",
            f"every frame shows nearly the same pattern, so there is 1 independent one. {DIFFUSER}",
        )
    return Doubt(
        "few_patterns",
        f"the {frames} frames hold only about {patterns.strong} independent speckle patterns. Check that the "
        "diffuser moves further between frames, and does not return to where it was.",
    )


def _explained(symptom: Doubt, evidence: Evidence) -> Doubt:
    """A failure is better put down to a known weakness of the frames, which alone would not condemn them."""
    if evidence.matrix.patterns.dependent or evidence.detail[1] > FROZEN:
        return _repeating(evidence)._replace(certain=symptom.certain)
    for fault in evidence.matrix.spectra.faults:
        if fault.cause == "compression":
            return Doubt(fault.cause, fault.message, symptom.certain)
    return symptom


CHECKS: tuple[Callable[[Evidence], Doubt | None], ...] = (
    _faults,
    _only_noise,
    _one_pattern,
    _few_patterns,
    _scatterer_changes,
    _scatterer_unsteady,
    _not_speckle,
    _little_detail,
    _unsettled,
    _unconfirmed,
    _psf_varies,
    _blurred,
    _mean_unexplained,
    _faint_focus,
)
SYMPTOMS = {"not_speckle", "unconfirmed", "blurred", "mean_unexplained"}
