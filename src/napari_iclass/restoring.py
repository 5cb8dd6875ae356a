"""Restoring new frames with a PSF that is already known."""

import math
import threading
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, reduce
from numbers import Real
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from napari_iclass.backends.base import Backend, Shape
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.devices import select_backend
from napari_iclass.backends.host_memory import allowed_memory
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.grid import filtered, resampled
from napari_iclass.core.imaging.film import Restorer, neutral_sigma, reweighting
from napari_iclass.core.imaging.outline import Outline, otf_band, psf_of_picture
from napari_iclass.core.imaging.psf_check import psf_doubt
from napari_iclass.core.imaging.reweighting import check_display
from napari_iclass.errors import InputError, PsfWarning
from napari_iclass.io.chunks import readable
from napari_iclass.io.formats.support.units import METRES
from napari_iclass.io.saving.film import LazyFilm
from napari_iclass.io.stack import Provenance, unpack
from napari_iclass.loading import CHUNK_SHARE
from napari_iclass.result import Result

MIN_SIDE = 16
CHECKED_FRAMES = 8  # spread over the film
PIXEL_TOLERANCE = 0.01  # so much changes the size of a halo of 100 pixels by one

_one_at_a_time = threading.Lock()  # on a GPU, whose memory each of Dask's threads would take


class Restored(NamedTuple):
    film: LazyFilm
    calibration: Calibration
    doubt: str | None  # why the film may be wrong
    sigma: float


def restore(
    frames: Any, psf: Any, *, sigma: float | None = None, dark: Any = None, device: str = "auto"
) -> da.Array:
    """Restore frames that were recorded behind a scatterer whose PSF is known.

    Parameters
    ----------
    frames
        A (frame, y, x) array or `Stack` of any length, or one (y, x) frame. It may be a crop of the camera's
        field. Pixels that are NaN are filled, but no other fault is repaired.
    psf
        A `Result`, or a camera's picture of one point behind the scatterer. A stack of pictures is averaged.
    sigma
        Above 0: lower is sharper, and higher smoother. The automatic one is the result's, or the typical
        MTF of a picture, about 0.01.
    dark
        The camera's counts with no light: a number, a dark frame, or a stack of them. Without it, the darkest
        parts of the restored frames are taken to be black.
    device
        As in `Settings`.

    Returns
    -------
    dask.array.Array
        Float32 camera counts, shaped like `frames` and made as they are read. A result's `low_pass` shrinks
        them too.

    Raises
    ------
    IClassError
        If the sizes or the pixel sizes cannot match, or the result has no single PSF.

    Warns
    -----
    PsfWarning
        If the PSF does not fit the frames, as after the scatterer was touched, or the result is not reliable.
    """
    film, _, doubt, _ = prepare(frames, psf, device, sigma, dark)
    if doubt:
        warnings.warn(doubt, PsfWarning, stacklevel=2)
    return film.as_dask()[0] if np.ndim(unpack(frames)[0]) == 2 else film.as_dask()


def prepare(frames: Any, psf: Any, device: str, sigma: float | None = None, dark: Any = None) -> Restored:
    """Check the frames against the PSF, and measure their noise. This reads only a few of them."""
    check_display(sigma, None)
    frames, origin = _as_stack(frames, "The frames")
    count, camera = frames.shape[0], (frames.shape[1], frames.shape[2])
    doubt, low_pass, neutral = None, 1.0, None
    if isinstance(psf, Result):
        _check_result(psf, camera)
        picture, psf_origin, low_pass, neutral = psf.psf, psf.origin, psf.settings.low_pass, psf.auto_sigma()
        overfills = Outline(picture).overfills
        if psf.reliable is False:
            doubt = "The result that gave the PSF is not reliable, and so neither is this film."
    else:
        pictures, psf_origin = _as_stack(psf, "The PSF's picture")
        picture, overfills = psf_of_picture(_mean(pictures))
    _check_pixels(origin.calibration, psf_origin.calibration)
    shape = round(camera[0] * low_pass), round(camera[1] * low_pass)
    least = max(min(round(Outline(picture).width), 4 * MIN_SIDE, *picture.shape), MIN_SIDE)
    if min(shape) < least:
        raise InputError(
            f"The frames are {camera[0]}×{camera[1]} pixels, which holds too little of this PSF's halo. "
            f"Use at least {round(least / low_pass)} pixels a side."
        )

    read = partial(_light, frames, _dark_frame(dark, camera), shape)
    checked = {
        at: read(at) for at in np.unique(np.linspace(0, count - 1, CHECKED_FRAMES).astype(int)).tolist()
    }
    backend = select_backend(device, shape)
    restorer = Restorer(backend, picture, overfills, list(checked.values()))
    mtf = restorer.mtf()
    neutral = neutral or neutral_sigma(mtf, shape, otf_band(mtf * mtf, shape))
    gain = reweighting(mtf, sigma, neutral) if sigma and sigma != neutral else None
    make = partial(_restored, read, backend, restorer, restorer.dark if dark is None else 0.0, gain)

    step = camera[0] / shape[0], camera[1] / shape[1]
    known = origin.calibration if origin.calibration.unit else psf_origin.calibration
    calibration = replace(origin.calibration, pixel_size=known.pixel_size, unit=known.unit)
    doubt = psf_doubt(picture, checked) or doubt
    return Restored(
        LazyFilm(make, count, shape), calibration.resampled((0, 0), step), doubt, sigma or neutral
    )


def _restored(
    read: Callable[[int], np.ndarray],
    backend: Backend,
    restorer: Restorer,
    dark: float,
    gain: np.ndarray | None,
    index: int,
) -> np.ndarray:
    work = partial(restorer.restore, read(index), dark)
    with nullcontext() if isinstance(backend, CpuBackend) else _one_at_a_time:
        image = backend.attempt(work)
    return image if gain is None else np.maximum(filtered(image, gain), 0)


def _light(frames: Any, dark: np.ndarray, shape: Shape, index: int) -> np.ndarray:
    frame = _read(frames, index) - dark
    return frame if frame.shape == shape else resampled(frame, shape)


def _dark_frame(dark: Any, camera: Shape) -> np.ndarray:
    if dark is None or (isinstance(dark, Real) and math.isfinite(dark)):
        return np.array(dark or 0, np.float32)
    if np.isscalar(dark):
        raise InputError(f"dark cannot be {dark!r}. Give the camera's counts with no light, or a dark frame.")
    frame = _mean(_as_stack(dark, "The dark frame")[0])
    if frame.shape != camera:
        raise InputError(
            "The dark frame is {}×{} pixels, but the frames are {}×{}. Give it the same crop and "
            "binning.".format(*frame.shape, *camera)
        )
    return frame


def _mean(frames: Any) -> np.ndarray:
    return reduce(np.add, map(partial(_read, frames), range(frames.shape[0]))) / frames.shape[0]


def _as_stack(source: Any, subject: str) -> tuple[Any, Provenance]:
    pixels, origin = unpack(source)
    if not hasattr(pixels, "dtype"):
        if isinstance(pixels, list | tuple) and len({np.shape(each) for each in pixels}) > 1:
            raise InputError("The frames differ in size. Crop them all to one size.")
        pixels = np.asarray(pixels)
    if np.dtype(pixels.dtype).kind not in "buif":
        raise InputError(f"{subject} must be real numbers. To read a file, use open_stack or load_result.")
    if len(pixels.shape) not in (2, 3) or 0 in pixels.shape or min(pixels.shape[-2:]) < MIN_SIDE:
        raise InputError(
            f"{subject} cannot have shape {tuple(pixels.shape)}: give (y, x) or (frame, y, x), with at least "
            f"{MIN_SIDE} pixels a side."
        )
    if len(pixels.shape) == 2:
        pixels = pixels[...][None]
    return readable(pixels, min(int(CHUNK_SHARE * allowed_memory(None)), 2**25)), origin


def _read(frames: Any, index: int) -> np.ndarray:
    frame = frames[index]
    frame = np.array(frame.get() if hasattr(frame, "__cuda_array_interface__") else frame, np.float32)
    if not (known := np.isfinite(frame)).all():
        frame[~known] = np.median(frame[known]) if known.any() else 0
    return frame


def _check_result(result: Result, shape: Shape) -> None:
    if reason := result.lacks("psf"):
        raise InputError(reason)
    if any(np.greater(shape, result.camera_shape)):
        raise InputError(
            "The frames are {}×{} pixels, but the PSF is from a camera of {}×{}. Use the same camera and "
            "binning, or crop the frames to that size.".format(*shape, *result.camera_shape)
        )


def _check_pixels(frames: Calibration, psf: Calibration) -> None:
    if not (frames.unit in METRES and psf.unit in METRES):
        return
    ours, theirs = (np.multiply(each.pixel_size, METRES[each.unit or ""]) * 1e6 for each in (frames, psf))
    if not np.allclose(ours, theirs, rtol=PIXEL_TOLERANCE, atol=0):
        raise InputError(
            "The frames' pixels are {:.4g}×{:.4g} µm, but the PSF's are {:.4g}×{:.4g} µm. Record both with "
            "the same magnification and binning.".format(*ours, *theirs)
        )
