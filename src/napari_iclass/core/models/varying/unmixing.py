"""Estimating what the sample emitted in each frame, from given local PSFs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import gaussian_filter
from napari_iclass.core.models.varying.model import NodeModel

# These values were found on simulated beads, filaments and cells.
GRAIN = 1.3  # working pixels over which the power is smoothed
SURROUND = 8  # working pixels; a pixel is judged against the mean power this far around it
DAMPING = 1.5  # of the inverse filters, against a mean |OTF|² of 1; less lets overlapping nodes overshoot
UNLIT = 0.003  # a node with less than this share of the brightest one's energy emits nothing


class Haze(NamedTuple):
    """The power at which a pixel is half sample: multiples of its surround's and the field's mean, added."""

    surround: float
    over_surround: float
    over_field: float


STRICT = Haze(SURROUND, 1.5, 0.3)  # only what stands out, which drives a blurred part to become sharp
LENIENT = Haze(32, 0.5, 0.4)  # for the final image, where the inside of a broad shape counts too


def blurred(backend: Backend, image: DeviceArray, width: float) -> DeviceArray:
    shape: Shape = image.shape
    spectrum = backend.rfft2(image) * backend.to_device(gaussian_filter(shape, width))
    return backend.xp.maximum(backend.irfft2(spectrum, shape), 0)


def sample_weight(backend: Backend, power: DeviceArray, haze: Haze = STRICT) -> DeviceArray:
    """From 0 to 1: how much of a corrected pixel is the sample's own light, and not haze."""
    smooth = blurred(backend, divide(power, power.mean()), GRAIN)
    level = blurred(backend, smooth, haze.surround) * haze.over_surround + haze.over_field
    return smooth * smooth / (smooth * smooth + level * level)


class Unmixer:
    """A node's filter alone also passes its neighbours' light, as haze.

    So the light of the sample's likely places is modelled and taken from the frame, and only the rest is
    filtered. Repeating that converges, and leaves no dip between the nodes.
    """

    def __init__(self, model: NodeModel, otfs: Sequence[DeviceArray], signal: np.ndarray) -> None:
        self.model, self.otfs = model, otfs
        xp, passed = model.backend.xp, float(signal.mean())
        self._filters = []
        for otf in otfs:
            power = xp.square(xp.abs(otf))
            damped = 1 / (power + DAMPING)
            self._filters.append(otf.conj() * (damped * (divide(passed, (power * damped).mean()))))

    def filtered(self, frames: DeviceArray) -> DeviceArray:
        """The first estimate. It is linear, and assumes nothing about the sample."""
        return self.model.corrected(frames, self._filters)

    def coverage(self) -> DeviceArray:
        """The share of each pixel's filter that lies on the camera: it falls towards the field's edge."""
        backend, grid = self.model.backend, self.model.grid
        squares = (backend.xp.square(backend.irfft2(each, grid.window)) for each in self._filters)
        shares = [backend.rfft2(divide(each, each.sum())) for each in squares]
        return self.model.corrected(backend.xp.ones((1, *grid.shape), "float32"), shares)[0]

    def improved(self, frames: DeviceArray, emission: DeviceArray, lit: Sequence[int]) -> DeviceArray:
        """A better estimate, from the weighted last one."""
        scattered = ((index, self.model.emitted(emission, index) * self.otfs[index]) for index in lit)
        return emission + self.filtered(self.model.unexplained(frames, scattered))


def lit_nodes(energies: Sequence[float]) -> list[int]:
    least = UNLIT * max(energies)
    return [index for index, energy in enumerate(energies) if energy > least]
