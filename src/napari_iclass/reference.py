"""Comparing a result with a picture of the same object taken without the scatterer."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from napari_iclass.backends.cpu import CpuBackend
from napari_iclass.backends.host_memory import allowed_memory
from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.similarity import register, shift_image
from napari_iclass.core.spectra.edges import FrameTransform
from napari_iclass.errors import InputError, SettingsError
from napari_iclass.io.chunks import readable
from napari_iclass.io.stack import unpack
from napari_iclass.result import Result

Projection = Literal["mean", "std"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """How well a result matches a reference.

    Attributes
    ----------
    correlation, uncorrected : float
        The peak normalised cross-correlation with the I-CLASS image, and with the confocal one.
    shift : tuple
        The (y, x) pixels that lay the result over the reference.
    aligned, reference : numpy.ndarray
        The I-CLASS image, so shifted; and the reference, cropped and low-passed like the frames.
    """

    correlation: float
    uncorrected: float
    shift: tuple[float, float]
    aligned: np.ndarray
    reference: np.ndarray


def compare(
    result: Result,
    reference: Any,
    sigma: float | None = None,
    reweighting: Reweighting | None = None,
    *,
    projection: Projection = "mean",
) -> Comparison:
    """Align a result to a picture that was taken without the scatterer, and score it.

    Parameters
    ----------
    result
        What is scored.
    reference
        An image or a stack, of the camera's size or of the result's.
    sigma
        As for `Result.image`; None for automatic.
    reweighting
        Likewise.
    projection
        A stack counts as its "mean" (widefield) or, if it was taken under speckle, its "std" (confocal).

    Returns
    -------
    Comparison
        The scores and the two images.
    """
    if projection not in ("mean", "std"):
        raise SettingsError(f"The projection cannot be {projection!r}: it must be mean or std.")
    pixels = unpack(reference)[0]
    pixels = pixels if hasattr(pixels, "shape") else np.asarray(pixels)
    if len(pixels.shape) not in (2, 3) or 0 in pixels.shape or np.dtype(pixels.dtype).kind not in "buif":
        raise InputError(
            f"The reference holds {pixels.dtype} values of shape {pixels.shape}. Give an image or a (frame, "
            "y, x) stack."
        )
    if tuple(pixels.shape[-2:]) not in (result.shape, result.camera_shape):
        sizes = " or ".join(dict.fromkeys(f"{h}×{w}" for h, w in (result.camera_shape, result.shape)))
        raise InputError(
            f"The reference is {pixels.shape[-2]}×{pixels.shape[-1]} pixels, but it must be {sizes}, like "
            "the stack. Crop it to the same field."
        )
    picture = _project(pixels, projection) if len(pixels.shape) == 3 else np.array(pixels, np.float64)
    if not np.isfinite(picture).all():
        raise InputError("The reference holds NaN or infinity. Replace those values.")
    picture = _like_the_frames(picture.astype(np.float32), result)
    if not np.ptp(picture):
        raise InputError("The reference is constant, so nothing can be aligned to it. Check the file.")
    image = result.image(sigma, reweighting)
    match = register(image, picture)
    uncorrected = register(result.confocal, picture).correlation
    return Comparison(match.correlation, uncorrected, match.shift, shift_image(image, match.shift), picture)


def _project(stack: Any, projection: Projection) -> np.ndarray:
    """Frame by frame, so that a lazy stack is never whole in memory."""
    stack = readable(stack, allowed_memory(None) // 2)
    first = np.array(stack[0], np.float64)
    total, squares = np.zeros_like(first), np.zeros_like(first)
    for index in range(1, stack.shape[0]):
        change = np.asarray(stack[index]) - first
        total += change
        squares += change * change
    mean = total / stack.shape[0]
    variance = np.maximum(squares / stack.shape[0] - mean**2, 0)
    return first + mean if projection == "mean" else np.sqrt(variance)


def _like_the_frames(picture: np.ndarray, result: Result) -> np.ndarray:
    if picture.shape != result.shape and result.settings.crop:
        top, bottom, left, right = result.settings.crop
        picture = picture[top:bottom, left:right]
    if picture.shape == result.shape:
        return picture
    shrink = FrameTransform((picture.shape[0], picture.shape[1]), result.shape, "none", 1)
    return CpuBackend().irfft2(shrink(picture), result.shape)
