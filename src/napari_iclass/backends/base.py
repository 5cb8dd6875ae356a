"""The seam between the solver and a device."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Shape = tuple[int, int]
DeviceArray = Any  # a NumPy or a CuPy array, whichever the backend's `xp` makes
Block = tuple[slice, slice]
Overlap = Sequence[tuple[Block, Block]]  # the same frequencies in a stored and in a working spectrum


def on_host(array: Any) -> np.ndarray:
    """Any array-like as a NumPy array, copied from the GPU if it is there."""
    return np.asarray(array.get() if hasattr(array, "__cuda_array_interface__") else array)


@dataclass(frozen=True)
class Layout:
    """How frames go through a device: in how many threads, how many at once, and what stays there."""

    threads: int = 1
    batch: int = 1
    resident: bool = False  # the spectra are copied to the device once, not batch by batch
    cache: bool = True  # corrected frames are kept between the two halves of an iteration
    cached_batch: int | None = None  # a batch that lies in the cache needs no room, so it may be larger


class Backend(ABC):
    """Transforms and fused kernels on batches shaped (frame, y, x), in single precision."""

    xp: Any  # the array module
    fft: Any  # its transforms
    description: str  # for the user, such as "CPU (2 threads, ducc0)"
    note: str = ""  # why a faster device was passed over

    def to_device(self, array: np.ndarray) -> DeviceArray:
        return array

    def to_host(self, array: DeviceArray) -> np.ndarray:
        return array

    @abstractmethod
    def rfft2(self, image: DeviceArray) -> DeviceArray: ...

    @abstractmethod
    def irfft2(self, spectrum: DeviceArray, shape: Shape) -> DeviceArray: ...

    def rfft2_into(self, frames: DeviceArray, spectra: DeviceArray) -> None:
        """For one thread, so it starts no threads."""
        self.fft.forward_into(frames, spectra)

    def unnormalised_irfft2_into(self, spectra: DeviceArray, frames: DeviceArray) -> None:
        """Likewise. The spectra are destroyed."""
        self.fft.unnormalised_inverse_into(spectra, frames)

    @abstractmethod
    def add_products(self, first: DeviceArray, second: DeviceArray, total: DeviceArray) -> None:
        """Add Σ first · second, over two batches of real frames, to `total`."""

    @abstractmethod
    def layout(
        self, count: int, shape: Shape, working_shape: Shape, host_cache: bool, resident: bool = False
    ) -> Layout:
        """The best layout for `count` frames, whose spectra may be `resident` already.

        `host_cache` says whether host memory can hold a cache.
        """

    def correct(
        self,
        spectra: DeviceArray,
        gain: DeviceArray,
        overlap: Overlap,
        scratch: DeviceArray,
        frames: DeviceArray,
        power: DeviceArray | None,
    ) -> None:
        """Set `frames` to the unnormalised irfft2(gain · spectra) and add their squares to `power`."""
        for first in range(0, len(spectra), len(scratch)):  # on the host, one by one
            part = slice(first, first + len(scratch))
            buffer = scratch[: len(spectra) - first]
            if buffer.shape[1:] != spectra.shape[1:] or len(overlap) > 1:
                buffer.fill(0)
            for stored, working in overlap:
                self.xp.multiply(spectra[part, *stored], gain[working], out=buffer[:, *working])
            self.unnormalised_irfft2_into(buffer, frames[part])
        if power is not None:
            self.add_products(frames, frames, power)

    @abstractmethod
    def add_gradient(
        self,
        frames: DeviceArray,
        weight: DeviceArray,
        spectra: DeviceArray,
        overlap: Overlap,
        scratch: DeviceArray,
        total: DeviceArray,
    ) -> None:
        """Add Σ spectra · conj(rfft2(weight · frames)) to `total`. The frames are destroyed."""

    def attempt(self, work: Callable[[], T], shrink: Callable[[], bool] = lambda: False) -> T:
        """Do `work` on this device. If its memory runs out, try again for as long as `shrink` frees some."""
        return work()

    def release(self) -> None:  # noqa: B027
        """Hand cached device memory and FFT plans back to the system."""
