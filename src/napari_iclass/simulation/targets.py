"""Fluorescent objects, drawn procedurally at any size."""

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from napari_iclass.simulation.bars import draw_chart

TARGETS = ("beads", "filaments", "resolution", "cells", "tissue", "swimmers")
FLOW_REACH = 4  # pixels rms, by which each of the two flows that deform an object displaces it


def draw_target(
    target: str | np.ndarray, shape: tuple[int, int], fill: float, rng: np.random.Generator, travel: float = 0
) -> np.ndarray:
    """The object in the middle of a dark field, as float32 with a peak of 1, after moving `travel` pixels."""
    box = max(round(fill * shape[0]), 1), max(round(fill * shape[1]), 1)
    if not isinstance(target, str):
        image = _fitted(target, box)
    elif target == "resolution":
        image = draw_chart(shape, fill)
    elif target == "swimmers":
        image = _swimmers(box, rng, travel)
    elif target in ("cells", "tissue"):
        sheet = _cells(box, rng) if target == "cells" else _tissue(box, rng)
        image = sheet * (_rounded_window(box, power=4) if fill < 1 else 1)
    else:
        image = {"beads": _beads, "filaments": _filaments}[target](box, rng)
    margins = np.subtract(shape, image.shape)
    field = np.pad(image / image.max(), [(margin // 2, margin - margin // 2) for margin in margins])
    if travel and not (isinstance(target, str) and target == "swimmers"):
        flows = [[_texture(shape, min(box) / 8, rng) for _ in "yx"] for _ in range(2)]
        swings = np.sin(np.array([1, 0.618]) * travel / FLOW_REACH)  # at rates that never fall in step
        moved = np.indices(shape) + FLOW_REACH * np.tensordot(swings, flows, 1)
        field = ndimage.map_coordinates(field, moved, order=1)
    return field.astype(np.float32)


def _swimmers(box: tuple[int, int], rng: np.random.Generator, travel: float) -> np.ndarray:
    """Rods that swim on arcs. One that leaves the box comes back on its other side."""
    count = max(box[0] * box[1] // 400, 3)
    start, heading = rng.uniform(size=(2, count, 1)), rng.uniform(0, 2 * np.pi, (count, 1))
    bend = rng.choice([-1, 1], (count, 1)) * rng.uniform(0.02, 0.1, (count, 1))  # radians per pixel
    angle, room = heading + bend * (travel + np.linspace(-3.5, 3.5, 15)), np.reshape(box, (2, 1, 1))
    points = (start * room + np.array([np.sin(angle), np.cos(angle)]) / bend) % np.maximum(room - 1, 0.5)
    rods = ndimage.gaussian_filter(_splat(points.reshape(2, -1), box), 0.9)
    return np.minimum(rods, 0.8)  # which every rod reaches, so that crossings leave the others as bright


def _fitted(image: np.ndarray, box: tuple[int, int]) -> np.ndarray:
    """The largest copy of `image` that fits in `box` without being stretched."""
    zoom = min(box[0] / image.shape[0], box[1] / image.shape[1])
    rows, columns = (max(round(zoom * side), 1) for side in image.shape)
    return np.asarray(Image.fromarray(image).resize((columns, rows), Image.Resampling.BILINEAR))


def _beads(box: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Spheres of several sizes and brightnesses that do not overlap."""
    typical_radius = max(min(box) ** 0.5 / 4.5, 1.0)
    image = np.zeros(box)
    placed = np.empty((0, 3))
    for _ in range(max(round(box[0] * box[1] / (32 * typical_radius**2)), 3)):
        radius = typical_radius * rng.uniform(0.7, 1.35)
        room = np.maximum((np.array(box) - 1) / 2 - radius, 0)
        angle, distance = rng.uniform(0, 2 * np.pi), np.sqrt(rng.uniform())
        y, x = (np.array(box) - 1) / 2 + room * distance * [np.sin(angle), np.cos(angle)]
        if (np.hypot(placed[:, 0] - y, placed[:, 1] - x) < placed[:, 2] + radius + 1).any():
            continue
        placed = np.vstack([placed, (y, x, radius)])
        rows, columns = (
            np.arange(max(int(middle - radius), 0), min(int(middle + radius) + 2, side))
            for middle, side in zip((y, x), box, strict=True)
        )
        offset = np.hypot(rows[:, None] - y, columns - x)
        thickness = np.sqrt(np.maximum(1 - (offset / (radius + 1)) ** 2, 0))
        cover = np.clip(radius + 0.5 - offset, 0, 1)
        image[np.ix_(rows, columns)] += rng.uniform(0.55, 1) * thickness * cover
    return image


def _filaments(box: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Gently bending fibres that fan out around a dark nucleus, like microtubules."""
    count = round(2.4 * min(box) ** 0.5) + 2
    steps = 3 * max(box)
    half = (np.array(box)[:, None] - 1) / 2
    image = np.zeros(box)
    for start in 2 * np.pi * (np.arange(count) + rng.uniform(size=count)) / count:
        bends = np.interp(np.linspace(0, 7, steps), np.arange(8), rng.normal(0, 2.6, 8))
        heading = start + rng.normal(0.5, 0.45) + np.cumsum(bends) / steps
        origin = rng.uniform(0.14, 0.3) * np.array([[np.sin(start)], [np.cos(start)]])
        path = origin + np.cumsum([np.sin(heading), np.cos(heading)], axis=1) * rng.uniform(0.8, 1.3) / steps
        points = half + half * path[:, np.logical_and.accumulate(np.hypot(*path) < rng.uniform(0.85, 0.98))]
        fibre = ndimage.gaussian_filter(_splat(points, box), max(0.6, min(box) / 500))
        image += fibre * rng.uniform(0.55, 1) / fibre.max()
    # Crossings would otherwise outshine the fibres.
    return np.tanh(image)


def _splat(points: np.ndarray, box: tuple[int, int]) -> np.ndarray:
    """Share each of the (2, n) points among its four nearest pixels."""
    image = np.zeros((box[0] + 1, box[1] + 1), np.float32)
    corner = points.astype(int)
    for step in np.ndindex(2, 2):
        pixel = corner + np.array(step)[:, None]
        np.add.at(image, tuple(pixel), np.prod(1 - np.abs(points - pixel), axis=0))
    return image[:-1, :-1]


def _cells(box: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """An epithelium: bright membranes, mottled nuclei and a dim, grainy cytoplasm."""
    spacing = max(2.2 * min(box) ** 0.5, 4.0)
    lattice = np.mgrid[-1 : box[0] / spacing + 2 : 0.87, -1 : box[1] / spacing + 2]
    lattice[1, ::2] += 0.5
    centres = spacing * (lattice + rng.uniform(-0.27, 0.27, lattice.shape)).reshape(2, -1).T
    warp = np.stack([_texture(box, spacing / 4, rng) for _ in range(2)])
    pixels = np.moveaxis(np.indices(box) + 0.045 * spacing * warp, 0, -1)
    distances, neighbours = KDTree(centres).query(pixels, k=2)
    nearest, second = np.moveaxis(distances, -1, 0)
    cell = neighbours[..., 0]

    def per_cell(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, len(centres))[cell]

    membrane = np.exp(-(((second - nearest) / max(spacing / 16, 1.5)) ** 2))
    membrane *= 0.62 + 0.1 * np.tanh(_texture(box, spacing / 3, rng))
    nucleus = np.clip((spacing * per_cell(0.16, 0.23) - nearest) / 1.5 + 0.5, 0, 1)
    nucleus *= per_cell(0.55, 0.85) * (1 + 0.25 * np.tanh(_texture(box, spacing / 28, rng)))
    cytoplasm = per_cell(0.07, 0.17) * np.exp(0.4 * np.tanh(_texture(box, spacing / 35, rng)))
    return np.maximum(np.maximum(membrane, nucleus), cytoplasm)


def _tissue(box: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """A continuous sample, nowhere dark: cells in a stroma that is mottled on several scales."""
    stroma = sum(_texture(box, grain, rng) for grain in (1.5, 4, 10))
    return 0.55 + 0.35 * np.tanh(stroma / 2) + 0.7 * _cells(box, rng)


def _texture(box: tuple[int, int], grain: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise with a root mean square of 1."""
    noise = ndimage.gaussian_filter(rng.standard_normal(box, dtype=np.float32), grain)
    return noise / np.sqrt(np.mean(noise**2))


def _rounded_window(box: tuple[int, int], power: float) -> np.ndarray:
    """A superellipse that touches the sides of the box and fades out towards them."""
    y, x = (np.abs(np.linspace(-1, 1, side + 2)[1:-1]) ** power for side in box)
    return np.sin(np.pi / 2 * np.clip((1 - (y[:, None] + x) ** (1 / power)) / 0.12, 0, 1)) ** 2
