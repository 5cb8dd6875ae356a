"""A module for each kind of scatterer. Its `snapshots` fit a whole field, one iteration at a time."""
