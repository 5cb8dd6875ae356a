"""`overview.png`: the image before and after, with the verdict."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_iclass.core.imaging.solution import Tile
from napari_iclass.core.reconstruction import Reconstruction
from napari_iclass.io.saving.subject import find_subject

PANEL, MARGIN, LINE = 512, 16, 22  # pixels
LINE_LETTERS = 125
BACKGROUND, TEXT, FAILED = (24, 26, 30), (235, 235, 235), (255, 96, 80)
VERDICT_COLOURS = {True: (120, 220, 140), False: FAILED, None: (240, 200, 90)}


class Still(NamedTuple):
    """One frame of a film, which the overview shows in place of the blurred mean."""

    number: int
    raw: np.ndarray
    restored: np.ndarray


def draw_overview(
    result: Reconstruction, image: np.ndarray, sigma: float, reweighting: str, still: Still | None = None
) -> Image.Image:
    whole = slice(0, image.shape[0]), slice(0, image.shape[1])
    box = whole if result.failed_tiles else find_subject(image).box  # their marks need the whole field
    before, after = (_panel(each[box]) for each in (still[1:] if still else (result.confocal, image)))
    _mark(after, result.failed_tiles, result.shape)
    verdict = textwrap.wrap(result.verdict.message, LINE_LETTERS)
    if box != whole:
        rows, columns = (f"{part.start} to {part.stop - 1}" for part in box)
        verdict.append(f"Enlarged: rows {rows} and columns {columns} of {image.shape[0]}x{image.shape[1]}.")
    top = MARGIN + LINE
    bottom = top + after.height + MARGIN // 2
    page = Image.new("RGB", (2 * PANEL + 3 * MARGIN, bottom + LINE * len(verdict) + MARGIN // 2), BACKGROUND)
    draw, font = ImageDraw.Draw(page), ImageFont.load_default(16)

    model = result.model
    fit = model.name if "method" in model.needs else result.settings.method
    shown = f"frame {still.number}" if still else f"{model.uncorrected}, {result.frames_used} frames"
    titles = (  # Pillow's own font has no Greek
        f"Before: {shown}",
        f"After: I-CLASS ({fit}), sigma {sigma:.3g}, {reweighting} reweighting",
    )
    if result.reliable is False:  # on the picture itself, so that cropping the page keeps the mark
        stamp = ImageDraw.Draw(after)
        stamp.rectangle((0, after.height - LINE, 132, after.height), BACKGROUND)
        stamp.text((6, after.height - LINE + 2), "NOT RELIABLE", FAILED, font)
    for left, title, panel in zip((MARGIN, PANEL + 2 * MARGIN), titles, (before, after), strict=True):
        draw.text((left, MARGIN - 4), title, TEXT, font)
        page.paste(panel, (left + (PANEL - panel.width) // 2, top))
    for row, line in enumerate(verdict):
        draw.text((MARGIN, bottom + LINE * row), line, VERDICT_COLOURS[result.reliable], font)
    return page


def _panel(image: np.ndarray) -> Image.Image:
    """Contrast is set after shrinking, which would otherwise dim single bright pixels."""
    zoom = PANEL / max(image.shape)
    size = max(1, round(image.shape[1] * zoom)), max(1, round(image.shape[0] * zoom))
    resampling = Image.Resampling.NEAREST if zoom >= 2 else Image.Resampling.HAMMING
    values = np.asarray(Image.fromarray(np.ascontiguousarray(image, np.float32)).resize(size, resampling))
    low, high = find_subject(values).limits
    return Image.fromarray((255 * np.clip((values - low) / (high - low), 0, 1)).astype(np.uint8)).convert(
        "RGB"
    )


def _mark(panel: Image.Image, boxes: Sequence[Tile], shape: tuple[int, int]) -> None:
    draw, zoom = ImageDraw.Draw(panel), PANEL / max(shape)
    for tile in boxes:
        left, top = tile.left * zoom, tile.top * zoom
        corner = left + max(tile.width * zoom - 1, 0), top + max(tile.height * zoom - 1, 0)
        draw.rectangle((left, top, *corner), outline=FAILED, width=2)
