"""One iteration on one grid: a step on the frames' emission, and then a step on the local PSFs."""

from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.backends.stores import Store
from napari_iclass.core.arithmetic import divide
from napari_iclass.core.grid import distances
from napari_iclass.core.models.varying.frames import WhitenedFrames
from napari_iclass.core.models.varying.growth import Limits
from napari_iclass.core.models.varying.model import NodeModel
from napari_iclass.core.models.varying.nodes import NodeGrid
from napari_iclass.core.models.varying.unmixing import Unmixer, lit_nodes, sample_weight
from napari_iclass.core.solve.sweeps import on_device_alongside

STEP = 0.6  # overlapping tents all answer the same residual, 2.25 times over, so a full step diverges
STEP_DAMPING = 0.3  # of a node's mean power, for the frequencies at which it emits little
MOMENTUM = 0.8
COUPLING = 0.25  # of the neighbours' mean, by energy, that a node takes on; an unlit node has nothing else
INERTIA = 1e-6  # of the brightest node's energy; it keeps a node defined where all around is dark
MAX_CHECKED = 8  # held-out frames that each iteration corrects


@dataclass(frozen=True, eq=False)
class Estimate:
    """Local PSFs, and what the frames look like through them. Arrays are on the device and working grid."""

    grid: NodeGrid
    otfs: tuple[DeviceArray, ...]  # whitened, one for each node's window
    power: DeviceArray  # Σ corrected frames², over the frames that were fitted
    held_out_power: DeviceArray  # the same for unseen frames, which are only filtered
    held_out_skew: float  # their mean cube over their mean |cube|: speckle in focus flares upwards

    def psfs(self, backend: Backend) -> np.ndarray:
        """(row, column, y, x) on the host, centred on [0, 0]."""
        psfs = [backend.to_host(backend.irfft2(otf, self.grid.window)) for otf in self.otfs]
        return np.reshape(psfs, (*self.grid.counts, *self.grid.window))


class NodeSolver:
    """Advance it within `on_device`. `corrected` keeps the corrected frames between the passes."""

    @on_device_alongside
    def __init__(
        self, frames: WhitenedFrames, corrected: Store, count: int, grid: NodeGrid, psfs: np.ndarray
    ) -> None:
        self._frames, self._corrected, self._fitted = frames, corrected, range(count)
        backend = self._backend = frames.backend
        self._model, self._signal = NodeModel(backend, grid), frames.signal(grid.window)
        self._band = backend.to_device((self._signal > 0).astype(np.float32))
        self._support = backend.to_device(np.exp(-((distances(grid.window) / grid.reach) ** 4)))
        self._otfs = self._previous = [
            self._constrained(backend.to_device(psf)) for row in psfs for psf in row
        ]
        self._weight: DeviceArray | None = None
        self._lit: list[int] = []

    def advance(self, limits: Limits) -> tuple[Estimate, float]:
        """The estimate that was tried, and how far the OTFs then moved, as an rms share.

        After a failure some corrected frames are a step ahead, which does no harm to a second try.
        """
        ahead = [
            self._normalised(otf * (1 + MOMENTUM) - previous * MOMENTUM)
            for otf, previous in zip(self._otfs, self._previous, strict=True)
        ]
        power, held_out_power, skew = self._correct_frames(Unmixer(self._model, ahead, self._signal))
        weight = sample_weight(self._backend, power)
        if limits.spot is not None:
            weight *= self._backend.to_device(limits.spot)
        energies = self._model.energies(weight * weight * power)
        lit = lit_nodes(energies)
        if limits.freedom is not None:
            energies = (limits.freedom.ravel() * energies).tolist()
        otfs = self._refitted(ahead, self._steps(ahead, weight, lit, energies), energies)
        change = self._distance(otfs, energies)
        self._previous, self._otfs, self._weight, self._lit = self._otfs, otfs, weight, lit
        if skew < 0:  # squares leave the PSFs' common sign open
            ahead = [-otf for otf in ahead]
        return Estimate(self._model.grid, tuple(ahead), power, held_out_power, abs(skew)), change

    def _correct_frames(self, unmixer: Unmixer) -> tuple[DeviceArray, DeviceArray, float]:
        backend, spectra = self._backend, self._frames.spectra
        power, held_out_power = (backend.xp.zeros(self._frames.shape, "float32") for _ in range(2))
        for batch, frames in self._frames.batches(self._fitted):
            if self._weight is None:
                corrected = unmixer.filtered(frames)
            else:
                corrected = unmixer.improved(frames, self._emission(batch, self._weight), self._lit)
            self._corrected.write(batch.start, backend.to_host(corrected))
            power += (corrected * corrected).sum(axis=0)
        upwards = sizes = 0.0
        for _, frames in self._frames.batches(range(spectra.fitted, spectra.count)[:MAX_CHECKED]):
            filtered = unmixer.filtered(frames)
            squares = filtered * filtered
            held_out_power += squares.sum(axis=0)
            cubes = squares * filtered
            upwards, sizes = upwards + float(cubes.sum()), sizes + float(backend.xp.abs(cubes).sum())
        return power, held_out_power, divide(upwards, sizes)

    def _emission(self, batch: slice, weight: DeviceArray) -> DeviceArray:
        return self._backend.to_device(self._corrected.read(batch)) * weight

    def _steps(
        self, otfs: list[DeviceArray], weight: DeviceArray, lit: list[int], energies: list[float]
    ) -> dict[int, DeviceArray]:
        """For each node that may learn, the change of its OTF that best explains the residual."""
        model, xp = self._model, self._backend.xp
        free = [index for index in lit if energies[index]]
        pulls = {index: xp.zeros_like(otfs[index]) for index in free}
        powers = {index: xp.zeros(otfs[index].shape, "float32") for index in free}
        for batch, frames in self._frames.batches(self._fitted):
            emission = self._emission(batch, weight)
            emitted = {index: model.emitted(emission, index) for index in lit}
            residual = model.unexplained(frames, ((index, emitted[index] * otfs[index]) for index in lit))
            for index in free:
                spectra = emitted.pop(index)
                conjugate = spectra.conj()
                pulls[index] += (model.seen(residual, index) * conjugate).sum(axis=0)
                powers[index] += (spectra * conjugate).real.sum(axis=0)
        for index, power in powers.items():
            pulls[index] *= divide(1, power + STEP_DAMPING * power.mean())
        return pulls

    def _refitted(
        self, otfs: list[DeviceArray], steps: dict[int, DeviceArray], energies: list[float]
    ) -> list[DeviceArray]:
        grid, brightest = self._model.grid, max(energies)

        def wanted(index: int) -> DeviceArray:
            moved = otfs[index] + steps.pop(index) * STEP if index in steps else otfs[index]
            return moved * (divide(energies[index], brightest) + INERTIA)

        alone = [wanted(index) for index in range(len(otfs))]
        coupled = (
            sum((alone[other] * (COUPLING * share) for other, share in grid.neighbours(index)), own)
            for index, own in enumerate(alone)
        )
        return [self._constrained(self._backend.irfft2(otf, grid.window)) for otf in coupled]

    def _constrained(self, psf: DeviceArray) -> DeviceArray:
        psf = psf * (divide(self._support, self._backend.xp.abs(psf).max()))
        return self._normalised(self._backend.rfft2(psf) * self._band)

    def _normalised(self, otf: DeviceArray) -> DeviceArray:
        """Every node passes the same energy, so that brightness belongs to the sample."""
        xp = self._backend.xp
        return otf * xp.sqrt(divide(float(self._signal.mean()), xp.square(xp.abs(otf)).mean()))

    def _distance(self, otfs: list[DeviceArray], energies: list[float]) -> float:
        xp, total = self._backend.xp, sum(energies) * float(self._signal.mean())
        moved = sum(
            xp.square(xp.abs(new - old)).mean() * divide(energy, total)
            for new, old, energy in zip(otfs, self._otfs, energies, strict=True)
        )
        return float(moved) ** 0.5
