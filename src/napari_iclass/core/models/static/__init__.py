"""One PSF, fixed over the field and in time, under speckled light: frame = PSF * (sample · speckle)."""
