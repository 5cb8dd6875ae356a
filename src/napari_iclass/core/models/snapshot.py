"""What the fit of any model gives after each iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from napari_iclass.backends.threads import Progress
from napari_iclass.core.imaging.preview import Preview
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.imaging.solution import Solution
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.core.solve.history import Record


class Pictures(Protocol):
    """Made only when asked for, from any thread."""

    def preview(self, sigma: float | None, asked: Reweighting) -> Preview: ...

    @property
    def phase_mask(self) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Snapshot:
    """It stays valid as the fit goes on."""

    record: Record
    iterations_left: int  # an estimate; 0 on the last one
    converged: bool
    pictures: Pictures
    solve: Callable[[Progress], Solution]  # forms the images, and runs the model's checks

    def finish(self, history: Sequence[Record], progress: Progress) -> Solution:
        """The solution, given the history up to here."""
        return replace(self.solve(progress), history=tuple(history), converged=self.converged)

    def rejudged(self, amend: Callable[[Verdict], Verdict]) -> "Snapshot":
        def solve(progress: Progress) -> Solution:
            solution = self.solve(progress)
            return replace(solution, verdict=amend(solution.verdict))

        return replace(self, solve=solve)
