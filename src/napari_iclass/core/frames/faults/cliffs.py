"""Counters and checksums: pixels of any value, bounded by steps that the optics cannot have made.

A cliff is a step from a pixel to its neighbour, the foot, that is far higher than the next step beyond. The
emitters of an undersampled image have cliffs too, but they leak light to the foot, and they are many.
"""

from itertools import product

import numpy as np
from scipy import ndimage

from napari_iclass.core.frames.faults import masks
from napari_iclass.core.frames.faults.ink import least_step
from napari_iclass.core.frames.faults.masks import TURNS

MIN_RATIO = 5.0  # over the steps beyond the foot; the speckle behind a scatterer seldom reaches it
SHEER_RATIO = 60.0  # a point in focus gives at most 45, even at half the sampling that it needs
FEW = 4  # more places than this that flare like speckle are emitters
MIN_BLUR = 0.7  # covariance at two pixels over that at one: 0.8 or more behind a scatterer, 0.5 in focus


class Relief:
    """The highest steps in any frame of a (frame, y, x) sample."""

    def __init__(self, sample: np.ndarray) -> None:
        self.steps = np.zeros(sample.shape[1:], np.float32)  # from each pixel to any neighbour
        self.rises = []  # between two rows, and (transposed) between two columns
        for turn in TURNS:
            highest = np.zeros_like(turn(self.steps)[1:])
            for frame in map(turn, sample):
                step = frame[1:] - frame[:-1]
                np.maximum(highest, np.abs(step, out=step), out=highest)
            for side in (turn(self.steps)[1:], turn(self.steps)[:-1]):
                np.maximum(side, highest, out=side)
            self.rises.append(highest)


def find_numbers(
    sample: np.ndarray, relief: Relief, ink: np.ndarray, quantum: float, span: float
) -> np.ndarray:
    """A mask, from a few frames in order of time, whose values from 0 to 1 cover `span` counts.

    Pixels with cliffs that touch form a run. Each run is judged by the share of its cliffs that show a sign.
    """
    places, marks = _find_cliffs(sample, relief, quantum, ink), np.zeros(sample.shape[1:], bool)
    if not places.size:
        return marks
    values, feet, beyond = (sample.reshape(len(sample), -1)[:, each] for each in places)  # (frame, cliff)
    marks.flat[places[0]] = True
    numbers = masks.pieces(marks)
    runs, sizes = numbers.flat[places[0]] - 1, np.bincount(numbers[marks] - 1)
    excess, rows = values - feet, places[0] // sample.shape[2]
    heights, ground = np.abs(excess).max(0), np.abs(feet - beyond).max(0)
    standing = np.abs(excess) > 4 * ground

    def share(sign: np.ndarray) -> np.ndarray:
        return np.bincount(runs, sign) / np.bincount(runs)

    def grown(chosen: np.ndarray) -> np.ndarray:
        """The mask of these runs, with the rough inside of any block that they border."""
        area = np.append(False, chosen)[numbers]
        rough = masks.joined(area, relief.steps > np.percentile(heights[chosen[runs]], 75) / 2)
        if masks.is_background(rough):
            return area
        rough.flat[places[1, chosen[runs]]] = False
        return area | rough

    lasting = share(standing.sum(0) >= max(len(sample) / 3, 2)) > 0.25  # a cosmic ray shows once
    climbing = (feet - beyond) * excess > 0.01 * excess**2  # the foot leans towards the cliff
    leaking = share((climbing & standing).sum(0) / standing.sum(0)) > 0.7
    sheer = share(heights > SHEER_RATIO * ground) > 0.55
    long = sizes >= masks.smallest_stamp(sizes, marks.size)
    in_one_row = share(np.abs(rows - share(rows)[runs])) == 0
    flaring = share((excess.min(0) > -heights / 4) & (excess.std(0) > excess.mean(0) / 8)) > 0.5
    suspect = lasting & (sheer | ~leaking)
    written = suspect & (share(_are_numbers(values, span)) > 0.1)
    if np.count_nonzero(suspect & long & flaring & ~in_one_row) > FEW:
        suspect = written.copy()  # long cliffs that flare all over the field are the sample's own outline
    written |= suspect & long & in_one_row & (sizes > 3)

    # A few pixels that dip, or never change, are left to the search for defects. In two or three frames that
    # cannot tell noise, so there any restless spike counts that has cliffs, or the frame's edge, all round.
    sides = np.bincount(runs) / sizes
    walled = sides >= np.where(share((rows == 0) | (rows == len(marks) - 1)) > 0, 2, 3)
    spike = (len(sample) < 4) & walled & (share(excess.std(0) > np.abs(excess.mean(0)) / 8) > 0.5)
    suspect &= (long | (flaring & sheer) | spike) & ~written

    lone = lasting & ~long & ~written
    crowded = np.count_nonzero(lone) > FEW
    if crowded:  # among many emitters or faulty pixels, only what dwarfs them all is suspect
        dwarfing = share(heights > 4 * np.percentile(heights[lone[runs]], 75)) > 0.2
        suspect &= dwarfing | (long & (np.count_nonzero(lone & flaring) <= FEW))
    if suspect.any():  # it is no emitter if all other light is blurred, or if it is too sheer for one
        lit, blurred = _other_light(sample, masks.widened(grown(suspect | written), 3))
        written |= suspect & (blurred | (sheer & (lit | long | crowded)))
    return _without_light(sample, grown(written)) if written.any() else np.zeros_like(marks)


def _without_light(sample: np.ndarray, accused: np.ndarray) -> np.ndarray:
    """Less the pieces that change with the pixels beside them, as light does along the edge of a mask."""
    if len(sample) < 8:
        return accused
    numbers, pieces, alike = masks.pieces(accused), [], []
    for turn, way in product(TURNS, (1, -1)):
        marks = turn(numbers)[::way]
        y, x = np.nonzero((marks[:-1] > 0) & (marks[1:] == 0))
        inside, outside = (np.array([turn(frame)[::way][y + step, x] for frame in sample]) for step in (0, 1))
        inside, outside = inside - inside.mean(0), outside - outside.mean(0)
        pieces.append(marks[y, x])
        alike.append((inside * outside).sum(0) > 0.8 * np.sqrt((inside**2).sum(0) * (outside**2).sum(0)))
    rim, count = np.concatenate(pieces), numbers.max() + 1
    followed = np.bincount(rim, np.concatenate(alike), count)
    return accused & (followed < np.maximum(0.25 * np.bincount(rim, minlength=count), 4))[numbers]


def _find_cliffs(sample: np.ndarray, relief: Relief, quantum: float, ink: np.ndarray) -> np.ndarray:
    """(3, cliff): the flat indices of each cliff's pixel, of its foot, and of the pixel beyond that."""
    steps = relief.steps
    # One line of steps may be low by chance, so compare with a patch of them too.
    least = max(MIN_RATIO * float(np.median(steps[::4, ::4])), least_step(quantum))
    limits = np.maximum(MIN_RATIO * ndimage.uniform_filter(steps, 3), least)

    found = []
    for turn, highest, stride in zip(TURNS, relief.rises, (sample.shape[2], 1), strict=True):
        for way in (1, -1):
            marks, rise = np.zeros(steps.shape, bool), highest[::way]
            is_cliff = (rise[:-2] > turn(limits)[::way][3:]) & (rise[:-2] > MIN_RATIO * rise[1:-1])
            turn(marks)[::way][:-3] = is_cliff
            found.append(np.flatnonzero(marks) + way * stride * np.arange(3)[:, None])
    places = np.concatenate(found, axis=1)
    # Saturation flattens some steps and not others.
    saturated = (sample == sample.max()).any(0) & ~ink if places.size else np.zeros(0, bool)
    if np.count_nonzero(saturated) > 2:
        places = places[:, ~masks.widened(saturated, 2).flat[places[1]]]
    return places


def _are_numbers(values: np.ndarray, span: float) -> np.ndarray:
    """Whether each pixel only ever counts up, or spreads evenly over all that its bits can hold."""
    if len(values) < 8:
        return np.zeros(values.shape[1], bool)
    shares = values * (span / next((2**bits for bits in (8, 10, 12, 14, 16, 32) if span < 2**bits), np.inf))
    # Speckle that bright on average would saturate.
    even = (shares.mean(0) > 0.3) & (shares.std(0) > 0.16) & (np.sum(values == values.max(0), axis=0) == 1)
    return even | (np.diff(values, axis=0) > 0).all(0)


def _other_light(sample: np.ndarray, ignored: np.ndarray) -> tuple[bool, bool]:
    """Whether light changes outside `ignored`, and in broad patches. Noise adds nothing to either figure."""
    change = (sample[0] - sample[-1]) * ~ignored
    change -= change.mean(1, keepdims=True) * ~ignored  # the banding of a camera's rows
    own, near, far = (np.mean(change[lag:] * change[: len(change) - lag]) for lag in range(3))
    lit = bool(near > 4 * own / np.sqrt(change.size))
    return lit, lit and bool(far > MIN_BLUR * near)
