"""Which frames each iteration of a robust fit uses, while some are held out."""

import math

from napari_iclass.backends.base import Shape
from napari_iclass.core.solve.history import History
from napari_iclass.core.spectra.transform import Spectra

FIRST_SUBSET = 8  # frames; most scenes lock in on so few, at a fraction of the cost
SUBSET_GROWTH = 3
SUBSET_PATIENCE = 12  # iterations without a lock or any progress, before more frames are brought in
HELD_OUT_FRAMES = 4  # in each check; more for a large subset, whose frames are dim
LARGE_FIELD = 400**2  # pixels, from which half as many frames measure as well


class FrameSchedule:
    """The first few frames, and more whenever those have given all that they can."""

    def __init__(self, spectra: Spectra, working: Shape, first: int = FIRST_SUBSET) -> None:
        self._spectra, self._size = spectra, first
        self._least_held_out = HELD_OUT_FRAMES // 2 if math.prod(working) >= LARGE_FIELD else HELD_OUT_FRAMES
        self.age = 0  # the iterations that this subset has had before the present one

    @property
    def complete(self) -> bool:
        """Whether the subset is all that may be fitted. One that would be most of it is rounded up."""
        return 1.5 * self._size >= self._spectra.fitted

    @property
    def fitted(self) -> range:
        return range(self._spectra.fitted if self.complete else self._size)

    @property
    def held_out(self) -> range:
        count = max(self._least_held_out, len(self.fitted) // 4)
        return range(self._spectra.fitted, self._spectra.count)[:count]

    def advance(self, history: History, at_rest: bool) -> None:
        """After an iteration: a subset grows if the fit has come to rest on it, or gets nowhere."""
        self.age += 1
        stalled = self.age >= SUBSET_PATIENCE and not (history.improving or history.locked)
        if not self.complete and (at_rest or stalled):
            self._size, self.age = self._size * SUBSET_GROWTH, 0
