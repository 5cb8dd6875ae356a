"""From clean frames to steady ones: of one brightness, and standing still.

Both steps are doubtful. Speckle on a small object makes whole frames flare, which looks like flicker, and a
flare looks like the PSF at another place, which looks like movement. So a step that the frames suggest is
tried on a few of them, with and without, and is kept only if it helps.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import Block, Shape
from napari_iclass.backends.batches import Batches
from napari_iclass.backends.stores import Store
from napari_iclass.core.frames.cleaning import CleanFrames
from napari_iclass.core.frames.levelling import Flicker, LevelledFrames
from napari_iclass.core.frames.repairs import Repairs
from napari_iclass.core.frames.source import Excerpt, FrameSource
from napari_iclass.core.grid import Rings
from napari_iclass.core.settings import Settings
from napari_iclass.core.solve import trial
from napari_iclass.core.solve.fit import fit
from napari_iclass.core.solve.kind import periodic_peaks
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.spectra.alignment import find_shifts, span
from napari_iclass.core.spectra.shifting import AlignedFrames
from napari_iclass.core.spectra.transform import Spectra, load_spectra

# A trial takes so many pixels in all, from between so many frames, and a square of at most this side.
TRIAL_PIXELS, TRIAL_FRAMES, TRIAL_SIDE = 800_000, (12, 40), 448


class Steps(NamedTuple):
    flicker: Flicker | None = None  # what is levelled
    shifts: np.ndarray | None = None  # (frame, y or x) in camera pixels; None if none were looked for

    @property
    def aligns(self) -> bool:
        return self.shifts is not None and bool(self.shifts.any())

    @property
    def taken(self) -> int:
        return sum((self.flicker is not None, self.aligns))

    def of(self, positions: np.ndarray) -> "Steps":
        shifts = None if self.shifts is None else self.shifts[positions]
        return Steps(self.flicker and self.flicker.of(positions), shifts)

    def applied(self, source: FrameSource, batches: Batches, room: Store | None = None) -> FrameSource:
        if self.flicker:
            source = LevelledFrames(source, self.flicker, batches.backend)
        if self.shifts is not None and self.aligns:
            source = AlignedFrames(source, self.shifts, batches, room)
        return source

    def added_to(self, repairs: Repairs) -> Repairs:
        return replace(
            repairs,
            brightness_range=self.flicker.span if self.flicker else 0.0,
            movement=0.0 if self.shifts is None else span(self.shifts),
        )


class Steadier:
    """For frames that are solved at `shape`. Call its methods inside `batches.attempt`."""

    def __init__(
        self, clean: CleanFrames, shape: Shape, settings: Settings, scratch: bool, batches: Batches
    ) -> None:
        self._clean, self._shape, self._settings = clean, shape, settings
        self._scratch, self._batches = scratch, batches

    def spectra(self, steps: Steps | None) -> tuple[Spectra, Steps]:
        """Those of the steady frames, and the steps that were taken. None chooses them."""
        store = None
        if steps is None:
            spectra = self._transformed(self._clean)
            steps, store = self._choose(spectra), spectra.store
            if not steps.taken:
                return spectra, steps
            del spectra
        # A spectrum's place holds its moved frame until that is transformed, unless it was low-passed.
        room = store if self._shape == self._clean.shape else None
        spectra = self._transformed(steps.applied(self._clean, self._batches, room), store)
        return replace(spectra, aligned=steps.aligns), steps

    def frames(self, steps: Steps | None) -> tuple[FrameSource, Steps]:
        """The same for frames that are to be cut into tiles."""
        if steps is None:
            steps = self._choose(self._transformed(self._clean) if self._may_align else None)
        return steps.applied(self._clean, self._batches), steps

    @property
    def _may_align(self) -> bool:
        # Faulty pixels that were left in are sharper than any sample, and would be matched in its place.
        faulty = any(fault.cause == "faulty_pixels" for fault in self._clean.faults)
        return self._settings.effective_align and not faulty

    def _transformed(self, source: FrameSource, store: Store | None = None) -> Spectra:
        return load_spectra(source, self._shape, self._settings, self._scratch, self._batches, store)

    def _choose(self, spectra: Spectra | None) -> Steps:
        candidates = [Steps(*each) for each in itertools.product(self._flickers(), self._shifts(spectra))]
        if len(candidates) == 1:
            return candidates[0]
        prices = [trial.STEP_PRICE * steps.taken for steps in candidates]
        return candidates[trial.winner(list(self._merits(candidates)), prices)]

    def _flickers(self) -> list[Flicker | None]:
        """The ways to treat the frames' brightness, the plainest first."""
        levels = self._settings.model.levels
        if not self._clean.flickers or levels is False:
            return [None]
        return [self._clean.flicker] if levels else [None, self._clean.flicker]

    def _shifts(self, spectra: Spectra | None) -> list[np.ndarray | None]:
        """Likewise for their positions."""
        if spectra is None or not self._may_align:
            return [None]
        still, found = np.zeros((self._clean.count, 2)), find_shifts(spectra, self._batches)
        # A lattice of spots that is scanned over the sample moves too, and aligning on it would smear the
        # sample.
        if found is None or (
            not self._settings.align and periodic_peaks(spectra, Rings(spectra.shape, even=True)) > 1
        ):
            return [still]
        found = found * np.divide(self._clean.shape, spectra.shape)
        return [found] if self._settings.align else [still, found]

    def _merits(self, candidates: list[Steps]) -> Iterator[float]:
        clean, backend, window = self._clean, self._batches.backend, _brightest_square(self._clean.reference)
        pixels = clean.reference[window].size
        count = min(int(np.clip(TRIAL_PIXELS // pixels, *TRIAL_FRAMES)), clean.count)
        positions = np.linspace(0, clean.count - 1, count).round().astype(int)
        excerpt = Excerpt(clean, positions, window, backend)
        height, width = (math.ceil(side * self._settings.low_pass) for side in excerpt.shape)
        settings = Settings(iterations=trial.ITERATIONS, edge=self._settings.edge, taper=self._settings.taper)
        quieting = None
        for done, steps in enumerate(candidates):

            def report(*_: object, done: int = done) -> None:
                self._batches.progress("Trying repairs", done, len(candidates))

            batches = Batches(backend, count, excerpt.shape, report)
            source = steps.of(positions).applied(excerpt, batches)
            spectra = load_spectra(source, (height, width), settings, False, batches)
            matrix = ReflectionMatrix(spectra, settings, backend, "uncached")
            for state in fit(matrix):  # noqa: B007
                report()
            quieting = quieting or trial.Quieting(spectra, matrix.whitening)
            fitted = matrix.fitted
            merit = trial.merit(fitted, fitted.working, state.iterate.guess.correction, fitted.spectra.count)
            if steps.flicker and steps.flicker.wild:
                # Such jumps may be the sample's own, whose levelling quietens too: only a lock counts.
                yield merit if merit > trial.LOCKED_MERIT else -math.inf
            else:
                yield merit + quieting.merit(spectra)


def _brightest_square(image: np.ndarray) -> Block:
    """The rows and the columns, at most `TRIAL_SIDE` of each, that hold most of the light."""
    spans = []
    for profile in (image.mean(1), image.mean(0)):
        side = min(TRIAL_SIDE, len(profile))
        start = int(np.convolve(profile, np.ones(side), "valid").argmax())
        spans.append(slice(start, start + side))
    return spans[0], spans[1]
