"""One iteration on one grid: a step on the frames' emission, and then a step on the local PSFs.

With the residual R_m = frame_m − Σ_k PSF_k * (tent_k · x_m), and X_km the spectrum of tent_k · x_m:

    u_m    = x_m + Σ_k tent_k · (filter_k * R_m)      filter_k ∝ conj(OTF_k) / (|OTF_k|² + DAMPING)
    x_m    = u_m · sample_weight(Σ_m u_m²)            what the sample emitted in frame m
    OTF_k += STEP · Σ_m R_m conj(X_km) / (Σ_m |X_km|² + a floor)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.backends.stores import GpuStore, Store, fetch
from napari_iclass.core.grid import blurred_light, distances, divide, energy
from napari_iclass.core.models.varying.frames import WhitenedFrames
from napari_iclass.core.models.varying.nodes import NodeGrid, NodeModel
from napari_iclass.core.solve.sweeps import on_device_alongside

# These values were found on simulated beads, filaments and cells.
GRAIN = 1.3  # working pixels over which the power is smoothed
SURROUND = 8  # working pixels; a pixel is judged against the mean power this far around it
DAMPING = 1.5  # of the inverse filters, against a mean |OTF|² of 1; less lets overlapping nodes overshoot
# Times the corrected frames' first power. A sound fit raises that by a third. Through an OTF of a few peaks,
# as patterned light leaves, each step overshoots and multiplies it by up to 1000.
RUNAWAY = 100
UNLIT = 0.003  # a node with less than this share of the brightest one's energy emits nothing
STEP = 0.6  # overlapping tents all answer the same residual, 2.25 times over, so a full step diverges
STEP_DAMPING = 0.3  # of a node's mean power, for the frequencies at which it emits little
MOMENTUM = 0.8
COUPLING = 0.25  # of the neighbours' mean, by energy, that a node takes on; an unlit node has nothing else
INERTIA = 1e-6  # of the brightest node's energy; it keeps a node defined where all around is dark
MAX_CHECKED = 8  # held-out frames that each iteration corrects


class Limits(NamedTuple):
    """What one iteration may learn from. None is no limit."""

    spot: np.ndarray | None = None  # a mask on the pixels whose light is fitted
    freedom: np.ndarray | None = None  # (row, column), from 0, where a node copies its neighbours, to 1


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

    def contrast(self, backend: Backend) -> float:
        """How strongly the held-out frames' light gathers on the fitted detail, over that detail's rms."""
        weight = sample_weight(backend, self.power)
        detail = weight - blurred_light(weight, SURROUND, backend)
        light = blurred_light(self.power, SURROUND, backend)
        gathered = divide((detail * self.held_out_power).sum(), self.held_out_power.sum())
        return divide(float(gathered), float(divide((detail * detail * light).sum(), light.sum())) ** 0.5)


def sample_weight(
    backend: Backend,
    power: DeviceArray,
    surround: float = SURROUND,
    local: float = 1.5,
    floor: float = 0.3,
    grain: float = GRAIN,
) -> DeviceArray:
    """From 0 to 1: how much of a corrected pixel is the sample's own light, and not haze.

    It is V² / (V² + (local · V's mean over `surround` pixels + floor)²), for the smoothed power V of mean 1.
    The defaults pass only what stands out, which drives a blurred part to become sharp.
    """
    smooth = blurred_light(divide(power, power.mean()), grain, backend)
    haze = blurred_light(smooth, surround, backend) * local + floor
    return smooth * smooth / (smooth * smooth + haze * haze)


def lit_nodes(energies: np.ndarray) -> list[int]:
    return np.flatnonzero(energies > UNLIT * energies.max()).tolist()


class Unmixer:
    """A node's filter alone also passes its neighbours' light, as haze.

    So the light of the sample's likely places is modelled and taken from the frame, and only the rest is
    filtered. Repeating that converges, and leaves no dip between the nodes.
    """

    def __init__(self, model: NodeModel, otfs: Sequence[DeviceArray], signal: np.ndarray) -> None:
        self.model, self.otfs = model, otfs
        self._filters, passed = [], float(signal.mean())
        for otf in otfs:
            power = energy(otf)
            damped = 1 / (power + DAMPING)
            self._filters.append(otf.conj() * (damped * divide(passed, (power * damped).mean())))

    def filtered(self, frames: DeviceArray) -> DeviceArray:
        """The first estimate. It is linear, and assumes nothing about the sample."""
        return self.model.corrected(frames, self._filters)

    def coverage(self) -> DeviceArray:
        """The share of each pixel's filter that lies on the camera: it falls towards the field's edge."""
        backend, grid = self.model.backend, self.model.grid
        squares = (backend.xp.square(backend.irfft2(each, grid.window)) for each in self._filters)
        shares = [backend.rfft2(divide(each, each.sum())) for each in squares]
        return self.model.corrected(backend.xp.ones((1, *grid.shape), "float32"), shares)[0]

    def improved(self, frames: DeviceArray, emission: DeviceArray, lit: Sequence[int]) -> DeviceArray:
        """A better estimate, from the weighted last one."""
        scattered = ((index, self.model.emitted(emission, index) * self.otfs[index]) for index in lit)
        return emission + self.filtered(self.model.unexplained(frames, scattered))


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
        self._otfs = [self._constrained(backend.to_device(psf)) for row in psfs for psf in row]
        self._previous = self._otfs
        self._weight: DeviceArray | None = None
        self._lit: list[int] = []
        self._first_power = 0.0

    def advance(self, limits: Limits) -> tuple[Estimate, float]:
        """The estimate that was tried, and how far the OTFs then moved, as an rms share.

        After a failure some corrected frames are a step ahead, which does no harm to a second try.
        """
        ahead = [
            self._normalised(otf * (1 + MOMENTUM) - previous * MOMENTUM)
            for otf, previous in zip(self._otfs, self._previous, strict=True)
        ]
        power, held_out_power, skew = self._correct_frames(Unmixer(self._model, ahead, self._signal))
        total = float(power.sum())
        self._first_power = self._first_power or total
        if not total <= RUNAWAY * self._first_power:
            raise FloatingPointError("The fit of the local PSFs diverged.")
        weight = sample_weight(self._backend, power)
        if limits.spot is not None:
            weight *= self._backend.to_device(limits.spot)
        energies = self._model.grid.energies(self._backend.to_host(weight * weight * power))
        lit = lit_nodes(energies)
        if limits.freedom is not None:
            energies = limits.freedom.ravel() * energies
        otfs = self._refitted(ahead, self._steps(ahead, weight, lit, energies), energies)
        shares = divide(energies, energies.sum() * float(self._signal.mean())).tolist()
        moves = (energy(new - old).mean() for new, old in zip(otfs, self._otfs, strict=True))
        change = float(sum(move * share for move, share in zip(moves, shares, strict=True))) ** 0.5
        self._previous, self._otfs, self._weight, self._lit = self._otfs, otfs, weight, lit
        if skew < 0:  # squares leave the PSFs' common sign open
            ahead = [-otf for otf in ahead]
        return Estimate(self._model.grid, tuple(ahead), power, held_out_power, abs(skew)), change

    def _correct_frames(self, unmixer: Unmixer) -> tuple[DeviceArray, DeviceArray, float]:
        """The step on the emission. It gives an `Estimate`'s two powers, and its skew with a sign."""
        backend, spectra, store = self._backend, self._frames.spectra, self._corrected
        if isinstance(store, GpuStore) and not self._frames.sweeps.layout.cache:
            store.leave_gpu()  # its memory has run out
        power, held_out_power = (backend.xp.zeros(self._frames.shape, "float32") for _ in range(2))
        for batch, frames in self._frames.batches(self._fitted):
            if self._weight is None:
                corrected = unmixer.filtered(frames)
            else:
                corrected = unmixer.improved(frames, fetch(store, backend, batch) * self._weight, self._lit)
            if isinstance(store, GpuStore) and store.array is not None:
                store.edit(batch)[...] = corrected
            else:
                store.write(batch.start, backend.to_host(corrected))
            power += (corrected * corrected).sum(axis=0)
        upwards = sizes = 0.0
        for _, frames in self._frames.batches(range(spectra.fitted, spectra.count)[:MAX_CHECKED]):
            filtered = unmixer.filtered(frames)
            squares = filtered * filtered
            held_out_power += squares.sum(axis=0)
            cubes = squares * filtered
            upwards, sizes = upwards + float(cubes.sum()), sizes + float(backend.xp.abs(cubes).sum())
        return power, held_out_power, divide(upwards, sizes)

    def _steps(
        self, otfs: list[DeviceArray], weight: DeviceArray, lit: list[int], energies: np.ndarray
    ) -> dict[int, DeviceArray]:
        """For each node that may learn, the change of its OTF that best explains the residual."""
        model, xp = self._model, self._backend.xp
        free = [index for index in lit if energies[index]]
        gradients = {index: xp.zeros_like(otfs[index]) for index in free}
        powers = {index: xp.zeros(otfs[index].shape, "float32") for index in free}
        for batch, frames in self._frames.batches(self._fitted):
            emission = fetch(self._corrected, self._backend, batch) * weight
            emitted = {index: model.emitted(emission, index) for index in lit}
            residual = model.unexplained(frames, ((index, emitted[index] * otfs[index]) for index in lit))
            for index in free:
                spectra = emitted.pop(index)
                conjugate = spectra.conj()
                gradients[index] += (model.seen(residual, index) * conjugate).sum(axis=0)
                powers[index] += (spectra * conjugate).real.sum(axis=0)
        for index, power in powers.items():
            gradients[index] *= divide(1, power + STEP_DAMPING * power.mean())
        return gradients

    def _refitted(
        self, otfs: list[DeviceArray], steps: dict[int, DeviceArray], energies: np.ndarray
    ) -> list[DeviceArray]:
        """Each node takes its step, and a share of its neighbours' OTFs that follows their energy."""
        grid, shares = self._model.grid, (divide(energies, energies.max()) + INERTIA).tolist()
        alone = [
            (otf + steps.pop(node) * STEP if node in steps else otf) * shares[node]
            for node, otf in enumerate(otfs)
        ]
        coupled = (
            sum((alone[other] * (COUPLING * share) for other, share in grid.neighbours(index)), own)
            for index, own in enumerate(alone)
        )
        return [self._constrained(self._backend.irfft2(otf, grid.window)) for otf in coupled]

    def _constrained(self, psf: DeviceArray) -> DeviceArray:
        psf = psf * divide(self._support, abs(psf).max())
        return self._normalised(self._backend.rfft2(psf) * self._band)

    def _normalised(self, otf: DeviceArray) -> DeviceArray:
        """Every node passes the same energy, so that brightness belongs to the sample."""
        return otf * self._backend.xp.sqrt(divide(float(self._signal.mean()), energy(otf).mean()))
