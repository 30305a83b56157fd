"""The application's Jacobian, or differences where it has none."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from petsc4py import PETSc

from .._petsc.bounds import differences_its_jacobian, guarded_residual
from .._petsc.callbacks import with_traps
from .._petsc.calls import EPSILON, ROOT_EPSILON
from .._petsc.matrices import (
    SHELLS,
    jacobian_of,
    set_differencing_base,
    set_differencing_error,
    set_up_matrices,
)
from .._petsc.pc import is_fallback_pc
from .._petsc.snes import (
    checks_jacobian_domain,
    has_left_npc,
    take_jacobian_domain_error,
    use_preconditioned_function,
)
from ..records import Counts, Ending, Stop
from ..stopwatch import Timed
from .residual import Point, Residual
from .storage import ProblemStorage


class Jacobian:
    """Moves the Jacobian to a point of a Python loop, and multiplies by it."""

    def __init__(
        self,
        snes: PETSc.SNES,
        storage: ProblemStorage,
        residual: Residual,
        mffd: PETSc.Mat | None,
        counts: Counts,
        timed: Timed,
    ) -> None:
        """`mffd` is an operator of ours, for a SNES that has no matrices."""
        self._snes, self._storage, self._space, self._residual = (
            snes,
            storage,
            storage.space,
            residual,
        )
        self._counts, self.is_ours = counts, mffd is not None
        #: From the next move on, differences of ours may be so many times longer than by default.
        self.stretch = 1.0
        self._compute = timed(partial(with_traps, snes.computeJacobian))
        self._multiply = timed(PETSc.Mat.mult)
        self._take(*((mffd, mffd, False) if mffd else jacobian_of(snes)))
        #: The point at which the matrix was last filled.
        self.filled_at: Point | None = None
        #: The point whose Jacobian the products are those of.
        self.exact_at: Point | None = None

    def _take(self, operator: PETSc.Mat, matrix: PETSc.Mat, has_callback: bool) -> None:
        self.operator, self.matrix, self._has_callback = operator, matrix, has_callback
        kind = operator.getType()
        self.differenced, self._is_shell = kind == "mffd", kind in SHELLS
        # MatMFFD knows neither bounds nor sizes, so with either our differences replace it.
        self._differences = self._storage.differences if self.differenced else None

    @property
    def follows_x(self) -> bool:
        """Whether products move with x, whatever becomes of the matrix."""
        return self.differenced or self._is_shell

    def _stretch_at(self, x: PETSc.Vec, sizes: PETSc.Vec | None) -> float:
        """As much of `stretch` as takes no unknown over half of its way to 0 or to 1.

        A residual's range often ends there, as for a concentration or a fraction.
        """
        if self.stretch == 1:
            return 1.0
        values, units = x.array_r, sizes.array_r.real if sizes else 1.0
        room = np.minimum(abs(values), abs(1 - values)) / units
        (least,) = self._space.maxima(-room.min(initial=np.inf))
        norm = self._differences.norm(x) if self._differences else self._space.norms(x)[0]
        default_step = ROOT_EPSILON * math.sqrt(1 + norm)
        return max(1.0, min(self.stretch, -least / 2 / default_step))

    def move(self, point: Point, refill: bool = True) -> bool:
        """Linearise at a point. True if the callback ran. Without `refill`, a matrix is kept."""
        # A shell's callback runs even so: it assembles nothing, and the state that the shell reads
        # may have changed with later residual calls.
        calls = self._has_callback and (refill or self._is_shell) and self.filled_at is not point
        if (calls and not self.differenced) or self._is_shell:
            self._residual.evaluate_last_at(point)
        elif calls or (self.differenced and not self.is_ours):
            self._residual.show(point)
        if calls:
            self._assemble(point)
        elif self.is_ours:
            set_differencing_base(self.operator, point.x, point.f)
        elif self.differenced:
            self.operator.assemble()
        sizes, stretch = self._storage.scale.sizes if self._storage.scale else None, 1.0
        if self.is_ours and self._storage.may_stretch:
            stretch = self._stretch_at(point.x, sizes)
            set_differencing_error(self.operator, stretch * ROOT_EPSILON)
        if self._differences:
            self._differences.move(point, stretch, sizes)
        if refill or calls:
            self.filled_at = point
        if refill or self.follows_x:
            self.exact_at = point
        return calls

    def _assemble(self, point: Point) -> None:
        snes, self.filled_at = self._snes, None
        if self._storage.bounds and differences_its_jacobian(snes):
            self._colour_within_bounds(point)
        else:
            self._compute(self._residual.x, self.operator, self.matrix)
        self._counts.jacobians += not (self.differenced and self.operator == self.matrix)
        self._take(*jacobian_of(snes))
        if checks_jacobian_domain(snes) and self._space.anywhere(take_jacobian_domain_error(snes)):
            raise Stop(Ending.JACOBIAN_DOMAIN)

    def _colour_within_bounds(self, point: Point) -> None:
        """Let PETSc difference the matrix, without calling the residual outside the bounds.

        It steps forwards or away from zero, so x is first moved that far inside the bounds.
        """
        bounds, differences, residual = (
            self._storage.bounds,
            self._storage.differences,
            self._residual,
        )
        assert bounds and differences
        (lower, upper), x = bounds.limits, point.x.array_r
        reach = (
            2 * math.sqrt(EPSILON) * np.maximum(abs(x), (1 + self._space.norms(point.x)[0]) ** 0.5)
        )
        reach = np.minimum(reach, upper / 2 - lower / 2)
        residual.x.setArray(np.clip(x, lower + reach * (x < 0), upper - reach).astype(x.dtype))
        with guarded_residual(self._snes, differences.probe, bounds.project):
            residual.evaluate()
            self._compute(residual.x, self.operator, self.matrix)
        residual.show(point)

    def affordable_products(self, wanted: int) -> int:
        """How many of the `wanted` products -snes_max_funcs allows, with one call left over.

        That call is for the step itself. Raises `Stop` if not even one product is allowed.
        """
        if not self.differenced:
            return wanted
        cost = self._differences.most_calls if self._differences else 1
        affordable = (self._residual.calls_left() - 1) // cost
        if affordable < 1:
            raise Stop(Ending.OUT_OF_EVALUATIONS)
        # The products will call the residual at other points.
        self._residual.last_called = None
        return min(wanted, affordable)

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        if self._differences:
            self._differences.multiply(self._residual, direction, image)
        else:
            self._multiply(self.operator, direction, image)
        self._counts.products += 1


def prepare_matrices(snes: PETSc.SNES, pc_is_chosen: bool) -> bool:
    """Give the SNES its matrices. False if nobody needs them, and differences will do."""
    if has_left_npc(snes):
        if not use_preconditioned_function(snes):
            raise ValueError(
                "a left nonlinear preconditioner needs -snes_function_type preconditioned"
            )
        return False
    operator, matrix, has_callback = jacobian_of(snes)
    pc = snes.getKSP().getPC()
    pc_is_chosen = pc_is_chosen or not is_fallback_pc(pc)
    pc_needs_matrix = pc_is_chosen and pc.getType() not in (None, "none", *SHELLS)
    if not (operator or matrix or has_callback or pc_needs_matrix):
        return False
    set_up_matrices(snes)
    return True
