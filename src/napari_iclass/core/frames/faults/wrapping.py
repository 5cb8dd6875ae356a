"""Counts that ran off one end of their integer type and came back at the other."""

from collections.abc import Callable

import numpy as np

from napari_iclass.core.frames.readout import Wrap

PERIODS = (2**8, 2**16, 2**32)  # by value and not by type, since the file may have been converted since


def find_wrap(low: float, high: float, sample: Callable[[], np.ndarray]) -> Wrap | None:
    """`sample` reads a few frames, if the stack's `low` and `high` nearly meet around a type's range."""
    signed = low < 0
    filled = 3 / 4 if signed else 15 / 16  # the bright end of a stack is sparse, and the dark end dense
    period = next((period for period in PERIODS if filled * period <= high - low < period), None)
    whole = low.is_integer() and high.is_integer()
    if period is None or not whole or high >= (period / 2 if signed else period):
        return None
    frames: np.ndarray = sample().astype(np.float32 if period < 2**24 else np.float64)
    levels, counts = np.unique(frames, return_counts=True)
    if len(levels) < 3:
        return None
    if signed and _fades_towards_zero(levels, counts, period):
        return Wrap(period, 0, signed)

    # The true range ends in a wide gap, which stray values may split. Cut close to its dark end, which is
    # the sharper one.
    gaps = np.diff(levels)
    widest = float(gaps.max())
    last = np.flatnonzero(gaps >= max(widest / 8, min(widest, 32)))[-1]
    gap = float(gaps[last])
    wrap = Wrap(period, float(levels[last + 1]) - min(gap / 2, max(gap / 8, 8)), signed)
    before = np.abs(np.diff(frames, axis=2)) > period / 2
    crossing = before.copy()
    if _is_ink(top := frames == levels[-1], counts):
        crossing &= ~(top[..., 1:] | top[..., :-1])
    near_seam = (frames < low + period / 16) | (frames > high - period / 16)
    wrap.undo(frames)
    steps = np.abs(np.diff(frames, axis=2))
    if not crossing.any() or 4 * np.count_nonzero(steps > period / 2) > np.count_nonzero(before):
        return None
    # Light crosses the seam in a step like any other. Hot pixels, checksums and letters still jump.
    usual = steps[near_seam[..., 1:] & near_seam[..., :-1] & ~before]
    return wrap if len(usual) and np.median(steps[crossing]) <= 6 * np.median(usual) + 4 else None


def _is_ink(top: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the pixels at the highest level are piled up there, and keep their places."""
    staying = np.count_nonzero(top[1:] & top[:-1]) / max(int(top[1:].sum()), 1)
    return bool(counts[-1] > 3 * counts[-2] and staying > max(0.2, 3 * float(top.mean())))


def _fades_towards_zero(levels: np.ndarray, counts: np.ndarray, period: int) -> bool:
    """Whether the negative values are the bright tail of the positive ones, however sharp the image."""

    def between(start: float, stop: float) -> int:
        return int(counts[(levels >= start * period) & (levels < stop * period)].sum())

    brightest, beyond = between(3 / 8, 1 / 2), between(-1 / 2, -3 / 8)
    # −1 is where saturated pixels pile up.
    return beyond <= 3 * brightest and between(-1 / 8, -1 / period) < beyond / 2
