"""A matrix J and its preconditioner M, as the window and the cycles see them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._petsc.matrices import hermitian_flag
from .space import Space

Apply = Callable[[PETSc.Vec, PETSc.Vec], None]
#: Takes a step's number and its residual norm, and shows them to a monitor. True ends the solve.
Show = Callable[[int, float], bool | None]
INNER_SOLVE = PETSc.Log.Event("NLKrylovInner")
#: Well above the noise of differenced products, and too small to matter within one cycle.
ASYMMETRY = 1e-4


class Operator:
    """J·x = f in the form J'·p = g, with M on the right.

    g is f without the rows that a bound holds, without its part outside the range of J, and with
    each row divided by its size. Penalty rows would otherwise hide all others. A direction p is a
    change of x over the sizes of the unknowns. As a rule none of that applies, and g = f.
    """

    def __init__(
        self, space: Space, product: Apply, apply_pc: Apply | None, spare: PETSc.Vec | None
    ) -> None:
        """`spare` is a work vector, which only sizes and null spaces need."""
        self._space, self._spare = space, spare
        self.multiply_plainly, self._apply_pc = product, apply_pc
        self.matrix = PETSc.Mat()
        #: The sizes of the rows and of the unknowns, and 1 for each unknown that no bound holds.
        self.rows: PETSc.Vec | None = None
        self.columns: PETSc.Vec | None = None
        self.free: PETSc.Vec | None = None
        self.null_space = self.outside_range = PETSc.NullSpace()

    def take(self, matrix: PETSc.Mat) -> None:
        """This matrix tells the null spaces and the symmetry."""
        self.matrix, self.null_space = matrix, matrix.getNullSpace()
        self.outside_range = matrix.getTransposeNullSpace()

    @property
    def has_pc(self) -> bool:
        return self._apply_pc is not None

    @property
    def is_singular(self) -> bool:
        return bool(self.null_space or self.outside_range)

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self.multiply_plainly(self._times(direction, self.columns), image)
        self.weigh(image)

    def precondition(self, g: PETSc.Vec, direction: PETSc.Vec) -> None:
        if not self.has_pc:
            g.copy(direction)
            return
        self.precondition_plainly(self.unweighted(g), direction)
        if self.columns:
            direction.pointwiseDivide(direction, self.columns)

    def precondition_plainly(self, f: PETSc.Vec, change: PETSc.Vec) -> None:
        """M⁻¹f, in the application's units."""
        assert self._apply_pc
        if self.outside_range and self._spare:
            f = f.copy(self._spare)
            self.outside_range.remove(f)
        self._apply_pc(f, change)
        if self.null_space:
            self.null_space.remove(change)
        self.restrict(change)

    def weighted(self, f: PETSc.Vec, g: PETSc.Vec) -> PETSc.Vec:
        """Fill g from f, and return it. They may be one vector."""
        f.copy(g)
        if self.outside_range:
            self.outside_range.remove(g)
        self.weigh(g)
        return g

    def weigh(self, image: PETSc.Vec) -> None:
        """Zero the held rows, and divide the others by their sizes."""
        self.restrict(image)
        if self.rows:
            image.pointwiseDivide(image, self.rows)

    def unweighted(self, g: PETSc.Vec) -> PETSc.Vec:
        """g in the units of f, until the next call."""
        return self._times(g, self.rows)

    def restrict(self, direction: PETSc.Vec) -> None:
        """Zero the components that a bound holds."""
        if self.free:
            direction.pointwiseMult(direction, self.free)

    def _times(self, vec: PETSc.Vec, sizes: PETSc.Vec | None) -> PETSc.Vec:
        if not (sizes and self._spare):
            return vec
        self._spare.pointwiseMult(vec, sizes)
        return self._spare

    def on_the_left(self, spare: PETSc.Vec) -> Operator:
        """M⁻¹J, which has no preconditioner of its own."""

        def product(direction: PETSc.Vec, image: PETSc.Vec) -> None:
            self.multiply_plainly(direction, spare)
            self.precondition_plainly(spare, image)

        return Operator(self._space, product, None, None)

    def hermitian_flag(self) -> bool | None:
        """What the Mat says of its symmetry, if it says anything."""
        if not self.matrix:
            return False
        return None if self.rows else hermitian_flag(self.matrix)

    def is_symmetric(self, u: PETSc.Vec, v: PETSc.Vec, w: PETSc.Vec, z: PETSc.Vec) -> bool:
        """Whether M⁻¹ is Hermitian on u and v = JM⁻¹u, and J on their images w and z under M⁻¹."""
        if self.hermitian_flag() is False:
            return False
        self.precondition(u, w)
        self.multiply(w, v)
        self.precondition(v, z)
        uw, vw, uz, vz = np.concatenate(self._space.dots((w, u), (w, v), (z, u), (z, v)))
        self.multiply(z, v)
        wJz, zJz = np.concatenate(self._space.dots((v, w), (v, z)))
        pc_is_hermitian = abs(vw - uz.conj()) < ASYMMETRY * abs(uw * vz) ** 0.5
        return bool(pc_is_hermitian and abs(wJz - vz) < ASYMMETRY * abs(vw * zJz) ** 0.5)
