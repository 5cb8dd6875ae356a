"""Which axes of an unlabelled array are y and x.

Along an image's axes, near pixels differ less than far ones. Along the frames they do not, whether the light
changes between frames or only the noise does. Where the data do not tell, the format's convention holds.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from napari_iclass.errors import InputError
from napari_iclass.io.files import truncated
from napari_iclass.io.planes import Key, frames_per_slab, in_slabs
from napari_iclass.io.volume import FEW_FRAMES, Volume, array_volume, shape_text

FAR = 8  # pixels: beyond a speckle grain or a focused spot
POINTS = 2**16  # compared along each axis, which measures structure to about 0.003
# Planes to start from: as many as hold this many pixels, within these bounds. Each brings two more per axis.
SAMPLE_PIXELS, FEWEST_PLACES, MOST_PLACES = 2**21, 3, 32
# An axis's structure is significant at this many standard errors, which noise alone does not reach.
SIGNIFICANCE = 5
# The next two were set on 46 simulated and real stacks, so that none that was stored by convention is turned.
MARGIN = 3  # how much clearer than the convention another reading must be
PLAIN_STRUCTURE = 0.1  # needed where the shape speaks for the convention; row banding gave 0.03

Pair = tuple[int, ...]  # the places of y and x among the array's axes


class Roughness(NamedTuple):
    """One value for each of the `stored_axes`."""

    near: np.ndarray  # how much neighbours differ
    structure: np.ndarray  # the share by which far pixels differ more, or in a colour mosaic less
    error: np.ndarray  # the standard error of that

    def least_structure(self, axes: tuple[int, ...]) -> float:
        return min(self.structure[list(axes)])


def measure_roughness(volume: Volume) -> Roughness:
    letters, sizes = volume.axes + "YX", volume.shape
    lags = [min(FAR, size // 2) if size > FEW_FRAMES else 0 for size in sizes]  # 0: too short for an image
    places = int(np.clip(SAMPLE_PIXELS // math.prod(volume.frame_shape), FEWEST_PLACES, MOST_PLACES))
    random, (*room, height, width) = np.random.default_rng(0), np.subtract(sizes, lags)
    # Spread evenly along each axis of the grid, in an order of its own.
    spread = [random.permutation(((np.arange(places) + 0.5) * size / places).astype(int)) for size in room]
    starts = sorted(set(zip(*spread, strict=True)))
    differences = []
    for start in starts:
        points = random.choice(height * width, min(POINTS // len(starts), height * width), replace=False)
        differences.append(_differences(volume, (*start, *np.divmod(points, width)), lags))
    by_axis = np.concatenate(differences, axis=-1)
    return Roughness(*np.array([_figures(by_axis[letters.index(letter)]) for letter in volume.stored_axes]).T)


def _differences(volume: Volume, start: tuple, lags: list[int]) -> np.ndarray:
    """As (axis, near or far, point)."""

    @cache
    def plane(*index: int) -> np.ndarray | None:
        found = volume.planes[index]
        return None if found is None else found.read()

    def moved(axis: int, step: int) -> np.ndarray:
        *index, rows, columns = (at + step * (place == axis) for place, at in enumerate(start))
        pixels = plane(*index)
        return np.full(len(rows), np.nan) if pixels is None else pixels[rows, columns].astype(float)

    def near_and_far(axis: int) -> list[np.ndarray]:
        return [moved(axis, step) - moved(0, 0) for step in (min(lags[axis], 1), lags[axis])]

    with np.errstate(all="ignore"):
        return np.abs([near_and_far(axis) for axis in range(len(lags))])


def _figures(differences: np.ndarray) -> tuple[float, float, float]:
    """From their roots, so that a few hot pixels or cosmic rays do not decide."""
    near, far = np.sqrt(differences[:, np.isfinite(differences).all(axis=0)])
    if not near.any() or not far.any():
        return 1.0, 0.0, math.inf
    level = near.mean()
    return level, abs(far.mean() / level - 1), (far - near).std() / level / math.sqrt(near.size)


def oriented(volumes: Sequence[Volume], named: Sequence[str]) -> list[Volume]:
    """The parts of a recording, all laid out as the longest one suggests. `named` axes are not y or x."""
    chosen: dict[int, tuple[Pair, bool]] = {}
    for volume in sorted(volumes, key=lambda volume: -math.prod(volume.shape)):
        if (rank := len(volume.stored_axes)) > 2 and rank not in chosen:
            chosen[rank] = _image_axes(volume, named)
    return [_laid_out(v, *chosen[n]) if (n := len(v.stored_axes)) in chosen else v for v in volumes]


def _places(volume: Volume) -> dict[str, int]:
    """Every name by which an axis of the array may be asked for."""
    rank = len(volume.stored_axes)
    names = {str(place): place % rank for place in range(-rank, rank)} | {"FIRST": 0, "LAST": rank - 1}
    if _has_colours(volume):
        names["S"] = rank - 1
    return names | {letter: place for place, letter in enumerate(volume.stored_axes)}


def _has_colours(volume: Volume) -> bool:
    """As a movie of (frame, y, x, colour) has."""
    return len(volume.stored_axes) == 4 and volume.stored_axes[-1] == "X" and volume.frame_shape[1] in (3, 4)


def _sizes(volume: Volume) -> list[int]:
    sizes = dict(zip(volume.axes + "YX", volume.shape, strict=True))
    return [sizes[letter] for letter in volume.stored_axes]


def _usual(volume: Volume) -> Pair:
    return volume.stored_axes.index("Y"), volume.stored_axes.index("X")


def _image_axes(volume: Volume, named: Sequence[str]) -> tuple[Pair, bool]:
    """The pair, and whether it was the data that chose it."""
    usual, places, sizes = _usual(volume), _places(volume), _sizes(volume)
    taken = {places[name] for name in named if name in places}
    pairs: list[Pair] = list(itertools.combinations(sorted(set(range(len(sizes))) - taken), 2))
    if set(named) & set(volume.axes) or len(pairs) < 2:
        return (pairs[0] if len(pairs) == 1 else usual), False
    try:
        roughness = measure_roughness(volume)
    except InputError:  # reported when that frame is read
        return usual, True
    if usual not in pairs:
        return max(pairs, key=roughness.least_structure), False
    return _clearer_pair(pairs, usual, sizes, roughness), True


def _clearer_pair(pairs: list[Pair], usual: Pair, sizes: list[int], roughness: Roughness) -> Pair:
    def oblongness(pair: Pair) -> float:
        return max(sizes[at] for at in pair) / min(sizes[at] for at in pair)

    def unlikeness(pair: Pair) -> float:
        return sum(np.ptp(np.log(figure[list(pair)])) for figure in (roughness.near, 1 + roughness.structure))

    is_smooth = roughness.structure > SIGNIFICANCE * roughness.error
    images = [pair for pair in pairs if is_smooth[list(pair)].all()]
    if not images:
        return usual
    best = max(images, key=roughness.least_structure)
    least = PLAIN_STRUCTURE if oblongness(best) >= oblongness(usual) else 0
    if roughness.least_structure(best) > max(MARGIN * roughness.least_structure(usual), least):
        return best
    # Frames that change slowly are smooth too. Then y and x are the two that are alike, in length as well.
    best = min(images, key=lambda pair: (oblongness(pair), unlikeness(pair)))
    margin = 1 if oblongness(best) == 1 < oblongness(usual) else MARGIN
    is_clearer = oblongness(best) <= oblongness(usual) and margin * unlikeness(best) < unlikeness(usual)
    return best if is_clearer else usual


def _laid_out(volume: Volume, image: Pair, guessed: bool) -> Volume:
    sizes, places, name = _sizes(volume), _places(volume), volume.files[0].name
    if image == _usual(volume):
        aliases = {alias: volume.stored_axes[place] for alias, place in places.items() if place not in image}
        volume = replace(volume, aliases=aliases, stored_axes="")
        squares = [at for at in image if len(sizes) == 3 and len(set(sizes[:at] + sizes[at + 1 :])) == 1]
        if guessed and squares and sizes[squares[0]] < max(sizes) and squares[0] != 1:
            return volume.noting(
                f"{name} is read as {_order(sizes, image)}, but its shape {shape_text(sizes)} looks like "
                f"{_order(sizes, (0, 1) if squares[0] else (1, 2))}: "
                f"if so, set the frame axis to {squares[0]}."
            )
        return volume

    letters = "".join("YX"[image.index(at)] if at in image else str(at) for at in range(len(sizes)))
    if _has_colours(volume):
        letters = letters.replace("3", "S")
    # The convention's own letters keep their meaning, which older sources rely on.
    aliases = {
        alias: letters[at] for alias, at in places.items() if at not in image and alias not in volume.axes
    }
    usual_axis = volume.stored_axes.index(str(volume.frame_axis))
    note = (
        f"The axes of {name} ({shape_text(sizes)}) are not labelled. They were taken as "
        f"{_order(sizes, image)}, since images are smooth along y and x: if that is wrong, set the frame "
        f"axis, for example to {usual_axis}."
    )
    volume = replace(relabelled(volume, letters), aliases=aliases)
    return volume.noting(note) if guessed else volume


def _order(sizes: Sequence[int], image: Pair) -> str:
    others = "frame" if len(sizes) == 3 else "axis {}"
    names = ("yx"[image.index(at)] if at in image else others.format(at) for at in range(len(sizes)))
    return f"({', '.join(names)})"


def relabelled(volume: Volume, letters: str) -> Volume:
    """With new names for the `stored_axes`, among which Y and X may have moved."""
    if volume.is_cut or any(plane is None for plane in volume.planes.flat):
        raise truncated(volume.files[0], "a part of every frame is missing")
    now = "".join(letters[volume.stored_axes.index(letter)] for letter in volume.axes + "YX")
    sizes = dict(zip(now, volume.shape, strict=True))
    along = max((letter for letter in letters if letter not in "YX"), key=sizes.__getitem__)
    depth = frames_per_slab(math.prod(volume.shape) // sizes[along] * volume.dtype.itemsize)
    depths = [depth if letter == along else sizes[letter] for letter in letters]
    plane_at = in_slabs(None, partial(_gather, volume, now, letters), depths)
    new = array_volume(volume.files[0], [sizes[each] for each in letters], volume.dtype, letters, plane_at)
    return replace(volume, planes=new.planes, axes=new.axes, frame_shape=new.frame_shape, stored_axes="")


def _gather(volume: Volume, now: str, wanted: str, _: object, slab: Key) -> np.ndarray:
    """Each frame is spread over many planes, so one pass over them collects a slab of frames."""
    key = tuple(slab[wanted.index(letter)] for letter in now)
    planes = volume.planes[key[:-2]]
    block = np.empty([len(range(n)[part]) for n, part in zip(volume.shape, key, strict=True)], volume.dtype)
    for index, plane in np.ndenumerate(planes):
        block[index] = plane.read()[key[-2:]]
    return block.transpose([now.index(letter) for letter in wanted])
