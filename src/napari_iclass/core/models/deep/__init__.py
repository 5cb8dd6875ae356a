"""A sample with planes at several depths: frame = Σ PSF_k * (plane_k · speckle_k), for the planes k."""
