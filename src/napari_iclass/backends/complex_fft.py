"""Unitary complex FFTs of light fields, on the host and in their own precision."""

from functools import partial

import scipy.fft

forward = partial(scipy.fft.fft2, norm="ortho")
inverse = partial(scipy.fft.ifft2, norm="ortho")
