"""Why is an image not vouched for? The first thing that was seen gives the cause, and never the verdict.

No other model is named here, since nothing here has tried one: `models.advice` does that.
"""

from napari_iclass.core.judge.checks import MAX_THRESHOLD, MOSTLY_STEADY, is_right, is_uneven
from napari_iclass.core.judge.evidence import Evidence
from napari_iclass.core.judge.verdict import Doubt, Verdict
from napari_iclass.core.solve.held_out import MIN_PIXELS_TO_JUDGE
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.transform import MIN_FRAMES_TO_JUDGE

FROZEN = 50  # of `Evidence.steadiness`

DIFFUSER = "Check that the diffuser moves between frames."
UNKNOWN = "The cause is not known; more frames or more light often help."
SEEN = {
    "only_shake": ("The frames differ only by shake or drift, and noise.", DIFFUSER),
    "only_noise": (
        "The frames differ only by noise.",
        "Check that the diffuser moves, or collect more light.",
    ),
    "stuck_diffuser": ("Every frame shows nearly the same pattern.", DIFFUSER),
    "little_detail": ("The frames hold too little detail.", "Collect more light, or use a larger field."),
    "unsettled": (
        "The correction was still changing when the run ended.",
        "Continue, or allow more iterations.",
    ),
    "scatterer_unsteady": (
        "The frames change more than new speckle alone makes them, as if the scatterer or the sample moved "
        "too.",
        "Keep the sample and the scatterer still, or record faster.",
    ),
    "unlike_speckle": ("The frames do not look as if they were lit by changing speckle.", UNKNOWN),
    "no_scattering": (
        "The frames seem sharp already, and do not flare as speckle does.",
        "If there is a scatterer and a "
        "diffuser, check that the diffuser moves; otherwise use the frames as they are.",
    ),
    "not_speckle": ("The light flares much less than changing speckle does.", DIFFUSER),
    "uneven_focus": (
        "Parts of the field seem to see different PSFs, so the image may hold ghosts: see the agreement map.",
        "The cause is not known; a smaller crop may help.",
    ),
    "unconfirmed": ("Frames kept out of the fit do not show this image.", UNKNOWN),
    "blurred": ("Unseen frames confirm no more than the outline that they show anyway.", UNKNOWN),
    "faint_focus": ("The speckle is only partly in focus, so the image may hold ghosts or haze.", UNKNOWN),
}
# The causes that lie in the frames, whatever corrects them.
CAMERA_FAULTS = {"interleaved", "saturation", "faulty_pixels"}
IN_THE_FRAMES = CAMERA_FAULTS | {"only_noise", "only_shake", "stuck_diffuser", "little_detail"}
# Those of speckle that one PSF brings only partly into focus.
OUT_OF_FOCUS = {"uneven_focus", "blurred", "faint_focus"}


def judge(evidence: Evidence) -> Verdict:
    """The verdict on a fit under speckled light: whether its image is right, and if not, why."""
    if doubt := why_not_judged(evidence.matrix):
        return Verdict(True, None, evidence.threshold).doubted(doubt)
    right = is_right(evidence)
    doubt = None if right else Doubt(*_cause(evidence), certain=right is False)
    return Verdict(
        True, evidence.agreement.figure if evidence.agreement else None, evidence.threshold
    ).doubted(doubt)


def why_not_judged(matrix: ReflectionMatrix) -> Doubt | None:
    if not matrix.spectra.held_out:
        advice = f"Use at least {MIN_FRAMES_TO_JUDGE}, and better 15."
        seen = f"{matrix.spectra.count} frames are too few to hold any out for a check."
        return Doubt("few_frames", seen, advice, certain=False)
    if matrix.shape[0] * matrix.shape[1] < MIN_PIXELS_TO_JUDGE:
        seen = "The frames have too few pixels for a check."
        return Doubt("small_field", seen, "Use a larger crop.", certain=False)
    return None


def _cause(evidence: Evidence) -> tuple[str, str, str]:
    """Its name, and the words for the user."""
    spectra, patterns = evidence.matrix.spectra, evidence.matrix.patterns
    if fault := evidence.fault:
        return fault.cause, fault.seen, fault.advice
    name = _in_the_light(evidence) or _in_the_fit(evidence)
    if name not in IN_THE_FRAMES and name != "unsettled":
        # These do not condemn frames by themselves, but they are the likeliest reason for a failure.
        if patterns.dependent and name not in ("no_scattering", "unlike_speckle", "uneven_focus"):
            name = "few_patterns"
        elif compressed := [fault for fault in spectra.faults if fault.cause == "compression"]:
            return compressed[0].cause, compressed[0].seen, compressed[0].advice
    if name == "few_patterns":
        return (
            name,
            f"The {spectra.count} frames hold only about {patterns.strong} independent speckle patterns.",
            "Check that the diffuser moves further between frames, and does not return to where it was.",
        )
    return name, *SEEN[name]


def _in_the_light(evidence: Evidence) -> str | None:
    if evidence.only_noise:
        return "only_shake" if evidence.matrix.spectra.aligned else "only_noise"
    if evidence.one_pattern or evidence.steadiness > FROZEN:
        return "stuck_diffuser"
    if evidence.few_patterns:
        return "few_patterns"
    if evidence.unsteady:
        return "scatterer_unsteady"
    if evidence.unlike_speckle:
        return "unlike_speckle"
    if evidence.unscattered and not (evidence.flaring or evidence.corrected or evidence.unconfirmed):
        return "no_scattering"
    return "little_detail" if evidence.threshold > MAX_THRESHOLD else None


def _in_the_fit(evidence: Evidence) -> str:
    if evidence.agreement is None or not evidence.settled:
        return "unsettled"
    if evidence.unconfirmed:
        return "unconfirmed"
    if evidence.steadiness > MOSTLY_STEADY or not (evidence.flaring or evidence.corrected):
        return "not_speckle"
    if is_uneven(evidence):
        return "uneven_focus"
    return "faint_focus" if evidence.corrected else "blurred"
