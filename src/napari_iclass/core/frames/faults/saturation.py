"""Light beyond the camera's range, which cannot be mended."""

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
    tally = f" ({share:.1%} of all values)" if share >= 0.001 else ""
    seen = f"Saturated pixels: {count} reach {ceiling:g}{tally}, which distorts the result."
    return Fault("saturation", seen, "Shorten the exposure.", share)
