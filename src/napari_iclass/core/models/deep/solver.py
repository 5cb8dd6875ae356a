"""The passes over the frames: to refine the planes, to check them, and to part their light."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import DeviceArray
from napari_iclass.backends.batches import cut
from napari_iclass.backends.stores import ScratchStore, new_store
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core.catalogue import BATCH_PIXELS, DEEP
from napari_iclass.core.grid import cpu, distances, divide, energy, gaussian_filter, resampled, soft_disc
from napari_iclass.core.models.deep.unmixing import Plane, Unmixer
from napari_iclass.core.models.varying.frames import WhitenedFrames
from napari_iclass.core.solve.matrix import ReflectionMatrix
from napari_iclass.core.solve.sweeps import on_device
from napari_iclass.core.spectra.transform import Spectra

# Each is the best of a few values, on the samples that `unmixing` names.
DAMPING = 0.1  # of the fit of an OTF, against the mean |X|²
SUPPORT = 1.8  # times the reach of the frames' PSFs; a deep plane's is wider than the typical one
DETAIL = (0.8, 3)  # working pixels: finer than any halo, and coarser than the grain
FITTING_ROUNDS, FINAL_ROUNDS = 2, 4  # through the planes, for each frame


class Check(NamedTuple):
    """What the held-out frames and the mean frame, which the fit never saw, say about some planes."""

    unexplained: float  # share of the held-out frames' whitened energy
    skew: float  # of the last plane's focused frames: mean cube over mean |cube|, which is 0 out of focus
    mean_match: float  # correlation of that plane's detail with the mean frame's, focused on it


class PlaneSolver:
    """Fits planes to at most `count` frames of a matrix, and checks them on a quarter as many others."""

    def __init__(self, matrix: ReflectionMatrix, count: int) -> None:
        self.matrix, self.sweeps, self._backend = matrix, matrix.sweeps, matrix.backend
        self._shape, frames = matrix.working, WhitenedFrames(matrix)
        self.fitted = range(matrix.spectra.fitted)[:count]
        self._held_out = range(matrix.spectra.fitted, matrix.spectra.count)[: count // 4]
        self._band = frames.gain > 0
        self._rms = frames.amplitude(self._shape) * float(matrix.spectra.power.max()) ** 0.5
        self._gain = divide(self._band, self._rms)
        self._support = soft_disc(distances(self._shape) / (SUPPORT * frames.reach))

    def plane_of(self, matrix: ReflectionMatrix, correction: np.ndarray) -> Plane:
        """The one that an ordinary fit has found, given its centred `correction`."""
        otf = self.matrix.on_working_grid(correction.conj() * np.sqrt(matrix.spectra.power))
        power = matrix.variance(correction * matrix.whitening.gain, self.fitted)
        return Plane(self._unit(otf * self._gain), resampled(power, self._shape))

    def refined(self, planes: Sequence[Plane]) -> list[Plane]:
        """One pass: H_k = Σ conj(X_k) · (R + H_k · X_k) / Σ |X_k|² over the frames, confined to the halo."""
        result = []
        for plane, (power, emitted, gradient) in zip(planes, self._means(planes), strict=True):
            otf = divide(gradient + emitted * plane.otf, emitted + DAMPING * self._in_band(emitted))
            otf = cpu.rfft2(cpu.irfft2(otf, self._shape) * self._support) * self._band
            result.append(Plane(self._unit(otf), power, share=self._in_band(energy(otf) * emitted)))
        return result

    @on_device
    def check(self, planes: Sequence[Plane]) -> Check:
        unmix, sums = Unmixer(self._backend, planes, FITTING_ROUNDS), np.zeros(4)
        for whitened in map(self._whitened, self._batches(self.matrix.spectra, self._held_out)):
            remainder, _, (*_, last) = unmix(whitened)
            cubes = last * last * last
            sums += [float(each.sum()) for each in (energy(remainder), energy(whitened), cubes, abs(cubes))]
        # After one round, nothing of the last plane's weight is printed on the mean frame.
        unmix = Unmixer(self._backend, planes, rounds=1)
        mean = unmix(self._whitened(self.matrix.spectra.mean_spectrum[None]))
        images = self._backend.to_host(mean.focused[-1][0]), np.sqrt(planes[-1].power)
        detail = gaussian_filter(self._shape, DETAIL[0]) - gaussian_filter(self._shape, DETAIL[1])
        seen, found = (cpu.rfft2(image) * detail for image in images)
        return Check(
            unexplained=float(divide(sums[0], sums[1])),
            skew=float(divide(sums[2], sums[3])),
            mean_match=float(divide(np.vdot(seen, found).real, np.linalg.norm(seen) * np.linalg.norm(found))),
        )

    def remainder(self, planes: Sequence[Plane]) -> ReflectionMatrix:
        """The fitted and the held-out frames, less the light of these planes."""
        parts = self.fitted, self._held_out
        return self._matrix(self._parted(self.matrix.spectra, parts, planes, [None], FITTING_ROUNDS)[0])

    def of_each(
        self, planes: Sequence[Plane], spectra: Spectra, progress: Progress
    ) -> Iterator[ReflectionMatrix]:
        """For each plane, all the frames of `spectra` less the light of the other planes."""
        parts = range(spectra.fitted), range(spectra.fitted, spectra.count)
        parted = self._parted(spectra, parts, planes, range(len(planes)), FINAL_ROUNDS, progress)
        while parted:
            yield self._matrix(parted.pop(0))

    @on_device
    def _means(self, planes: Sequence[Plane]) -> list[list[np.ndarray]]:
        """For each plane, the means of u², |X|² and conj(X) · R over the fitted frames."""
        unmix = Unmixer(self._backend, planes, FITTING_ROUNDS)
        sums: list[list[DeviceArray]] = [[0, 0, 0] for _ in planes]
        for stored in self._batches(self.matrix.spectra, self.fitted):
            remainder, emitted, focused = unmix(self._whitened(stored))
            for totals, emission, frames in zip(sums, emitted, focused, strict=True):
                totals[0] += (frames * frames).sum(axis=0)
                totals[1] += energy(emission).sum(axis=0)
                totals[2] += (emission.conj() * remainder).sum(axis=0)
        return [[self._backend.to_host(total) / len(self.fitted) for total in totals] for totals in sums]

    @on_device
    def _parted(
        self,
        spectra: Spectra,
        parts: tuple[range, range],
        planes: Sequence[Plane],
        kept: Sequence[int | None],
        rounds: int,
        progress: Progress = ignore_progress,
    ) -> list[Spectra]:
        """For each of the `kept` planes: the fitted and held-out `parts`, less the light of all others."""
        unmix = Unmixer(self._backend, planes, rounds)

        def less_others(stored: np.ndarray) -> Iterator[np.ndarray]:
            whitened = self._whitened(stored)
            remainder, emitted, _ = unmix(whitened)
            for k in kept:
                own = 0 if k is None else unmix.otfs[k] * emitted[k]
                others = self._backend.to_host(whitened - remainder - own) * self._rms
                yield stored - self.matrix.on_output_grid(others)

        count, done, shape = sum(map(len, parts)), 0, spectra.store.shape
        in_memory = 0 if isinstance(spectra.store, ScratchStore) else DEEP.stacks
        stores = [new_store(count, shape, np.complex64, scratch=k >= in_memory) for k in range(len(kept))]
        powers = np.zeros((len(kept), *shape), np.float32)
        for stored in self._batches(spectra, *parts):
            progress("Parting the planes", done, count)
            for store, power, batch in zip(stores, powers, less_others(stored), strict=True):
                store.write(done, batch)
                power += energy(batch).sum(axis=0)
            done += len(stored)
        freedom = min(count, spectra.degrees_of_freedom)
        common = replace(spectra, count=count, held_out=len(parts[1]), degrees_of_freedom=freedom)
        # Unmixing is linear, so it serves the mean frame and the frames' offsets too.
        steady = less_others(np.array([spectra.mean_spectrum, *spectra.offsets], np.complex64))
        parted = []
        for store, power, (spectrum, *offsets) in zip(stores, powers, steady, strict=True):
            mean = spectra.mean + cpu.irfft2(spectrum - spectra.mean_spectrum, spectra.shape)
            frames = replace(common, store=store, power=power / freedom, offsets=np.array(offsets))
            parted.append(replace(frames, mean=mean, mean_spectrum=spectrum))
        return parted

    def _batches(self, spectra: Spectra, *parts: range) -> Iterator[np.ndarray]:
        size = max(1, BATCH_PIXELS // 2 // math.prod(spectra.shape))
        return (spectra.store.read(batch) for part in parts for batch in cut(part, size))

    def _whitened(self, stored: np.ndarray) -> DeviceArray:
        return self._backend.to_device(self.matrix.on_working_grid(stored) * self._gain)

    def _matrix(self, spectra: Spectra) -> ReflectionMatrix:
        robust = self.matrix.settings.replace(method="robust")  # also in a trial after a classic run
        return ReflectionMatrix(spectra, robust, self._backend, "uncached")

    def _in_band(self, power: np.ndarray) -> float:
        return float(power[self._band].mean())

    def _unit(self, otf: np.ndarray) -> np.ndarray:
        return divide(otf, self._in_band(energy(otf)) ** 0.5)
