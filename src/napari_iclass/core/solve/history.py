"""How a fit has gone so far, and what that says about it."""

from dataclasses import dataclass

from napari_iclass.core.solve.held_out import Agreement

TREND_SPAN, TREND_GROWTH = 4, 0.02  # so many iterations, and the share by which the figure grows over them


@dataclass(frozen=True)
class Record:
    """One line of the convergence history."""

    iteration: int
    change: float  # how far the phase mask moved, rms radians
    figure: float | None  # held-out agreement; None once those frames have joined the fit
    frames: int


class History:
    """`threshold` is the held-out agreement that chance does not reach."""

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold
        self.records: list[Record] = []
        self.agreement: Agreement | None = None  # the latest

    def __len__(self) -> int:
        return len(self.records)

    def add(self, change: float, frames: int, agreement: Agreement | None) -> Record:
        self.agreement = agreement or self.agreement
        self.records.append(Record(len(self) + 1, change, agreement.figure if agreement else None, frames))
        return self.records[-1]

    @property
    def locked(self) -> bool:
        """Whether held-out frames show the same detail as the fitted ones."""
        return self.agreement is not None and self.agreement.confirms(self.threshold)

    @property
    def corrected(self) -> bool:
        """Whether they do so thanks to the correction, and not because the scatterer is weak."""
        return self.agreement is not None and self.agreement.owes_to_correction(self.threshold)

    @property
    def improving(self) -> bool:
        """Whether the held-out figure has lately grown, as it does all through the creep before a lock."""
        figures = [record.figure for record in self.records[-TREND_SPAN:] if record.figure is not None]
        return len(figures) > 1 and figures[-1] > max(figures[0] * (1 + TREND_GROWTH), self.threshold / 2)
