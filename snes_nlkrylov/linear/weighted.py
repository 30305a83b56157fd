"""A KSP's matrix and PC as our iterations see them: each row in its own unit."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.matrices import MATRIX_FREE, has_row_sizes, hermitian_flag, row_sizes
from .._petsc.pc import entries_a_row
from ..constants import BALANCED, UNBALANCED
from ..krylov.arnoldi import is_hermitian
from ..krylov.space import Space
from ..records import Counts
from ..stopwatch import Timed, untimed
from .preconditioner import KeptPreconditioner


class WeightedSystem:
    """J·x = g, where g is the right-hand side with each row divided by its size.

    The residual then no longer depends on the rows' units. Penalty rows would hide all others.
    """

    has_pc = True

    def __init__(self, space: Space, pc: KeptPreconditioner) -> None:
        self._space, self._pc = space, pc
        self._sizes, self._sizes_at_set_up, self._spare = space.block(3).vecs
        self._tells_sizes: dict[str, bool] = {}
        self.matrix = PETSc.Mat()
        self._null_space = self._outside_range = PETSc.NullSpace()
        self._free: PETSc.Vec | None = None
        #: These rise with each new matrix, and with each set-up of the PC.
        self.version = self.set_ups = 0
        #: The largest row's size over the smallest's, which is infinite if the matrix does not
        #: tell; the same at the PC's set-up; and the mean number of entries in a row, or 0.
        self._spread = self._spread_at_set_up = math.inf
        self.entries = 0.0
        self.is_weighted = self.is_differenced = self.is_singular = False
        #: False for a caller who must see the plain residual's norm fall.
        self.may_weigh = True
        self.begin(Counts(), untimed, is_left=False)

    def begin(self, counts: Counts, timed: Timed, is_left: bool) -> None:
        self._counts, self._multiply = counts, timed(PETSc.Mat.mult)
        #: Whether the application's KSP has the PC on the left, so that it is a fixed operator.
        self.is_left = is_left

    def read(self, operator: PETSc.Mat, matrix: PETSc.Mat, free: PETSc.Vec | None) -> None:
        """Take new values. `free` is 1 for each unknown that may move, and 0 for the others."""
        self.matrix, self._free, self.version = operator, free, self.version + 1
        self._null_space = operator.getNullSpace()
        self._outside_range = operator.getTransposeNullSpace()
        self.is_singular = bool(self._null_space or self._outside_range)
        self.is_differenced = operator.getType() == "mffd"
        self._spread, self.is_weighted = math.inf, False
        if (kind := matrix.getType()) not in self._tells_sizes:
            self._tells_sizes[kind] = has_row_sizes(matrix, self._sizes)
            self.entries = entries_a_row(matrix) if self._tells_sizes[kind] else 0.0
        if not self._tells_sizes[kind]:
            return
        row_sizes(matrix, self._sizes)
        sizes = self._sizes.array_r.real
        largest, self._spread = self._range_of(sizes)
        # Weights would change what lies outside the range of J.
        may_weigh = self.may_weigh and not self.is_singular
        self.is_weighted = may_weigh and UNBALANCED < self._spread < math.inf
        if self.is_weighted:
            self._sizes.setArray(np.where(sizes > 0, sizes, largest).astype(PETSc.ScalarType))

    @property
    def has_entries(self) -> bool:
        return self.matrix.getType() not in MATRIX_FREE

    @property
    def has_bounds(self) -> bool:
        return self._free is not None

    @property
    def imbalance(self) -> float:
        """How far large rows may make a gain in the plain residual look better than it is."""
        return max(self._spread / BALANCED, 1.0)

    @property
    def imbalance_after_weights(self) -> float:
        """The same for the residual of this system."""
        return 1.0 if self.is_weighted else self.imbalance

    def note_set_up(self) -> None:
        self._spread_at_set_up, self.set_ups = self._spread, self.set_ups + 1
        if self._spread < math.inf:
            self._sizes.copy(self._sizes_at_set_up)

    def rows_have_changed_units(self) -> bool:
        """Since the PC's set-up. That PC is then blind to some rows, and no norm shows it."""
        if not BALANCED < self._spread * self._spread_at_set_up < math.inf:
            return False
        now, then = self._sizes.array_r.real, self._sizes_at_set_up.array_r.real
        growth = np.divide(now, then, out=np.zeros_like(now), where=then > 0)
        return BALANCED < self._range_of(growth)[1] < math.inf

    def _range_of(self, values: np.ndarray) -> tuple[float, float]:
        """The largest, and that over the smallest above 0."""
        smallest = values.min(initial=math.inf) or values.min(initial=math.inf, where=values > 0)
        largest, negated = self._space.maxima(values.max(initial=0.0), -smallest)
        return largest, largest / -negated if 0 < largest < math.inf and negated else math.inf

    def weigh(self, f: PETSc.Vec, g: PETSc.Vec) -> PETSc.Vec:
        """The right-hand side for f. It is put into g, unless it is f itself."""
        if self.is_weighted:
            g.pointwiseDivide(f, self._sizes)
        elif self._outside_range:
            f.copy(g)
            self._outside_range.remove(g)
        return g if self.is_weighted or self._outside_range else f

    def unweighted(self, g: PETSc.Vec) -> PETSc.Vec:
        """g in the units of f, until the next call."""
        if not self.is_weighted:
            return g
        self._spare.pointwiseMult(g, self._sizes)
        return self._spare

    def multiply_plainly(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self._multiply(self.matrix, direction, image)
        self._counts.products += 1

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self.multiply_plainly(direction, image)
        if self.is_weighted:
            image.pointwiseDivide(image, self._sizes)

    def precondition_plainly(self, f: PETSc.Vec, direction: PETSc.Vec) -> None:
        self._pc.apply(self.weigh(f, self._spare) if self._outside_range else f, direction)
        self._counts.applications += 1
        if self._null_space:
            self._null_space.remove(direction)
        self.restrict(direction)

    def precondition(self, g: PETSc.Vec, direction: PETSc.Vec) -> None:
        self.precondition_plainly(self.unweighted(g), direction)

    def restrict(self, direction: PETSc.Vec) -> None:
        if self._free:
            direction.pointwiseMult(direction, self._free)

    def hermitian_flag(self) -> bool | None:
        return None if self.is_weighted else hermitian_flag(self.matrix)

    def is_symmetric(self, u: PETSc.Vec, v: PETSc.Vec, w: PETSc.Vec, z: PETSc.Vec) -> bool:
        """Whether J and M⁻¹ are Hermitian on the span of u and Ju. v, w and z are overwritten."""
        if self.is_weighted or self.hermitian_flag() is False:
            return False
        self.multiply(u, v)
        lengths = self._space.norms(u, v)
        if not 0 < math.prod(lengths) < math.inf:
            return False
        v.scale(lengths[0] / lengths[1])
        for apply in self.multiply, self.precondition:
            apply(u, w)
            apply(v, z)
            projection = self._space.dots((w, u), (w, v), (z, u), (z, v))
            if not is_hermitian(np.reshape(projection, (2, 2))):
                return False
        return True


class LeftPreconditioned:
    """M⁻¹J, as an operator with no PC of its own."""

    has_pc = False

    def __init__(self, system: WeightedSystem, spare: PETSc.Vec) -> None:
        self._system, self._spare = system, spare

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self._system.multiply_plainly(direction, self._spare)
        self._system.precondition_plainly(self._spare, image)

    def precondition(self, g: PETSc.Vec, direction: PETSc.Vec) -> None:
        g.copy(direction)

    def restrict(self, direction: PETSc.Vec) -> None:
        self._system.restrict(direction)

    def hermitian_flag(self) -> bool:
        return False
