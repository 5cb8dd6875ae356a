"""The wavefront in the pupil that gives a PSF: what an SLM or a deformable mirror has to undo."""

import functools
import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import ndimage

from napari_iclass.backends.base import Shape
from napari_iclass.backends.fft import fast_length
from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.core import grid
from napari_iclass.core.grid import Rings
from napari_iclass.core.imaging.outline import laid_out
from napari_iclass.core.imaging.phase_retrieval import Fit, PhaseRetrieval
from napari_iclass.errors import InputError, SettingsError

STARTS = (3, 12)  # the most for the largest and for small grids; on a strong scatterer many stall
PIXEL_BUDGET = 12 * 256**2  # for all the starts together, about half a minute
# On simulated benches, starts that had found the pupil were alike by about 0.8 or more, and stalled ones by
# about 0.3 or less. Their residuals overlap, so the residual only bars what is plainly no fit.
LIKENESS_NEEDED, MAX_RESIDUAL = 0.65, 0.25
AVERAGED = 4  # starts that are alike, where they are cheap: each fits other noise
MAX_OUT_OF_BAND = 0.02  # share of the PSF's variance that may be finer than its pupil can make
RADIUS_RANGE = (0.01, 0.5)
SURE_EXCESS, EDGE_EXCESS = 2.0, 0.1  # of the MTF's power over its floor: surely signal, and at its edge
HIDDEN_EDGE = 1.02  # it sinks into the noise a little before its true edge
FAINT_RING = 0.03  # the PSF ends at the ring that holds this share of the brightest ring's light
MARGIN = 1.25  # of the grid over the PSF
MIN_PUPIL_STEPS = 12  # grid steps in the pupil's radius; with fewer its edge is not sharp
SMALL_GRID_RADIUS = 0.23  # a PSF is resampled to this, which leaves the radius room to grow to Nyquist's


@dataclass(frozen=True, eq=False)
class Pupil:
    """Its twin, conj(field(−k)), gives the same PSF, and only the bench can tell which is the real one."""

    field: np.ndarray  # complex64 of the PSF's shape, zero frequency in the middle; modulus 1, and 0 outside
    radius: float  # cycles per pixel, which is NA · pixel size / wavelength: half the MTF's cutoff
    residual: float  # the share of the PSF's detail, in rms, that the pupil leaves unexplained
    fitted: bool  # whether at least two starts found this pupil; if not, `field` is only the least bad
    starts: int  # how many were run

    @property
    def message(self) -> str:
        tally = f"radius {self.radius:.3f} cycles per pixel, residual {self.residual:.2f}"
        if self.fitted:
            return f"Independent starts found the same pupil ({tally})."
        return (
            f"None of {self.starts} starts fitted a pupil ({tally} at best). Record more frames or more "
            "light, use a narrower emission filter, or check the pupil's radius."
        )


def retrieve_pupil(
    psf: np.ndarray, mtf: np.ndarray, radius: float | None = None, progress: Progress = ignore_progress
) -> Pupil:
    """From a PSF, centred and free of background, and its MTF, with zero frequency in the middle.

    `radius` is in cycles per pixel. None reads it from the MTF, and then fits it with the phase.
    """
    check_radius(radius)
    if not (np.isfinite(psf).all() and np.isfinite(mtf).all() and np.ptp(psf) > 0):
        raise InputError("The PSF is blank or not finite, so it has no pupil. Reconstruct the stack again.")
    guess = radius_from_mtf(mtf) if radius is None else float(radius)
    (small,), pitch = small_psfs(psf[None], guess)
    retrieval = PhaseRetrieval(small, guess * pitch, radius_is_known=radius is not None)

    fits: list[Fit] = []  # the best first
    starts = min(max(PIXEL_BUDGET // small.size, STARTS[0]), STARTS[1])
    for start in range(starts):
        tick = functools.partial(progress, "Retrieving the pupil", start, starts)
        guide = fits[0] if start % 2 else None
        fits.append(retrieval.fit(np.random.default_rng(start), tick, guide))
        fits.sort(key=lambda fit: fit.residual)
        alike = [fit for fit in fits if retrieval.likeness(fits[0], fit) >= LIKENESS_NEEDED] or fits[:1]
        if len(alike) >= (AVERAGED if starts == STARTS[1] else 2):
            break
    best = alike[0]
    found = float(np.mean([fit.radius for fit in alike])) / pitch if radius is None else guess
    explains = best.residual <= MAX_RESIDUAL and _share_beyond(psf, 2 * found) <= MAX_OUT_OF_BAND
    field = _on_image_grid(_average(alike), pitch, found, (psf.shape[0], psf.shape[1]))
    return Pupil(field, found, best.residual, fitted=explains and len(alike) > 1, starts=len(fits))


def check_radius(radius: object) -> None:
    low, high = RADIUS_RANGE
    if radius is not None and not (isinstance(radius, Real) and low <= float(radius) <= high):
        raise SettingsError(
            f"The pupil's radius cannot be {radius!r}: it must be from {low} to {high} cycles per pixel "
            "(NA × pixel size / wavelength), or none for automatic."
        )


def radius_from_mtf(mtf: np.ndarray) -> float:
    """Half the frequency at which the MTF meets its floor of noise, in cycles per pixel."""
    shape = mtf.shape[0], mtf.shape[1]
    rings = Rings(shape, even=True)
    power = rings.mean(np.square(np.fft.ifftshift(mtf)[:, : shape[1] // 2 + 1], dtype=float))
    power = ndimage.median_filter(power, 1 + 2 * (len(power) // 60), mode="nearest")
    floor = max(np.quantile(power, 0.15), 1e-8 * power.max())
    # An MTF may touch the floor on its way, so the edge is sought beyond the last ring that is clear of it.
    clear = np.flatnonzero(power > floor * (1 + SURE_EXCESS)).max(initial=0)
    edge = clear + np.argmax(power[clear:] <= floor * (1 + EDGE_EXCESS))
    return float(np.clip(float(rings.frequencies[edge]) / 2 * HIDDEN_EDGE, *RADIUS_RANGE))


def _average(fits: list[Fit]) -> np.ndarray:
    """The sum of their fields, each as the twin and with the overall phase that match the first."""
    first = fits[0].field
    twins = (max(fit.field, fit.field.conj(), key=lambda each: abs(np.vdot(each, first))) for fit in fits)
    return np.sum([field * np.vdot(field, first) for field in twins], axis=0)


def _share_beyond(psf: np.ndarray, cutoff: float) -> float:
    """Of the PSF's variance. Too small a pupil would fit the halo's outline, and leave all its speckle."""
    shape = psf.shape[0], psf.shape[1]
    power = np.square(np.abs(grid.cpu.rfft2(psf - psf.mean())), dtype=float) * grid.multiplicity(shape)
    return float(grid.divide(power[grid.radius(shape) > cutoff].sum(), power.sum()))


def small_psfs(psfs: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """PSFs on the smallest square that holds their sum, centred on [0, 0], and its pitch in pixels."""
    psf = psfs.sum(axis=0)
    y, x = (np.arange(side) - side // 2 for side in psf.shape)
    light = np.bincount(np.rint(np.hypot(y[:, None], x)).astype(np.intp).ravel(), psf.ravel())
    light = ndimage.uniform_filter1d(light, math.ceil(1 / radius))
    brightest = int(light.argmax())
    reach = brightest + int(np.argmax(np.append(light[brightest:], 0) < FAINT_RING * light[brightest]))
    side = math.ceil(max(min(2 * MARGIN * reach, max(psf.shape)), MIN_PUPIL_STEPS / radius))
    share = min(radius / SMALL_GRID_RADIUS, 1)
    count = fast_length(math.ceil(side * share), real=True)
    side = round(count / share)

    squares = np.array([laid_out(each, (side, side)) for each in psfs])
    return grid.resampled(squares, (count, count)), side / count


def _on_image_grid(field: np.ndarray, pitch: float, radius: float, shape: Shape) -> np.ndarray:
    """The field's Fourier transform at the image's frequencies within the pupil, as a phase alone."""
    places = np.fft.fftfreq(len(field)) * len(field) * pitch
    fy, fx = (np.fft.fftshift(np.fft.fftfreq(side)) for side in shape)
    rows, columns = np.abs(fy) <= radius, np.abs(fx) <= radius
    down = np.exp(-2j * np.pi * np.outer(fy[rows], places)).astype(np.complex64)
    across = np.exp(-2j * np.pi * np.outer(fx[columns], places)).astype(np.complex64)
    pupil = np.zeros(shape, np.complex64)
    pupil[np.ix_(rows, columns)] = np.exp(1j * np.angle(down @ field @ across.T))
    pupil[np.hypot(fy[:, None], fx) > radius] = 0
    return pupil
