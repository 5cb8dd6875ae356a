"""A strict stand-in for CuPy that computes with NumPy, so that the CUDA backend runs without a card.

It offers a part of what CuPy offers (test_real_cupy.py holds it to that) and refuses whatever CuPy or cuFFT
would refuse or leave undefined. To use more of CuPy, add the name to the tables in arrays.py.
"""

from tests.backends.stand_in.modules import StandIn

__all__ = ["StandIn"]
