"""Division that survives empty frames."""

from typing import Any

import numpy as np

TINY = 1e-30  # far below any signal, while float32 still holds it and its reciprocal


def divide(numerator: Any, denominator: Any) -> Any:
    """numerator / denominator, for a denominator that is 0 or more; 0 / 0 gives 0.

    Either may be a number or an array, on the host or on a card. Single precision stays single.
    """
    if isinstance(denominator, np.generic):
        denominator = float(denominator)
    return numerator * (1 / (denominator + TINY))  # a complex array multiplies far faster than it divides
