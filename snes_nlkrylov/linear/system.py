"""A KSP's matrix and PC as an operator for the window, with each row in its own unit."""

import math
import zlib

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import Array
from .._petsc.matrices import MATRIX_FREE, has_row_sizes, row_sizes
from .._petsc.pc import entries_a_row
from ..constants import BALANCED, LONG_SOLVE
from ..krylov.operator import Apply, Operator
from ..krylov.space import Space

#: Rows whose sizes differ by more are divided by those. Below this, weights cost a field split
#: half as many steps again.
UNBALANCED = 1e6
#: With so many entries a row, the window's work is small beside that of the PC.
LONG_ROW = 30


class KspSystem(Operator):
    """Reads the sizes of the rows from each new matrix, and watches them change."""

    def __init__(self, space: Space, product: Apply, apply_pc: Apply, may_use_cg: bool) -> None:
        self._sizes, self._sizes_at_set_up, spare, self._probe = space.block(4).vecs
        self._probe.setArray(np.sin(np.arange(*spare.getOwnershipRange()) ** 1.5) + 2)
        super().__init__(space, product, apply_pc, spare)
        self._tells_sizes: dict[str, bool] = {}
        #: These rise with each new matrix, and with each set-up of the PC.
        self.version = self.set_ups = 0
        #: The largest row's size over the smallest's, now and at the PC's set-up. It is infinite
        #: if the matrix does not tell.
        self._spread = self._spread_at_set_up = math.inf
        #: How many times more some rows have grown than others since then. An old PC is blind to
        #: those that have shrunk, and no norm shows it.
        self.drift = 1.0
        #: A checksum of this rank's part of a product, now and at the set-up; None if unknown.
        self._checksum: int | None = None
        self.checksum_at_set_up: int | None = None
        #: The mean number of entries in a row.
        self.entries: float = LONG_ROW
        #: Whether the KSP tests the preconditioned residual, so that its PC is a fixed operator.
        self.is_left = False
        self.may_use_cg = may_use_cg

    def read(self, operator: PETSc.Mat, matrix: PETSc.Mat, may_weigh: bool) -> None:
        """Take new values. Weights are for a caller who need not see the plain residual fall."""
        self.take(operator)
        self.version, self._spread, self.rows, self.drift = self.version + 1, math.inf, None, 1.0
        if (kind := matrix.getType()) not in self._tells_sizes:
            self._tells_sizes[kind] = has_row_sizes(matrix, self._sizes)
            self.entries = (self._tells_sizes[kind] and entries_a_row(matrix)) or LONG_ROW
        if not self._tells_sizes[kind]:
            self._checksum = None
            return
        matrix.mult(self._probe, self._sizes)
        self._checksum = zlib.crc32(self._sizes.array_r)
        row_sizes(matrix, self._sizes)
        sizes = self._sizes.array_r.real
        largest, self._spread = self._range_of(sizes)
        # Weights would change what lies outside the range of J.
        if may_weigh and not self.is_singular and UNBALANCED < self._spread < math.inf:
            self._sizes.setArray(np.where(sizes > 0, sizes, largest).astype(PETSc.ScalarType))
            self.rows = self._sizes
        if max(self._spread, self._spread_at_set_up) < math.inf:
            self._measure_drift()

    @property
    def is_unchanged_here(self) -> bool:
        """Whether the PC's matrix has the values that it had at the set-up."""
        return self._checksum is not None and self._checksum == self.checksum_at_set_up

    @property
    def has_entries(self) -> bool:
        return self.matrix.getType() not in MATRIX_FREE

    @property
    def is_differenced(self) -> bool:
        return self.matrix.getType() == "mffd"

    @property
    def imbalance(self) -> float:
        """How far large rows may make a gain in the plain residual look better than it is."""
        return max(self._spread / BALANCED, 1.0)

    @property
    def long_solve(self) -> float:
        """The steps beyond which the slow modes of an expensive PC are worth keeping."""
        return LONG_SOLVE * max(LONG_ROW / self.entries, 1)

    def note_set_up(self) -> None:
        self._spread_at_set_up, self.set_ups = self._spread, self.set_ups + 1
        self.drift, self.checksum_at_set_up = 1.0, self._checksum
        if self._spread < math.inf:
            self._sizes.copy(self._sizes_at_set_up)

    def _measure_drift(self) -> None:
        now, then = self._sizes.array_r.real, self._sizes_at_set_up.array_r.real
        growth = np.divide(now, then, out=np.zeros_like(now), where=then > 0)
        self.drift = self._range_of(growth)[1]

    def _range_of(self, values: Array) -> tuple[float, float]:
        """The largest, and that over the smallest above 0."""
        smallest = values.min(initial=math.inf) or values.min(initial=math.inf, where=values > 0)
        largest, negated = self._space.maxima(values.max(initial=0.0), -smallest)
        return largest, largest / -negated if 0 < largest < math.inf and negated else math.inf
