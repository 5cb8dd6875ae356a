"""The figures that a fit under speckled light is judged by."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from napari_iclass.core.grid import divide
from napari_iclass.core.judge.focus import Focus, psf_variation
from napari_iclass.core.solve.held_out import Agreement, threshold_for
from napari_iclass.core.solve.kind import FrameFigures, frame_figures
from napari_iclass.core.solve.matrix import ReflectionMatrix


@dataclass(frozen=True)
class Figures(FrameFigures):
    settled: bool  # the fit had come to rest when it ended
    threshold: float  # the held-out agreement that chance does not reach
    explained: float  # correlation of the mean frame's detail with the image, blurred by the PSF
    unscattered: float  # the share of the OTF that a PSF of one spot explains
    variation: float  # 0 if all parts of the field see one PSF, and near 1 if each sees its own

    # Those of `Agreement`. They are NaN if the run ended before any check.
    agreement: float = math.nan
    finest: float = math.nan
    sparse: float = math.nan
    uncorrected: float = math.nan

    # Those of `Focus`. They are NaN after SVD filtering, which mixes the frames, and their skew with them.
    skew: float = math.nan
    skew_of_changes: float = math.nan
    lost: float = math.nan
    extent: float = math.nan

    match: float = math.nan  # of a classic correction with a robust one that unseen frames confirm
    wander: float = math.nan  # of local PSFs: how far their halos' centres scatter, over their width

    @property
    def held_out(self) -> Agreement:
        return Agreement(self.agreement, self.finest, self.sparse, self.uncorrected)

    @property
    def corrected(self) -> bool:
        """Whether unseen frames agree better with the correction than without."""
        return self.held_out.owes_to_correction(self.threshold)


@dataclass(frozen=True)
class Evidence:
    """What a fit leaves for its verdict."""

    matrix: ReflectionMatrix
    correction: np.ndarray
    agreement: Agreement | None
    settled: bool
    focus: Focus | None
    explained: float
    match: float = math.nan
    wander: float = math.nan

    @property
    def threshold(self) -> float:
        return min(threshold_for(self.matrix.shape, self.matrix.independent.whitening.band), 1.0)

    def figures(self) -> Figures:
        matrix, signal = self.matrix, self.matrix.whitening.signal
        found: dict[str, Any] = {}
        if held_out := self.agreement:
            found |= {"agreement": held_out.figure, "uncorrected": held_out.uncorrected}
            found |= {"finest": held_out.finest, "sparse": held_out.peaks}
        if focus := self.focus:
            found |= {"skew": focus.typical, "skew_of_changes": focus.changes, "lost": focus.lost}
            found["extent"] = focus.extent
        one_psf = math.isnan(self.wander)  # with local ones, it is no fault that they vary
        return Figures(
            **asdict(frame_figures(matrix)),
            **found,
            settled=self.settled,
            threshold=self.threshold,
            explained=self.explained,
            unscattered=abs(float(divide(np.sum(self.correction.real * signal), signal.sum()))),
            variation=psf_variation(matrix.independent, self.correction) if one_psf else 0.0,
            match=self.match,
            wander=self.wander,
        )
