"""Images and their half spectra, as a real FFT gives them: the grid, and the arithmetic on it."""

from typing import Any

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Overlap, Shape
from napari_iclass.backends.cpu import CpuBackend

TINY = 1e-30  # far below any signal, while float32 still holds it and its reciprocal

cpu = CpuBackend()  # for the work that stays on the host, whichever device solves

GRADED_RINGS = 24
STEPS = 20_000  # per cycle per pixel, in which a profile is interpolated


def divide(numerator: Any, denominator: Any) -> Any:
    """numerator / denominator, for a denominator that is 0 or more; 0 / 0 gives 0.

    Either may be a number or an array, on the host or on a GPU. Single precision stays single.
    """
    if isinstance(denominator, np.generic):
        denominator = float(denominator)
    return numerator * (1 / (denominator + TINY))  # a complex array multiplies far faster than it divides


def half_shape(shape: Shape) -> Shape:
    return shape[0], shape[1] // 2 + 1


def frequencies(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """A column of y and a row of x frequencies, in cycles per pixel."""
    return np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])[None, :]


def radius(shape: Shape) -> np.ndarray:
    """Each frequency's distance from zero, in cycles per pixel."""
    fy, fx = (f.astype(np.float32) for f in frequencies(shape))
    return np.sqrt(fy * fy + fx * fx)


def distances(shape: Shape) -> np.ndarray:
    """Each pixel's distance from pixel (0, 0), around the edges if that is nearer."""
    y, x = (np.fft.fftfreq(side, 1 / side).astype(np.float32) for side in shape)
    return np.sqrt(np.square(y)[:, None] + np.square(x))


def energy(spectrum: DeviceArray) -> DeviceArray:
    size = abs(spectrum)
    return size * size


def soft_disc(distance: np.ndarray) -> np.ndarray:
    """exp(−distance⁴), for distances in units of the disc's radius."""
    return np.exp(-np.minimum(distance**4, 15))


def circular_mean(mass: DeviceArray, backend: Backend = cpu) -> tuple[float, float]:
    """The (y, x) centre of mass, as a share of the field from its corner, between −½ and ½.

    It is the phase of the lowest frequency, so it ignores both the wrap at the edges and an even floor.
    """
    profiles = (backend.to_host(mass.sum(axis=axis)) for axis in (1, 0))
    y, x = (float(np.angle(np.fft.rfft(profile)[1]) / (-2 * np.pi)) for profile in profiles)
    return y, x


def gaussian_filter(shape: Shape, width: float) -> np.ndarray:
    """The transfer function of a Gaussian blur whose standard deviation is `width` pixels."""
    # Cut off well above float32's least value, since denormal numbers are slow.
    y, x = (np.exp(-np.minimum(2 * np.square(np.pi * width * f), 18)) for f in frequencies(shape))
    return y.astype(np.float32) * x.astype(np.float32)


def filtered(image: DeviceArray, transfer: DeviceArray, backend: Backend = cpu) -> DeviceArray:
    """irfft2(transfer · rfft2(image)), of one image or a batch."""
    return backend.irfft2(backend.rfft2(image) * transfer, image.shape[-2:])


def blurred(image: DeviceArray, width: float, backend: Backend = cpu) -> DeviceArray:
    return filtered(image, backend.to_device(gaussian_filter(image.shape[-2:], width)), backend)


def blurred_light(image: DeviceArray, width: float, backend: Backend = cpu) -> DeviceArray:
    """Light is never negative, though rounding would make it so."""
    return backend.xp.maximum(blurred(image, width, backend), 0)


def multiplicity(shape: Shape) -> np.ndarray:
    """For each column, how many columns of the full plane it stands for."""
    fx = frequencies(shape)[1]
    return np.where((fx == 0) | np.isclose(fx, 0.5), 1, 2).astype(np.float32)


def shift_ramps(shape: Shape, shift: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """A column and a row whose product with a spectrum moves its image by `shift`."""
    # An even side's last frequency must stay real, so it moves by whole pixels only.
    rows, columns = (
        np.exp(-2j * np.pi * f * np.where(np.isclose(abs(f), 0.5), round(s), s)).astype(np.complex64)
        for f, s in zip(frequencies(shape), shift, strict=True)
    )
    return rows, columns


def moved(backend: Backend, spectrum: DeviceArray, shape: Shape, shift: tuple[float, float]) -> DeviceArray:
    rows, columns = (backend.to_device(ramp) for ramp in shift_ramps(shape, shift))
    return spectrum * rows * columns


def overlap(source: Shape, target: Shape) -> Overlap:
    """The blocks of frequencies that images of two shapes, covering one field, have in common."""
    if source == target:
        return [(np.s_[:, :], np.s_[:, :])]
    # An even side's last frequency has no sign, so it has no place on a grid of another size.
    columns = slice(None) if source[1] == target[1] else slice((min(source[1], target[1]) + 1) // 2)
    if source[0] == target[0]:
        positive, negative = (source[0] + 1) // 2, source[0] // 2
    else:
        positive = (min(source[0], target[0]) + 1) // 2
        negative = positive - 1
    return [(block, block) for block in (np.s_[:positive, columns], np.s_[-negative:, columns])]


def regrid(xp: Any, spectrum: DeviceArray, source: Shape, target: Shape) -> DeviceArray:
    """Crop a spectrum or a batch of them, or pad it with zeros, to that of another image shape."""
    if source == target:
        return spectrum
    result = xp.zeros((*spectrum.shape[:-2], *half_shape(target)), spectrum.dtype)
    for old, new in overlap(source, target):
        result[..., *new] = spectrum[..., *old]
    return result


def resized(xp: Any, spectrum: DeviceArray, source: Shape, target: Shape) -> DeviceArray:
    """Like `regrid`, but the image keeps its brightness."""
    result = regrid(xp, spectrum, source, target)
    if source != target:
        result *= target[0] * target[1] / (source[0] * source[1])
    return result


def resampled(image: np.ndarray, shape: Shape) -> np.ndarray:
    """The same field, or a batch of them, on a finer or a coarser grid."""
    return cpu.irfft2(resized(np, cpu.rfft2(image), image.shape[-2:], shape), shape)


def extended(xp: Any, image: DeviceArray, shape: Shape, slope: int = -1) -> DeviceArray:
    """`image` in the corner of a larger one that wraps smoothly: its edges go on, and fade into each other.

    Past an edge, the `slope` is that inside times −1 (a mirror), 0 (the edge's own value) or 1.
    """
    result, (height, width) = xp.empty(shape, "float32"), image.shape
    result[:height, :width] = image
    for lines, side in ((result[None, :, :width], height), (result[:, :, None], width)):  # along axis 1
        room, first, last = lines.shape[1] - side, lines[:, :1], lines[:, side - 1 : side]
        after = last + slope * (last - lines[:, : side - 1][:, ::-1][:, :room])
        before = first + slope * (first - lines[:, 1 : room + 1][:, ::-1])
        fade = np.sin(np.pi / 2 * (np.arange(room, dtype=np.float32) + 0.5) / max(room, 1)) ** 2
        lines[:, side:] = after + (before - after) * xp.asarray(fade[:, None])
    return result


def full_plane(half: np.ndarray, shape: Shape, mirror: np.ufunc = np.conjugate) -> np.ndarray:
    """A real image's whole spectrum, with zero frequency in the middle."""
    mirrored = mirror(half[-np.arange(shape[0]), (shape[1] - 1) // 2 : 0 : -1])
    return np.fft.fftshift(np.concatenate([half, mirrored], axis=1))


def phase_picture(phase: np.ndarray, shape: Shape) -> np.ndarray:
    """Like `full_plane`, for a spectrum's phase."""
    return full_plane(phase, shape, np.negative)


def unit(xp: Any, values: DeviceArray, fallback: DeviceArray) -> DeviceArray:
    """values / |values|, or `fallback` where that is undefined."""
    size = xp.abs(values)
    return xp.where(size > TINY, divide(values, size), fallback)


class Rings:
    """Averages of a half spectrum over rings of equal frequency.

    They are few, and narrow near the centre where spectra change fast; or `even`, a frequency step wide.
    """

    def __init__(self, shape: Shape, even: bool = False) -> None:
        frequency = radius(shape)
        if even:
            position = np.ceil(frequency * min(shape) - 0.01)
        else:
            position = np.sqrt(frequency * 2**0.5) * GRADED_RINGS + 0.5
        self._ring, self._shape = position.astype(np.intp).ravel(), shape
        self._steps = {shape: _steps(frequency)}  # for each shape that a profile has been spread over
        sizes = np.bincount(self._ring)
        self._filled = np.flatnonzero(sizes)
        self.sizes = sizes[self._filled]
        self.frequencies = self.mean(frequency)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._ring, values.ravel())[self._filled] / self.sizes

    def spread(self, profile: np.ndarray, shape: Shape | None = None) -> np.ndarray:
        """The spectrum that has this profile, for images of this shape or of another."""
        table = np.interp(np.arange(STEPS) / STEPS, self.frequencies, profile).astype(np.float32)
        if (shape := shape or self._shape) not in self._steps:
            self._steps[shape] = _steps(radius(shape))
        return table.take(self._steps[shape])

    def smoothed(self, power: np.ndarray) -> np.ndarray:
        return np.exp(self.spread(np.log(self.mean(power) + TINY)))


class Cells:
    """Equal blocks of `size` pixels in the middle of an image: their means, and an image from such values."""

    def __init__(self, shape: Shape, size: Shape) -> None:
        self._shape, self._size = shape, size

    def means(self, image: DeviceArray) -> DeviceArray:
        (height, width), (tall, wide) = self._shape, self._size
        rows, columns, top, left = height // tall, width // wide, height % tall // 2, width % wide // 2
        strips = image[top : top + rows * tall, left : left + columns * wide].reshape(rows, tall, -1)
        return strips.sum(axis=1).reshape(rows, columns, wide).sum(axis=2) * (1 / (tall * wide))

    def spread(self, backend: Backend, values: DeviceArray) -> DeviceArray:
        """Interpolated linearly between the cells' centres."""
        down, across = (
            interpolation(
                nodes=pixels % size // 2 + (np.arange(cells) + 0.5) * size - 0.5, places=np.arange(pixels)
            )
            for pixels, size, cells in zip(self._shape, self._size, values.shape, strict=True)
        )
        return backend.to_device(down.T.copy()) @ values @ backend.to_device(across)


def interpolation(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(node, place): the weights of linear interpolation along one axis."""
    return np.array([np.interp(places, nodes, one) for one in np.eye(len(nodes))], np.float32)


def _steps(frequency: np.ndarray) -> np.ndarray:
    return (frequency * STEPS + 0.5).astype(np.int16)
