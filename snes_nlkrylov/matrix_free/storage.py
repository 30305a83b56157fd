"""What a problem keeps from one solve to the next."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON
from .._petsc.pc import get_over_failure, reuses, set_up_pc
from ..extras.bounds import Bounds, ReducedMatrices
from ..extras.scale import Scale
from ..krylov.space import Space
from ..records import Ending, Stop
from ..stopwatch import Timed
from .residual import Point, Points, Residual


class ProblemStorage:
    """The vectors and matrices that each solve's `Problem` works with, made only once."""

    def __init__(
        self, space: Space, is_singular: bool, bounded: bool, scaled: bool, own_krylov: bool
    ) -> None:
        """A matrix-free solve with neither bounds nor a scale gets nothing for them."""
        weighs = is_singular or bounded or scaled
        self.space, self.points = space, Points(space, weighs)
        self.bounds = Bounds(space) if bounded else None
        self.reduced = ReducedMatrices(space, self.bounds) if self.bounds else None
        self.preconditioner = Preconditioner(space)
        self.scale = Scale(space) if scaled else None
        #: Whether the model is in units of the scale. A stock KSP or a user's subroutine works in
        #: the user's units, and the scale then only sets the differencing step.
        self.scales_model = scaled and own_krylov
        self.differences = Differences(space, self.bounds) if bounded or scaled else None
        #: A work vector for changes of units.
        self.spare = space.vector() if weighs else None
        #: Whether we may lengthen the differencing step.
        self.may_stretch = True


# The application's PC, set up for each new matrix as under Newton.


class Preconditioner:
    """Hands the matrices to the PC, and applies it."""

    def __init__(self, space: Space) -> None:
        self._space = space
        #: The matrix of the last set-up, and its state then.
        self._built_at: tuple[int, int] | None = None

    def begin(self, ksp: PETSc.KSP, pc: PETSc.PC, timed: Timed) -> None:
        """Use this KSP and PC for one solve."""
        self._ksp, self.pc = ksp, pc
        self._apply, self._set_up = timed(pc.apply), timed(set_up_pc)

    def end(self) -> None:
        """Drop the references to the application's objects, since this outlives the solve."""
        del self._ksp, self.pc, self._apply, self._set_up

    def follow_ksp(self) -> None:
        """A callback may have put another PC into the KSP."""
        self.pc = self._ksp.getPC()

    def hand_over(self, operator: PETSc.Mat, matrix: PETSc.Mat) -> bool:
        """Give the KSP its matrices. True if the next use of the PC will set it up."""
        (self._ksp if self.pc == self._ksp.getPC() else self.pc).setOperators(operator, matrix)
        state = matrix.handle, matrix.stateGet()
        is_due = state != self._built_at and not (self._built_at and reuses(self.pc))
        self._built_at = state if is_due else self._built_at
        return is_due

    def set_up(self, operator: PETSc.Mat, matrix: PETSc.Mat) -> bool:
        """Set the PC up for these matrices. False if it was up to date, or is reused."""
        is_new = self.hand_over(operator, matrix)
        if self._space.anywhere(not self._set_up(self.pc)):
            raise Stop(Ending.PRECONDITIONER_FAILED)
        return is_new

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._apply(r, z)

    def get_over_failure(self) -> bool:
        """After NaN or Inf: whether the set-up had failed. Leaves the PC fit for the next."""
        return self._space.anywhere(get_over_failure(self.pc))


# Differenced products that know the sizes of the unknowns, and stay within the bounds.


class Differences:
    """Forward differences Jv ≈ (f(x + hv) - f(x))/h, in place of MatMFFD's.

    h is that of MatMFFD's default, Walker and Pernice's h = √(ε·(1 + ‖x‖))/‖v‖, with the norms
    taken in units of the unknowns' sizes.
    """

    def __init__(self, space: Space, bounds: Bounds | None) -> None:
        self._space, self._bounds = space, bounds
        #: The vector for x + hv. Others may use it between products.
        self.probe = space.vector()
        self._backward = space.vector() if bounds else None
        self._base: Point | None = None
        self._sizes: PETSc.Vec | None = None
        self._length = 0.0

    @property
    def most_calls(self) -> int:
        """The most residual calls that one product takes."""
        return 2 if self._bounds else 1

    def move(self, point: Point, stretch: float, sizes: PETSc.Vec | None) -> None:
        """Difference at this point from now on, with `stretch` times the default h."""
        self._base, self._sizes = point, sizes
        self._length = stretch * math.sqrt(EPSILON * (1 + self.norm(point.x)))

    def norm(self, vec: PETSc.Vec) -> float:
        if self._sizes:
            self.probe.pointwiseDivide(vec, self._sizes)
        return self._space.norms(self.probe if self._sizes else vec)[0]

    def multiply(self, residual: Residual, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        assert self._base
        norm = self.norm(direction)
        if not 0 < norm < math.inf:
            image.set(norm)
            return
        h = self._length / norm
        self.change(residual, self._base, direction, h, image)
        image.scale(1 / h)

    def change(
        self, residual: Residual, base: Point, direction: PETSc.Vec, h: float, out: PETSc.Vec
    ) -> None:
        """out ≈ f(x + h·direction) - f(x)."""
        probe, backward, bounds = self.probe, self._backward, self._bounds
        probe.waxpy(h, direction, base.x)
        is_split = False
        if bounds and backward:
            # Components that would leave the bounds are differenced backwards, in a second call.
            probe.copy(backward)
            bounds.project(probe)
            backward.aypx(-1.0, probe)
            is_split = self._space.anywhere(bool(np.any(backward.array_r)))
        residual.evaluate_aside(probe, out)
        if not (is_split and bounds and backward):
            out.axpy(-1.0, base.f)
            return
        probe.waxpy(1.0, backward, base.x)
        bounds.project(probe)
        residual.evaluate_aside(probe, backward)
        out.axpy(-1.0, backward)
