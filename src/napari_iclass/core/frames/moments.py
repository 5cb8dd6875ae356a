"""How each pixel, and its neighbours with it, vary over the frames: one pass of sums."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.backends.batches import Batches, summed
from napari_iclass.backends.threads import add_up


@dataclass(frozen=True)
class Moments:
    """Sums over the frames of `value`, a frame less `origin`, and `shared`, its four neighbours' mean."""

    count: int
    origin: np.ndarray
    peak: np.ndarray  # the highest value
    total: np.ndarray
    squares: np.ndarray
    shared_squares: np.ndarray
    products: np.ndarray  # of value and shared

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.count + self.origin


def measure_pixels(
    load: Callable[[slice], DeviceArray], count: int, shape: Shape, batches: Batches
) -> Moments:
    """`load` gives the frames at some positions as a fresh float32 batch."""
    backend, xp = batches.backend, batches.backend.xp
    # Sums are taken about the median of three frames, so that their squares keep their precision.
    a, b, c = (load(slice(at, at + 1))[0] for at in (0, count // 2, count - 1))
    origin = xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))
    del a, b, c

    def work(share: Iterator[slice]) -> tuple[DeviceArray, DeviceArray]:
        sums, peak = xp.zeros((4, *shape), "float32"), xp.empty(shape, "float32")
        peak.fill(-np.inf)
        for batch in share:
            value = load(batch)
            value -= origin
            around = neighbour_sum(value, xp)
            xp.maximum(peak, value[0] if len(value) == 1 else value.max(0), out=peak)
            sums[0] += summed(value)
            backend.add_products(value, value, sums[1])
            backend.add_products(around, around, sums[2])
            backend.add_products(value, around, sums[3])
            del value, around  # before the next batch is made
        return sums, peak

    parts = batches.run(work, count, "Looking for camera faults")
    total, squares, shared_squares, products = backend.to_host(add_up([sums for sums, _ in parts]))
    shared_squares /= 16
    products /= 4
    peak = backend.to_host(reduce(xp.maximum, [peak for _, peak in parts]))
    return Moments(count, backend.to_host(origin), peak, total, squares, shared_squares, products)


def neighbour_sum(images: DeviceArray, xp: Any = np) -> DeviceArray:
    """The sum of each pixel's four neighbours over the last two axes, mirrored at the edges."""
    flat, out = images.reshape(-1), xp.empty(images.shape, images.dtype)
    # Along the flat array the additions are contiguous; the edges, where that is wrong, are set again.
    xp.add(flat[:-2], flat[2:], out=out.reshape(-1)[1:-1])
    out[..., 0], out[..., -1] = 2 * images[..., 1], 2 * images[..., -2]
    out[..., 1:, :] += images[..., :-1, :]
    out[..., :-1, :] += images[..., 1:, :]
    out[..., 0, :] += images[..., 1, :]
    out[..., -1, :] += images[..., -2, :]
    return out
