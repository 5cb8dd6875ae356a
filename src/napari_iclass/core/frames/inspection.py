"""Deciding which frames to use, and what must be undone in all of them."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_iclass.backends.batches import Batches
from napari_iclass.core.frames.faults import spoilt
from napari_iclass.core.frames.faults.field_stop import find_field_stop
from napari_iclass.core.frames.faults.losses import find_compression, find_saturation
from napari_iclass.core.frames.faults.mosaic import find_mosaic
from napari_iclass.core.frames.faults.stamps import find_stamps
from napari_iclass.core.frames.faults.wrapping import find_wrap
from napari_iclass.core.frames.readout import Mosaic, Readout, normalised
from napari_iclass.core.frames.repairs import Fault, Repairs
from napari_iclass.core.frames.selection import Selection
from napari_iclass.core.frames.statistics import FrameStatistics, measure_frames
from napari_iclass.errors import InputError

SAMPLED_FRAMES = 12  # enough to tell a checksum from speckle, and to see most strokes of a running digit
MAX_WIDENINGS = 2  # of a stamp's mask; each costs a pass over the stack


@dataclass(frozen=True)
class Inspection:
    readout: Readout
    frames: FrameStatistics  # of those that are used
    repairs: Repairs
    faults: tuple[Fault, ...]


class _Findings(NamedTuple):
    stamps: np.ndarray | None
    mosaic: Mosaic | None
    compression: Fault | None
    unseen: np.ndarray | None


def inspect_stack(selection: Selection, repair: bool, batches: Batches, field_stop: bool) -> Inspection:
    """This reads the stack once, and again after each fault that skews all figures, such as a stamp."""
    plain = readout = Readout(selection, batches)
    measured = everything = measure_frames(plain)
    if everything.gaps.any():
        if not repair:
            raise InputError(
                f"Frame {everything.indices[everything.gaps > 0][0]} holds NaN or infinity. "
                "Switch repair on, or replace those values."
            )
        readout = replace(readout, has_gaps=True)
    low, high = float(measured.low.min()), float(measured.high.max())
    if wrap := find_wrap(low, high, lambda: readout.read(_spread(measured, 4))):
        readout = replace(readout, wrap=wrap)
        measured = measure_frames(readout)
    frames, repairs = _sort_out(measured, readout)
    stamps, mosaic, compression, unseen = _examine_sample(_spread(frames, SAMPLED_FRAMES), frames, readout)
    unseen = unseen if field_stop else None

    # Faults are looked for even if they are to stay, since they can fool the verdict.
    found = {"wrapped values": wrap, "a stamp": stamps, "a colour mosaic": mosaic, "an iris": unseen}
    left = [name for name, fault in found.items() if fault is not None and not repair]
    if not repair:
        readout, frames, repairs = plain, everything, Repairs()
    else:
        if stamps is not None:
            stamps, measured = _cover(stamps, frames, readout)
            readout = replace(readout, stamps=stamps)
            frames, repairs = _sort_out(measured, readout)
        readout = replace(readout, mosaic=mosaic, unseen=unseen)
        repairs = replace(
            repairs,
            wrapped_values=wrap is not None,
            nan_values=int(frames.gaps.sum()),
            stamp_pixels=0 if stamps is None else int(stamps.sum()),
            colour_mosaic=mosaic is not None,
            field_stop_pixels=0 if unseen is None else int(unseen.sum()),
        )
    faults = [find_saturation(frames, math.prod(selection.shape)), compression]
    if left:
        seen = f"Camera faults were left as they are, since repair is off: {', '.join(left)}."
        faults.append(Fault("faulty_pixels", seen, "Switch repair on."))
    return Inspection(readout, frames, repairs, tuple(filter(None, faults)))


def _cover(
    stamps: np.ndarray, frames: FrameStatistics, readout: Readout
) -> tuple[np.ndarray, FrameStatistics]:
    """Measure the frames without their stamps, and widen the mask if ink still shows in some of them."""
    measured = measure_frames(replace(readout, stamps=stamps))
    for _ in range(MAX_WIDENINGS):
        inked = (measured.high == frames.high.max()) | (measured.low == frames.low.min())
        inked &= np.isin(measured.indices, frames.indices)
        if not inked.any():
            break
        indices = {*_spread(measured.without(~inked), SAMPLED_FRAMES - 2), *_spread(frames, 2)}
        more = _examine_sample(sorted(indices), frames, readout).stamps
        if more is None or not (more & ~stamps).any():
            break
        stamps = stamps | more
        measured = measure_frames(replace(readout, stamps=stamps))
    return stamps, measured


def _sort_out(frames: FrameStatistics, readout: Readout) -> tuple[FrameStatistics, Repairs]:
    """The frames that are worth using, and the numbers of the others."""
    pixels, everything = math.prod(readout.selection.shape), frames

    def leave_out(marks: np.ndarray) -> set[int]:
        nonlocal frames
        numbers, frames = frames.indices[marks], frames.without(marks)
        return set(numbers.tolist())

    missing = leave_out(spoilt.missing_frames(frames, pixels))
    if len(frames) < 2:
        raise InputError("The frames hold almost only NaN or infinity. Check the file and the crop.")
    if (frames.low == frames.high).all():
        raise InputError(
            "Every frame is constant, with one value in all pixels. Check the file and the crop."
        )
    bright = leave_out(spoilt.clipped_frames(frames, pixels))
    blank = leave_out(spoilt.flat_frames(frames))
    repeated = leave_out(spoilt.repeated_frames(frames, lambda index: readout.read([index])))
    if len(frames) < 2:
        if not (missing or bright or blank):
            raise InputError("All frames are identical. The speckle must change from one frame to the next.")
        if readout.selection.settings.repair:
            raise InputError("All frames but one are blank or repeats. Check the light and the shutter.")
        return everything, Repairs()
    bright |= leave_out(spoilt.flooded_frames(frames))
    bright |= blank & set(everything.indices[everything.floor > frames.level.max()].tolist())
    return frames, Repairs(
        blank_frames=tuple(sorted(blank - bright)),
        repeated_frames=tuple(sorted(repeated)),
        overexposed_frames=tuple(sorted(bright)),
        nan_frames=tuple(sorted(missing)),
    )


def _examine_sample(indices: list[int], frames: FrameStatistics, readout: Readout) -> _Findings:
    """Find the faults that a few frames show as well as all."""
    low = float(frames.low.min())
    span = float(frames.high.max()) - low
    backend = readout.batches.backend
    sample = np.empty((len(indices), *readout.selection.shape), np.float32)

    def load(readout: Readout) -> None:
        for frame, index in zip(sample, indices, strict=True):
            frame[:] = backend.to_host(normalised(readout.load([index]), low, 1 / span))[0]

    load(readout)
    quantum = _quantum(sample)
    if compression := find_compression(sample, quantum):
        quantum *= 8  # it flattens blocks and leaves steps between them
    stamps = find_stamps(sample, quantum, span)
    if mosaic := find_mosaic(sample):
        mosaic = Mosaic(mosaic.gains, mosaic.offsets * span + low * (1 - mosaic.gains))
        # The mosaic's own steps hide the fainter stamps.
        load(replace(readout, mosaic=mosaic, stamps=stamps))
        if (fainter := find_stamps(sample, quantum / mosaic.gains.min(), span)) is not None:
            stamps = fainter if stamps is None else stamps | fainter
    return _Findings(stamps, mosaic, compression, unseen=find_field_stop(sample))


def _spread(frames: FrameStatistics, count: int) -> list[int]:
    """The ends of the stack, its extremes, and uneven steps between, which no digit keeps time with."""
    golden = np.arange(1, 4 * count) * (math.sqrt(5) - 1) / 2 % 1
    wanted: list[Any] = [0, len(frames) - 1, frames.high.argmax(), frames.low.argmin(), *golden * len(frames)]
    return sorted(frames.indices[list(dict.fromkeys(map(int, wanted)))[:count]].tolist())


def _quantum(sample: np.ndarray) -> float:
    """The smallest step between values: a count, 16 of them in shifted 12-bit data, or a photon's worth."""
    values = sample.reshape(-1)
    levels, counts = np.unique(values[:: values.size // 50_000 * 2 + 1], return_counts=True)
    # Filled gaps lie between the levels, so go by the common values if there are enough.
    common = counts > max(2, np.sort(counts)[-4:][0] / 5)
    if np.count_nonzero(common) > 3:
        levels = levels[common]
    return float(np.diff(levels).min(initial=1))
