"""A package for each model of a recording. `core/catalogue.py` declares them, and `dispatch` runs them."""
