"""Whether a result can be trusted. The rules set a verdict's fields, and its message is made from them."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator

from napari_iclass.core.catalogue import remedy_for

VERDICTS = {True: "reliable", False: "not reliable", None: "not judged"}
HELD_OUT, HALVES = "held-out agreement", "agreement of the halves"


class Doubt(NamedTuple):
    """What a rule holds against a result."""

    cause: str
    seen: str
    advice: str
    certain: bool = True  # or else the result may be right, but nothing shows it


@dataclass(frozen=True)
class Verdict:
    reliable: bool | None  # None: it may be right, but nothing shows that
    figure: float | None  # the correlation that `measure` names
    threshold: float  # which the figure must reach
    seen: str = "Unseen frames show the same detail."  # a sentence
    cause: str | None = None  # a short name for scripts; None if it is reliable
    advice: str = ""  # sentences on what to try
    measure: str = HELD_OUT
    tiles: tuple[int, int] | None = None  # how many pass, and how many there are
    figures: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)  # all that the rules saw
    model: str = field(default="static", compare=False, repr=False)  # as the settings say, so it is not saved

    @property
    def remedy(self) -> dict[str, str]:
        """The settings to change for another run, as `Settings.with_remedy` takes them; empty if none."""
        return remedy_for(self.cause, self.model)

    @property
    def word(self) -> str:
        return VERDICTS[self.reliable]

    @property
    def message(self) -> str:
        """The word, the figure, what was seen and the advice, in one paragraph."""
        word, seen, tally = self.word.capitalize(), self.seen[:1].lower() + self.seen[1:], ""
        if self.tiles:
            word += " everywhere" if self.tiles[0] and not self.reliable else ""
            tally = f" ({self.tiles[0]} of {self.tiles[1]} tiles pass, {self.measure} {self.figure:.2f})"
        elif self.figure is not None:
            needed = f", {self.threshold:.2f} needed" if self.reliable or self.figure < self.threshold else ""
            tally = f" ({self.measure} {self.figure:.2f}{needed})"
        finding = f"{word}: {seen.removesuffix('.')}{tally}." if self.reliable else f"{word}{tally}: {seen}"
        return f"{finding} {self.advice}".strip()

    def doubted(self, doubt: Doubt | None) -> "Verdict":
        """With the same figures, and this doubt in place of any other."""
        if doubt is None:
            return self
        reliable = False if doubt.certain else None
        return replace(self, reliable=reliable, cause=doubt.cause, seen=doubt.seen, advice=doubt.advice)


def verdict_entry(verdict: Verdict) -> dict[str, Any]:
    """As it is saved. The message is for people, and is not read back."""
    fields = {name: value for name, value in asdict(verdict).items() if name != "model"}
    return {"message": verdict.message} | fields


def _with_fields(entry: Any) -> Any:
    """Format versions 1 to 3 saved only the message, so their fields are recovered from it."""
    if not isinstance(entry, dict) or "seen" in entry or not isinstance(entry.get("message"), str):
        return entry
    text = entry["message"]
    if tally := re.search(r" \(([^()\d]+) -?\d\.\d\d(, \d\.\d\d needed)?\)", text):
        text = text.replace(tally[0], "", 1)
    text = re.sub(r"^(Reliable|Not reliable|Not judged)[^:.]*[:.] ", "", text)
    seen, *advice = re.split(r"(?<=\.) (?=[A-Z])", text, maxsplit=1)
    words = {"seen": seen[:1].upper() + seen[1:], "advice": "".join(advice)}
    return entry | words | {"measure": tally[1] if tally else HELD_OUT}


SavedVerdict = Annotated[Verdict, BeforeValidator(_with_fields)]


def judge_tiles(verdicts: Sequence[Verdict], total: int) -> Verdict:
    """The verdict on a field of `total` tiles, of which those with `verdicts` were solved."""
    figures = [each.figure for each in verdicts if each.figure is not None]
    if not figures:
        return verdicts[0]
    doubted = [each for each in verdicts if not each.reliable]
    verdict = Verdict(
        reliable=True,
        figure=statistics.median(figures),
        threshold=min(each.threshold for each in verdicts),
        measure=f"median {HELD_OUT}",
        tiles=(len(verdicts) - len(doubted), total),
    )
    if len(verdicts) < total:
        return verdict.doubted(
            Doubt("unsettled", "The run ended before every tile was solved.", "Continue it.")
        )
    if not doubted:
        return verdict
    failed = [each for each in doubted if each.reliable is False]
    seen, advice = statistics.mode((each.seen, each.advice) for each in failed or doubted)
    if failed:
        seen, advice = (
            "Do not trust the marked tiles.",
            f"A tile must be larger than the halo and hold some of the sample. Main cause: {seen} {advice}",
        )
    return verdict.doubted(Doubt("failed_tiles", seen, advice, certain=bool(failed)))
