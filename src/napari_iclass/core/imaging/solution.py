"""The solution for one isoplanatic field, as plain data."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.core.imaging.centring import moved
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.judge.resolution import Resolution
from napari_iclass.core.judge.verdict import Verdict
from napari_iclass.core.solve.fit import Record

if TYPE_CHECKING:
    from napari_iclass.core.models.varying.local_psfs import LocalPsfs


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
    def slices(self) -> tuple[slice, slice]:
        return np.s_[self.top : self.top + self.height, self.left : self.left + self.width]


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
    history: tuple[Record, ...]
    verdict: Verdict
    converged: bool
    # A result of format version 1 lacks these.
    restored: np.ndarray | None = None  # the image that the `restored` reweighting starts from
    psf: np.ndarray | None = None  # centred in the image, with a sum of 1
    agreement_map: np.ndarray | None = None
    resolution: Resolution | None = None
    local_psfs: "LocalPsfs | None" = None  # they, and not `correction`, then made the images

    def corrected(self, spectrum: np.ndarray) -> np.ndarray:
        """The frame that has this spectrum, with its phase corrected."""
        if self.local_psfs:
            return self.local_psfs.corrected(CpuBackend().irfft2(spectrum, self.tile.shape))
        return CpuBackend().irfft2(spectrum * self.correction, self.tile.shape)

    def correction_at(self, y: int, x: int) -> np.ndarray:
        """The one that holds around this pixel of the tile."""
        return self.local_psfs.correction_at(y, x, self.tile.shape) if self.local_psfs else self.correction

    def start(self, kind: Reweighting) -> np.ndarray:
        """The image that this reweighting divides by MTF + σ."""
        if kind == "restored" and self.restored is not None:
            return self.restored
        return self.class_image if kind == "image" else self.balanced

    def shifted(self, shift: tuple[float, float]) -> "Solution":
        """The equally good solution whose image lies `shift` pixels further on."""
        cpu, shape = CpuBackend(), self.tile.shape
        changes: dict[str, Any] = {
            name: cpu.irfft2(moved(cpu, cpu.rfft2(image), shape, by), shape)
            for name, by in (
                ("class_image", shift),
                ("balanced", shift),
                ("restored", shift),
                ("psf", (-shift[0], -shift[1])),
            )
            if (image := getattr(self, name)) is not None
        }
        changes["class_image"] = np.maximum(changes["class_image"], 0)
        return replace(self, correction=moved(cpu, self.correction, shape, shift), **changes)
