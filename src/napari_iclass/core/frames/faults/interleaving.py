"""Channels that take turns in one stack, in a file that does not say so."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from napari_iclass.core.frames.repairs import Fault
from napari_iclass.core.grid import cpu

FALSE_ALARM_RATE = 1e-5
MAX_FRAMES = 120  # more would not make the test surer
MIN_DIFFERENCE = 0.2  # variance between the channels over that within them
# In simulations new speckle gave a likeness of 0.1 to 0.85, and a repeated pattern 0.9, or 0.75 if the
# scatterer aged. The second limit holds when one channel is clearly brighter.
SAME_PATTERN, SAME_PATTERN_IF_BRIGHTER = 0.7, 0.87
MAX_SIDE = 256


def find_interleaving(
    thumbnails: np.ndarray, turns: np.ndarray, read: Callable[[int], np.ndarray], step: int
) -> Fault | None:
    """`turns` numbers the frames as they were selected, every `step`, before any were left out."""
    fading = ndimage.uniform_filter1d(thumbnails.mean(1), 6, mode="mirror")  # whole turns of 2 or 3
    if fading.min() > 0:
        thumbnails = thumbnails / fading[:, None]
    for channels, word in ((2, "Two"), (3, "Three")):
        groups = [np.flatnonzero(turns % channels == channel) for channel in range(channels)]
        if min(map(len, groups)) < 3 or not _differ(thumbnails, groups):
            continue
        # A diffuser with a few patterns alternates too, but then each turn shows the same speckle again.
        levels = [thumbnails[group].mean() for group in groups]
        limit = SAME_PATTERN_IF_BRIGHTER if max(levels) > 1.3 * min(levels) else SAME_PATTERN
        if not any(_likeness(group, turns, thumbnails, read) < limit for group in groups):
            return None
        return Fault(
            "interleaved",
            f"{word} channels seem to alternate from frame to frame.",
            f"Take one at a time: set frame_step to {channels * step}, and choose the channel with the first "
            "number of frame_range.",
        )
    return None


def _differ(thumbnails: np.ndarray, groups: list[np.ndarray]) -> bool:
    """An analysis of variance, with as many degrees of freedom as the speckle gives the thumbnails."""
    changes = thumbnails - thumbnails.mean(0)
    changes /= np.abs(changes).max() or 1
    between = 0.0
    for group in groups:
        mean = changes[group].mean(0)
        between += len(group) * float(mean @ mean)
        changes[group] -= mean
    within = float(np.square(changes).sum())
    if not within or between < MIN_DIFFERENCE * within:
        return False
    freedom = within**2 / np.sum(np.square(changes @ changes.T))
    ours, rest = len(groups) - 1, len(changes) - len(groups)
    limit = special.fdtri(ours * freedom, rest * freedom, 1 - FALSE_ALARM_RATE)
    return bool(between / ours > limit * within / rest)


def _likeness(
    group: np.ndarray, turns: np.ndarray, thumbnails: np.ndarray, read: Callable[[int], np.ndarray]
) -> float:
    """How closely the group's first pattern comes back: soon, in case the scatterer ages, or later."""
    lags = turns[group] - turns[group[0]]
    closest = group[1:][np.square(thumbnails[group[1:]] - thumbnails[group[0]]).sum(1).argmin()]
    first = _amplitudes(read(int(group[0])))
    others = {int(closest), *group[np.isin(lags, (2, 3, 4, 6, 8, 12))].tolist()}
    return max(_correlation(first, _amplitudes(read(other))) for other in others)


def _amplitudes(frame: np.ndarray) -> np.ndarray:
    """Those of the spectrum, which movement leaves as they are."""
    top, left = (max(side - MAX_SIDE, 0) // 2 for side in frame.shape)
    patch = frame[top : top + MAX_SIDE, left : left + MAX_SIDE]
    window = np.outer(*(np.hanning(side) ** 0.5 for side in patch.shape)).astype(np.float32)
    return np.abs(cpu.rfft2((patch - patch.mean()) * window))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of the amplitudes' grain, where they stand clear of the noise; 1 if they nowhere do."""
    envelopes = [ndimage.uniform_filter(each, 9, mode=("wrap", "mirror")) for each in (first, second)]
    both = envelopes[0] + envelopes[1]
    clear = (both > 4 * np.percentile(both, 10)) & (envelopes[0] > 0) & (envelopes[1] > 0)
    clear[:2] = clear[-1] = clear[:, :2] = False  # the outline, which all frames share, and banding
    if np.count_nonzero(clear) < 30:
        return 1.0
    return float(np.corrcoef(first[clear] / envelopes[0][clear], second[clear] / envelopes[1][clear])[0, 1])
