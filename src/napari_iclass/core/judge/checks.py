"""Is the image right? This says yes, no, or that nothing shows either. Why not is a question for `causes`.

Three things vouch for an image, and the fit can have made none of them: frames that it never saw show the
same detail, the speckle is in focus, and the image, blurred by the PSF, gives the mean frame back.
"""

from napari_iclass.core.judge.evidence import Evidence

# These limits lie between the right and the wrong images of some 500 simulated benches.
MAX_THRESHOLD = 0.8  # a higher one means a field of a few speckle grains
SPECKLE_SKEW = 0.22  # of the changes
WELL_EXPLAINED = 0.8  # noise lowers that skew too, but then the mean frame is explained this well
MOSTLY_STEADY = 10  # of `Evidence.steadiness`
# Of `Evidence.variation`, where one PSF seldom gives over 0.05. Behind a narrow halo, 0.09 left clear ghosts.
FAINT_VARIATION, GHOSTLY_VARIATION, RUINOUS_VARIATION = 0.045, 0.075, 0.13
LOST_INSIDE = 0.11  # a half left blurred gave 0.14, and bright light from past the edge up to 0.08
PERFECT_FOCUS = 0.88  # of the skew; ghosts reached 0.82
SMALL_OBJECT = 0.06  # of `Focus.extent`
# Of skew + explained, each from 0 to 1. Less is needed if the correction is what made the frames agree.
VOUCHED_IF_CORRECTED, VOUCHED, REFUTED = 0.8, 1.28, 0.6
# Frames agree on a blurred outline with no correction, so without a gain they must agree well, and in focus.
FIRM_AGREEMENT, IN_FOCUS = 0.35, 0.48
# A speckled PSF gives the mean frame back only from the right image. Wrong ones reached 0.69 on 700 benches.
EXPLAINED_THROUGH_SPECKLE = 0.75
EXPLAINED_ALONE = 0.35  # where there is no skew to add


def is_right(evidence: Evidence) -> bool | None:
    if _is_wrong(evidence):
        return False
    return True if _is_vouched_for(evidence) and not _may_mislead(evidence) else None


def is_uneven(evidence: Evidence) -> bool:
    """Whether parts of the field see different PSFs, enough to matter. All frames then share their ghosts."""
    focus, variation = evidence.focus, evidence.variation
    if focus is None:
        return variation > GHOSTLY_VARIATION
    # The parts of the field cut a small object's halo into pieces, and those differ too.
    if focus.typical > PERFECT_FOCUS or focus.extent < SMALL_OBJECT or not evidence.flaring:
        return False
    one_part_wins = evidence.corrected and focus.lost_inside > LOST_INSIDE and variation > FAINT_VARIATION
    ghosts_in_focus = variation * (1 - focus.lost) > GHOSTLY_VARIATION
    return one_part_wins or ghosts_in_focus or variation > RUINOUS_VARIATION


def _is_wrong(evidence: Evidence) -> bool:
    if evidence.fault or evidence.only_noise or evidence.one_pattern or evidence.few_patterns:
        return True
    if evidence.agreement is None:
        return False
    if evidence.threshold > MAX_THRESHOLD or evidence.unconfirmed or not evidence.settled:
        return True
    if evidence.unsteady or (evidence.variation > RUINOUS_VARIATION and is_uneven(evidence)):
        return True
    if evidence.corrected:
        return False
    if evidence.focus is None:
        return evidence.unlike_speckle
    return evidence.focus.typical + evidence.explained < REFUTED


def _is_vouched_for(evidence: Evidence) -> bool:
    agreement, focus = evidence.agreement, evidence.focus
    if agreement is None:
        return False
    if focus is None:
        return agreement.confirms(evidence.threshold) and evidence.explained >= EXPLAINED_ALONE
    if evidence.corrected:
        return focus.typical + evidence.explained > VOUCHED_IF_CORRECTED
    if evidence.explained > EXPLAINED_THROUGH_SPECKLE and not evidence.unscattered:
        return True
    firm = agreement.figure > FIRM_AGREEMENT and focus.typical > IN_FOCUS
    return firm and focus.typical + evidence.explained > VOUCHED


def _may_mislead(evidence: Evidence) -> bool:
    """Whether the frames are of a kind for which all three can hold of a wrong image."""
    merely_dim = evidence.corrected and evidence.flaring and evidence.explained > WELL_EXPLAINED
    if evidence.focus is not None and evidence.focus.changes < SPECKLE_SKEW and not merely_dim:
        return True
    return evidence.steadiness > MOSTLY_STEADY or evidence.unlike_speckle or is_uneven(evidence)
