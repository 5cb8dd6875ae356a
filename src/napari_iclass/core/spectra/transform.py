"""The measurement matrix in Fourier space: one mean-free spectrum per frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.backends.batches import Batches, summed
from napari_iclass.backends.stores import Store, editing, fetch, pick
from napari_iclass.backends.threads import add_up
from napari_iclass.core.frames.repairs import Fault
from napari_iclass.core.frames.source import FrameSource
from napari_iclass.core.grid import Rings, divide, energy, half_shape, resampled
from napari_iclass.core.settings import Settings
from napari_iclass.core.spectra.edges import FrameTransform

MIN_FRAMES_TO_JUDGE = 5
MAX_HELD_OUT = 32
MAX_FRAMES_WITH_MEAN = 3  # with 4 frames or more, fitting the mean too gained nothing on simulations


@dataclass
class Spectra:
    """Spectra whose covariance is that of the frames. The last `held_out` take no part in the first fit.

    Subtracting the mean of all frames would leak the held-out ones into the rest. So the rest lose their own
    mean, F, and the held-out ones, whose mean is H, lose F + (1 − √(fitted / count)) · (H − F). That makes
    the covariance of the whole exact.
    """

    store: Store
    shape: Shape
    count: int
    held_out: int
    scale: float  # camera counts per unit
    degrees_of_freedom: int
    offsets: np.ndarray  # for fitted and held-out frames: what to add to get the frame less the true mean
    power: np.ndarray  # Σ |spectrum|² / degrees_of_freedom
    levelled: bool
    faults: tuple[Fault, ...]
    mean: np.ndarray  # the mean frame, as an image
    mean_spectrum: np.ndarray  # with the same edges as the frames
    aligned: bool = False  # the frames had moved, and were moved back

    @property
    def holds_mean(self) -> bool:
        """Whether the frames are so few that the store holds their mean after them, to be fitted too."""
        return self.store.count == self.count + 1 and self.degrees_of_freedom < self.count

    @property
    def usable(self) -> int:
        return self.count + 1 if self.holds_mean else self.count

    @property
    def fitted(self) -> int:
        return self.count - self.held_out

    def stored(self, position: int, backend: Backend) -> DeviceArray:
        """One spectrum as it is kept, on the device that solves. Do not write to it."""
        return fetch(self.store, backend, slice(position, position + 1))[0]

    def frame(self, position: int) -> np.ndarray:
        """The spectrum of one frame less the mean of all."""
        return self.store.read(slice(position, position + 1))[0] + self.offsets[int(position >= self.fitted)]

    def whole(self, position: int) -> np.ndarray:
        """The same with the mean left in."""
        return self.frame(position) + self.mean_spectrum

    def spread(self, count: int) -> list[int]:
        """The positions of up to `count` frames, evenly from the first to the last."""
        return np.unique(np.linspace(0, self.count - 1, count).round().astype(int)).tolist()

    def sample(self, positions: Sequence[int], bins: np.ndarray) -> np.ndarray:
        """Those frames at a few frequencies, which are counted through the flattened spectrum."""
        offsets = self.offsets.reshape(2, -1)[:, bins]
        return pick(self.store, positions, bins) + offsets[(np.array(positions) >= self.fitted).astype(int)]

    def weakened_mean(self, rings: Rings) -> np.ndarray:
        """The mean frame's spectrum, no stronger in any ring than one frame's speckle."""
        ratio = divide(rings.mean(self.power), rings.mean(energy(self.mean_spectrum)))
        return self.mean_spectrum * rings.spread(np.sqrt(np.minimum(ratio, 1)))

    def mtf(self) -> np.ndarray:
        """√(power / its peak): the PSF's |OTF|, times the spectrum of the speckle's own grain."""
        power = self.power
        if self.levelled:  # levelling removes the zero frequency, where a real MTF peaks
            power = power.copy()
            power[0, 0] = power.max()
        return np.sqrt(divide(power, float(power.max())))


def held_out_count(count: int) -> int:
    return min(count // 5, MAX_HELD_OUT) if count >= MIN_FRAMES_TO_JUDGE else 0


def load_spectra(
    source: FrameSource,
    shape: Shape,
    settings: Settings,
    scratch: bool,
    batches: Batches,
    store: Store | None = None,
) -> Spectra:
    """Transform every frame, low-passed to `shape`, into `store` or a new one. Call it inside `attempt`."""
    backend, count = batches.backend, source.count
    held_out = held_out_count(count)
    fitted = count - held_out
    with_mean = count <= MAX_FRAMES_WITH_MEAN and settings.method == "robust"
    store = store or batches.new_spectra(count + 1 if with_mean else count, half_shape(shape), scratch)
    transform = FrameTransform(source.shape, shape, settings.effective_edge, settings.taper, backend)

    sums = _fill(store, source, transform, fitted, batches)
    mean = sums.sum(0) / count + source.reference
    mean_spectrum = transform(mean - mean.mean())
    if shape != source.shape:
        mean = resampled(mean, shape)
    gap = transform(sums[1] / held_out - sums[0] / fitted) if held_out else np.zeros_like(mean_spectrum)
    fitted_mean, held_share = transform(sums[0] / fitted), 1 - (fitted / count) ** 0.5
    del sums
    power = _centre(store, [fitted_mean, fitted_mean + held_share * gap], count, fitted, batches)
    offsets = np.array([-held_out / count, held_share - held_out / count], np.float32)[:, None, None] * gap
    if with_mean:
        # As strong as one more frame, or its outline would drown the speckle.
        rings = Rings(shape)
        ratio = rings.smoothed(power / (count - 1)) / rings.smoothed(energy(mean_spectrum))
        with editing(store, backend, slice(count, count + 1), blank=True) as place:
            place[0] = backend.to_device(mean_spectrum * np.sqrt(np.minimum(ratio, count)))
    return Spectra(
        store=store,
        shape=shape,
        count=count,
        held_out=held_out,
        scale=source.scale,
        degrees_of_freedom=count - 1,
        offsets=offsets,
        power=power / (count - 1),
        levelled=source.levelled,
        faults=source.faults,
        mean=mean,
        mean_spectrum=mean_spectrum,
    )


def _fill(
    store: Store, source: FrameSource, transform: FrameTransform, fitted: int, batches: Batches
) -> np.ndarray:
    """Store the spectra, and return the sums of the fitted and of the held-out frames."""
    backend = batches.backend

    def work(share: Iterator[slice]) -> DeviceArray:
        sums = backend.xp.zeros((2, *source.shape), "float32")
        for batch in share:
            frames = source.load(batch)
            if isinstance(frames, np.ndarray):
                frames = backend.to_device(frames)
            sums[int(batch.start >= fitted)] += summed(frames)
            with editing(store, backend, batch, blank=True) as spectra:
                transform.into(frames, spectra)
        return sums

    return backend.to_host(add_up(batches.run(work, source.count, "Transforming frames", fitted)))


def _centre(
    store: Store, references: list[np.ndarray], count: int, fitted: int, batches: Batches
) -> np.ndarray:
    """Subtract the fitted and the held-out frames' references, and return Σ |spectrum|²."""
    backend = batches.backend
    on_device = [backend.to_device(reference) for reference in references]

    def work(share: Iterator[slice]) -> DeviceArray:
        squares = backend.xp.zeros(store.shape, "complex64").view("float32")
        for batch in share:
            with editing(store, backend, batch) as spectra:
                spectra -= on_device[int(batch.start >= fitted)]
                parts = spectra.view("float32")
                backend.add_products(parts, parts, squares)
        return squares[:, ::2] + squares[:, 1::2]

    return backend.to_host(add_up(batches.run(work, count, "Subtracting the mean", fitted)))
