"""A new PSF in every frame, under steady light: frame = its own PSF * sample."""
