"""The local PSFs as plain arrays, which can be saved, shown and applied to a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.catalogue import VARYING
from napari_iclass.core.grid import TINY, cpu, unit
from napari_iclass.core.imaging.outline import laid_out
from napari_iclass.core.imaging.solution import ModelData
from napari_iclass.core.models.varying.nodes import NodeGrid, NodeModel

SHOWN_LIGHT = 0.01  # of the brightest node's


@dataclass(frozen=True, eq=False)
class LocalPsfs(ModelData):
    """In pixels of the output image. Between the nodes, the PSF is their bilinear blend."""

    name = "local_psfs"

    rows: np.ndarray  # the nodes' y
    columns: np.ndarray
    psfs: np.ndarray  # float32 (row, column, y, x), of odd size and centred; the highest peak is 1
    light: np.ndarray  # (row, column), the brightest being 1; a node near 0 only repeats its neighbours

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"local_{field}": array for field, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        local = cls(**{field.name: arrays[f"local_{field.name}"] for field in fields(cls)})
        if not all(each.dtype.kind == "f" and np.isfinite(each).all() for each in vars(local).values()):
            raise ValueError("the local PSFs are not all finite numbers")
        places = zip((local.rows, local.columns), shape, strict=True)
        in_order = all(each.ndim == 1 and np.all(np.diff([-1, *each, side]) > 0) for each, side in places)
        one_each = local.psfs.shape[:2] == local.light.shape == (local.rows.size, local.columns.size)
        if not (in_order and one_each and local.psfs.ndim == 4 and local.psfs.size):
            raise ValueError("the local PSFs do not suit the image")
        return local

    def pictures(self, calibration: Calibration, *_: object) -> dict[str, tuple[np.ndarray, Calibration]]:
        return {VARYING.file: (self.sheet(), Calibration(calibration.pixel_size, calibration.unit))}

    def corrected(self, frame: np.ndarray) -> np.ndarray:
        """One frame of the output shape, with each part's own phase correction."""
        model, otfs = self._model(frame)
        corrections = [unit(np, otf.conj(), 1) for otf in otfs]
        return model.corrected(frame[None].astype(np.float32), corrections)[0]

    def scattered(self, image: np.ndarray) -> np.ndarray:
        """An image of the output shape, with each part blurred by its own PSF."""
        (model, otfs), emission = self._model(image), image[None].astype(np.float32)
        light = ((index, model.emitted(emission, index) * otf) for index, otf in enumerate(otfs))
        return -model.unexplained(np.zeros_like(emission), light)[0]

    def correction_at(self, y: int, x: int, shape: Shape) -> np.ndarray:
        """The half spectrum, for an image of `shape`, that corrects the phase around one pixel."""
        grid = NodeGrid(shape, self.rows, self.columns, 0)
        psf = np.einsum("i,j,ijyx->yx", grid.tents[0][:, y], grid.tents[1][:, x], self.psfs)
        return unit(np, cpu.rfft2(laid_out(psf, shape)).conj(), np.complex64(1))

    def after_correction(self, shape: Shape) -> np.ndarray:
        """The typical PSF of a frame that was `corrected`, centred on [0, 0] of an image of `shape`."""
        height, width = self.psfs.shape[2:]
        mtfs = np.abs(cpu.rfft2(self.psfs.reshape(-1, height, width)))
        mtf = np.average(mtfs, axis=0, weights=self.light.ravel() + TINY)
        return laid_out(np.fft.fftshift(cpu.irfft2(mtf.astype(np.complex64), (height, width))), shape)

    def sheet(self) -> np.ndarray:
        """The PSFs side by side, as their nodes lie. One that only repeats its neighbours is left blank."""
        rows, _, height, _ = self.psfs.shape
        shown = self.psfs * (self.light > SHOWN_LIGHT)[:, :, None, None]
        return shown.transpose(0, 2, 1, 3).reshape(rows * height, -1)

    def _model(self, image: np.ndarray) -> tuple[NodeModel, list[np.ndarray]]:
        reach = max(self.psfs.shape[2:]) / 2
        grid = NodeGrid((image.shape[0], image.shape[1]), self.rows, self.columns, reach)
        psfs = grid.interpolated(np.fft.ifftshift(self.psfs, (2, 3)), grid)
        return NodeModel(cpu, grid), [cpu.rfft2(psf) for row in psfs for psf in row]
