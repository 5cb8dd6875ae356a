"""Pixel sizes and frame intervals, in the many spellings of their units."""

import math
import re
from dataclasses import replace
from numbers import Real

from scipy import constants

from napari_iclass.core.calibration import Calibration

METRES = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "inch": 0.0254}
_SPELLINGS = dict.fromkeys(("um", "\u03bcm", "micron", "microns", "micrometer"), "µm")
_SPELLINGS |= {"picometer": "pm", "nanometer": "nm", "millimeter": "mm", "centimeter": "cm", "meter": "m"}
_SPELLINGS |= {"in": "inch", "inches": "inch", "å": "Å", "angstrom": "Å"}
# The other lengths that OME-Zarr allows, in metres. Pixels in these are given in µm.
_PREFIXES = "yocto zepto atto femto deci hecto kilo mega giga tera peta exa zetta yotta"
_RARE = {f"{prefix}meter": getattr(constants, prefix) for prefix in _PREFIXES.split()}
_RARE |= {name: getattr(constants, name) for name in ("foot", "yard", "mile", "parsec")}
_SECONDS = {
    **dict.fromkeys(("ns", "nsec", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "µs", "\u03bcs", "usec", "µsec", "\\u00b5s", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}


def _length(size: float, text: object) -> tuple[float, str | None]:
    """In a unit that pint knows; None for "pixel" and the like."""
    name = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(text)).strip()
    name = name if name in METRES else name.lower().replace("metre", "meter")
    if name in _RARE:
        return size * _RARE[name] / METRES["µm"], "µm"
    return size, name if name in METRES else _SPELLINGS.get(name)


def calibrated(
    y: float, y_unit: object, x: float, x_unit: object, origin_pixel: tuple[float, float] = (0.0, 0.0)
) -> Calibration | None:
    """None unless both sizes are lengths above 0."""
    (x, unit), (y, other) = _length(x, x_unit), _length(y, y_unit)
    if unit is None or other is None:
        return None
    y, x = float(y) * (METRES[other] / METRES[unit]), float(x)
    origin = (0.0 - origin_pixel[0] * y, 0.0 - origin_pixel[1] * x)
    is_sound = y > 0 and x > 0 and math.isfinite(y + x + sum(origin))
    return Calibration((y, x), unit, origin) if is_sound else None


def in_microns(y: float, x: float) -> Calibration:
    return calibrated(y, "µm", x, "µm") or Calibration()


def timed(calibration: Calibration, interval: object, unit: object = "s") -> Calibration:
    """With that time between frames, if it is one above 0."""
    name = str(unit).strip().lower()
    scale = _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s"), math.nan)
    seconds = float(interval) * scale if isinstance(interval, Real) else math.nan
    return replace(calibration, interval=seconds) if 0 < seconds < math.inf else calibration
