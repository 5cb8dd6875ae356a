"""A verdict is a pure function of a record of figures: a list of rules, each of which tests for one fault.

    frames → figures (plain numbers, saved in result.json) → rules → verdict (fields) → words

So a rule or a limit can be tried on a saved table of figures, which `benchmarks/verdict.py` does.
Here are the mechanism, and the rules on the frames that the models share.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Literal

from napari_iclass.core.frames.repairs import Fault
from napari_iclass.core.judge.verdict import Doubt, Verdict
from napari_iclass.core.judge.words import WORDS
from napari_iclass.core.solve.held_out import MIN_PIXELS_TO_JUDGE
from napari_iclass.core.solve.kind import FrameFigures
from napari_iclass.core.spectra.transform import MIN_FRAMES_TO_JUDGE

HEAVY_SATURATION = 0.02  # of all values
DIM, DIM_AND_FLAT = 0.5, 0.1  # of `detail`

Test = Callable[[Any], bool]
Weight = Literal["refutes", "doubts", "explains", "prevents"]


@dataclass(frozen=True)
class Rule:
    """If its test holds, it refutes the image, doubts it, explains another's doubt, or prevents a verdict."""

    weight: Weight
    cause: str
    test: Test

    def __call__(self, figures: Any) -> bool:
        return self.test(figures)


def rule(weight: Weight, cause: str) -> Callable[[Test], Rule]:
    return partial(Rule, weight, cause)


def find_doubt(rules: Sequence[Rule], figures: Any) -> Doubt | None:
    """The first rule that holds gives the cause, and the weightiest says how certain the doubt is."""
    held = [each for each in rules if each(figures)]
    weights = {each.weight for each in held}
    if not weights - {"explains"}:
        return None
    seen, advice = WORDS[held[0].cause]
    certain = "refutes" in weights and "prevents" not in weights
    return Doubt(held[0].cause, seen.format_map(vars(figures)), advice, certain)


def judged(praise: Verdict, rules: Sequence[Rule], figures: Any, faults: Iterable[Fault] = ()) -> Verdict:
    """`praise` stands if no rule objects. A camera's fault that is the cause speaks in its own words."""
    doubt = find_doubt(rules, figures)
    for fault in faults:
        if doubt and fault.cause == doubt.cause:
            doubt = doubt._replace(seen=fault.seen, advice=fault.advice)
    record = {name: None if math.isnan(value) else value for name, value in asdict(figures).items()}
    return replace(praise, figures=record).doubted(doubt)


@rule("prevents", "few_frames")
def few_frames(figures: FrameFigures) -> bool:
    return figures.frames < MIN_FRAMES_TO_JUDGE


@rule("prevents", "small_field")
def small_field(figures: FrameFigures) -> bool:
    return figures.pixels < MIN_PIXELS_TO_JUDGE


@rule("refutes", "interleaved")
def interleaved(figures: FrameFigures) -> bool:
    return figures.interleaved


@rule("refutes", "saturation")
def saturated(figures: FrameFigures) -> bool:
    return figures.saturated > HEAVY_SATURATION


@rule("explains", "too_dim")
def dim(figures: FrameFigures) -> bool:
    """With no band, the changes may be speckle as sharp as the pixels, which then passes for the noise."""
    return figures.detail < (DIM if figures.band else DIM_AND_FLAT)


@rule("doubts", "patterned_light")
def lattice(figures: FrameFigures) -> bool:
    """Two halves of the frames agree on whatever repeats."""
    return figures.peaks > 1


@rule("explains", "patterned_light")
def stripes(figures: FrameFigures) -> bool:
    """One set of them is often the camera's, and a fit seldom suffers from that."""
    return figures.peaks == 1


@rule("refutes", "few_patterns")
def few_patterns(figures: FrameFigures) -> bool:
    """The frames repeat each other so much that none are left to hold out."""
    return figures.dependent and figures.patterns <= MIN_FRAMES_TO_JUDGE
