"""Restoring new frames with a PSF that is already known."""

import threading
import warnings
from functools import partial, reduce
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from napari_iclass.backends.base import Shape
from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.devices import select_backend
from napari_iclass.backends.host_memory import allowed_memory
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.grid import resampled
from napari_iclass.core.imaging.film import Restorer
from napari_iclass.core.imaging.outline import psf_of_picture, ripple_match
from napari_iclass.errors import InputError, PsfWarning
from napari_iclass.io.chunks import readable
from napari_iclass.io.formats.support.units import METRES
from napari_iclass.io.saving.film import LazyFilm
from napari_iclass.io.stack import Provenance, unpack
from napari_iclass.loading import CHUNK_SHARE
from napari_iclass.result import Result

MIN_SIDE = 16
CHECKED_FRAMES = 8  # spread over the film
DARK_SHARE = 0.001  # of their pixels lie below what is taken for the camera's dark level
# The match that a halo of so many pixels needs. Another scatterer's reached about 0.25 and 0.07, and the
# frames' own, found from five others, fell to 0.2.
WIDTHS, MATCHES = (30, 100), (0.28, 0.12)
PIXEL_TOLERANCE = 0.01  # so much changes the size of a halo of 100 pixels by one


class Restored(NamedTuple):
    film: LazyFilm
    calibration: Calibration
    doubt: str | None  # why the film may be wrong


def restore(frames: Any, psf: Any, *, device: str = "auto") -> da.Array:
    """Restore frames that were recorded behind a scatterer whose PSF is known.

    Parameters
    ----------
    frames
        A (frame, y, x) array or `Stack` of any length, or one (y, x) frame. It may be a crop of the camera's
        field. Pixels that are NaN are filled, but no other fault is repaired.
    psf
        A `Result`, or a camera's picture of one point behind the scatterer. A stack of pictures is averaged.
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
    film, _, doubt = prepare(frames, psf, device)
    if doubt:
        warnings.warn(doubt, PsfWarning, stacklevel=2)
    return film.as_dask()[0] if np.ndim(unpack(frames)[0]) == 2 else film.as_dask()


def prepare(frames: Any, psf: Any, device: str) -> Restored:
    """Check the frames against the PSF. This reads only a few of them."""
    frames, origin = _as_stack(frames, "The frames")
    count, camera = frames.shape[0], (frames.shape[1], frames.shape[2])
    doubt, low_pass = None, 1.0
    if isinstance(psf, Result):
        _check_result(psf, camera)
        picture, psf_origin, low_pass = psf.psf, psf.origin, psf.settings.low_pass
        if psf.reliable is False:
            doubt = "The result that gave the PSF is not reliable, and so neither is this film."
    else:
        pictures, psf_origin = _as_stack(psf, "The PSF's picture")
        picture = psf_of_picture(reduce(np.add, map(partial(_read, pictures), range(pictures.shape[0]))))
    _check_pixels(origin.calibration, psf_origin.calibration)
    shape = round(camera[0] * low_pass), round(camera[1] * low_pass)
    backend = select_backend(device, shape)
    restorer = Restorer(backend, picture, shape)
    least = max(min(round(restorer.outline.width), 4 * MIN_SIDE, *picture.shape), MIN_SIDE)
    if min(shape) < least:
        raise InputError(
            f"The frames are {camera[0]}×{camera[1]} pixels, which holds too little of this PSF's halo. "
            f"Use at least {round(least / low_pass)} pixels a side."
        )

    def read(index: int) -> np.ndarray:
        frame = _read(frames, index)
        return frame if shape == camera else resampled(frame, shape)

    darkest, misfits = [], []
    for index in np.unique(np.linspace(0, count - 1, CHECKED_FRAMES).astype(int)).tolist():
        frame = read(index)
        darkest.append(float(np.quantile(frame, DARK_SHARE)))
        if ripple_match(picture, frame) < np.interp(restorer.outline.width, WIDTHS, MATCHES):
            misfits.append(index)
    if misfits:
        doubt = (
            f"The PSF does not fit {len(misfits)} of the {len(darkest)} frames that were checked, first "
            f"frame {misfits[0]}. If the scatterer was touched, or the optics changed, calibrate again. "
            "Centre any crop on the sample."
        )
    card = threading.Lock()  # Dask's threads would each take its memory

    def make(index: int) -> np.ndarray:
        work = partial(restorer.restore, read(index) - np.float32(min(darkest)))
        if isinstance(backend, CpuBackend):
            return work()
        with card:
            return backend.attempt(work)

    step = camera[0] / shape[0], camera[1] / shape[1]
    known = origin.calibration if origin.calibration.unit else psf_origin.calibration
    calibration = Calibration(known.pixel_size, known.unit, origin.calibration.origin)
    return Restored(LazyFilm(make, count, shape), calibration.resampled((0, 0), step), doubt)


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
