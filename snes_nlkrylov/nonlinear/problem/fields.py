"""Sorting the unknowns into groups that share a unit."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..._petsc.calls import Array
from ..._petsc.vectors import fields_of_dm
from ...linear.vectors.space import Space

#: Two values are in different groups if at least so many empty decades lie between them.
GAP = 3
#: The decades on either side of 1 that hold no subnormal number, which a process may flush to zero.
_DECADES = 305


def field_numbers(snes: PETSc.SNES) -> tuple[Array, int]:
    """Each local unknown's field, and their number: by the nest, the DM or the block size."""
    x = snes.getSolution()
    first, last = x.getOwnershipRange()
    if x.getType() == PETSc.Vec.Type.NEST:
        lengths = [part.getLocalSize() for part in x.getNestSubVecs()]
        return np.repeat(np.arange(len(lengths)), lengths), len(lengths)
    members = fields_of_dm(snes.getDM())
    if len(members) > 1:
        numbers = np.zeros(last - first, int)
        for number, indices in enumerate(members):
            numbers[indices - first] = number
        return numbers, len(members)
    return np.arange(first, last) % x.getBlockSize(), x.getBlockSize()


def magnitude_groups(values: Array, space: Space) -> tuple[Array, int]:
    """Each local value's group, and the number of groups, by gaps between their magnitudes.

    Zeros form a group of their own.
    """
    decades = np.floor(np.log10(np.abs(values).astype(float).clip(10.0**-_DECADES, 1e300)))
    decades = decades.astype(int) + _DECADES + 1
    taken = np.flatnonzero(space.sums(np.bincount(decades, minlength=2 * _DECADES + 1)))
    starts = taken[np.diff(taken, prepend=-_DECADES) > GAP]
    return np.searchsorted(starts, decades, side="right") - 1, len(starts)


class Groups:
    """A group number for each local unknown, with reductions over each group on all ranks."""

    def __init__(self, numbers: Array, count: int, space: Space) -> None:
        self.numbers, self.count, self._space = numbers, count, space

    def largest(self, values: Array) -> Array:
        local = np.zeros(self.count)
        np.maximum.at(local, self.numbers, np.nan_to_num(np.abs(values), nan=np.inf))
        return np.array(self._space.maxima(*local))

    def mean(self, values: Array) -> Array:
        totals = [np.bincount(self.numbers, weights, self.count) for weights in (values, None)]
        sums, members = self._space.sums(np.array(totals))
        return sums / np.maximum(members, 1)
