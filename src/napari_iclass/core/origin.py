"""What is known about frames beyond their pixels."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from napari_iclass.core.calibration import Calibration

if TYPE_CHECKING:
    from napari_iclass.io.stack import StackSource


@dataclass(frozen=True)
class Origin:
    name: str = ""
    calibration: Calibration = field(default_factory=Calibration)  # of the camera's frames
    source: "StackSource | None" = None  # how to open the frames again
    notes: tuple[str, ...] = ()  # warnings from opening them


def unpack(stack: Any, origin: Origin | None = None) -> tuple[Any, Origin]:
    """The frames of an array or a `Stack`, and `origin` or else the one that `open_stack` left on them."""
    frames = stack if hasattr(stack, "shape") else getattr(stack, "frames", stack)
    return frames, origin or getattr(frames, "iclass_origin", None) or Origin()
