"""What a model of the recording declares about itself, and what it does.

A model is a subclass of `Model` in its package's `__init__.py`. `Settings` reads those, so they load no
numerical code: their methods import what they need when they are called.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np

    from napari_iclass.core.imaging.reweighting import Reweighting
    from napari_iclass.core.imaging.solution import ModelData, Solution
    from napari_iclass.core.models.snapshot import Snapshot
    from napari_iclass.core.solve.matrix import ReflectionMatrix

# What a model that takes neither the classic method, nor SVD filtering, nor tiles needs of those settings.
STATIC_ONLY = {"method": "robust", "svd": None, "tile": None}


class Advice(NamedTuple):
    """What a short trial of one model found on frames that another has solved."""

    cause: str  # one of the advising model's `cures`
    sentence: str  # for the user: what was seen, and what to set
    condemns: bool = False  # the present image is wrong, and not merely in doubt


class Model(ABC):
    name: str

    # The settings
    chosen_by: Mapping[str, str]  # a value for each of `registry.CHOOSING`
    needs: Mapping[str, object] = STATIC_ONLY  # any other value of these settings is refused
    aligns = True  # whether aligning the frames is tried by default
    levels: bool | None = None  # whether frames that seem to flicker are levelled; None tries both ways
    must_stop = False  # whether a tolerance of 0, which never stops a fit, stands for the automatic one

    # What its result offers
    reweightings: tuple[Reweighting, ...]  # however the run goes; a solution may have more
    lacks: Mapping[str, str] = {}  # for "frames" (corrected ones, and matrix columns) or "pupil", the reason
    uncorrected = "uncorrected confocal image"  # what `Solution.confocal` shows
    files: tuple[str, ...] = ()  # the names that `ModelData.pictures` may give

    cures: tuple[str, ...] = ()  # the causes that its `advise` gives
    refines_default = True  # its `advise` starts from the default model's solution, and from no other
    stacks = 0  # float32 copies of the stack that it cannot do without, beside the spectra

    @abstractmethod
    def fit(self, matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
        """A snapshot for each iteration. Its `finish` forms the images and runs the model's checks.

        `start` is the `correction` of an earlier solution of this field. A model is free to ignore it.
        """

    def advise(self, matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Advice | None:
        """Given another model's solution of these frames: does a short trial show that this one helps?

        It is asked after every run, so it must first rule itself out cheaply. `tick` may cancel the trial.
        """
        return None

    def working_bytes(self, count: int, pixels: int) -> int:
        """The memory that it needs beyond a static fit and its `stacks`, for `count` frames of `pixels`."""
        return 0

    def data_type(self) -> type[ModelData] | None:
        """The kind of record that it may leave in `Solution.model_data`."""
        return None
