"""Single-precision FFTs on the host: ducc0 where it is installed, scipy.fft otherwise."""

import numpy as np
import scipy.fft

from napari_iclass.backends.base import Shape

AXES = (-2, -1)


class ScipyFft:
    name = "scipy.fft"

    def forward(self, image: np.ndarray, threads: int = 1) -> np.ndarray:
        return scipy.fft.rfft2(image.astype(np.float32, copy=False), workers=threads)

    def inverse(self, spectrum: np.ndarray, shape: Shape, threads: int = 1) -> np.ndarray:
        return scipy.fft.irfft2(spectrum.astype(np.complex64, copy=False), shape, workers=threads)

    def forward_into(self, image: np.ndarray, out: np.ndarray) -> None:
        out[...] = self.forward(image)

    def conjugate_forward_into(self, image: np.ndarray, out: np.ndarray) -> None:
        """out = conj(rfft2(image)), which costs no more than rfft2 and spares the caller a pass."""
        out[...] = scipy.fft.ihfft2(image, norm="forward")

    def unnormalised_inverse_into(self, spectrum: np.ndarray, out: np.ndarray) -> None:
        """out = size · irfft2(spectrum). The spectrum is destroyed."""
        columns = scipy.fft.ifft(spectrum, axis=-2, norm="forward", overwrite_x=True)
        out[...] = scipy.fft.irfft(columns, out.shape[-1], norm="forward")


class DuccFft(ScipyFft):
    name = "ducc0"

    def __init__(self) -> None:
        import ducc0

        self._fft = ducc0.fft

    def forward(self, image: np.ndarray, threads: int = 1) -> np.ndarray:
        return self._fft.r2c(image.astype(np.float32, copy=False), axes=AXES, nthreads=threads)

    def inverse(self, spectrum: np.ndarray, shape: Shape, threads: int = 1) -> np.ndarray:
        spectrum = spectrum.astype(np.complex64, copy=False)
        return self._fft.c2r(spectrum, AXES, lastsize=shape[1], forward=False, inorm=2, nthreads=threads)

    def forward_into(self, image: np.ndarray, out: np.ndarray) -> None:
        self._fft.r2c(image, axes=AXES, out=out)

    def conjugate_forward_into(self, image: np.ndarray, out: np.ndarray) -> None:
        self._fft.r2c(image, forward=False, out=out)

    def unnormalised_inverse_into(self, spectrum: np.ndarray, out: np.ndarray) -> None:
        self._fft.c2r(spectrum, AXES, out.shape[-1], forward=False, out=out, allow_overwriting_input=True)


def best_fft() -> ScipyFft:
    try:
        return DuccFft()
    except ImportError:
        return ScipyFft()


def fast_length(length: int, real: bool = False) -> int:
    """The nearest length from `length` up with no prime factor above 11, or above 5 if `real`."""
    return int(scipy.fft.next_fast_len(length, real))
