"""Reading the chosen frames and rectangle from any (frame, y, x) array."""

from typing import Any

import numpy as np

from napari_iclass.backends.base import Shape, on_host
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.settings import Settings
from napari_iclass.errors import InputError, SettingsError

COMPLEX_FRAMES = (
    "The frames hold complex numbers, and I-CLASS needs real camera intensities. For the fields of a "
    "holographic microscope, use napari_iclass.textbook.iclass."
)
MIN_SIDE = 4


class Selection:
    """The part of a stack that the settings ask for. Making one reads no pixels."""

    def __init__(self, frames: Any, settings: Settings) -> None:
        self._frames = _as_stack(frames)
        count, height, width = self._frames.shape
        self.settings, self.dtype = settings, np.dtype(self._frames.dtype)

        first, stop = settings.frame_range or (0, count)
        self.indices = range(first, stop, settings.frame_step)
        if stop > count:
            raise SettingsError(
                f"The setting frame_range {settings.frame_range} must lie within 0 to {count}, "
                "the stack's frame count."
            )
        if len(self.indices) < 2:
            raise SettingsError(
                f"The setting frame_step {settings.frame_step} leaves a single frame: it must be below "
                f"{stop - first} for these frames."
            )
        top, bottom, left, right = settings.crop or (0, height, 0, width)
        if bottom > height or right > width or min(bottom - top, right - left) < MIN_SIDE:
            raise SettingsError(
                f"The setting crop {settings.crop} must lie within the frame (0, {height}, 0, {width}) "
                f"and span at least {MIN_SIDE} pixels each way."
            )
        self._window = np.s_[top:bottom, left:right]
        self.camera_shape: Shape = (height, width)
        # What is read at once to get one frame.
        self.block_bytes: int = getattr(frames, "block_bytes", height * width * self.dtype.itemsize)
        self.kept_bytes: int = getattr(frames, "kept_bytes", 0)  # what stays in memory between passes
        self.shape: Shape = (bottom - top, right - left)
        self.output_shape: Shape = (
            round(self.shape[0] * settings.low_pass),
            round(self.shape[1] * settings.low_pass),
        )
        if min(self.output_shape) < MIN_SIDE:
            raise SettingsError(
                f"The setting low_pass {settings.low_pass} leaves under {MIN_SIDE} pixels a side: "
                f"it must be from {MIN_SIDE / min(self.shape):.2g} to 1 for these frames."
            )

    def read(self, index: int) -> np.ndarray:
        """One cropped frame, by its index in the whole stack. It may be a view: do not write to it."""
        return on_host(self._frames[index])[self._window]

    def calibrate(self, camera: Calibration) -> Calibration:
        """The calibration of the output images."""
        step = (self.shape[0] / self.output_shape[0], self.shape[1] / self.output_shape[1])
        return camera.resampled((self._window[0].start, self._window[1].start), step)


def _as_stack(frames: Any) -> Any:
    if not (hasattr(frames, "shape") and hasattr(frames, "dtype")):
        if isinstance(frames, list | tuple) and len({np.shape(frame) for frame in frames}) > 1:
            raise InputError("The frames differ in size. Crop them all to one size.")
        frames = np.asarray(frames)
    shape, kind = tuple(frames.shape), np.dtype(frames.dtype).kind
    if kind == "c":
        raise InputError(COMPLEX_FRAMES)
    if kind not in "buif":
        raise InputError("The frames are not an array of numbers. To read a file, use open_stack.")
    if len(shape) == 2 or (len(shape) == 3 and shape[0] < 2):
        raise InputError(
            "This is a single frame or none. I-CLASS needs a stack, each frame under new speckle."
        )
    if len(shape) != 3:
        raise InputError(
            f"The stack has shape {shape}, but I-CLASS needs (frame, y, x). Pick one channel, position or "
            "plane."
        )
    if min(shape[1:]) < MIN_SIDE:
        raise InputError(
            f"The frames are {shape[1]}×{shape[2]} pixels, but each side needs at least {MIN_SIDE}. "
            "Check that the axes are in the order (frame, y, x)."
        )
    return frames
