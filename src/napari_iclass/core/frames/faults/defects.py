"""Finding and mending faulty pixels.

Light reaches the camera through optics, so even the sharpest real feature moves its neighbours with it.
A defect does not. That, and not brightness, is what tells them apart here.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.core.frames.faults.cliffs import FEW, least_step
from napari_iclass.core.frames.masks import MIN_SIDE
from napari_iclass.core.frames.moments import Moments, neighbour_sum
from napari_iclass.core.frames.readout import SITES
from napari_iclass.core.grid import divide

Pixels = tuple[np.ndarray, ...]  # rows and columns
NONE: Pixels = (np.empty(0, int), np.empty(0, int))

MIN_FRAMES = 4  # fewer give no statistics
RAY_DEVIATIONS = 10  # above the other frames, for a sharp spike
BLOB_DEVIATIONS = 40  # for a spike of any shape: speckle never flares this much
FALSE_ALARM_RATE = 1e-7
MAX_COUPLING = 0.2  # of neighbours to a pixel's own fluctuation; a focused point gives 0.35 to 3
MAX_EMITTER_CONTRAST = 2.5  # speckle gives 1; more needs values below the background
WARM_DEVIATIONS = 15  # of the median roughness nearby, which is ten standard deviations


@dataclass(frozen=True)
class Defects:
    mean: np.ndarray  # over the frames, without cosmic rays
    mended_mean: np.ndarray  # without the other faulty pixels too
    hot: Pixels = NONE
    warm: Pixels = NONE  # hot pixels that still follow the light, so only their mean is mended
    noisy: Pixels = NONE
    rays: Pixels = NONE
    ray_limits: np.ndarray | float = 0.0  # a frame is hit where it exceeds the mean by this

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of cosmic-ray, hot or dead, and noisy pixels."""
        return len(self.rays[0]), len(self.hot[0]) + len(self.warm[0]), len(self.noisy[0])

    def mend(self, backend: Backend, deviations: DeviceArray) -> None:
        """Replace faulty values in a contiguous batch of frames less `mean` by the median around them."""
        flat, starts = deviations.ravel(), np.arange(len(deviations))[:, None] * self.mean.size

        def replace(targets: np.ndarray, around: np.ndarray) -> None:
            if targets.size:
                flat[backend.to_device(targets)] = backend.xp.median(flat[backend.to_device(around)], axis=-1)

        (rays, around_rays), *steady = self._places
        if len(rays):
            values = backend.to_host(flat[backend.to_device(starts + rays)])
            frames, struck = np.nonzero(values > self.ray_limits)
            replace(starts[frames, 0] + rays[struck], starts[frames] + around_rays[struck])
        for pixels, around in steady:
            replace(starts + pixels, starts[:, None] + around)

    @cached_property
    def _places(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of the rays, the hot and the noisy pixels, and of those around them, in the flattened frame."""
        shape = self.mean.shape
        return [
            (np.ravel_multi_index(pixels, shape), _square(shape, pixels, reach))
            for pixels, reach in ((self.rays, 2), (self.hot, 1), (self.noisy, 1))
        ]


def find_defects(moments: Moments, quantum: float, mosaic: bool) -> Defects:
    """Look at the sums of frames whose smallest step is `quantum`, and which may have had a `mosaic`."""
    count, total, squares, peak = moments.count, moments.total, moments.squares, moments.peak
    mean = moments.mean
    if min(mean.shape) < MIN_SIDE:
        return Defects(mean, mean)
    shared_total = neighbour_sum(total) / 4  # "shared" is the mean of a pixel's four neighbours
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
    shared_variance = np.maximum(moments.shared_squares - shared_total**2 / count, 0) / (count - 1)
    covariance = (moments.products - total * shared_total / count) / (count - 1)
    # How the pixel's own part, its value less its neighbours' mean, varies.
    own_variance = np.maximum(variance - 2 * covariance + shared_variance, 0)

    spread, broad_light = np.sqrt(variance), np.mean(covariance > 0.8 * variance) > 0.05
    del shared_total, variance

    rays, ray_limits, is_noisy = NONE, np.empty(0), np.zeros(mean.shape, bool)
    if count >= MIN_FRAMES:
        calm_mean = (total - peak) / (count - 1)  # without each pixel's brightest frame
        calm_spread = np.sqrt(np.maximum((squares - peak**2) / (count - 1) - calm_mean**2, 0))
        rays, ray_limits = _rays(peak - calm_mean, calm_spread, count, quantum)
        mean[rays] = calm_mean[rays] + moments.origin[rays]
        del calm_mean, calm_spread
        is_noisy[_noisy(own_variance, shared_variance, covariance, count, quantum, mosaic)] = True
        is_noisy[rays] = False
    noisy = _pixels(is_noisy)
    contrast = _contrast(mean, spread, noisy)
    # Amid broad light, a few pixels that dwarf their neighbours are checksums and not emitters.
    stray = broad_light and len(contrast) <= FEW and (own_variance[noisy] > 9 * shared_variance[noisy]).any()
    if len(contrast) and not stray and np.mean((contrast > 0.5) & (contrast < 1.6)) > 0.75:
        # Most vary by about as much as they glow, the mark of speckle. So the optics are sharper than the
        # pixels, and a lone bright value proves nothing.
        mean, rays, ray_limits = moments.mean, NONE, np.empty(0)
        noisy = _among(noisy, contrast > MAX_EMITTER_CONTRAST)
    hot = _hot(mean, spread, quantum) if count >= MIN_FRAMES else NONE
    hot = _among(hot, ~is_noisy[hot])

    mended = mean.copy()
    for pixels in (hot, noisy):
        _interpolate(mended, pixels)
    warm = _warm(mended, np.sqrt(own_variance), quantum)
    _interpolate(mended, warm)
    return Defects(mean, mended, hot=hot, warm=warm, noisy=noisy, rays=rays, ray_limits=ray_limits)


def _rays(
    excess: np.ndarray, calm_spread: np.ndarray, count: int, quantum: float
) -> tuple[Pixels, np.ndarray]:
    """Pixels whose brightest frame stands far above all the others, and the excess that marks a hit."""
    floor, doubt = max(quantum, float(np.median(calm_spread[::4, ::4])), 1e-5), 1 + 4 / count
    suspects = _pixels(excess > RAY_DEVIATIONS * doubt * np.maximum(calm_spread, floor))
    # A spread measured from few frames is often too small by chance, so take the largest nearby.
    spread = doubt * np.maximum(_around(calm_spread, suspects, 1).max(1), calm_spread[suspects]).clip(floor)
    height = excess[suspects]
    sharp = np.median(_around(excess, suspects, 1), axis=1) < 0.15 * height
    blob = height > BLOB_DEVIATIONS * spread * (1 + 16 / count)
    struck = (sharp | blob) & (height > RAY_DEVIATIONS * spread)
    return _among(suspects, struck), 0.6 * RAY_DEVIATIONS * spread[struck]


def _noisy(
    own_variance: np.ndarray,
    shared_variance: np.ndarray,
    covariance: np.ndarray,
    count: int,
    quantum: float,
    mosaic: bool,
) -> Pixels:
    """Pixels that fluctuate far more than those around them, and alone."""
    floor = max(quantum**2 / 4, 1e-12)
    typical = np.log(np.maximum(own_variance, floor))
    for site in SITES if mosaic else [np.s_[:]]:  # each colour has a noise of its own
        typical[site] = np.exp(ndimage.uniform_filter(typical[site], 5 if mosaic else 7))
    chance = 1.5 * special.chdtri(count - 1, FALSE_ALARM_RATE) / (count - 1)
    suspects = _pixels((own_variance > chance * typical) & (own_variance > 0.5 * shared_variance))
    own, shared = own_variance[suspects], shared_variance[suspects]
    coupling = (covariance[suspects] - shared) / own  # how far its own part gradients the neighbours along
    alone = np.abs(coupling) < MAX_COUPLING + np.minimum(np.sqrt(shared / own / count), 0.15)
    return _among(suspects, alone & (own > 0.5 * _around(own_variance, suspects, 1).max(1)))


def _hot(mean: np.ndarray, spread: np.ndarray, quantum: float) -> Pixels:
    """Pixels that stay far from their neighbours, and steadily so, which speckle-lit ones never do."""
    step = np.abs(mean - neighbour_sum(mean) / 4)
    suspects = _pixels((step > 4 * spread) & (step > least_step(quantum)))
    around = _around(mean, suspects, 1)
    middle = np.median(around, axis=1)
    scatter = np.median(np.abs(around - middle[:, None]), axis=1)
    offset = np.abs(mean[suspects] - middle)
    lone = (offset > 20 * scatter) & (offset > 0.7 * step[suspects])
    lone &= offset > 6 * np.median(_around(spread, suspects, 1), axis=1)
    return _among(suspects, lone)


def _warm(mean: np.ndarray, own_spread: np.ndarray, quantum: float) -> Pixels:
    """Steady offsets that `_hot` cannot prove, on a slope or from few frames. They spoil only the mean."""
    own = np.abs(mean - neighbour_sum(mean) / 4)
    least = max(least_step(quantum), 3 * float(np.median(own[::4, ::4])))
    # A lone offset gives each of its four neighbours a quarter of its own part.
    suspects = _pixels((own > least) & (own > 0.55 * neighbour_sum(own)))
    suspects = _among(suspects, own[suspects] > _around(own, suspects, 1).max(1) * 0.7)
    limits = WARM_DEVIATIONS * _around(own, suspects, 3)
    likely = (own[suspects][:, None] > limits).mean(1) >= 0.5  # spares the medians of thousands
    suspects = _among(suspects, likely)
    lone = _among(suspects, own[suspects] > np.median(limits[likely], axis=1))
    steady = own[lone] > 4 * own_spread[lone]
    # In two or three frames some sharp emitters are steady by chance, but never most of them.
    return _among(lone, steady & (np.count_nonzero(steady) > 0.6 * len(steady)))


def _interpolate(image: np.ndarray, pixels: Pixels) -> None:
    """The median first, in case faulty pixels touch; then a parabola, since the median flattens peaks."""
    image[pixels] = np.median(_around(image, pixels, 1), axis=1)
    around = _around(image, pixels, 1)
    image[pixels] = np.maximum(around @ np.array([-1, 2, -1, 2, 2, -1, 2, -1]) / 4, around.min(1))


def _contrast(mean: np.ndarray, spread: np.ndarray, pixels: Pixels) -> np.ndarray:
    """How much these pixels vary, over how much they glow."""
    glow = mean[pixels] - np.min(_around(mean, pixels, 2), axis=1)
    return divide(spread[pixels], glow)


def _pixels(marks: np.ndarray) -> Pixels:
    return np.divmod(np.flatnonzero(marks), marks.shape[1])


def _among(pixels: Pixels, chosen: np.ndarray) -> Pixels:
    return tuple(axis[chosen] for axis in pixels)


def _around(image: np.ndarray, pixels: Pixels, reach: int) -> np.ndarray:
    return image.ravel()[_square(image.shape, pixels, reach)]


def _square(shape: tuple[int, ...], pixels: Pixels, reach: int) -> np.ndarray:
    """The flat places around each pixel, less the pixel itself, mirrored at the edges."""
    steps = np.arange(-reach, reach + 1)
    rows, columns = (
        side - 1 - np.abs(side - 1 - np.abs(axis[:, None] + steps))
        for axis, side in zip(pixels, shape, strict=True)
    )
    places = (rows[:, :, None] * shape[1] + columns[:, None]).reshape(len(rows), len(steps) ** 2)
    return np.delete(places, len(steps) ** 2 // 2, axis=1)
