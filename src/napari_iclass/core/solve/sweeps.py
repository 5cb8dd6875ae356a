"""The two passes over the frames that make an iteration, on any backend."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, wraps
from typing import ParamSpec

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape, T
from napari_iclass.backends.stores import GpuStore, on_gpu
from napari_iclass.backends.threads import add_up, in_threads
from napari_iclass.core.grid import half_shape, overlap
from napari_iclass.core.spectra.transform import Spectra

P = ParamSpec("P")


class Sweeps:
    """Holds the spectra where the device can best reach them. Make passes within `on_device`.

    Images may be made on any grid that covers the field: the spectra are cropped or padded on the way.
    """

    def __init__(self, backend: Backend, spectra: Spectra, working_shape: Shape, host_cache: bool) -> None:
        self.backend, self.spectra = backend, spectra
        self._resident: DeviceArray | None = on_gpu(spectra.store)
        resident = self._resident is not None
        self.layout = backend.attempt(
            partial(backend.layout, spectra.usable, spectra.shape, working_shape, host_cache, resident)
        )
        self._full_batch = self.layout.batch
        self._cache: DeviceArray | None = None
        self._lock = threading.RLock()

    def attempt(self, work: Callable[[], T]) -> T:
        """Do `work`, one caller at a time, and again with less device memory if that runs out."""
        with self._lock:
            return self.backend.attempt(work, self._shrink)

    def alongside(self, work: Callable[[], T]) -> T:
        """Like `attempt` for work that needs no frames, and so need not wait for an iteration to end."""
        return self.backend.attempt(work, self._shrink)

    def to_host(self, array: DeviceArray) -> np.ndarray:
        """For a lone copy, outside `on_device`."""
        return self.alongside(partial(self.backend.to_host, array))

    def to_device(self, array: np.ndarray) -> DeviceArray:
        return self.alongside(partial(self.backend.to_device, array))

    def power(self, gain: DeviceArray, shape: Shape, frames: range, keep: bool = False) -> DeviceArray:
        """Σ irfft2(gain · spectrum)². With `keep`, `gradient` must follow, with the same gain and frames."""
        fits = self._cache is not None and self._cache.shape[1:] == shape and len(self._cache) >= frames.stop
        if keep and self.layout.cache and not fits:
            self._cache = None
            self._cache = self.backend.xp.empty((frames.stop, *shape), "float32")
        return self._sweep(gain, shape, frames, cache=self._cache if keep else None)[0]

    def gradient(self, gain: DeviceArray, weight: DeviceArray, frames: range) -> DeviceArray:
        """Σ conj(spectrum) · rfft2(weight · irfft2(gain · spectrum))."""
        return self._sweep(gain, weight.shape, frames, weight, self._cache, with_power=False)[1]

    def power_and_gradient(
        self, gain: DeviceArray, weight: DeviceArray, frames: range
    ) -> tuple[DeviceArray, DeviceArray]:
        """Both in one pass, for a weight that is known beforehand. No corrected frame is kept."""
        self._cache = None
        return self._sweep(gain, weight.shape, frames, weight)

    def drop_cache(self) -> None:
        with self._lock:
            self._cache = None
            self.backend.release()  # before small arrays are cut from the freed block, and so pin it

    def _sweep(
        self,
        gain: DeviceArray,
        shape: Shape,
        frames: range,
        weight: DeviceArray | None = None,
        cache: DeviceArray | None = None,
        with_power: bool = True,
    ) -> tuple[DeviceArray, DeviceArray]:
        """The power and, given a `weight`, the gradient. The one fills a `cache`, and the other reads it."""
        xp, blocks, size = self.backend.xp, overlap(self.spectra.shape, shape), self.layout.batch
        if must_correct := with_power or cache is None:
            gain = gain * (1 / (self.spectra.shape[0] * self.spectra.shape[1]))

        def work(batches: Iterator[slice]) -> tuple[DeviceArray, DeviceArray]:
            power = xp.zeros(shape, "float32") if with_power else None
            gradient = None if weight is None else xp.zeros(half_shape(shape), "complex64")
            scratch = xp.empty((size, *half_shape(shape)), "complex64")
            room = xp.empty((size if cache is None else 0, *shape), "float32")
            for batch in batches:
                spectra = self._fetch(batch)
                corrected = room[: len(spectra)] if cache is None else cache[batch]
                if must_correct:
                    self.backend.correct(spectra, gain, blocks, scratch, corrected, power)
                if weight is not None:
                    self.backend.add_gradient(corrected, weight, spectra, blocks, scratch, gradient)
            return power, gradient

        if self.layout.resident and self._resident is None:
            self._upload()
        parts = in_threads(work, self._batches(frames, cached=cache is not None), self.layout.threads)
        powers, gradients = zip(*parts, strict=True)
        return add_up(powers) if with_power else None, None if weight is None else add_up(gradients).conj()

    def _batches(self, frames: range, cached: bool = False) -> list[slice]:
        """Frames are dealt to the threads one by one, so that all finish together."""
        threads = self.layout.threads
        span = threads * ((cached and self.layout.cached_batch) or self.layout.batch)
        return [
            slice(first, min(start + span, frames.stop), threads)
            for start in frames[::span]
            for first in range(start, min(start + threads, frames.stop))
        ]

    def _fetch(self, batch: slice) -> DeviceArray:
        if self._resident is not None:
            return self._resident[batch]
        return self.backend.to_device(self.spectra.store.read(batch))

    def _upload(self) -> None:
        count = self.spectra.usable
        resident = self.backend.xp.empty((count, *half_shape(self.spectra.shape)), "complex64")
        for batch in self._batches(range(count)):
            resident[batch] = self._fetch(batch)
        self._resident = resident

    def _shrink(self) -> bool:
        """Give up the cheapest thing first: batch size, then the cache, then the spectra themselves.

        Either of the last two frees a whole stack, so the batch then starts again from its full size.
        """
        with self._lock:
            layout = self.layout
            if layout.batch > 1:
                self.layout = replace(layout, batch=layout.batch // 2)
            elif layout.cache:
                self.layout, self._cache = replace(layout, batch=self._full_batch, cache=False), None
            elif layout.resident:
                if isinstance(self.spectra.store, GpuStore):
                    self.spectra.store.leave_gpu()
                self.layout, self._resident = replace(layout, batch=self._full_batch, resident=False), None
            return self.layout != layout


def on_device(step: Callable[P, T]) -> Callable[P, T]:
    """Marks a step that computes on the device, and may pass over the frames.

    If a GPU's memory runs out the step is begun again with less, so it must be safe to repeat. One of its
    positional arguments, `self` included, is the field's `Sweeps` or has them as `sweeps`.
    """
    return _run_by(Sweeps.attempt, step)


def on_device_alongside(step: Callable[P, T]) -> Callable[P, T]:
    """The same for a step that makes no pass over the frames, and so need not wait for an iteration."""
    return _run_by(Sweeps.alongside, step)


def _run_by(runner: Callable[[Sweeps, Callable[[], T]], T], step: Callable[P, T]) -> Callable[P, T]:
    @wraps(step)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        held = (getattr(argument, "sweeps", argument) for argument in arguments)
        sweeps = next(each for each in held if isinstance(each, Sweeps))
        return runner(sweeps, partial(step, *arguments, **keywords))

    return run
