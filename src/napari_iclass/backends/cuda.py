"""The CuPy backend: frames go through the card in batches sized to its free memory."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Layout, Overlap, Shape, T
from napari_iclass.errors import DeviceError

FREE_MEMORY_SHARE = 0.8
IMAGE_BUFFERS = 24  # single images that the solver and its previews hold at once
BATCH_BUFFERS = 6  # copies of a batch: upload, scratch, frames, and cuFFT's input, output and work area
MAX_BATCH = 32

# Each thread sums one pixel over the batch, so that no product or square is ever stored.
SUM_OF_SQUARES = ("float32 x", "float32 total", "x * x", "a + b", "total = a", "0")
SUM_OF_PRODUCTS = ("complex64 x, complex64 y", "complex64 total", "x * conj(y)", "a + b", "total = a", "0")


class CudaBackend(Backend):
    def __init__(self, cupy: Any, index: int = 0) -> None:
        self.xp = cupy
        self._index = index
        name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
        self.description = f"GPU {index} ({name})"
        self._sum_of_squares = cupy.ReductionKernel(*SUM_OF_SQUARES, "iclass_sum_of_squares")
        self._sum_of_products = cupy.ReductionKernel(*SUM_OF_PRODUCTS, "iclass_sum_of_products")
        self._plan_caches: dict[int, Any] = {}  # CuPy keeps one for each thread
        weakref.finalize(self, _release, cupy, index, self._plan_caches).atexit = False

    def to_device(self, array: np.ndarray) -> DeviceArray:
        return self.xp.asarray(array)

    def to_host(self, array: DeviceArray) -> np.ndarray:
        return self.xp.asnumpy(array)

    def rfft2(self, image: DeviceArray) -> DeviceArray:
        return self.xp.fft.rfft2(image)

    def irfft2(self, spectrum: DeviceArray, shape: Shape) -> DeviceArray:
        return self.xp.fft.irfft2(spectrum, s=shape)

    def layout(self, count: int, shape: Shape, working_shape: Shape, host_cache: bool) -> Layout:
        free, _ = self.xp.cuda.runtime.memGetInfo()
        frame = 4 * max(shape[0] * shape[1], working_shape[0] * working_shape[1])
        room = FREE_MEMORY_SHARE * (free + self.xp.get_default_memory_pool().free_bytes())
        room -= (IMAGE_BUFFERS + BATCH_BUFFERS) * frame
        resident, cache = room >= count * frame, room >= 2 * count * frame
        room -= (resident + cache) * count * frame
        batch = int(np.clip(1 + room // (BATCH_BUFFERS * frame), 1, min(MAX_BATCH, count)))
        return Layout(batch=batch, resident=resident, cache=cache)

    def correct(
        self,
        spectra: DeviceArray,
        gain: DeviceArray,
        overlap: Overlap,
        scratch: DeviceArray,
        frames: DeviceArray,
        power: DeviceArray | None,
    ) -> None:
        buffer = scratch[: len(spectra)]
        if buffer.shape != spectra.shape or len(overlap) > 1:
            buffer.fill(0)
        for stored, working in overlap:
            self.xp.multiply(spectra[:, *stored], gain[working], out=buffer[:, *working])
        frames[...] = self.xp.fft.irfft2(buffer, s=frames.shape[1:], norm="forward")
        if power is not None:
            power += self._sum_of_squares(frames, axis=0)

    def add_gradient(
        self,
        frames: DeviceArray,
        weight: DeviceArray,
        spectra: DeviceArray,
        overlap: Overlap,
        scratch: DeviceArray,
        total: DeviceArray,
    ) -> None:
        frames *= weight
        transformed = self.xp.fft.rfft2(frames)
        for stored, working in overlap:
            total[working] += self._sum_of_products(spectra[:, *stored], transformed[:, *working], axis=0)

    def attempt(self, work: Callable[[], T], shrink: Callable[[], bool] = lambda: False) -> T:
        cuda = self.xp.cuda
        while True:
            try:
                with cuda.Device(self._index):
                    plans = self.xp.fft.config.get_plan_cache()
                    self._plan_caches[id(plans)] = plans
                    return work()
            except (cuda.memory.OutOfMemoryError, RuntimeError) as error:
                if not (isinstance(error, cuda.memory.OutOfMemoryError) or _names_memory(error)):
                    raise DeviceError(
                        f"{self.description} failed ({one_line(error)}). Run again with the device set to "
                        "cpu."
                    ) from error
            # Outside the handler, where the traceback no longer holds the failed attempt's arrays.
            shrunk = shrink()
            self.release()
            if not shrunk:
                raise DeviceError(
                    f"{self.description} has too little free memory for even one frame. "
                    "Crop or low-pass the frames, or set the device to cpu."
                )

    def release(self) -> None:
        _release(self.xp, self._index, self._plan_caches)


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__


def _names_memory(error: BaseException) -> bool:
    """cuFFT and the runtime report exhausted memory in errors of their own."""
    return any(code in str(error) for code in ("CUFFT_ALLOC_FAILED", "cudaErrorMemoryAllocation"))


def _release(cupy: Any, index: int, plan_caches: dict[int, Any]) -> None:
    with cupy.cuda.Device(index):
        for plans in list(plan_caches.values()):
            plans.clear()
        cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_pinned_memory_pool().free_all_blocks()
