"""What the application's calls cost, as far as counts can tell."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..records import PcKind


class Prices(NamedTuple):
    """In any common unit."""

    residual: float
    assembly: float
    set_up: float
    #: With the product and the vector operations of an inner step.
    application: float


#: In products with the matrix, as measured on finite-element programs.
TYPICAL = {
    PcKind.NONE: Prices(20, 70, 0, 3),
    PcKind.CHEAP: Prices(20, 70, 10, 4),
    PcKind.EXPENSIVE: Prices(20, 70, 150, 12),
    PcKind.DIRECT: Prices(20, 70, 300, 25),
}
#: An entry of a factor costs so many of a product's in a solve. Factoring costs more solves with
#: the root of the entries a row, and more again in PETSc's own code, which has no dense kernels.
PER_ENTRY, PER_ROOT, WITHOUT_KERNELS = 3.5, 1.1, 2.0


def of_factors(entries: float, factor_entries: float, is_native: bool) -> Prices:
    """From the entries a row of the matrix and of its factors, either of which may be unknown."""
    typical = TYPICAL[PcKind.DIRECT]
    if not (entries and factor_entries):
        return typical
    solve = PER_ENTRY * factor_entries / entries
    set_up = solve * PER_ROOT * math.sqrt(factor_entries) * (WITHOUT_KERNELS if is_native else 1)
    return typical._replace(set_up=set_up, application=solve + TYPICAL[PcKind.NONE].application)


def of_whole_solver() -> Prices:
    """A PC that is exact without being a factorisation holds inner solves, which outweigh all."""
    return TYPICAL[PcKind.EXPENSIVE]._replace(application=1000)
