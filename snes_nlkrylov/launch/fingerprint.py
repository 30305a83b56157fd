"""A few numbers from which the distance between two vectors can be estimated.

This is the count sketch of Charikar, Chen and Farach-Colton (2002): each entry is added, with a
random sign, to one of a few random bins. The 2-norm of the difference of two fingerprints is
that of the vectors' difference, within about a quarter; for a single entry it is exact.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc.calls import Array

#: The estimate's relative standard deviation is 1/sqrt(2·_BINS), which is an eighth.
_BINS = 32
#: An entry is cut into two integers of this many bits. Sums of 2²⁶ of those are exact in a double.
_BITS = 26


@functools.lru_cache(maxsize=4)
def _bins(first: int, last: int) -> Array:
    """For each global index, a random number below 2·_BINS."""
    return ((random_bits(first, last) >> np.uint64(32)) % np.uint64(2 * _BINS)).astype(np.uint8)


def fingerprint(x: PETSc.Vec) -> list[float] | None:
    """The same bits on every rank and for every partition. None if an entry is not finite."""
    comm, entries = x.comm.tompi4py(), x.array_r
    parts = 2 if np.iscomplexobj(entries) else 1
    values = entries.view(entries.real.dtype).astype(float)
    largest = float(np.abs(values).max(initial=0)) if np.isfinite(values).all() else math.inf
    if (largest := comm.allreduce(largest, MPI.MAX)) == math.inf:
        return None

    # Sums of integers do not depend on their order.
    exponent = math.frexp(largest)[1] - _BITS
    low, high = np.modf(np.ldexp(values, -exponent))
    low = np.rint(np.ldexp(low, _BITS))
    bins = _bins(*(parts * end for end in x.getOwnershipRange()))
    sums = np.array([np.bincount(bins, part, 2 * _BINS) for part in (high, low)], dtype=float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    high, low = sums[:, :_BINS] - sums[:, _BINS:]
    return np.ldexp(high + np.ldexp(low, -_BITS), exponent).tolist()


# Random bits for the entries of a vector, the same in each run and on any number of ranks.


def random_bits(first: int, last: int) -> Array:
    """64 for each index, by the SplitMix64 generator of Steele, Lea and Flood (2014).

    Importing numpy.random would take as long as a short solve.
    """
    bits = np.arange(first + 1, last + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits
