"""Wording for the user."""

import html
import logging
import re

from napari_iclass.core.settings import Settings
from napari_iclass.errors import IClassError

AUTOMATIC = "automatic"
_log = logging.getLogger("napari_iclass")


def explain(error: BaseException) -> str:
    """One line for any error. An unexpected one also leaves its traceback in napari's log."""
    if isinstance(error, IClassError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The memory ran out. Crop the frames, or set a lower memory limit in More settings."
    _log.error("Unexpected error", exc_info=error)
    cause = " ".join(f"{type(error).__name__}: {error}".split())
    return f"That failed unexpectedly ({cause}). Help ▸ Show logs has the details."


def as_plain_text(message: str) -> str:
    """napari's pop-ups render markup; an invisible word joiner keeps a file's name from being any."""
    return message.replace("<", "<\u2060").replace("&lt;", "&\u2060lt;")


def as_tooltip(text: str) -> str:
    """Qt wraps the lines of a tooltip only if it is markup."""
    return f"<p>{html.escape(text)}</p>" if text else ""


def describe_use(shape: tuple[int, ...], settings: Settings) -> str:
    """The part of a stack that a run with these settings will use."""
    count, height, width = shape
    text = f"{count} frames of {height}×{width}"
    used = range(*(settings.frame_range or (0, count)), settings.frame_step)
    if len(used) < count:
        step = f", in steps of {used.step}" * (used.step > 1)
        text = f"{len(used)} of {count} frames ({used[0]} to {used[-1]}{step}) of {height}×{width}"
    if settings.crop:
        top, bottom, left, right = settings.crop
        height, width = bottom - top, right - left
        text += f", cropped to {height}×{width}"
    if settings.low_pass < 1:
        text += f", shrunk to {round(height * settings.low_pass)}×{round(width * settings.low_pass)}"
    if settings.svd:
        text += f", SVD components {settings.svd[0]} to {settings.svd[1] - 1}"
    return text


def in_words(value: object) -> str:
    """A setting's value or description, with the one word for what the program chooses."""
    return re.sub(r"\bauto\b", AUTOMATIC, str(value))


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
