"""Real FFTs over the last two axes on a GPU, with plans that are made once."""

import importlib
import threading
from typing import Any

from napari_iclass.backends.base import DeviceArray, Shape

MAX_PLANS = 16  # more than an iteration and its previews use; each holds a work area
AXES = (-2, -1)
FORWARD, INVERSE = -1, 1  # cuFFT's codes
ALIGNMENT = 8  # cuFFT wants even real data to start where a complex number could


class CudaFft:
    """Keeps its own plans, for all threads.

    CuPy's plan cache belongs to one thread, outlives it, and cannot safely be cleared from another.
    """

    def __init__(self) -> None:
        self._fft: Any = importlib.import_module("cupyx.scipy.fft")
        self._plans: dict[tuple[Any, ...], Any] = {}  # the least recently used comes first
        self._lock = threading.Lock()  # a plan's work area serves one transform at a time

    def forward(self, images: DeviceArray) -> DeviceArray:
        images = _transformable(images, "float32")
        with self._lock:
            return self._fft.rfft2(images, plan=self._plan(images, images.shape[-2:], "R2C"))

    def unnormalised_inverse(self, spectra: DeviceArray, shape: Shape) -> DeviceArray:
        """size · irfft2(spectra). The spectra are destroyed."""
        spectra = _transformable(spectra, "complex64")
        with self._lock:
            plan = self._plan(spectra, shape, "C2R")
            return self._fft.irfft2(spectra, shape, norm="forward", overwrite_x=True, plan=plan)

    def forward_into(self, images: DeviceArray, out: DeviceArray) -> None:
        if not _in_one_piece(out):
            out[...] = self.forward(images)
            return
        images = _transformable(images, "float32")
        with self._lock:  # CuPy's functions take no `out`, but the plans behind them do
            self._plan(images, images.shape[-2:], "R2C").fft(images, out, FORWARD)

    def unnormalised_inverse_into(self, spectra: DeviceArray, out: DeviceArray) -> None:
        if not _in_one_piece(out):
            out[...] = self.unnormalised_inverse(spectra, out.shape[-2:])
            return
        spectra = _transformable(spectra, "complex64")
        with self._lock:
            self._plan(spectra, out.shape[-2:], "C2R").fft(spectra, out, INVERSE)

    def forget_plans(self) -> None:
        with self._lock:
            self._plans.clear()

    def _plan(self, array: DeviceArray, shape: Shape, kind: str) -> Any:
        key = array.shape, shape, kind
        plan = self._plans.pop(key, None)
        if plan is None:
            if len(self._plans) >= MAX_PLANS:
                del self._plans[next(iter(self._plans))]
            plan = self._fft.get_fft_plan(array, shape, AXES, kind)
        self._plans[key] = plan
        return plan


def _in_one_piece(array: DeviceArray) -> bool:
    """Every other frame in a stack of odd frames is misaligned."""
    return bool(array.flags.c_contiguous) and not array.data.ptr % ALIGNMENT


def _transformable(array: DeviceArray, dtype: str) -> DeviceArray:
    return array.astype(dtype, order="C", copy=not _in_one_piece(array))
