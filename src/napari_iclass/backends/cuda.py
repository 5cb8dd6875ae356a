"""The CuPy backend: frames go through the GPU in batches sized to its free memory."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Layout, Overlap, Shape, T
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.cuda_fft import CudaFft
from napari_iclass.backends.cuda_memory import GpuMemory, selected
from napari_iclass.backends.threads import is_from_progress
from napari_iclass.errors import DeviceError

FREE_MEMORY_SHARE = 0.8
IMAGE_BUFFERS = 32  # single images that the solver and its previews hold at once
BATCH_BUFFERS = 14  # copies of a batch: five for the frames on their way, the rest for cuFFT's work areas
BATCH_PIXELS = 2**24  # so much work hides the cost of launching it

# Each kernel multiplies, sums over the batch and accumulates in one pass, with no temporary array.
KERNELS = {
    "iclass_add_products": ("float32 x, float32 y", "float32 total", "x * y"),
    "iclass_add_cross_spectra": ("complex64 x, complex64 y", "complex64 total", "x * conj(y)"),
}

# The pool has an exception of its own; the runtime, the driver and cuFFT name the cause in theirs.
OUT_OF_MEMORY = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUFFT_ALLOC_FAILED")
PERHAPS_OUT_OF_MEMORY = "CUFFT_INTERNAL_ERROR"
TOO_SMALL = (
    "has too little free memory for even one frame. Close other programs that use it, crop or low-pass the "
    "frames"
)


class GpuFullError(DeviceError):
    """Nothing more can be given up, and the GPU's memory still runs out."""


class CudaBackend(Backend):
    def __init__(self, cupy: Any, index: int = 0) -> None:
        self.xp, self._index = cupy, index
        name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode(errors="replace")
        self.description = f"GPU {index} ({name})"
        self.memory, self.fft = GpuMemory(cupy, index), CudaFft()
        self._add_products, self._add_cross_spectra = (summing_kernel(cupy, name) for name in KERNELS)

    def __reduce__(self) -> tuple[type, tuple]:
        """A worker that is sent a film may have no GPU."""
        return CpuBackend, ()

    @property
    def driver_version(self) -> str:
        """The newest CUDA that the driver supports."""
        version = self.xp.cuda.runtime.driverGetVersion()
        return f"{version // 1000}.{version % 1000 // 10}"

    def to_device(self, array: np.ndarray) -> DeviceArray:
        if array.dtype.type is np.longdouble:  # which no GPU has
            array = array.astype(np.float64)
        return self.xp.asarray(array, order="C")

    def to_host(self, array: DeviceArray) -> np.ndarray:
        return self.xp.asnumpy(array)

    def rfft2(self, image: DeviceArray) -> DeviceArray:
        return self.fft.forward(image)

    def irfft2(self, spectrum: DeviceArray, shape: Shape) -> DeviceArray:
        # Scaling first also makes the copy that cuFFT may destroy.
        return self.fft.unnormalised_inverse(spectrum * (1 / math.prod(shape)), shape)

    def add_products(self, first: DeviceArray, second: DeviceArray, total: DeviceArray) -> None:
        self._add_products(first, second, total, axis=0)

    def layout(
        self, count: int, shape: Shape, working_shape: Shape, host_cache: bool, resident: bool = False
    ) -> Layout:
        spectrum, corrected = 8 * shape[0] * (shape[1] // 2 + 1), 4 * math.prod(working_shape)
        frame = max(spectrum, corrected)
        free = self.memory.free_and_total()[0] + resident * count * spectrum
        room = FREE_MEMORY_SHARE * free - (IMAGE_BUFFERS + BATCH_BUFFERS) * frame
        resident, cache = resident or room >= count * spectrum, room >= count * (spectrum + corrected)
        room -= count * (resident * spectrum + cache * corrected)
        batch = min(count, 1 + int(room // (BATCH_BUFFERS * frame)), 4 * BATCH_PIXELS // frame)
        return Layout(batch=max(batch, 1), resident=resident, cache=cache)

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
        transformed = self.fft.forward(frames)
        for stored, working in overlap:
            self._add_cross_spectra(spectra[:, *stored], transformed[:, *working], total[working], axis=0)

    def attempt(self, work: Callable[[], T], shrink: Callable[[], bool] = lambda: False) -> T:
        cuda, name, last_try = self.xp.cuda, self.description, False
        while True:
            try:
                with selected(self.xp, self._index), cuda.using_allocator(self.memory.allocate):
                    return work()
            except (MemoryError, cuda.compiler.CompileException, RuntimeError) as error:
                # Sorting raises a plain MemoryError. NumPy's, about the host, is of a type of its own.
                if is_from_progress(error) or type(error).__module__.startswith("numpy"):
                    raise
                full = isinstance(error, MemoryError) or any(code in str(error) for code in OUT_OF_MEMORY)
                if last_try and full:
                    raise GpuFullError(f"{name} {TOO_SMALL}, or set the device to cpu.") from error
                if last_try or not (full or PERHAPS_OUT_OF_MEMORY in str(error)):
                    remedy = "Run again with the device set to cpu."
                    raise DeviceError(f"{name} failed ({one_line(error)}). {remedy}") from error
            # Outside the handler, where the traceback no longer holds the failed attempt's arrays.
            last_try = not shrink()  # giving up the plans may be enough
            self.release()

    def holds_a_frame(self, shape: Shape) -> bool:
        """Whether there is room to solve frames of this shape one at a time."""
        needed = (IMAGE_BUFFERS + BATCH_BUFFERS) * 8 * shape[0] * (shape[1] // 2 + 1)
        return FREE_MEMORY_SHARE * self.attempt(self.memory.free_and_total)[0] >= needed

    def release(self) -> None:
        self.fft.forget_plans()
        self.memory.empty_pool()


def summing_kernel(cupy: Any, name: str) -> Any:
    inputs, output, term = KERNELS[name]
    return cupy.ReductionKernel(inputs, output, term, "a + b", "total += a", "0", name)


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__
