"""Counters and checksums: pixels of any value, bounded by steps that the optics cannot have made.

A cliff is a step from a pixel to its neighbour, the foot, that is far higher than the next step beyond:

    pixel ──┐                       height = |pixel − foot|
            └── foot ── beyond      ground = |foot − beyond|

Pixels with cliffs that touch form a run. Each test below answers for every run, mostly by a vote among its
cliffs. The tests tell written numbers from the other things that have cliffs: cosmic rays, faulty pixels,
the emitters of an undersampled image, and the edge of a mask in the sample's plane.
"""

from itertools import product

import numpy as np
from numpy.linalg import norm
from scipy import ndimage

from napari_iclass.core.frames import masks
from napari_iclass.core.frames.masks import TURNS

MIN_RATIO = 5.0  # height / ground; the speckle behind a scatterer seldom reaches it
SHEER_RATIO = 60.0  # a point in focus gives at most 45, even at half the sampling that it needs
FEW = 4  # more places than this that flare like speckle are emitters
MIN_BLUR = 0.7  # covariance at two pixels over that at one: 0.8 or more behind a scatterer, 0.5 in focus


def least_step(quantum: float) -> float:
    """Lower steps are single photons or rounding, in frames whose values lie `quantum` apart."""
    return max(8 * quantum, 1e-4)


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


class Cliffs:
    """The cliffs at `places`, as `_find_cliffs` gives them, and the runs that they form."""

    def __init__(self, sample: np.ndarray, relief: Relief, places: np.ndarray) -> None:
        self._relief, self._feet = relief, places[1]
        pixel, foot, beyond = (sample.reshape(len(sample), -1)[:, each] for each in places)
        self.values, self.steps, self.next_steps = pixel, pixel - foot, foot - beyond  # (frame, cliff)
        self.height, self.ground = np.abs(self.steps).max(0), np.abs(self.next_steps).max(0)
        self.showing = np.abs(self.steps) > 4 * self.ground  # the frames in which each cliff is there
        self.row = places[0] // sample.shape[2]

        marks = np.zeros(sample.shape[1:], bool)
        marks.flat[places[0]] = True
        self.labels = masks.pieces(marks)  # an image of the runs, numbered from 1
        self.run = self.labels.flat[places[0]] - 1  # of each cliff
        self.sizes = np.bincount(self.labels[marks] - 1)  # of each run, in pixels

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each run, the mean over its cliffs: for a yes or no, the share that say yes."""
        return np.bincount(self.run, values) / np.bincount(self.run)

    def upper_height(self, runs: np.ndarray) -> float:
        """The upper quartile of the heights in the chosen runs."""
        return np.percentile(self.height[runs[self.run]], 75)

    def mask(self, runs: np.ndarray) -> np.ndarray:
        """The pixels of the chosen runs, with the rough inside of any block that they border."""
        area = np.append(False, runs)[self.labels]
        rough = masks.joined(area, self._relief.steps > self.upper_height(runs) / 2)
        if masks.is_background(rough):
            return area
        rough.flat[self._feet[runs[self.run]]] = False
        return area | rough


def find_numbers(
    sample: np.ndarray, relief: Relief, ink: np.ndarray, quantum: float, span: float
) -> np.ndarray:
    """A mask, from a few frames in order of time, whose values from 0 to 1 cover `span` counts."""
    places, nothing = _find_cliffs(sample, relief, quantum, ink), np.zeros(sample.shape[1:], bool)
    if not places.size:
        return nothing
    cliffs = Cliffs(sample, relief, places)
    suspect = _lasts(cliffs) & ~_leaks_light(cliffs)

    # Two signs are proof by themselves.
    written = suspect & _counts_up_or_fills_its_bits(cliffs, span)
    if not _trace_an_outline(cliffs, suspect):
        written |= suspect & _is_a_row_of_words(cliffs)
        # The rest may still be light. A few pixels that dip, or never change, are left to `find_defects`.
        sheer_flare = _is_sheer(cliffs) & _flares(cliffs)
        suspect &= ~written & (_is_long(cliffs) | sheer_flare | _is_a_restless_spike(cliffs))
        written |= _cannot_be_emitters(sample, cliffs, suspect, written)
    return _without_lit_edges(sample, cliffs.mask(written)) if written.any() else nothing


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


def _lasts(cliffs: Cliffs) -> np.ndarray:
    """It shows in a third of the frames, and in two at least. A cosmic ray shows once."""
    return cliffs.mean(cliffs.showing.sum(0) >= max(len(cliffs.values) / 3, 2)) > 0.25


def _leaks_light(cliffs: Cliffs) -> np.ndarray:
    """In most frames the foot gets over 1% of the step, as it would from the flank of a PSF."""
    leaking = cliffs.next_steps * cliffs.steps > 0.01 * cliffs.steps**2
    return cliffs.mean((leaking & cliffs.showing).sum(0) / cliffs.showing.sum(0)) > 0.7


def _is_sheer(cliffs: Cliffs) -> np.ndarray:
    """Height / ground is more than a point in focus can give."""
    return cliffs.mean(cliffs.height > SHEER_RATIO * cliffs.ground) > 0.55


def _is_long(cliffs: Cliffs) -> np.ndarray:
    """It has more pixels than faults or emitters that touch by chance."""
    return cliffs.sizes >= masks.smallest_stamp(cliffs.sizes, cliffs.labels.size)


def _is_in_one_row(cliffs: Cliffs) -> np.ndarray:
    return cliffs.mean(np.abs(cliffs.row - cliffs.mean(cliffs.row)[cliffs.run])) == 0


def _is_a_row_of_words(cliffs: Cliffs) -> np.ndarray:
    """Four pixels or more side by side, which is how cameras store a frame's number and time."""
    return _is_long(cliffs) & _is_in_one_row(cliffs) & (cliffs.sizes > 3)


def _flares(cliffs: Cliffs) -> np.ndarray:
    """It changes between frames and hardly dips below its foot, like an emitter under speckle."""
    steps = cliffs.steps
    return cliffs.mean((steps.min(0) > -cliffs.height / 4) & (steps.std(0) > steps.mean(0) / 8)) > 0.5


def _is_a_restless_spike(cliffs: Cliffs) -> np.ndarray:
    """It changes, and has cliffs or the frame's edge nearly all round.

    This counts only in two or three frames, from which `find_defects` cannot tell a noisy pixel.
    """
    cliffs_per_pixel = np.bincount(cliffs.run) / cliffs.sizes
    at_the_edge = cliffs.mean((cliffs.row == 0) | (cliffs.row == len(cliffs.labels) - 1)) > 0
    restless = cliffs.mean(cliffs.steps.std(0) > np.abs(cliffs.steps.mean(0)) / 8) > 0.5
    return (len(cliffs.values) < 4) & restless & (cliffs_per_pixel >= np.where(at_the_edge, 2, 3))


def _counts_up_or_fills_its_bits(cliffs: Cliffs, span: float) -> np.ndarray:
    """Its values only ever rise, as a counter's do, or spread evenly over their range, as a checksum's do."""
    values = cliffs.values
    if len(values) < 8:
        return np.zeros(len(cliffs.sizes), bool)
    full_scale = next((2**bits for bits in (8, 10, 12, 14, 16, 32) if span < 2**bits), np.inf)
    shares = values * (span / full_scale)
    # An even spread has a mean of 0.5 and a deviation of 0.29. Speckle that bright would saturate.
    unsaturated = np.sum(values == values.max(0), axis=0) == 1
    even = (shares.mean(0) > 0.3) & (shares.std(0) > 0.16) & unsaturated
    return cliffs.mean(even | (np.diff(values, axis=0) > 0).all(0)) > 0.1


def _trace_an_outline(cliffs: Cliffs, runs: np.ndarray) -> bool:
    """Many of these runs are long, crooked and flare, as the edges of a sharp sample do."""
    return bool(np.count_nonzero(runs & _is_long(cliffs) & _flares(cliffs) & ~_is_in_one_row(cliffs)) > FEW)


def _cannot_be_emitters(
    sample: np.ndarray, cliffs: Cliffs, suspect: np.ndarray, written: np.ndarray
) -> np.ndarray:
    """The suspects that the rest of the field, outside them and what is known to be written, rules out."""
    points = _lasts(cliffs) & ~_is_long(cliffs) & ~written
    crowded = np.count_nonzero(points) > FEW
    if crowded:
        suspect = suspect & _stands_out(cliffs, points)
    if not suspect.any():
        return suspect
    lit, blurred = _other_light(sample, ignored=masks.widened(cliffs.mask(suspect | written), 3))
    if blurred:  # these optics leave no emitter sharp
        return suspect
    if lit or crowded:
        return suspect & _is_sheer(cliffs)
    return suspect & _is_sheer(cliffs) & _is_long(cliffs)  # a point in an empty field may be the whole sample


def _stands_out(cliffs: Cliffs, points: np.ndarray) -> np.ndarray:
    """It is four times as high as most of these `points`; or it is long, and they are no emitters."""
    dwarfs_them = cliffs.mean(cliffs.height > 4 * cliffs.upper_height(points)) > 0.2
    are_faulty_pixels = np.count_nonzero(points & _flares(cliffs)) <= FEW
    return dwarfs_them | (_is_long(cliffs) & are_faulty_pixels)


def _other_light(sample: np.ndarray, ignored: np.ndarray) -> tuple[bool, bool]:
    """Whether light changes outside `ignored`, and whether it does so in broad patches.

    Both come from the covariance of two frames' difference between rows, to which noise adds nothing.
    """
    change = (sample[0] - sample[-1]) * ~ignored
    change -= change.mean(1, keepdims=True) * ~ignored  # the banding of a camera's rows
    own, near, far = (np.mean(change[lag:] * change[: len(change) - lag]) for lag in range(3))
    lit = bool(near > 4 * own / np.sqrt(change.size))
    return lit, lit and bool(far > MIN_BLUR * near)


def _without_lit_edges(sample: np.ndarray, accused: np.ndarray) -> np.ndarray:
    """Less the pieces whose rim correlates in time with the pixels beside it, as at the edge of a mask."""
    if len(sample) < 8:
        return accused
    labels, pieces, correlated = masks.pieces(accused), [], []
    for turn, way in product(TURNS, (1, -1)):
        marks = turn(labels)[::way]
        y, x = np.nonzero((marks[:-1] > 0) & (marks[1:] == 0))
        inside, outside = (np.array([turn(frame)[::way][y + step, x] for frame in sample]) for step in (0, 1))
        inside, outside = inside - inside.mean(0), outside - outside.mean(0)
        pieces.append(marks[y, x])
        correlated.append((inside * outside).sum(0) > 0.8 * norm(inside, axis=0) * norm(outside, axis=0))
    rim, count = np.concatenate(pieces), labels.max() + 1
    lit_length = np.bincount(rim, np.concatenate(correlated), count)
    return accused & (lit_length < np.maximum(0.25 * np.bincount(rim, minlength=count), 4))[labels]
