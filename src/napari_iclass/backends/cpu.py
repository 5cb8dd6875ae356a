"""The CPU backend: one frame at a time per thread, so that the data stays in cache."""

import os

import numpy as np

from napari_iclass.backends.base import Backend, Layout, Overlap, Shape
from napari_iclass.backends.fft import ScipyFft, best_fft

MAX_THREADS = 16  # each thread has its own buffers, and memory bandwidth runs out first
STRIP_PIXELS = 60_000  # a few strips of this size stay in a core's own cache
MIN_THREADED_PIXELS = 128 * 128  # below this, threads only fight over the interpreter


def thread_count(shape: Shape | None = None) -> int:
    """How many threads are worth starting, for frames of `shape` if it is given."""
    if shape is not None and shape[0] * shape[1] < MIN_THREADED_PIXELS:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MAX_THREADS)


class CpuBackend(Backend):
    xp = np

    def __init__(self, fft: ScipyFft | None = None, note: str = "") -> None:
        self.fft = fft or best_fft()
        threads = thread_count()
        self.description = f"CPU ({threads} thread{'s' * (threads > 1)}, {self.fft.name})"
        self.note = note

    def __reduce__(self) -> tuple[type, tuple]:
        """A worker uses its own FFT library."""
        return CpuBackend, ()

    def rfft2(self, image: np.ndarray) -> np.ndarray:
        return self.fft.forward(image, thread_count(image.shape[-2:]))

    def irfft2(self, spectrum: np.ndarray, shape: Shape) -> np.ndarray:
        return self.fft.inverse(spectrum, shape, thread_count(shape))

    def add_products(self, first: np.ndarray, second: np.ndarray, total: np.ndarray) -> None:
        step = max(1, STRIP_PIXELS // total.shape[1])
        for rows in (slice(top, top + step) for top in range(0, len(total), step)):
            a, b = first[:, rows], second[:, rows]
            total[rows] += a[0] * b[0] if len(a) == 1 else np.einsum("mij,mij->ij", a, b)

    def layout(
        self, count: int, shape: Shape, working_shape: Shape, host_cache: bool, resident: bool = False
    ) -> Layout:
        return Layout(threads=thread_count(working_shape), cache=host_cache, cached_batch=count)

    def add_gradient(
        self,
        frames: np.ndarray,
        weight: np.ndarray,
        spectra: np.ndarray,
        overlap: Overlap,
        scratch: np.ndarray,
        total: np.ndarray,
    ) -> None:
        buffer = scratch[0]
        for spectrum, frame in zip(spectra, frames, strict=True):
            frame *= weight
            self.fft.conjugate_forward_into(frame, buffer)
            for stored, working in overlap:
                product = buffer[working]
                product *= spectrum[stored]
                total[working] += product
