"""The rules for a fit under speckled light.

Three things vouch for an image, and the fit can have made none of them: frames that it never saw show the
same detail, the speckle is in focus, and the image, blurred by the PSF, gives the mean frame back. Most rules
look for frames of which all three can hold of a wrong image. No rule names another model: `models.advice`
tries those.
"""

import math

from napari_iclass.core.judge import rules
from napari_iclass.core.judge.evidence import Evidence, Figures
from napari_iclass.core.judge.rules import CONTINUE, judged, rule
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.core.solve import kind
from napari_iclass.core.spectra.transform import MIN_FRAMES_TO_JUDGE

# benchmarks/verdict.py shows what each of these limits buys.
DIM, DIM_AND_FLAT = 0.5, 0.1  # of `detail`
DROWNED, ABOVE_NOISE = 1.45, 1.7  # of `above_noise`; shot noise is uneven, so alone it measures up to 1.5
NO_SKEW, SPECKLE_SKEW, SHARP_SPECKLE_SKEW = (
    0.08,
    0.22,
    0.6,
)  # of the changes; noise and movement give 0 ± 0.05
ONE_PATTERN = 0.8  # of `leading_share`
LONE_EMITTER, MOSTLY_STEADY = 4, 10  # of `steadiness`
PATCH_WIDTH, PATCH_DETAIL, CORE_GRAINS = 0.1, 0.1, 2.5  # of `width`, `fixed_detail`, and the width in grains
MAX_THRESHOLD = 0.8  # a higher one means a field of a few speckle grains
UNSCATTERED = 0.5
MIN_MATCH = 0.7
# Of `variation`, where one PSF seldom gives over 0.05. Behind a narrow halo, 0.09 left clear ghosts.
FAINT_VARIATION, GHOSTLY_VARIATION, RUINOUS_VARIATION = 0.045, 0.075, 0.13
LOST = 0.13  # fields of local PSFs with a part left blurred lost more
LOST_INSIDE = 0.11  # a half left blurred gave 0.14, and bright light from past the edge up to 0.08
PERFECT_FOCUS = 0.88  # of `skew`; ghosts reached 0.82
SMALL_OBJECT = 0.06  # of `extent`
MAX_WANDER = 0.29  # sharp images with misplaced parts gave 0.3 to 0.6
# Of skew + explained, each from 0 to 1. Less is needed if the correction is what made the frames agree.
VOUCHED_IF_CORRECTED, VOUCHED, REFUTED = 0.8, 1.28, 0.6
# Frames agree on a blurred outline with no correction, so without a gain they must agree well.
FIRM_AGREEMENT = 0.35
# A speckled PSF gives the mean frame back only from the right image.
EXPLAINED_THROUGH_SPECKLE = 0.75
WELL_EXPLAINED = 0.8
EXPLAINED_ALONE = 0.35  # where there is no skew to add

# The causes that lie in the frames, whatever corrects them.
IN_THE_FRAMES = {"interleaved", "saturation", "faulty_pixels", "patterned_light", "too_dim"}
IN_THE_FRAMES |= {"only_noise", "only_shake", "stuck_diffuser", "little_detail"}
# Those of speckle that one PSF brings only partly into focus.
OUT_OF_FOCUS = {"uneven_focus", "blurred", "faint_focus"}

DIFFUSER = "Check that the diffuser moves between frames."
UNKNOWN = "The cause is not known; more frames or more light often help."
TOO_DIM = (
    "too_dim",
    "The frames are too dim: their noise drowns the speckle's detail.",
    "Put more light into each frame. For the same dose, fewer and brighter frames do far better than many "
    "dim ones. A smaller lit area helps too.",
)
UNSETTLED = "unsettled", "The correction was still changing when the run ended.", CONTINUE
UNEVEN = (
    "uneven_focus",
    "Parts of the field seem to see different PSFs, so the image may hold ghosts: see the agreement map.",
    "The cause is not known; a smaller crop may help.",
)
BLURRED = "blurred", "Unseen frames confirm no more than the outline that they show anyway.", UNKNOWN
FAINT = "faint_focus", "The speckle is only partly in focus, so the image may hold ghosts or haze.", UNKNOWN


def judge(evidence: Evidence) -> Verdict:
    figures = evidence.figures()
    checked = evidence.agreement and not (rules.few_frames(figures) or rules.small_field(figures))
    praise = Verdict(True, figures.agreement if checked else None, figures.threshold)
    return judged(praise, RULES, figures, evidence.matrix.spectra.faults)


def _flares(figures: Figures) -> bool:
    """Whether the changes flare upwards, as light does. Noise and movement swing evenly."""
    return not figures.skew_of_changes <= NO_SKEW


# The frames


@rule("refutes", "faulty_pixels", "Faulty pixels were left in the frames.", "Switch repair on.")
def faulty_pixels(figures: Figures) -> bool:
    return figures.faulty_pixels and not figures.corrected


@rule("explains", *TOO_DIM)
def dim(figures: Figures) -> bool:
    """With no band, the changes may be speckle as sharp as the pixels, which then passes for the noise."""
    return figures.detail < (DIM if figures.band else DIM_AND_FLAT)


@rule("doubts", *TOO_DIM)
def drowned_in_shot_noise(figures: Figures) -> bool:
    """Single photons flare, and have the shape of the mean frame in both halves, so they pass every check."""
    return dim(figures) and figures.above_noise < DROWNED


@rule(
    "refutes", "only_noise", "The frames differ only by noise.", f"{DIFFUSER} If it does, collect more light."
)
def only_noise(figures: Figures) -> bool:
    if figures.corrected:
        return False
    if not figures.band:  # speckle as sharp as the pixels has a flat spectrum too, but far more skew
        return not figures.skew_of_changes > SHARP_SPECKLE_SKEW
    return figures.above_noise < ABOVE_NOISE and figures.steadiness > 1 and not _flares(figures)


@rule("explains", "only_shake", "The frames differ only by shake or drift, and noise.", DIFFUSER)
def only_shake(figures: Figures) -> bool:
    return figures.aligned and only_noise(figures)


@rule("refutes", "stuck_diffuser", "Every frame shows nearly the same pattern.", DIFFUSER)
def one_pattern(figures: Figures) -> bool:
    """Only its strength changes. Unseen frames then agree for nothing, since it can be focused to a dot."""
    creeping = figures.dependent and figures.patterns > MIN_FRAMES_TO_JUDGE
    return figures.leading_share > ONE_PATTERN and figures.steadiness > LONE_EMITTER and not creeping


@rule(
    "refutes",
    "scatterer_unsteady",
    "The frames change more than new speckle alone makes them, as if the scatterer or the sample moved too.",
    "Keep the sample and the scatterer still, or record faster.",
)
def two_things_change(figures: Figures) -> bool:
    return figures.twinkle > kind.TWO_THINGS_CHANGE and not (figures.corrected or figures.dependent)


@rule(
    "doubts",
    "unlike_speckle",
    "The frames look as they would under steady light, or from a small patch with no detail.",
    "If the scatterer or the sample changes between frames, this image is not the sample. Otherwise the "
    "cause is not known.",
)
def may_be_a_halo(figures: Figures) -> bool:
    """A changing scatterer gives a sharp and confirmed image too: that of its own halo."""
    is_small = figures.coherence > kind.MEASURABLE and figures.width < PATCH_WIDTH
    # Aligning the PSFs on their brightest grains gives their mean a core, which is no detail of a sample.
    only_a_core = figures.aligned and figures.width * figures.pixels**0.5 * figures.band < CORE_GRAINS
    is_patch = is_small and (figures.fixed_detail < PATCH_DETAIL or only_a_core)
    return (is_patch and kind.NEW_PSF <= figures.contrast < kind.TWO_THINGS_CHANGE) or kind.scatterer_changes(
        figures
    )


@rule("refutes", "little_detail", "The frames hold too little detail.", "Use a larger field, or more light.")
def few_grains(figures: Figures) -> bool:
    return figures.threshold > MAX_THRESHOLD


@rule(
    "explains",
    "no_scattering",
    "The frames seem sharp already, and do not flare as speckle does.",
    "If there is a scatterer and a diffuser, check that the diffuser moves; otherwise use the frames as "
    "they are.",
)
def sharp_already(figures: Figures) -> bool:
    is_sharp = figures.unscattered > UNSCATTERED and figures.steadiness > 1
    return is_sharp and not (_flares(figures) or figures.corrected or unconfirmed(figures))


@rule("explains", *rules.FEW_PATTERNS)
def slow_diffuser(figures: Figures) -> bool:
    return figures.dependent


@rule("explains", "compression", "The frames were compressed as JPEG.", "Save them in a lossless format.")
def compressed(figures: Figures) -> bool:
    return figures.compressed


@rule("explains", "not_speckle", "The light flares much less than changing speckle does.", DIFFUSER)
def mostly_steady(figures: Figures) -> bool:
    return figures.steadiness > MOSTLY_STEADY


# The fit


@rule("doubts", *UNSETTLED)
def unchecked(figures: Figures) -> bool:
    return math.isnan(figures.agreement)


@rule("refutes", *UNSETTLED)
def unsettled(figures: Figures) -> bool:
    return not (figures.settled or unchecked(figures))


@rule(
    "refutes",
    "collapsed",
    "The classic method has collapsed or not yet converged.",
    "Use the robust method, or more frames and iterations.",
)
def collapsed(figures: Figures) -> bool:
    return figures.match < MIN_MATCH


@rule("doubts", "unconfirmed", "Frames kept out of the fit do not show this image.", UNKNOWN)
def unconfirmed(figures: Figures) -> bool:
    return figures.agreement < figures.threshold


@rule("doubts", *UNEVEN)
def uneven(figures: Figures) -> bool:
    """Parts of the field see different PSFs, enough to matter. All frames then share their ghosts."""
    if math.isnan(figures.skew):
        return figures.variation > GHOSTLY_VARIATION
    # The parts of the field cut a small object's halo into pieces, and those differ too.
    if figures.skew > PERFECT_FOCUS or figures.extent < SMALL_OBJECT or not _flares(figures):
        return False
    one_part_wins = (
        figures.corrected and figures.lost_inside > LOST_INSIDE and figures.variation > FAINT_VARIATION
    )
    ghosts_in_focus = figures.variation * (1 - figures.lost) > GHOSTLY_VARIATION
    return one_part_wins or ghosts_in_focus or figures.variation > RUINOUS_VARIATION


@rule("refutes", *UNEVEN)
def very_uneven(figures: Figures) -> bool:
    return figures.variation > RUINOUS_VARIATION and uneven(figures) and not unchecked(figures)


@rule("refutes", *BLURRED)
def out_of_focus(figures: Figures) -> bool:
    """A sample of low contrast can be right and yet unconfirmed, but then the other two checks hold."""
    if unconfirmed(figures):
        return not (_flares(figures) and figures.skew + figures.explained > VOUCHED_IF_CORRECTED)
    return figures.skew + figures.explained < REFUTED and not (figures.corrected or unchecked(figures))


@rule("doubts", *BLURRED)
def only_an_outline(figures: Figures) -> bool:
    """The frames agree as well without the correction, and nothing else shows that it is right."""
    if math.isnan(figures.skew):
        return not figures.held_out.confirms(figures.threshold)
    if figures.corrected:
        return False
    through_speckle = figures.explained > EXPLAINED_THROUGH_SPECKLE and figures.unscattered <= UNSCATTERED
    firm = figures.agreement > FIRM_AGREEMENT and figures.skew + figures.explained > VOUCHED
    return not (through_speckle or firm) or figures.skew_of_changes < SPECKLE_SKEW


@rule("doubts", *FAINT)
def faint_focus(figures: Figures) -> bool:
    """The correction made the frames agree, but their skew and their mean hardly bear it out."""
    if math.isnan(figures.skew):
        return figures.explained < EXPLAINED_ALONE
    merely_dim = _flares(figures) and figures.explained > WELL_EXPLAINED  # noise lowers the skew too
    weak = figures.skew_of_changes < SPECKLE_SKEW and not merely_dim
    return figures.corrected and (weak or figures.skew + figures.explained <= VOUCHED_IF_CORRECTED)


@rule("doubts", *FAINT)
def part_left_blurred(figures: Figures) -> bool:
    return figures.lost > LOST and not math.isnan(figures.wander)


@rule(
    "doubts",
    "out_of_register",
    "The parts of the image are sharp, but may be shifted against each other, since their PSFs are not "
    "centred alike.",
    "Do not measure distances across the field; record more frames, or crop it.",
)
def out_of_register(figures: Figures) -> bool:
    return figures.wander > MAX_WANDER


# The first that holds gives the cause, so what is surest and lies earliest in the light's path comes first.
RULES = (
    *(rules.few_frames, rules.small_field, rules.interleaved, rules.saturated, faulty_pixels, rules.lattice),
    *(drowned_in_shot_noise, only_shake, only_noise, one_pattern, rules.few_patterns),
    *(two_things_change, may_be_a_halo, collapsed, unchecked, unsettled, rules.stripes, dim, few_grains),
    *(sharp_already, very_uneven, uneven, slow_diffuser, compressed, unconfirmed, mostly_steady),
    *(out_of_focus, only_an_outline, faint_focus, part_left_blurred, out_of_register),
)
