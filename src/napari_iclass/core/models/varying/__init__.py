"""A PSF that varies over the field: local PSFs on a grid of nodes, fitted together to whole frames."""
