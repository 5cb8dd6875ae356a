"""Light beyond the camera's range, which cannot be mended."""

import math

from napari_iclass.core.frames.repairs import Fault
from napari_iclass.core.frames.statistics import FrameStatistics


def find_saturation(frames: FrameStatistics, pixels: int) -> Fault | None:
    ceiling, count = float(frames.high.max()), int(frames.pixels_at_ceiling.sum())
    full_scale = ceiling in {2.0**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)}
    # Dim integer frames pile up at their top value by chance.
    piled_up = count >= 20 and (ceiling >= 200 or not ceiling.is_integer() or ceiling == 1.0)
    if not (full_scale or piled_up):
        return None
    share = count / (pixels * len(frames))
    # A one-bit camera counts single photons, and learns most when four fifths of its pixels fire.
    one_bit = ceiling in (1, 255) and math.isclose(frames.level.mean(), share * ceiling, rel_tol=0.1)
    if one_bit and share < 0.8:
        return None
    tally = f" ({share:.1%} of all values)" if share >= 0.001 else ""
    seen = f"Saturated pixels: {count} reach {ceiling:g}{tally}, which distorts the result."
    return Fault("saturation", seen, "Shorten the exposure.", share)
