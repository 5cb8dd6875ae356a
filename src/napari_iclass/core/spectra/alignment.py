"""Finding how far each frame has moved. Whatever the speckle, all share the fine structure of their mean."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from napari_iclass.backends.base import DeviceArray, Shape
from napari_iclass.backends.batches import Batches, batch_size, cut, summed
from napari_iclass.backends.stores import fetch
from napari_iclass.backends.threads import in_threads
from napari_iclass.core.grid import divide, energy, frequencies, half_shape, multiplicity, overlap, regrid
from napari_iclass.core.spectra.transform import Spectra
from napari_iclass.core.spectra.whitening import noise_and_band, wiener_gain

MAX_SIDE = 192  # frequencies a side; these fix a shift to a few hundredths of a pixel in frames of any size
PIECE, MAX_ROUND = 6, 24  # large frames that one thread takes at once, and that all do
MIN_SIDE = 48  # in frames of 40 pixels, a quarter of simulated stacks had a false match
# A peak is sure if it stands this far above all others beyond its flanks: in noise, about 5.5 deviations.
SURE_PEAK, FLANKS = 1.35, np.arange(-3, 4)
# A peak this near to where the frame lies wins over any other, if it is so high against that and the noise.
NEAR, NEAR_DEVIATIONS = np.arange(-5, 6), 4.5
NEAR_SHARE, SPARSE_NEAR_SHARE = 0.4, 0.12  # at 0.22 simulated knocks were missed, and two emitters confused
SPARSE_FLARING = 0.45  # the contrast of the frames' energy, which about 20 emitters give
SURE_SHARE = 0.5  # of the frames; with fewer they share no structure, as when the scatterer changes
# Movement is undone if its variance is this many times that of its error, as in few still simulations,
SURE_MOVEMENT = 5
MIN_MOVEMENT = 0.06  # and if its rms is this share of the finest period, which blurs that by 3%
# A glance ends the search if this share of its peaks are sure, and shifts so much larger would not count.
PLAINLY_SURE, MARGIN = 0.9, 1.3


def find_shifts(spectra: Spectra, batches: Batches) -> np.ndarray | None:
    """Each frame's (y, x) displacement from their mean position, or None if they stand still."""
    if min(spectra.shape) < MIN_SIDE:
        return None
    tracker = _Tracker(spectra, batches)
    if not tracker.band:
        return None
    shifts, errors = tracker.glance()
    sure = np.isfinite(errors).mean() >= PLAINLY_SURE
    if sure and _movement(MARGIN * shifts, errors, tracker.band) is None:
        return None
    shifts, errors = tracker.refine(tracker.follow())
    if np.ptp(shifts, axis=0).max() > 1:
        shifts, errors = tracker.refine(shifts)
    return _movement(shifts, errors, tracker.band) if np.isfinite(errors).mean() >= SURE_SHARE else None


def _movement(shifts: np.ndarray, errors: np.ndarray, band: float) -> np.ndarray | None:
    """The real part of the shifts, if it is worth undoing."""
    shifts = _beyond_error(shifts - shifts.mean(0), float(np.nanmean(errors)))
    return shifts if np.square(shifts).sum(1).mean() > (MIN_MOVEMENT / band) ** 2 else None


def span(shifts: np.ndarray) -> float:
    """The largest distance between two positions, to 1%."""
    angles = np.linspace(0, np.pi, 16, endpoint=False)
    return float(np.ptp(shifts @ [np.cos(angles), np.sin(angles)], axis=0).max())


def _beyond_error(shifts: np.ndarray, error: float) -> np.ndarray:
    """A steady drift, which all frames measure together, and the rest: each only if it is real."""
    time = np.linspace(-1, 1, len(shifts))[:, None]
    drift = time * (time.T @ shifts) / np.square(time).sum()
    real = np.zeros_like(shifts)
    for part, freedom in ((drift, 1), (shifts - drift, len(shifts) - 2)):
        variance = np.square(part).sum() / max(freedom, 1)
        if variance > SURE_MOVEMENT * error:
            real += part * (1 - error / variance)
    return real


def _flaring(spectra: Spectra, gain: np.ndarray) -> float:
    """How much whole frames differ in energy, which no movement changes."""
    bins = np.arange(0, gain.size, 1 + gain.size // 2000)
    frames = spectra.sample(range(min(spectra.count, 16)), bins) + spectra.mean_spectrum.ravel()[bins]
    energies = energy(frames * gain.ravel()[bins]).sum(1)
    return float(divide(energies.std(), energies.mean()))


class _Tracker:
    """Correlates whitened frames on their lower frequencies. Shifts are in the whole spectra's pixels."""

    def __init__(self, spectra: Spectra, batches: Batches) -> None:
        self._spectra, shape = spectra, spectra.shape
        self._batches, self._backend = batches, batches.backend
        # The power of frames with their mean left in does not depend on how they move.
        power = spectra.power * (1 - 1 / spectra.count) + energy(spectra.mean_spectrum)
        noise, band = noise_and_band(power, shape, spectra.count)
        self.band = min(band, 0.5)
        # Oversampled frames need fewer frequencies still: a grid 1.25 times their band finds the peak.
        height, width = (min(side, MAX_SIDE, 2 * round(1.25 * side * self.band) + 8) for side in shape)
        self._grid: Shape = height, width
        gain = wiener_gain(power, shape, noise, band)
        self._near_share = SPARSE_NEAR_SHARE if _flaring(spectra, gain) > SPARSE_FLARING else NEAR_SHARE
        gain = regrid(np, gain, shape, self._grid)
        gain[:2] = gain[-1:] = gain[:, :2] = 0  # the frame's edges and the camera's rows lie on the axes
        gain *= np.sqrt(multiplicity(self._grid))
        mean = regrid(np, spectra.mean_spectrum, shape, self._grid)
        offsets = [regrid(np, offset, shape, self._grid) + mean for offset in spectra.offsets]
        self._gain, *self._offsets = (
            self._backend.to_device(each.astype(np.complex64)) for each in (gain, *offsets)
        )
        # Of the frames, as last aligned.
        self._total = self._backend.to_device((spectra.count * mean * gain).astype(np.complex64))
        self._pixel = np.divide(shape, self._grid)
        fy, fx = frequencies(self._grid)
        self._ky = (2 * np.pi * fy.ravel() / self._pixel[0]).astype(np.float32)  # radians per pixel
        self._kx = (2 * np.pi * fx.ravel() / self._pixel[1]).astype(np.float32)
        self._y_powers = np.vander(self._ky, 4, increasing=True).T.astype(np.float32)
        self._x_powers = np.vander(self._kx, 4, increasing=True).astype(np.float32)
        self._round = range(0)  # the frames that are being matched with one and the same sum
        # Threads pay only for full pieces, for which only frames larger than the grid leave the memory.
        cropped = math.prod(shape) // math.prod(self._grid)
        self._threads = max(1, min(batches.threads, cropped // 2))
        self._piece = max(PIECE, batch_size(shape, spectra.count))

    def glance(self) -> tuple[np.ndarray, np.ndarray]:
        """Like `refine`, for frames that lie as they were recorded, and without moving any.

        After a knock their sum holds two copies, so here a near match proves nothing.
        """
        shifts, errors = np.empty((self._spectra.count, 2)), np.empty(self._spectra.count)

        def match(piece: slice, frames: DeviceArray) -> None:
            shifts[piece], errors[piece] = self._measure(self._with_others(frames), prefer_near=False)

        self._sweep(match, growing=False)
        return shifts, errors

    def follow(self) -> np.ndarray:
        """Match each frame with the sum of those before it. Where no peak is sure, it has not moved."""
        shifts = np.zeros((self._spectra.count, 2))
        self._total.fill(0)

        def match(piece: slice, frames: DeviceArray) -> DeviceArray:
            if piece.start:
                shifts[piece] = shifts[self._round.start - 1]
                self._move(frames, shifts[piece])
                steps = self._measure(frames * self._total.conj())[0]
                self._move(frames, steps)
                shifts[piece] += steps
            return summed(frames)

        self._sweep(match, growing=True)
        return shifts

    def refine(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Match each frame with the sum of all the others. Also gives the shifts' squared errors."""
        shifts, errors = shifts.copy(), np.empty(len(shifts))

        def match(piece: slice, frames: DeviceArray) -> DeviceArray:
            self._move(frames, shifts[piece])
            steps, errors[piece] = self._measure(self._with_others(frames))
            shifts[piece] += steps
            before = frames.sum(0)
            self._move(frames, steps)
            return summed(frames) - before

        self._sweep(match, growing=True)
        return shifts, errors

    def _sweep(self, match: Callable[[slice, DeviceArray], DeviceArray | None], growing: bool) -> None:
        """The pieces of a round are matched side by side. Then the sum takes the changes that they return."""
        spectra, start = self._spectra, 0

        def work(pieces: Iterator[slice]) -> list[DeviceArray | None]:
            return [match(piece, self._whitened(piece)) for piece in pieces]

        def report(stage: str, done: int, total: int) -> None:
            reached = self._round.start + len(self._round) * done // total
            self._batches.progress("Aligning frames", reached, spectra.count)

        while start < spectra.count:
            # Short at first, while the sum that they are matched with is too.
            length = min(1 + start // 4, max(MAX_ROUND, self._piece)) if growing else spectra.count
            stop = min(start + length, spectra.fitted if start < spectra.fitted else spectra.count)
            self._round, threads = range(start, stop), self._threads
            size = min(self._piece, math.ceil(len(self._round) / threads))
            pieces = cut(self._round, min(size, self._batches.size) if self._batches.on_gpu else size)
            for change in itertools.chain.from_iterable(in_threads(work, pieces, threads, report)):
                if change is not None:
                    self._total += change
            start = stop

    def _whitened(self, piece: slice) -> DeviceArray:
        spectra, xp = self._spectra, self._backend.xp
        frames = xp.zeros((piece.stop - piece.start, *half_shape(self._grid)), "complex64")
        offset = self._offsets[piece.start >= spectra.fitted]
        for stored, cropped in overlap(spectra.shape, self._grid):
            block = fetch(spectra.store, self._backend, piece, stored)
            xp.add(block, offset[cropped], out=frames[:, *cropped])
        frames *= self._gain
        return frames

    def _with_others(self, frames: DeviceArray) -> DeviceArray:
        """Each frame's cross-spectrum with the sum of the others."""
        cross = self._total - frames
        self._backend.xp.conj(cross, out=cross)
        cross *= frames
        return cross

    def _peaks(self, cross: DeviceArray, prefer_near: bool) -> tuple[np.ndarray, np.ndarray]:
        """The pixel at which each correlation peaks, and whether that is sure."""
        backend, count, (height, width) = self._backend, len(cross), self._grid
        maps = backend.xp.empty((count, height, width), "float32")
        backend.unnormalised_irfft2_into(cross.copy(), maps)
        maps = maps.reshape(count, -1)
        spread = backend.to_host((maps * maps).mean(1)) ** 0.5
        near = ((NEAR[:, None] % height) * width + NEAR % width).ravel()
        starts = np.arange(count)[:, None] * (height * width)
        nearby = backend.to_host(maps.ravel()[backend.to_device(starts + near)])
        peaks, places = backend.to_host(maps.max(1)), backend.to_host(maps.argmax(1))
        y, x = np.divmod(places, width)
        rows = np.arange(count)[:, None] * height + (y[:, None] + FLANKS) % height
        flanks = rows[:, :, None] * width + (x[:, None, None] + FLANKS) % width
        maps.ravel()[backend.to_device(flanks)] = 0
        sure = peaks > SURE_PEAK * backend.to_host(maps.max(1))
        # Among a few emitters, one that flares matches any other as well as itself, so the near match wins.
        nearest = nearby.argmax(1)
        stays = prefer_near & (nearby.max(1) > np.maximum(self._near_share * peaks, NEAR_DEVIATIONS * spread))
        # On the rim it may be only the flank of a peak further out.
        stays &= np.abs(NEAR[np.array(np.divmod(nearest, len(NEAR)))]).max(0) < NEAR[-1]
        return np.stack(np.divmod(np.where(stays, near[nearest], places), width), 1), sure | stays

    def _measure(self, cross: DeviceArray, prefer_near: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The peaks of these cross-spectra's correlations and their squared errors; 0 and NaN if unsure."""
        (places, sure), grid = self._peaks(cross, prefer_near), np.array(self._grid)
        steps = ((places + grid // 2) % grid - grid // 2) * self._pixel
        for _ in range(2):  # Newton's steps
            moments = self._moments(cross, steps)
            slope = -np.stack([moments[:, 1, 0].imag, moments[:, 0, 1].imag], 1)
            curvature = np.stack([moments[:, 2, 0].real, moments[:, 0, 2].real], 1)
            curvature = np.maximum(curvature, 0.3 * np.abs(curvature).max(1, keepdims=True)) + 1e-12
            steps += np.clip(slope / curvature, -self._pixel / 2, self._pixel / 2)
        # No shift changes the threefold moments, so they show how much the slope scatters by chance.
        third = moments.imag
        threefold = (third[:, 2, 1] - third[:, 0, 3] / 3) ** 2 + (third[:, 1, 2] - third[:, 3, 0] / 3) ** 2
        mean_square_frequency = curvature.sum(1) / (np.abs(moments[:, 0, 0].real) + 1e-12)
        errors = np.minimum(4 * threefold / np.square(mean_square_frequency * curvature.mean(1)), 1)
        return steps * sure[:, None], np.where(sure, errors, np.nan)

    def _moments(self, cross: DeviceArray, shifts: np.ndarray) -> np.ndarray:
        """Σ ky^i kx^j · cross, moved back by `shifts`, for i and j up to 3."""
        rows, columns = self._ramps(shifts)
        backend = self._backend
        # Real products are quicker, and OpenBLAS starts no threads of its own for these.
        left = backend.to_device(np.stack([rows.real, rows.imag], 1)[:, :, None] * self._y_powers)
        right = backend.to_device(columns[:, :, None] * self._x_powers)
        parts = (left @ cross.view("float32")[:, None]).view("complex64")
        return backend.to_host((parts[:, 0] + 1j * parts[:, 1]) @ right).astype(np.complex128)

    def _ramps(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.exp(1j * np.outer(shifts[:, 0], self._ky)).astype(np.complex64)
        return rows, np.exp(1j * np.outer(shifts[:, 1], self._kx)).astype(np.complex64)

    def _move(self, frames: DeviceArray, shifts: np.ndarray) -> None:
        rows, columns = self._ramps(shifts)
        frames *= self._backend.to_device(rows[:, :, None])
        frames *= self._backend.to_device(columns[:, None])
