"""The solution for one isoplanatic field, as plain data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.grid import cpu, moved
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.judge.resolution import Resolution
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.core.solve.history import Record


class Tile(NamedTuple):
    """A rectangle of the output image."""

    top: int
    left: int
    height: int
    width: int

    @property
    def shape(self) -> Shape:
        return self.height, self.width

    @property
    def centre(self) -> tuple[float, float]:
        return self.top + self.height / 2, self.left + self.width / 2

    def holds(self, y: int, x: int) -> bool:
        return 0 <= y - self.top < self.height and 0 <= x - self.left < self.width

    @property
    def slices(self) -> tuple[slice, slice]:
        return np.s_[self.top : self.top + self.height, self.left : self.left + self.width]


class ModelData(ABC):
    """What one model alone adds to its solution of a whole field. It knows how to be saved."""

    name: ClassVar[str]  # of the `Result` member that gives it, and of one of its `arrays`

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """All of it, under names that no other part of a saved result has."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        """The reverse, for an image of `shape`. Damaged arrays raise ValueError or KeyError."""

    def pictures(
        self, calibration: Calibration, mtf: np.ndarray, sigma: float, kind: Reweighting
    ) -> dict[str, tuple[Any, ...]]:
        """The TIFF files that show it, by name: pixels, calibration, and a label for each plane of a z-stack.

        The arguments are those of the image that is saved beside them.
        """
        return {}


@dataclass(frozen=True, eq=False)
class Solution:
    """The whole field, or one tile. Images are float32 camera counts; spectra are halves, as from rfft2."""

    tile: Tile
    confocal: np.ndarray
    class_image: np.ndarray
    balanced: np.ndarray  # the image that the `balanced` reweighting starts from
    correction: np.ndarray  # complex64, of modulus 1
    mtf: np.ndarray
    auto_sigma: dict[Reweighting, float]  # for each reweighting that it offers
    verdict: Verdict
    history: tuple[Record, ...] = ()
    converged: bool = False
    # A result of format version 1 lacks these.
    restored: np.ndarray | None = None  # the image that the `restored` reweighting starts from
    psf: np.ndarray | None = None  # centred in the image, with a sum of 1
    agreement_map: np.ndarray | None = None
    resolution: Resolution | None = None
    model_data: ModelData | None = None

    def start(self, kind: Reweighting) -> np.ndarray:
        """The image that this reweighting divides by MTF + σ."""
        if kind == "restored" and self.restored is not None:
            return self.restored
        return self.class_image if kind == "image" else self.balanced

    def shifted(self, shift: tuple[float, float]) -> "Solution":
        """The equally good solution whose image lies `shift` pixels further on."""
        shape = self.tile.shape
        moves = {"class_image": shift, "balanced": shift, "restored": shift, "psf": (-shift[0], -shift[1])}
        changes: dict[str, Any] = {
            name: cpu.irfft2(moved(cpu, cpu.rfft2(image), shape, by), shape)
            for name, by in moves.items()
            if (image := getattr(self, name)) is not None
        }
        changes["class_image"] = np.maximum(changes["class_image"], 0)
        if self.agreement_map is not None:  # it is smooth, and must stay between 0 and 1
            changes["agreement_map"] = np.roll(self.agreement_map, np.round(shift).astype(int), (0, 1))
        return replace(self, correction=moved(cpu, self.correction, shape, shift), **changes)
