"""When each of a robust fit's two stages ends: the search, with frames held out, and the closing, on all."""

import math

from napari_iclass.core.settings import DEFAULT_TOLERANCE
from napari_iclass.core.solve.history import History

# A fit that has not come to rest gives up after this share of its iterations, unless they are very few.
PATIENCE_SHARE, MIN_PATIENCE = 0.23, 30
CLOSING_ITERATIONS = 6  # on all the frames, after giving up
PLATEAU_MARGIN = 16  # before a lock, the change must be this many times below the tolerance
SHARP_MARGIN = 4  # the same for frames that agreed on fine detail from the start, as behind a weak scatterer
UNSETTLED_CHANGE = 0.12  # radians; a fit that moves more is not judged
TYPICAL_DECAY = 0.6  # of the change per iteration, once locked


class StoppingRule:
    """Reads the `history` as it grows. `limit` counts iterations; a `tolerance` of 0 never stops sooner."""

    def __init__(self, history: History, limit: int, tolerance: float) -> None:
        self._history, self.limit, self._tolerance = history, limit, tolerance
        self._patience = max(round(PATIENCE_SHARE * limit), MIN_PATIENCE)

    # The search

    def search_limit(self) -> int:
        """A scene that never locks in still gets its last iterations on all frames."""
        return self.limit - min(math.ceil(self.limit / 3), CLOSING_ITERATIONS)

    def search_at_rest(self) -> bool:
        tolerance = self._tolerance or DEFAULT_TOLERANCE["robust"]
        if self._history.corrected:  # the held-out frames will move it anyway, so it need not settle further
            tolerance = max(tolerance, UNSETTLED_CHANGE)
        return self._moves_less_than(tolerance) and not self._history.improving

    def search_gives_up(self) -> bool:
        return self._tolerance > 0 and len(self._history) >= self._patience and not self._history.improving

    def search_cut_short(self) -> bool:
        """At its end: whether the limit stopped it while it was still on its way to a lock."""
        history = self._history
        return history.improving and not history.locked and len(history) < self._patience

    # The closing

    def closing_limit(self) -> int:
        """At the search's end. A fit that it locked, or that had no search, may use up its patience."""
        if not self._tolerance:
            return self.limit
        done = len(self._history)
        if self._history.locked or done == 0:
            done = max(done, self._patience)
        return min(self.limit, done + CLOSING_ITERATIONS)

    def converged(self) -> bool:
        return self._moves_less_than(self._tolerance)

    # Either

    def settled(self) -> bool:
        """Whether the fit is near enough to its end to be judged."""
        history = self._history
        return len(history) > 1 and history.records[-1].change < UNSETTLED_CHANGE and not history.improving

    def iterations_left(self) -> int:
        """An estimate, for the progress bar."""
        last, left = self._history.records[-1], self.limit - len(self._history)
        if not (self._history.locked and self._tolerance):
            return left
        decay = math.log(self._tolerance / max(last.change, self._tolerance), TYPICAL_DECAY)
        to_close = 0 if last.figure is None else 2  # once the held-out frames have joined
        return min(left, max(math.ceil(decay), 1) + to_close)

    def _moves_less_than(self, tolerance: float) -> bool:
        """A hard scene creeps for a while before it locks in, and that must not pass for convergence."""
        history = self._history
        margin = 1 if history.corrected else SHARP_MARGIN if history.locked else PLATEAU_MARGIN
        return history.records[-1].change < tolerance / margin
