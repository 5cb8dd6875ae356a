"""A PSF that differs over the field, under speckled light: frame_m = Σ_k PSF_k * (tent_k · emission_m).

Each node k of a grid has a PSF, and a tent that falls linearly from 1 there to 0 at its neighbours.
"""
