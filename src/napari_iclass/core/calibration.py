"""Where an image's pixels lie in the sample."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Calibration:
    """Pixel size and the position of the first pixel's centre, as (y, x) in `unit`."""

    pixel_size: tuple[float, float] = (1.0, 1.0)
    unit: str | None = None  # a name that pint knows, such as "µm"; None means pixels
    origin: tuple[float, float] = (0.0, 0.0)

    def resampled(self, corner: tuple[float, float], step: tuple[float, float] = (1.0, 1.0)) -> "Calibration":
        """The calibration of a grid that starts at pixel `corner` of this one and advances by `step`."""
        (dy, dx), (y, x) = self.pixel_size, self.origin
        return Calibration((dy * step[0], dx * step[1]), self.unit, (y + dy * corner[0], x + dx * corner[1]))
