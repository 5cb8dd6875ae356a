"""Choosing a device, and saying why one cannot be used."""

import importlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_iclass.backends.base import Backend, Shape
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.cuda import TOO_SMALL, CudaBackend, GpuFullError, one_line
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.errors import DeviceError

INSTALL_CUPY = 'pip install "cupy-cuda13x[ctk]" (cupy-cuda12x for an older driver or GPU)'
# The packages all write to one folder, so a second one damages the first.
UNINSTALL_CUPY = "pip uninstall cupy cupy-cuda11x cupy-cuda12x cupy-cuda13x"
REPLACE_CUPY = f"{UNINSTALL_CUPY}, and then: {INSTALL_CUPY}"
OLDEST_CUPY = (14, 1)  # before it, sorting on a full GPU gives garbage and no error
COMPILING = "Starting the GPU (a first run compiles as it goes)"


def select_backend(device: str, shape: Shape | None = None, progress: Progress = ignore_progress) -> Backend:
    """The backend for "cpu", "cuda:N", "cuda" (the first usable GPU) or "auto" (that, or else the CPU).

    "auto" also passes over a GPU that has no room for a frame of `shape`.
    """
    if device == "cpu":
        return CpuBackend()
    reasons = []
    for _, gpu in gpus(progress, only=int(device.partition(":")[2]) if ":" in device else None):
        if isinstance(gpu, str):
            reasons.append(gpu)
        elif device == "auto" and shape and not gpu.holds_a_frame(shape):
            reasons.append(f"{gpu.description} {TOO_SMALL}, or solve in tiles.")
        else:
            return gpu
    if device == "auto":
        return CpuBackend(note=f"No GPU: {reasons[0]}")
    raise DeviceError(f"No GPU: {reasons[0]}")


def gpus(
    progress: Progress = ignore_progress, only: int | None = None
) -> Iterator[tuple[str, CudaBackend | str]]:
    """Each GPU's device name, with its backend or why it is unusable; just "cuda" if none can be seen."""
    try:
        cupy = _import_cupy()
        indices = _find_gpus(cupy.cuda.runtime, only)
    except DeviceError as error:
        yield "cuda", str(error)
        return
    progress(COMPILING, 0, 1)
    for index in indices:
        try:
            gpu: CudaBackend | str = _open(cupy, index)
        except DeviceError as error:
            gpu = str(error)
        yield f"cuda:{index}", gpu


def _find_gpus(runtime: Any, only: int | None) -> Sequence[int]:
    try:
        count = runtime.getDeviceCount()
    except RuntimeError as error:
        raise DeviceError(_why_no_gpus(runtime, one_line(error))) from error
    if not count:
        raise DeviceError(_why_no_gpus(runtime, "cudaErrorNoDevice"))
    if only is not None and only >= count:
        choice = "cuda:0" if count == 1 else f"cuda:0 to cuda:{count - 1}"
        raise DeviceError(f"this machine has no cuda:{only}. Set the device to {choice}.")
    return range(count) if only is None else [only]


def _import_cupy() -> Any:
    try:
        cupy = importlib.import_module("cupy")
        version = cupy.__version__
    except Exception as error:  # a broken install can raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise DeviceError(f"CuPy is not installed. With an NVIDIA GPU, run: {INSTALL_CUPY}") from error
        raise DeviceError(f"CuPy does not load ({one_line(error)}). Run: {REPLACE_CUPY}") from error
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_CUPY:
        oldest = ".".join(map(str, OLDEST_CUPY))
        raise DeviceError(f"CuPy {version} is older than {oldest}. Run: {REPLACE_CUPY}")
    return cupy


def _why_no_gpus(runtime: Any, error: str) -> str:
    if "cudaErrorNoDevice" in error:
        return "the NVIDIA driver sees no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES."
    if "cudaErrorInsufficientDriver" not in error:
        return f"the NVIDIA driver does not work ({error}). Check nvidia-smi, or restart the machine."
    driver = runtime.driverGetVersion() // 1000
    if not driver:
        return "there is no NVIDIA driver. With an NVIDIA GPU, install one from nvidia.com/drivers."
    too_old = f"the NVIDIA driver, for CUDA {driver}, is too old for this CuPy. Update the driver"
    swap = f'{UNINSTALL_CUPY}, and then: pip install "cupy-cuda{driver}x[ctk]"'
    return f"{too_old}, or run: {swap}" if driver >= 12 else f"{too_old}."


def _open(cupy: Any, index: int) -> CudaBackend:
    """The backend for one GPU, once its own kernels and FFTs have given the right answer there."""
    try:
        backend = CudaBackend(cupy, index)
        correct = backend.attempt(lambda: _passes_trial(backend))
    except GpuFullError as error:
        raise DeviceError(f"cuda:{index} has no free memory. Close the programs that use it.") from error
    except Exception as error:  # a missing library is an ImportError, an OSError or a RuntimeError
        cause = one_line((error.__cause__ or error) if isinstance(error, DeviceError) else error)
        if "cudaErrorDevicesUnavailable" in cause:
            raise DeviceError(f"cuda:{index} is reserved by another program. Check nvidia-smi.") from error
        raise DeviceError(
            f"a CUDA library is missing or does not suit cuda:{index} ({cause}). Run: {REPLACE_CUPY}"
        ) from error
    backend.release()
    if not correct:
        raise DeviceError(f"cuda:{index} gives wrong answers. Update the driver, or run: {REPLACE_CUPY}")
    return backend


def _passes_trial(backend: CudaBackend) -> bool:
    """Both halves of an iteration and a matrix product, on two tiny frames, against NumPy."""
    xp, whole = backend.xp, [(np.s_[:, :], np.s_[:, :])]
    frames = np.random.default_rng(0).standard_normal((2, 8, 8))
    spectra, squares = np.fft.rfft2(frames, norm="forward"), np.sum(frames**2, axis=0)
    expected = np.sum(spectra * np.fft.rfft2(frames * squares).conj(), axis=0)

    stored = backend.to_device(spectra.astype(np.complex64))
    scratch, corrected = xp.empty(stored.shape, "complex64"), xp.empty(frames.shape, "float32")
    power, total = xp.zeros(frames.shape[1:], "float32"), xp.zeros(stored.shape[1:], "complex64")
    backend.correct(stored, xp.ones(total.shape, "complex64"), whole, scratch, corrected, power)
    backend.add_gradient(corrected, power, stored, whole, scratch, total)
    product = backend.to_host(power @ power)  # alignment needs cuBLAS
    gradient = backend.to_host(total)
    return np.allclose(gradient, expected, atol=1e-3) and np.allclose(product, squares @ squares, rtol=1e-2)
