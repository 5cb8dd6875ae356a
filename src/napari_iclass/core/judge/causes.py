"""The rules for a fit under speckled light.

Three things vouch for an image, and the fit can have made none of them: frames that it never saw show the
same detail, the speckle is in focus, and the image, blurred by the PSF, gives the mean frame back. Most rules
look for frames of which all three can hold of a wrong image. No rule names another model: `models.dispatch`
tries those.
"""

import math

from napari_iclass.core.judge import rules
from napari_iclass.core.judge.evidence import Evidence, Figures
from napari_iclass.core.judge.rules import judged, rule
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.core.solve import kind
from napari_iclass.core.spectra.transform import MIN_FRAMES_TO_JUDGE

# benchmarks/verdict.py shows what each of these limits buys.
ABOVE_NOISE = 1.6  # shot noise is uneven over the field, so alone it measures up to 1.5
# Of `skew_of_changes`; noise and movement give 0 ± 0.05.
NO_SKEW, SPECKLE_SKEW, SHARP_SPECKLE_SKEW = 0.08, 0.22, 0.6
ONE_PATTERN = 0.8  # of `leading_share`
FULL_SPECKLE = 5  # the highest `steadiness` that it gives, on one emitter
FEW_GRAINS, LITTLE_DETAIL = 3, 0.1  # of `width` in grains, and of `fixed_detail`
FLEETING = 0.53  # of the skew less `fixed_detail`: drift gave up to 0.51, and most lattices from 0.56
MAX_THRESHOLD = 0.8  # a higher one means a field of a few speckle grains
UNSCATTERED = 0.5  # a PSF that is mostly one spot
MIN_MATCH = 0.7  # of a classic correction
# Of `variation`, where one PSF seldom gives over 0.05. Behind a narrow halo, 0.09 left clear ghosts.
FAINT_VARIATION, GHOSTLY_VARIATION, RUINOUS_VARIATION = 0.045, 0.075, 0.13
LOST = 0.13  # fields with a part left blurred lost more
SMALL_OBJECT = 0.35  # of `coherence`; such fields gave up to 0.26
TINY_OBJECT = 0.06  # of `extent`; an object of an eighth of the field has a `variation` of 0.09 under one PSF
PERFECT_FOCUS = 0.88  # of `skew`; ghosts reached 0.82
MAX_WANDER = 0.29  # sharp images with misplaced parts gave 0.3 to 0.6
# Of skew + explained, each from 0 to 1. Less is needed if the correction is what made the frames agree.
VOUCHED_IF_CORRECTED, VOUCHED, REFUTED = 0.8, 1.28, 0.6
# A speckled PSF gives the mean frame back only from the right image. Local PSFs have more freedom to.
EXPLAINED_THROUGH_SPECKLE, EXPLAINED_LOCALLY = 0.75, 0.85

# The causes that lie in the frames, whatever corrects them.
IN_THE_FRAMES = {"interleaved", "saturation", "faulty_pixels", "patterned_light", "too_dim"}
IN_THE_FRAMES |= {"only_noise", "only_shake", "stuck_diffuser", "little_detail"}
# Those of speckle that one PSF brings only partly into focus.
OUT_OF_FOCUS = {"uneven_focus", "blurred", "faint_focus"}


def judge(evidence: Evidence) -> Verdict:
    figures = evidence.figures()
    checked = evidence.agreement and not (rules.few_frames(figures) or rules.small_field(figures))
    praise = Verdict(True, figures.agreement if checked else None, figures.threshold)
    return judged(praise, RULES, figures, evidence.matrix.spectra.faults)


def _flares(figures: Figures) -> bool:
    """Whether the changes flare upwards, as light does. Noise and movement swing evenly."""
    return not figures.skew_of_changes <= NO_SKEW


# The frames


@rule("refutes", "faulty_pixels")
def faulty_pixels(figures: Figures) -> bool:
    return figures.faulty_pixels and not figures.corrected


@rule("doubts", "too_dim")
def drowned_in_shot_noise(figures: Figures) -> bool:
    """Single photons flare, and have the shape of the mean frame in both halves, so they pass every check."""
    return rules.dim(figures) and figures.above_noise < ABOVE_NOISE


@rule("refutes", "only_noise")
def only_noise(figures: Figures) -> bool:
    if figures.corrected:
        return False
    if not figures.band:  # speckle as sharp as the pixels has a flat spectrum too, but far more skew
        return not figures.skew_of_changes > SHARP_SPECKLE_SKEW
    return figures.above_noise < ABOVE_NOISE and figures.steadiness > 1 and not _flares(figures)


@rule("explains", "only_shake")
def only_shake(figures: Figures) -> bool:
    return figures.aligned and only_noise(figures)


@rule("refutes", "stuck_diffuser")
def one_pattern(figures: Figures) -> bool:
    """Only its strength changes. Unseen frames then agree for nothing, since it can be focused to a dot."""
    creeping = figures.dependent and figures.patterns > MIN_FRAMES_TO_JUDGE
    return figures.leading_share > ONE_PATTERN and figures.steadiness > FULL_SPECKLE and not creeping


@rule("refutes", "scatterer_unsteady")
def two_things_change(figures: Figures) -> bool:
    return figures.twinkle > kind.TWO_THINGS_CHANGE and not (figures.corrected or figures.dependent)


@rule("doubts", "unlike_speckle")
def may_be_a_halo(figures: Figures) -> bool:
    """A changing scatterer gives a sharp and confirmed image too: that of its own halo."""
    # A smooth patch under speckle looks like that under a flickering lamp, but it is focused to a sharp rim.
    is_patch = figures.corrected and figures.sparse > figures.threshold and not kind.light_is_steady(figures)
    return kind.scatterer_changes(figures) and not is_patch


@rule("doubts", "unlike_speckle")
def may_be_a_narrow_halo(figures: Figures) -> bool:
    """PSFs of a few grains leave some detail in their mean, and more if they were aligned."""
    grains = figures.width * figures.pixels**0.5 * figures.band
    is_narrow = figures.coherence > kind.COMPACT and grains < FEW_GRAINS
    one_thing_changes = kind.NEW_PSF <= figures.contrast < kind.TWO_THINGS_CHANGE
    return is_narrow and one_thing_changes and (figures.fixed_detail < LITTLE_DETAIL or figures.aligned)


@rule("doubts", "misaligned")
def aligned_on_flares(figures: Figures) -> bool:
    """Speckle lights every bead of a sparse sample. A lattice lights a few, and aligning snaps them to it."""
    return figures.aligned and figures.skew_of_changes - figures.fixed_detail > FLEETING


@rule("refutes", "little_detail")
def few_grains(figures: Figures) -> bool:
    return figures.threshold > MAX_THRESHOLD


@rule("explains", "no_scattering")
def sharp_already(figures: Figures) -> bool:
    is_sharp = figures.unscattered > UNSCATTERED and figures.steadiness > 1
    return is_sharp and not (_flares(figures) or figures.corrected or unconfirmed(figures))


@rule("explains", "few_patterns")
def slow_diffuser(figures: Figures) -> bool:
    return figures.dependent


@rule("explains", "compression")
def compressed(figures: Figures) -> bool:
    return figures.compressed


@rule("doubts", "not_speckle")
def mostly_steady(figures: Figures) -> bool:
    """The steady part of the light prints its own speckle on the image."""
    return figures.steadiness > 2 * FULL_SPECKLE


# The fit


@rule("doubts", "unsettled")
def unchecked(figures: Figures) -> bool:
    return math.isnan(figures.agreement)


@rule("refutes", "unsettled")
def unsettled(figures: Figures) -> bool:
    return not (figures.settled or unchecked(figures))


@rule("refutes", "collapsed")
def collapsed(figures: Figures) -> bool:
    return figures.match < MIN_MATCH


@rule("doubts", "unconfirmed")
def unconfirmed(figures: Figures) -> bool:
    return figures.agreement < figures.threshold


@rule("doubts", "uneven_focus")
def uneven(figures: Figures) -> bool:
    """Parts of the field see different PSFs, enough to matter. All frames then share their ghosts."""
    lost = 0 if math.isnan(figures.lost) else figures.lost
    one_part_wins = figures.corrected and lost > LOST and figures.coherence < SMALL_OBJECT
    limit = FAINT_VARIATION if one_part_wins else RUINOUS_VARIATION
    varies = figures.variation > limit or figures.variation * (1 - lost) > GHOSTLY_VARIATION
    # The parts of the field cut a small object's halo into pieces, and those differ too.
    return varies and _flares(figures) and not (figures.skew > PERFECT_FOCUS or figures.extent < TINY_OBJECT)


@rule("refutes", "uneven_focus")
def very_uneven(figures: Figures) -> bool:
    return figures.variation > RUINOUS_VARIATION and uneven(figures) and not unchecked(figures)


@rule("refutes", "blurred")
def out_of_focus(figures: Figures) -> bool:
    """A sample of low contrast can be right and yet unconfirmed, but then the other two checks hold."""
    if unconfirmed(figures):
        return not (_flares(figures) and figures.skew + figures.explained > VOUCHED_IF_CORRECTED)
    return figures.skew + figures.explained < REFUTED and not (figures.corrected or unchecked(figures))


@rule("doubts", "blurred")
def only_an_outline(figures: Figures) -> bool:
    """The frames agree as well without the correction, and nothing else shows that it is right."""
    if math.isnan(figures.skew):
        return not figures.held_out.confirms(figures.threshold)
    if figures.corrected:
        return False
    through_speckle = figures.explained > EXPLAINED_THROUGH_SPECKLE and figures.unscattered <= UNSCATTERED
    # Behind a scatterer that ages, a few repeating patterns pass for many, and each can be focused.
    vouched = through_speckle or (figures.skew + figures.explained > VOUCHED and not figures.dependent)
    return not vouched or figures.skew_of_changes < SPECKLE_SKEW


@rule("doubts", "faint_focus")
def faint_focus(figures: Figures) -> bool:
    """The correction made the frames agree, but their skew and their mean hardly bear it out."""
    if math.isnan(figures.skew):
        return 2 * figures.explained < VOUCHED_IF_CORRECTED
    weak = figures.skew_of_changes < SPECKLE_SKEW or figures.skew + figures.explained < VOUCHED_IF_CORRECTED
    return figures.corrected and weak


@rule("doubts", "faint_focus")
def part_left_blurred(figures: Figures) -> bool:
    """Only for local PSFs."""
    unexplained = figures.explained < EXPLAINED_LOCALLY and not figures.corrected
    return not math.isnan(figures.wander) and (figures.lost > LOST or unexplained)


@rule("doubts", "out_of_register")
def out_of_register(figures: Figures) -> bool:
    return figures.wander > MAX_WANDER


# The first that holds gives the cause, so what is surest and lies earliest in the light's path comes first.
RULES = (
    *(rules.few_frames, rules.small_field, rules.interleaved, rules.saturated, faulty_pixels, rules.lattice),
    *(drowned_in_shot_noise, only_shake, only_noise, one_pattern, rules.few_patterns),
    *(two_things_change, may_be_a_halo, may_be_a_narrow_halo, aligned_on_flares, collapsed, unchecked),
    *(unsettled, rules.stripes, rules.dim, few_grains, sharp_already, very_uneven, uneven, slow_diffuser),
    *(compressed, unconfirmed, mostly_steady, out_of_focus, only_an_outline, faint_focus),
    *(part_left_blurred, out_of_register),
)
