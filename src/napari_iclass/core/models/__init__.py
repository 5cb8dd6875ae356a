"""A package for each model of a recording. `protocol` says what a model is, and `registry` lists them."""
