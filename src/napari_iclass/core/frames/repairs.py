"""What was found, and mended, in the frames."""

from dataclasses import dataclass
from typing import NamedTuple


class Fault(NamedTuple):
    """Something wrong that stays in the frames. The verdict weighs it, and may give it as its cause."""

    cause: str  # faulty_pixels, saturation, compression or interleaved
    seen: str
    advice: str
    share: float = 1.0  # of the stack's values that it touches

    @property
    def message(self) -> str:
        return f"{self.seen} {self.advice}"


@dataclass(frozen=True)
class Repairs:
    """Camera faults that were mended. Frames are numbered as in the whole stack, from 0."""

    blank_frames: tuple[int, ...] = ()
    repeated_frames: tuple[int, ...] = ()
    brightness_range: float = 0.0  # brightest / dimmest frame − 1, if the frames were levelled
    cosmic_ray_pixels: int = 0
    hot_pixels: int = 0
    noisy_pixels: int = 0
    movement: float = 0.0  # the largest distance between two frames' positions, in pixels, if aligned
    overexposed_frames: tuple[int, ...] = ()  # or flooded by room light
    nan_frames: tuple[int, ...] = ()
    nan_values: int = 0  # NaN or infinite, in the frames that were used
    stamp_pixels: int = 0  # of each frame
    wrapped_values: bool = False
    colour_mosaic: bool = False
    field_stop_pixels: int = 0  # of each frame, behind an iris or outside an endoscope's field

    def describe(self) -> list[str]:
        """One phrase for each kind of repair that was made."""
        left_out = {
            "blank": self.blank_frames,
            "repeated": self.repeated_frames,
            "overexposed or flooded": self.overexposed_frames,
            "NaN": self.nan_frames,
        }
        phrases = [
            f"left out {_counted(len(frames), kind + ' frame')} ({_listed(frames)})"
            for kind, frames in left_out.items()
            if frames
        ]
        if self.wrapped_values:
            phrases.append("restored counts that had wrapped around their integer type")
        if self.colour_mosaic:
            phrases.append("balanced a colour camera's Bayer mosaic")
        if self.stamp_pixels:
            phrases.append(f"filled in {_counted(self.stamp_pixels, 'pixel')} under a stamp or counter")
        if self.field_stop_pixels:
            phrases.append(
                f"took {_counted(self.field_stop_pixels, 'pixel')} behind an iris or field stop as unseen"
            )
        if self.nan_values:
            phrases.append(f"filled in {_counted(self.nan_values, 'NaN or infinite value')}")
        if self.brightness_range:
            phrases.append(f"levelled {self.brightness_range:.0%} of flicker or bleaching")
        if self.movement:
            phrases.append(f"aligned frames that moved by up to {self.movement:.1f} pixels")
        pixels = {
            "cosmic-ray pixel": self.cosmic_ray_pixels,
            "hot or dead pixel": self.hot_pixels,
            "noisy pixel": self.noisy_pixels,
        }
        return phrases + [f"mended {_counted(count, kind)}" for kind, count in pixels.items() if count]


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _listed(numbers: tuple[int, ...], most: int = 6) -> str:
    listed = ", ".join(map(str, numbers[:most]))
    return f"{listed}, …" if len(numbers) > most else listed
