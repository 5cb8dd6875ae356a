"""Flicker and bleaching: suspecting them, and bringing the frames to one brightness."""

from dataclasses import dataclass, replace

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.core.frames.source import FrameSource
from napari_iclass.core.frames.statistics import FrameStatistics

MIN_FRAMES = 5
MAX_COMPARED = 256  # an even sample tells as much as thousands of frames
# Of the thumbnails' variance. It was 0.7 or more wherever levelling gained 0.05, on 40 benches with flicker.
SUSPECT_SHARE = 0.6
WILD = 0.35  # rms share; speckle gives 1 / √emitters
LINEAR = 0.9  # the correlation from which the mean image's response shows the dark level


@dataclass(frozen=True)
class Flicker:
    """frame = dark + gain · light."""

    dark: float  # in the units of the frames that it belongs to
    gains: np.ndarray  # one for each frame, with a mean of 1

    @property
    def span(self) -> float:
        """Brightest / dimmest frame − 1."""
        return float(self.gains.max() / self.gains.min() - 1)

    @property
    def wild(self) -> bool:
        """Whether it jumps between frames more than a lamp does, as speckle on a few emitters does."""
        return bool(np.diff(np.log(self.gains)).std() / np.sqrt(2) > WILD)

    def of(self, positions: np.ndarray) -> "Flicker":
        return replace(self, gains=self.gains[positions])


def measure_flicker(frames: FrameStatistics) -> tuple[Flicker | None, bool]:
    """The frames' brightness, in counts, and whether its changes are strong enough to suspect the lamp.

    Speckle on a small object behind a wide halo makes whole frames flare too, so only a trial can tell.
    """
    thumbnails = frames.thumbnails[:: 1 + len(frames) // MAX_COMPARED].astype(float)
    mean = thumbnails.mean(0)
    changes = thumbnails - mean
    unit = np.abs(changes).max()
    if len(frames) < MIN_FRAMES or not changes.mean(1).any():
        return None, False
    changes /= unit
    swings = changes.mean(1)
    response = swings @ changes / (swings @ swings)  # under flicker, the mean image less the dark level

    # The dark level is where the response would be zero; a flat field cannot tell, and then 0 serves.
    darkest = float(frames.thumbnails.min())
    slope = np.cov(response, mean)[0, 1] / max(response.var(ddof=1), 1e-12)
    dark = min(0.0, darkest)
    if slope > 0 and np.corrcoef(response, mean)[0, 1] >= LINEAR:
        dark = float(np.clip(mean.mean() - slope, dark, darkest))
    levels = frames.level - dark
    if levels.min() <= 0:
        return None, False

    light = mean - dark
    share = np.sum(np.square(changes @ light)) / (light @ light) / np.sum(np.square(changes))
    return Flicker(dark, levels / levels.mean()), bool(share > SUSPECT_SHARE)


class LevelledFrames:
    """The `FrameSource` of `source`, with the light of each frame divided by its gain."""

    levelled = True

    def __init__(self, source: FrameSource, flicker: Flicker, backend: Backend) -> None:
        self._source, self._backend = source, backend
        self.count, self.shape = source.count, source.shape
        self.scale, self.faults = source.scale, source.faults
        self.reference = source.reference - np.float32(flicker.dark)
        self._light = backend.to_device(self.reference)
        self._factors = (1 / flicker.gains).astype(np.float32)[:, None, None]

    def load(self, positions: slice) -> DeviceArray:
        frames = self._source.load(positions)
        frames += self._light
        frames *= self._backend.to_device(self._factors[positions])
        frames -= self._light
        return frames
