"""What the application's calls cost, as far as counts can tell. No estimate reads a clock."""

from __future__ import annotations

import math
from typing import NamedTuple

from petsc4py import PETSc

from .._petsc.matrices import MATRIX_FREE
from .._petsc.pc import block_types, entries_a_row, factor_size, redundant_type
from ..constants import LONG_ROW
from ..krylov.space import Space
from ..records import PcKind


class Prices(NamedTuple):
    """The costs of four calls, in any common unit."""

    residual: float
    assembly: float
    set_up: float
    #: With the product and the vector operations of an inner step.
    application: float

    def above_zero(self) -> Prices:
        """A free call counts as a very cheap one, so that prices can be divided."""
        return Prices(*(max(price, _CHEAPEST * max(self)) for price in self))


_CHEAPEST = 1e-6
#: In products with the matrix, as measured on finite-element programs.
TYPICAL = {
    PcKind.NONE: Prices(20, 70, 0, 3),
    PcKind.CHEAP: Prices(20, 70, 10, 4),
    PcKind.EXPENSIVE: Prices(20, 70, 150, 12),
    PcKind.DIRECT: Prices(20, 70, 300, 25),
}
#: A PC that is exact without being a factorisation holds inner solves, which outweigh all else.
WHOLE_SOLVER = TYPICAL[PcKind.EXPENSIVE]._replace(application=1000)
#: An entry of a factor costs so many of a product's in a solve. Factoring costs more solves with
#: the root of the entries a row, and more again in PETSc's own code, which has no dense kernels.
PER_ENTRY, PER_ROOT, WITHOUT_KERNELS = 3.5, 0.9, 2.4

#: Our Python calls around a step of Newton's take as long as a pass over so many entries.
AROUND_PYTHON = 6e5
#: Our other work around it: passes over a vector, and products.
AROUND_PASSES, AROUND_PRODUCTS = 25, 3
#: A product reads a value and an index of half its width for each entry.
PASSES_AN_ENTRY = 1.5

_DIRECT = "lu", "cholesky", "qr", "svd"
#: Their set-up costs less than an assembly. None is PETSc's default before its first set-up.
_CHEAP = None, "jacobi", "pbjacobi", "vpbjacobi", "sor", "ilu", "icc", "bjacobi", "asm", "gasm"
_CHEAP_BLOCKS = {"", "none", "jacobi", "sor", "ilu", "icc"}


def overhead(space: Space, entries: float) -> float:
    """The price of our calls and vector work around a step of Newton's, or around a shortcut."""
    passes = AROUND_PYTHON * space.ranks / max(space.dimension, 1) + AROUND_PASSES
    return AROUND_PRODUCTS + passes / (PASSES_AN_ENTRY * (entries or LONG_ROW))


def kind_of(pc: PETSc.PC, matrix: PETSc.Mat) -> PcKind:
    name = redundant_type(pc) if pc.getType() == "redundant" else pc.getType()
    if name == "none" or (name is None and matrix.getType() in MATRIX_FREE):
        return PcKind.NONE
    if name in _CHEAP:
        return PcKind.CHEAP
    return PcKind.DIRECT if name in _DIRECT else PcKind.EXPENSIVE


def estimate_prices(pc: PETSc.PC, kind: PcKind, space: Space) -> Prices:
    """For a PC that is set up. All ranks get the same."""
    if kind is PcKind.DIRECT:
        fill, is_native = factor_size(pc)
        entries = entries_a_row(pc.getOperators()[1]) if space.anywhere(fill > 0) else 0.0
        entries, fill = space.maxima(entries, fill)
        return _of_factors(entries, fill, is_native)
    if kind is PcKind.CHEAP and space.anywhere(bool(block_types(pc) - _CHEAP_BLOCKS)):
        return TYPICAL[PcKind.DIRECT]
    return TYPICAL[kind]


def _of_factors(entries: float, factor_entries: float, is_native: bool) -> Prices:
    """From the entries a row of the matrix and of its factors, either of which may be unknown."""
    typical = TYPICAL[PcKind.DIRECT]
    if not (entries and factor_entries):
        return typical
    solve = PER_ENTRY * factor_entries / entries
    set_up = solve * PER_ROOT * math.sqrt(factor_entries) * (WITHOUT_KERNELS if is_native else 1)
    return typical._replace(set_up=set_up, application=solve + TYPICAL[PcKind.NONE].application)
