"""One fixed PSF, and a sample that moves or flares under steady light: frame = PSF * its own sample."""
