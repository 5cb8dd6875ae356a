"""From a frame to its spectrum, with the chosen treatment of the frame's edges."""

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.backends.batches import cut
from napari_iclass.core.grid import cpu, frequencies, half_shape, resized
from napari_iclass.core.settings import Edge

STRIP_VALUES = 2**16  # these stay in a core's cache, and OpenBLAS starts no threads of its own for them


class FrameTransform:
    """rfft2 with an edge treatment, then a Fourier low-pass to `output_shape` that keeps the mean."""

    def __init__(
        self, shape: Shape, output_shape: Shape, edge: Edge, taper: float, backend: Backend = cpu
    ) -> None:
        self._shape, self._output_shape, self._backend = shape, output_shape, backend
        self._window = self._steps = None
        if edge in ("hann", "tukey"):
            window = np.outer(*(tukey(side, 1.0 if edge == "hann" else taper) for side in shape))
            self._window = backend.to_device(window)
        elif edge == "smooth":
            self._steps = _EdgeSteps(shape, backend)

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        """Of one frame on the host, which may be overwritten."""
        backend = self._backend
        spectra = backend.xp.empty((1, *half_shape(self._output_shape)), "complex64")
        self.into(backend.to_device(np.ascontiguousarray(frame, np.float32)[None]), spectra)
        return backend.to_host(spectra[0])

    def into(self, frames: DeviceArray, spectra: DeviceArray) -> None:
        """Of a batch on the device. The frames are destroyed."""
        xp, low_pass = self._backend.xp, self._shape != self._output_shape
        whole = xp.empty((len(frames), *half_shape(self._shape)), "complex64") if low_pass else spectra
        if self._window is not None:
            frames *= self._window
        self._backend.rfft2_into(frames, whole)
        if self._steps is not None:
            self._steps.subtract(frames, whole)
        if low_pass:
            spectra[...] = resized(xp, whole, self._shape, self._output_shape)


class _EdgeSteps:
    """An FFT sees the jump between opposite edges as a sharp line of light.

    Subtracting the smoothest image with the same jumps leaves the periodic part of Moisan's
    periodic-plus-smooth decomposition. Its spectrum is two outer products over the Laplacian's.
    """

    def __init__(self, shape: Shape, backend: Backend) -> None:
        fy, fx = frequencies(shape)
        laplacian = 2 * np.cos(2 * np.pi * fy) + 2 * np.cos(2 * np.pi * fx) - 4
        laplacian[0, 0] = np.inf
        down, across = ((1 - np.exp(2j * np.pi * f)).astype(np.complex64) for f in (fy, fx))
        # The products are taken on real and imaginary parts, which is quicker.
        self._smoothing = backend.to_device((1 / laplacian).astype(np.float32).repeat(2, axis=1))
        self._down = backend.to_device(down)
        self._across = backend.to_device(np.vstack([across, 1j * across]))
        height = max(STRIP_VALUES // (2 * fx.size), 1) if backend.xp is np else shape[0]
        self._backend, self._strips = backend, cut(range(shape[0]), height)

    def subtract(self, frames: DeviceArray, spectra: DeviceArray) -> None:
        xp, (count, height, width) = self._backend.xp, frames.shape
        # Beside a line of zeros, a line's 2-D transform is its own, twice.
        rows, columns = xp.zeros((count, 2, width), "float32"), xp.zeros((count, height, 2), "float32")
        xp.subtract(frames[:, -1], frames[:, 0], out=rows[:, 0])
        xp.subtract(frames[:, :, -1], frames[:, :, 0], out=columns[:, :, 0])
        jumps, left = self._backend.rfft2(rows)[:, 0], self._backend.rfft2(columns)
        left[:, :, :1] = self._down
        right = xp.empty((count, 4, spectra.shape[2]), "complex64")
        right[:, 0], right[:, 1], right[:, 2:] = jumps, 1j * jumps, self._across
        left, right, parts = (array.view("float32") for array in (left, right, spectra))
        for strip in self._strips:
            smooth = left[:, strip] @ right
            smooth *= self._smoothing[strip]
            parts[:, strip] -= smooth


def tukey(length: int, taper: float) -> np.ndarray:
    """A flat window whose ends, `taper` of it in all, fall as a raised cosine. A taper of 1 is Hann's."""
    position = np.linspace(0, 1, length)
    rise = np.minimum(np.minimum(position, 1 - position) / (taper / 2), 1)
    return (np.sin(np.pi / 2 * rise) ** 2).astype(np.float32)
