"""Frames as the solver wants them: checked, mended, and scaled so that float32 cannot overflow."""

from dataclasses import replace

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.backends.batches import Batches
from napari_iclass.core.frames import masks
from napari_iclass.core.frames.faults.defects import Defects, find_defects
from napari_iclass.core.frames.faults.interleaving import MAX_FRAMES, find_interleaving
from napari_iclass.core.frames.inspection import inspect_stack
from napari_iclass.core.frames.levelling import measure_flicker
from napari_iclass.core.frames.moments import measure_pixels
from napari_iclass.core.frames.readout import normalised
from napari_iclass.core.frames.repairs import Fault
from napari_iclass.core.frames.selection import Selection

RIM_REACH = 3  # pixels: as far as the search for defects looks around each one


class CleanFrames:
    """The `FrameSource` of a selection, with every fault mended that is certain.

    Making one reads the stack twice, or more to undo some faults. Flicker is never certain: it is only
    measured, as `flicker`, and `flickers` says whether it is suspected.
    """

    levelled = False

    def __init__(self, selection: Selection, repair: bool, batches: Batches, field_stop: bool = True) -> None:
        """Call this and the methods inside `batches.attempt`. `field_stop`: whether to look for one."""
        inspection, self._backend = inspect_stack(selection, repair, batches, field_stop), batches.backend
        frames, self._readout = inspection.frames, inspection.readout
        self.shape, self.count, self.faults = selection.shape, len(frames), inspection.faults
        self.indices: list[int] = frames.indices.tolist()
        self.repairs = inspection.repairs
        self._low = float(frames.low.min())
        self.scale = float(frames.high.max()) - self._low

        moments = measure_pixels(self._scaled, self.count, self.shape, batches)
        # Faults are looked for even if they are to stay, since they can fool the verdict.
        quantum = 0.0 if selection.dtype.kind == "f" else 1 / self.scale
        defects = find_defects(moments, quantum, self._readout.mosaic is not None)
        if self._readout.unseen is not None:
            defects = _away_from(self._readout.unseen, defects)
        self._defects = defects if repair else None
        self._mean = self._backend.to_device(defects.mean if repair else moments.mean)
        self.reference = self._merged(defects.mended_mean.copy()) if repair else moments.mean
        zero = self._low  # the counts at which `reference` is 0
        if repair and any(defects.counts):
            rays, hot, noisy = defects.counts
            self.repairs = replace(self.repairs, cosmic_ray_pixels=rays, hot_pixels=hot, noisy_pixels=noisy)
            # A dead or noisy pixel may have set the stack's lowest value, far below the dark level.
            lowest = min((self.read(at) + self.reference).min() for at in {0, self.count - 1})
            self.reference, zero = self.reference - lowest, zero + float(lowest) * self.scale
        elif faulty := sum(defects.counts):
            seen = f"Faulty pixels: {faulty} were left as they are, since repair is off."
            self.faults += (Fault("faulty_pixels", seen, "Switch repair on."),)

        flicker, self.flickers = measure_flicker(frames) if repair else (None, False)
        self.flicker = flicker and replace(flicker, dark=(flicker.dark - zero) / self.scale)

        step = selection.indices.step
        thumbnails = (frames.thumbnails[:MAX_FRAMES].astype(float) - self._low) / self.scale
        turns = frames.indices[:MAX_FRAMES] // step
        if fault := find_interleaving(thumbnails, turns, lambda at: self.read(at) + self.reference, step):
            self.faults += (fault,)

    def read(self, position: int) -> np.ndarray:
        """One frame, on the host."""
        return self._backend.to_host(self.load(slice(position, position + 1))[0])

    def load(self, positions: slice) -> DeviceArray:
        backend, mosaic = self._backend, self._readout.mosaic
        frames = self._scaled(positions)
        frames -= self._mean
        if self._defects:
            self._defects.mend(backend, frames)
        if mosaic and mosaic.has_dark_sites:
            return backend.to_device(np.stack([mosaic.merge(frame) for frame in backend.to_host(frames)]))
        return frames

    def _scaled(self, positions: slice) -> DeviceArray:
        return normalised(self._readout.load(self.indices[positions]), self._low, 1 / self.scale)

    def _merged(self, image: np.ndarray) -> np.ndarray:
        return self._readout.mosaic.merge(image) if self._readout.mosaic else image


def _away_from(unseen: np.ndarray, defects: Defects) -> Defects:
    """What was filled in has no noise, so sound pixels beside it stand out as if they were faulty."""
    seen = ~masks.widened(unseen, RIM_REACH)
    hot, warm, noisy = (
        tuple(axis[seen[pixels]] for axis in pixels) for pixels in (defects.hot, defects.warm, defects.noisy)
    )
    return replace(defects, hot=hot, warm=warm, noisy=noisy)
