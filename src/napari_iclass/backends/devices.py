"""Choosing a device, and saying why one cannot be used."""

import importlib

import numpy as np

from napari_iclass.backends.base import Backend
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.cuda import CudaBackend, one_line
from napari_iclass.errors import DeviceError

INSTALL_CUPY = 'pip install "cupy-cuda13x[ctk]" (cupy-cuda12x with a CUDA 12 driver)'


def select_backend(device: str) -> Backend:
    """The backend for "cpu", "cuda", "cuda:N" or "auto", which falls back on the CPU and notes why."""
    if device == "cpu":
        return CpuBackend()
    try:
        return open_cuda(int(device.partition(":")[2] or 0))
    except DeviceError as error:
        if device != "auto":
            raise
        return CpuBackend(note=str(error))


def open_cuda(index: int) -> CudaBackend:
    """The backend for one card, once a real kernel and a real FFT have run on it."""
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if missing else f"CuPy does not load ({one_line(error)})"
        raise DeviceError(f"No GPU: {cause}. With an NVIDIA card, run: {INSTALL_CUPY}") from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        raise DeviceError(
            f"No GPU: no usable NVIDIA card or driver ({one_line(error)}). Install or update the driver."
        ) from error
    if index >= count:
        raise DeviceError(f"No GPU: there is no cuda:{index}; this machine has {count}, counted from 0.")
    try:
        backend = CudaBackend(cupy, index)
        ones = np.ones((4, 4), np.float32)
        backend.attempt(lambda: backend.to_host(backend.rfft2(backend.to_device(ones) * 2)))
    except Exception as error:
        raise DeviceError(
            f"No GPU: a CUDA library is missing or broken ({one_line(error)}). Run: {INSTALL_CUPY}"
        ) from error
    return backend
