"""What a model of the recording declares about itself, and what it does.

A model is a subclass of `Model` in its package's `__init__.py`. `Settings` reads those, so they load no
numerical code: the package's `fit.snapshots` and `checks.advise` are imported when they are first called.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

    from napari_iclass.core.imaging.reweighting import Reweighting
    from napari_iclass.core.imaging.solution import ModelData, Solution
    from napari_iclass.core.judge.verdict import Doubt
    from napari_iclass.core.models.snapshot import Snapshot
    from napari_iclass.core.solve.matrix import ReflectionMatrix

# What a model that takes neither the classic method, nor SVD filtering, nor tiles needs of those settings.
STATIC_ONLY = {"method": "robust", "svd": None, "tile": None}


class Model:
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
    data: str | None = (
        None  # the `ModelData` that it may leave in a solution, as "module:name" in its package
    )
    files: tuple[str, ...] = ()  # the names that `ModelData.pictures` may give

    cures: tuple[str, ...] = ()  # the causes that its `advise` gives
    refines_default = True  # its `advise` starts from the default model's solution, and from no other
    stacks = 0  # float32 copies of the stack that it cannot do without, beside the spectra

    def fit(self, matrix: ReflectionMatrix, start: np.ndarray | None = None) -> Iterator[Snapshot]:
        """A snapshot for each iteration.

        `start` is the `correction` of an earlier solution of this field. A model is free to ignore it.
        """
        return self._imported("fit:snapshots")(matrix, start)

    def advise(self, matrix: ReflectionMatrix, solution: Solution, tick: Callable[[], None]) -> Doubt | None:
        """The doubt on another model's solution of these frames, if a short trial shows that this one helps.

        It is asked after every run, so it must first rule itself out cheaply. `tick` may cancel the trial.
        """
        return self._imported("checks:advise")(matrix, solution, tick)

    def working_bytes(self, count: int, pixels: int) -> int:
        """The memory that it needs beyond a static fit and its `stacks`, for `count` frames of `pixels`."""
        return 0

    def data_type(self) -> type[ModelData] | None:
        return self._imported(self.data) if self.data else None

    def _imported(self, place: str) -> Any:
        return pkgutil.resolve_name(f"{type(self).__module__}.{place}")
