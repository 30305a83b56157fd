"""Random bits for the entries of a vector, the same in each run and on any number of ranks."""

from __future__ import annotations

import numpy as np

from ..._petsc.calls import Array


def random_bits(first: int, last: int) -> Array:
    """64 for each index, by the SplitMix64 generator of Steele, Lea and Flood (2014).

    Importing numpy.random would take as long as a short solve.
    """
    bits = np.arange(first + 1, last + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits
