"""The forward model, frame = Σ PSF * (tent · emission) over the nodes, and local filtering."""

from collections.abc import Iterable, Sequence

from napari_iclass.backends.base import Backend, DeviceArray
from napari_iclass.core.models.varying.nodes import NodeGrid, Span


class NodeModel:
    """Works on (frame, y, x) batches on the device. Light that falls outside the field is lost."""

    def __init__(self, backend: Backend, grid: NodeGrid) -> None:
        self.backend, self.grid = backend, grid
        self._nodes = grid.nodes()
        self._tents = [backend.to_device(node.tent) for node in self._nodes]

    def emitted(self, emission: DeviceArray, index: int) -> DeviceArray:
        """The spectra of one node's share of the emission."""
        span = self._nodes[index].source
        return self._transformed(emission[:, *span.field] * self._tents[index], span)

    def seen(self, frames: DeviceArray, index: int) -> DeviceArray:
        """The spectra of the frames within one node's window."""
        span = self._nodes[index].seen
        return self._transformed(frames[:, *span.field], span)

    def unexplained(self, frames: DeviceArray, scattered: Iterable[tuple[int, DeviceArray]]) -> DeviceArray:
        """The frames less the light of some nodes, each given by its index and its spectra on the camera."""
        residual = frames.copy()
        for index, spectra in scattered:
            span = self._nodes[index].seen
            part = residual[:, *span.field]
            part -= self.backend.irfft2(spectra, self.grid.window)[:, *span.window]
        return residual

    def corrected(self, frames: DeviceArray, filters: Sequence[DeviceArray]) -> DeviceArray:
        """Σ tent · (filter * frames)."""
        result = self.backend.xp.zeros(frames.shape, "float32")
        for index, (node, tent) in enumerate(zip(self._nodes, self._tents, strict=True)):
            spectra = self.seen(frames, index)
            spectra *= filters[index]
            part = result[:, *node.source.field]
            part += self.backend.irfft2(spectra, self.grid.window)[:, *node.source.window] * tent
        return result

    def energies(self, power: DeviceArray) -> list[float]:
        """Σ tent² · power for each node."""
        down, across = (tents * tents for tents in self.grid.tents)
        return (down @ self.backend.to_host(power) @ across.T).ravel().tolist()

    def _transformed(self, part: DeviceArray, span: Span) -> DeviceArray:
        window = self.backend.xp.zeros((len(part), *self.grid.window), "float32")
        window[:, *span.window] = part
        return self.backend.rfft2(window)
