"""Whether a result can be trusted, judged on frames that the fit never saw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_iclass.backends.base import Backend, DeviceArray, Shape
from napari_iclass.core.grid import multiplicity, radius
from napari_iclass.core.spectra import MIN_FRAMES_TO_JUDGE, Spectra
from napari_iclass.core.whitening import Whitening

MIN_THRESHOLD = 0.15
CHANCE_DEVIATIONS = 12  # over √pixels: five standard deviations of the figure on pure noise
MAX_THRESHOLD = 0.5
DETAIL_BAND = (0.04, 0.2)  # cycles per working pixel: finer than the halo, coarser than the grain
SINGLE_PATTERN_SHARE = 0.8


@dataclass(frozen=True)
class Verdict:
    reliable: bool | None  # None: it cannot be judged
    figure: float | None  # correlation of fine detail between fitted and held-out frames
    threshold: float
    message: str  # in plain words, with what to try if it is not reliable


class HeldOutCheck:
    """Correlates the fine detail of two confocal images. Only a true correction makes them agree."""

    def __init__(self, backend: Backend, shape: Shape) -> None:
        self._backend = backend
        frequency = radius(shape)
        low, high = (np.square(frequency / edge) for edge in DETAIL_BAND)
        band = (1 - np.exp(-np.square(low))) * np.exp(-high)
        self._band = backend.to_device(band * np.sqrt(multiplicity(shape)))

    def figure(self, fitted: DeviceArray, held_out: DeviceArray) -> float:
        xp = self._backend.xp
        first, second = (self._detail(power) for power in (fitted, held_out))
        norm = xp.sqrt(xp.sum(first * first)) * xp.sqrt(xp.sum(second * second))
        return float(xp.sum(first * second) / (norm + 1e-30))

    def _detail(self, power: DeviceArray) -> DeviceArray:
        # Saturated, so that a few bright pixels cannot carry the figure.
        saturated = power / (power + (power.mean() + 1e-30))
        return (self._backend.rfft2(saturated) * self._band).view("float32")


def threshold_for(shape: Shape) -> float:
    return max(MIN_THRESHOLD, CHANCE_DEVIATIONS / (shape[0] * shape[1]) ** 0.5)


def why_not_judged(spectra: Spectra, threshold: float) -> str | None:
    if not spectra.held_out:
        return (
            f"Not judged: {spectra.count} frames are too few to hold any out for a check. "
            f"Use at least {MIN_FRAMES_TO_JUDGE}, and better 15."
        )
    if threshold > MAX_THRESHOLD:
        return "Not judged: the frames have too few pixels for a check. Use a larger crop."
    return None


def repeats_one_pattern(spectra: Spectra, whitening: Whitening) -> bool:
    """Whether all frames are one pattern at changing brightness. Held-out frames then agree for nothing."""
    strong = np.flatnonzero(spectra.power > 3 * whitening.noise)
    strong = strong[:: 1 + len(strong) // 5000]
    if len(strong) < 30:
        return False
    positions = np.unique(np.linspace(0, spectra.count - 1, 16).astype(int))
    sample = np.array([spectra.frame(position).ravel()[strong] for position in positions])
    sample /= np.sqrt(spectra.power.ravel()[strong])
    energies = np.linalg.eigvalsh((sample @ sample.conj().T).real)
    return bool(energies[-1] > SINGLE_PATTERN_SHARE * energies.sum())


def judge(
    spectra: Spectra, whitening: Whitening, figure: float | None, threshold: float, settled: bool
) -> Verdict:
    """The verdict on a fit that reached `figure` and had, or had not, `settled` when it ended."""
    reason = why_not_judged(spectra, threshold)
    if reason or figure is None:
        reason = reason or "Not judged: the run ended before any check. Allow more iterations."
        return Verdict(None, None, threshold, reason)

    agreement = f"held-out agreement {figure:.2f}, {threshold:.2f} needed"
    if repeats_one_pattern(spectra, whitening):
        problem = "every frame shows the same pattern. Check that the diffuser moves between frames."
    elif figure < threshold and not whitening.band:
        problem = "the frames differ only by noise. Check that the diffuser moves, or collect more light."
    elif not settled:
        problem = "the correction was still changing when the run ended. Continue, or allow more iterations."
    elif figure < threshold:
        problem = (
            "frames kept out of the fit do not show this image. Record more frames or more light, keep the "
            "sample and the scatterer still, or crop to a smaller field."
        )
    else:
        return Verdict(
            True, figure, threshold, f"Reliable: unseen frames show the same detail ({agreement})."
        )
    return Verdict(False, figure, threshold, f"Not reliable ({agreement}): {problem}")


def judge_tiles(verdicts: Sequence[Verdict], total: int) -> Verdict:
    """The verdict on a mosaic of `total` tiles, of which those with `verdicts` were solved."""
    figures = [verdict.figure for verdict in verdicts if verdict.figure is not None]
    if not figures:
        return verdicts[0]
    passed, threshold = sum(bool(v.reliable) for v in verdicts), min(v.threshold for v in verdicts)
    figure = float(np.median(figures))
    tally = f"{passed} of {total} tiles pass, median held-out agreement {figure:.2f}"
    if passed == total:
        return Verdict(True, figure, threshold, f"Reliable: unseen frames show the same detail ({tally}).")
    if len(verdicts) < total:
        problem = "the run ended before every tile was solved. Continue it."
    else:
        problem = (
            "do not trust the marked tiles. They may hold no sample; if they do, record more frames or "
            "change "
            "the tile size, which must exceed the halo."
        )
    return Verdict(
        False, figure, threshold, f"Not reliable {'everywhere ' * bool(passed)}({tally}): {problem}"
    )
