"""What is asked of a reader, beyond the path."""

from dataclasses import dataclass
from pathlib import Path

from napari_iclass.errors import InputError

# A saved source names the rules that it was read by, so that it gives the same frames for ever. Raise this
# whenever files that opened before would open as other frames, and keep the old reading for the old number.
RULES = 3


@dataclass(frozen=True)
class Request:
    variable: str | None = None  # one of several stacks
    axes: tuple[str, ...] = ()  # named by the user as the frame axis or in a selection, so not y or x
    rules: int = RULES
    whole_set: bool = False  # open the set that a single-frame file belongs to, not only its frame
    pick: bool = True  # of several recordings take the likeliest, with a note, rather than ask which

    @property
    def by_first_rules(self) -> bool:
        """Those of release 0.1, which took axes by convention, and pages and palette indices as they came."""
        return self.rules == 1

    @property
    def by_early_rules(self) -> bool:
        """Editions 1 and 2, which passed over some recordings, and misread mixed depths and some chunks."""
        return self.rules <= 2

    def refuse_variable(self, path: Path) -> None:
        if self.variable is not None:
            raise InputError(
                f"{path} holds one stack, with no variable {self.variable!r}: leave variable unset."
            )
