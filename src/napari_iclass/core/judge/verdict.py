"""Whether a result can be trusted, in a figure and in plain words."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from napari_iclass.core.models.registry import remedy_for

VERDICTS = {True: "reliable", False: "not reliable", None: "not judged"}


@dataclass(frozen=True)
class Verdict:
    reliable: bool | None  # None: it cannot be judged
    figure: float | None  # correlation of detail between fitted and held-out frames
    threshold: float
    message: str  # in plain words, with what to try if it is not reliable
    cause: str | None = None  # a short name for scripts; None if it is reliable
    model: str = field(default="static", compare=False, repr=False)  # as the settings say, so it is not saved

    @property
    def remedy(self) -> dict[str, str]:
        """The settings to change for another run, as `Settings.with_remedy` takes them; empty if none."""
        return remedy_for(self.cause, self.model)

    @property
    def word(self) -> str:
        return VERDICTS[self.reliable]

    def doubted(self, doubt: "Doubt") -> "Verdict":
        return verdict_of(doubt, self.figure, self.threshold)


class Doubt(NamedTuple):
    """What one check holds against a result."""

    cause: str
    sentence: str  # what was seen, and the remedy
    certain: bool = True  # or else the result may be right, but nothing shows it


def verdict_of(
    doubt: Doubt | None,
    figure: float | None,
    threshold: float,
    measure: str = "held-out agreement",
    praise: str = "unseen frames show the same detail",
) -> Verdict:
    if figure is None:
        tally = ""
    elif doubt and figure >= threshold:
        tally = f" ({measure} {figure:.2f})"
    else:
        tally = f" ({measure} {figure:.2f}, {threshold:.2f} needed)"
    if doubt is None:
        return Verdict(True, figure, threshold, f"Reliable: {praise}{tally}.")
    message = f"Not {'reliable' if doubt.certain else 'judged'}{tally}: {doubt.sentence}"
    return Verdict(False if doubt.certain else None, figure, threshold, message, doubt.cause)


def judge_tiles(verdicts: Sequence[Verdict], total: int) -> Verdict:
    """The verdict on a field of `total` tiles, of which those with `verdicts` were solved."""
    figures = [verdict.figure for verdict in verdicts if verdict.figure is not None]
    if not figures:
        return verdicts[0]
    passed, threshold = sum(bool(v.reliable) for v in verdicts), min(v.threshold for v in verdicts)
    figure = float(np.median(figures))
    tally = f"{passed} of {total} tiles pass, median held-out agreement {figure:.2f}"
    if passed == total:
        return Verdict(True, figure, threshold, f"Reliable: unseen frames show the same detail ({tally}).")
    failed = [verdict for verdict in verdicts if verdict.reliable is False]
    if len(verdicts) < total:
        cause, advice = "unsettled", "the run ended before every tile was solved. Continue it."
    else:
        cause = "failed_tiles"
        main = statistics.mode(v.message.partition(": ")[2] for v in failed or verdicts if not v.reliable)
        if not failed:
            return Verdict(None, figure, threshold, f"Not judged everywhere ({tally}): {main}", cause)
        advice = (
            "do not trust the marked tiles. A tile must be larger than the halo and hold some of the sample. "
            f"Main cause: {main}"
        )
    opening = "Not reliable everywhere" if passed else "Not reliable"
    return Verdict(False, figure, threshold, f"{opening} ({tally}): {advice}", cause)
