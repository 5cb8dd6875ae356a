"""How much memory a run needs, and how it will make do with what there is."""

import math
from dataclasses import dataclass
from typing import Literal

from napari_iclass.backends.base import Shape
from napari_iclass.backends.batches import batch_size
from napari_iclass.backends.cpu import thread_count
from napari_iclass.backends.host_memory import allowed_memory, format_bytes, free_scratch
from napari_iclass.core.frames.selection import MIN_SIDE, Selection
from napari_iclass.core.spectra import patterns
from napari_iclass.errors import MemoryLimitError

# Float32 images held at once: while the frames are cleaned, and while they are solved and shown.
CLEANING_IMAGES, CLEANING_IMAGES_PER_THREAD = 20, 14
CLEANING_IMAGES_PER_BATCHED_FRAME = 5
SOLVING_IMAGES, SOLVING_IMAGES_PER_THREAD = 56, 5

Mode = Literal["cached", "uncached", "scratch"]


@dataclass(frozen=True)
class MemoryPlan:
    """cached holds spectra and corrected frames; uncached only the spectra; scratch neither."""

    mode: Mode
    needed: int  # bytes of memory, beyond the stack itself
    limit: int
    scratch: int = 0  # bytes of disk

    def describe(self) -> str:
        text = f"Needs about {format_bytes(self.needed)} of memory ({format_bytes(self.limit)} allowed)"
        if self.mode == "scratch":
            return f"{text} and {format_bytes(self.scratch)} of scratch disk, which is slower."
        return f"{text}; with more it would run faster." if self.mode == "uncached" else f"{text}."


def plan_run(selection: Selection) -> MemoryPlan:
    """Estimate a run's memory without reading any pixel, or refuse a run that cannot fit."""
    settings = selection.settings
    limit = allowed_memory(settings.memory_limit)
    count, output = len(selection.indices), selection.output_shape
    spectra = count * output[0] * (output[1] // 2 + 1) * 8
    cache = count * output[0] * output[1] * 4
    working = _working_bytes(selection)
    if settings.tile:
        # One tile at a time is solved in full, and all keep their images until they are blended.
        tile = min(settings.tile, output[0]) * min(settings.tile, output[1])
        working += 12 * count * tile + int(20 * output[0] * output[1] / (1 - settings.tile_overlap) ** 2)
        cache = 0
    working += _sample_bytes(count, math.prod(output))
    if settings.svd:
        working += 32 * count**2
    stored = spectra + settings.model.stacks * count * math.prod(output) * 4

    if working + stored + cache <= limit:
        return MemoryPlan("cached", working + stored + cache, limit)
    if working + stored <= limit:
        return MemoryPlan("uncached", working + stored, limit)
    if working > limit:
        side = _largest_crop(selection, limit / working)
        remedy = f"Crop to about {side}×{side} pixels, or raise" if side >= MIN_SIDE else "Raise"
        raise MemoryLimitError(
            f"These frames need at least {format_bytes(working)} of memory, but only {format_bytes(limit)} "
            f"is allowed. {remedy} memory_limit."
        )
    free_disk = free_scratch()
    if stored > free_disk:
        share = 0.95 * math.sqrt(max(free_disk, limit - working) / stored)
        raise MemoryLimitError(
            f"This stack needs {format_bytes(stored)} of memory or scratch disk, and neither has that much. "
            f"Set low_pass to {math.floor(100 * share * settings.low_pass) / 100}, crop to about "
            f"{int(share * math.sqrt(math.prod(selection.shape)))} pixels a side, or set TMPDIR to a larger "
            "disk."
        )
    return MemoryPlan("scratch", working, limit, stored)


def tile_mode(count: int, shape: Shape, limit: int | None) -> Mode:
    """For a tile whose frames are already at hand, within the memory of the process that solves it."""
    allowed, working = allowed_memory(limit), solving_bytes(shape)
    if working > allowed:
        raise MemoryLimitError(
            f"A tile needs at least {format_bytes(working)} of memory, but only {format_bytes(allowed)} is "
            "allowed where it is solved. Choose a smaller tile, or raise the limit there."
        )
    copies = (allowed - working) // (4 * count * math.prod(shape))  # the spectra, and the corrected frames
    return "cached" if copies >= 2 else "uncached" if copies else "scratch"


def solving_bytes(shape: Shape) -> int:
    """What a static fit of a field holds beside its stacks."""
    return 4 * (SOLVING_IMAGES + SOLVING_IMAGES_PER_THREAD * thread_count(shape)) * math.prod(shape)


def _sample_bytes(count: int, pixels: int) -> int:
    """What the checks that compare frames hold, one at a time. It matters for small frames."""
    thumbnails = 48 * min(count, 256) * min(pixels, 32**2)
    pattern_sample = 16 * min(patterns.MAX_VALUES, count * min(patterns.MAX_BINS, pixels // 2))
    return max(thumbnails, pattern_sample, 48 * min(count, patterns.MAX_FRAMES) ** 2)


def _working_bytes(selection: Selection) -> int:
    shape, output = selection.shape, selection.output_shape
    threads = thread_count(shape)
    batched = CLEANING_IMAGES_PER_BATCHED_FRAME * (batch_size(shape, len(selection.indices)) - 1)
    cleaning = (CLEANING_IMAGES + (CLEANING_IMAGES_PER_THREAD + batched) * threads) * math.prod(shape)
    for_model = selection.settings.model.working_bytes(len(selection.indices), math.prod(output))
    return max(4 * cleaning, solving_bytes(output) + for_model) + _reading_bytes(selection, threads)


def _reading_bytes(selection: Selection, threads: int) -> int:
    """Frames are read whole, in blocks that are joined from their chunks, before they are cropped."""
    return 2 * threads * selection.block_bytes + selection.kept_bytes


def _largest_crop(selection: Selection, share: float) -> int:
    """The side of a square crop that fits in `share` of the memory that the selection needs."""
    needed = _working_bytes(selection)
    fixed = _reading_bytes(selection, thread_count(selection.shape))
    area = math.prod(selection.shape) * max(share * needed - fixed, 0) / (needed - fixed)
    return min(int(0.95 * math.sqrt(area)), *selection.shape)
