"""The application's Jacobian, or differences where it has none."""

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
from ..endings import Ending, Stop
from ..extras.bounds import Bounds
from ..records import Counts
from ..snes.settings import Choices
from .residual import Point, Residual

#: The differencing step is lengthened only with a machine epsilon below this, which rules out
#: single precision.
STRETCH_EPSILON = 1e-10


class Jacobian:
    """Moves the Jacobian to a point of a loop in Python, and multiplies by it.

    MatMFFD knows neither bounds nor sizes. With either, the differences are taken here, with the
    step of Walker and Pernice that it uses: h = √(ε·(1 + ‖x‖))/‖v‖, in units of the sizes.
    """

    def __init__(
        self, residual: Residual, mffd: PETSc.Mat, counts: Counts, choices: Choices
    ) -> None:
        """`mffd` is an operator of ours if the SNES has no matrices, and otherwise empty."""
        self._residual, self._snes, self._work = residual, residual.snes, residual.work
        self._counts, self.is_ours = counts, bool(mffd)
        self._compute = residual.timed(partial(with_traps, self._snes.computeJacobian))
        self._multiply = residual.timed(PETSc.Mat.mult)
        self._take(*((mffd, mffd, False) if mffd else jacobian_of(self._snes)))
        #: The point at which the matrix was last filled, and that whose Jacobian the products give.
        self.filled_at: Point | None = None
        self.exact_at: Point | None = None
        self._may_stretch = self.is_ours and not choices.differencing and EPSILON < STRETCH_EPSILON
        #: From the next move on, differences of ours may be so many times longer than by default.
        self.stretch = 1.0

    def _take(self, operator: PETSc.Mat, matrix: PETSc.Mat, has_callback: bool) -> None:
        self.operator, self.matrix, self._has_callback = operator, matrix, has_callback
        self.differenced = operator.getType() == "mffd"
        self._replaces_mffd = self.differenced and bool(self._work.probe)

    def move(self, point: Point, refill: bool = True) -> None:
        """Linearise at a point. Without `refill`, an assembled matrix is kept."""
        residual, is_shell = self._residual, self.operator.getType() in SHELLS
        # A shell's callback runs even so: it assembles nothing, and the state that the shell reads
        # may have changed with later residual calls.
        calls = self._has_callback and (refill or is_shell) and self.filled_at is not point
        reads_last_call = is_shell or (calls and not self.differenced)
        if reads_last_call and residual.last_called is not point:
            residual.evaluate_at(point)
        if is_shell or calls or (self.differenced and not self.is_ours):
            residual.show(point)
        if calls:
            self._assemble(point)
        elif self.is_ours:
            set_differencing_base(self.operator, point.x, point.f)
        elif self.differenced:
            self.operator.assemble()
        stretch = self._stretch_at(point.x) if self._may_stretch and self.stretch > 1 else 1.0
        if self._may_stretch:
            set_differencing_error(self.operator, stretch * ROOT_EPSILON)
        if self._replaces_mffd:
            self._increment = stretch * math.sqrt(EPSILON * (1 + self._norm(point.x)))
        if refill or calls:
            self.filled_at = point
        if refill or self.differenced or is_shell:
            self.exact_at = point

    def _norm(self, vec: PETSc.Vec) -> float:
        """In units of the unknowns' sizes."""
        work = self._work
        if work.scale:
            work.probe.pointwiseDivide(vec, work.scale.sizes)
        return work.space.norms(work.probe if work.scale else vec)[0]

    def _stretch_at(self, x: PETSc.Vec) -> float:
        """As much of the stretch as takes no unknown over half of its way to 0 or to 1.

        A residual's range often ends there, as for a concentration or a fraction.
        """
        values, scale = x.array_r, self._work.scale
        room = np.minimum(abs(values), abs(1 - values)) / (scale.sizes.array_r.real if scale else 1)
        least = -self._work.space.maxima(-room.min(initial=np.inf))[0]
        default_step = ROOT_EPSILON * math.sqrt(1 + self._norm(x))
        return max(1.0, min(self.stretch, least / 2 / default_step))

    def _assemble(self, point: Point) -> None:
        snes, work, self.filled_at = self._snes, self._work, None
        if work.bounds and differences_its_jacobian(snes):
            self._colour_within_bounds(point, work.bounds)
        else:
            self._compute(self._residual.x, self.operator, self.matrix)
        self._counts.jacobians += not (self.differenced and self.operator == self.matrix)
        self._take(*jacobian_of(snes))
        if checks_jacobian_domain(snes) and work.space.anywhere(take_jacobian_domain_error(snes)):
            raise Stop(Ending.JACOBIAN_DOMAIN)

    def _colour_within_bounds(self, point: Point, bounds: Bounds) -> None:
        """Let PETSc difference the matrix, without calling the residual outside the bounds.

        It steps forwards or away from zero, so x is first moved that far inside the bounds.
        """
        residual, (lower, upper), x = self._residual, bounds.limits, point.x.array_r
        typical = (1 + residual.space.norms(point.x)[0]) ** 0.5
        reach = np.minimum(2 * ROOT_EPSILON * np.maximum(abs(x), typical), upper / 2 - lower / 2)
        residual.x.setArray(np.clip(x, lower + reach * (x < 0), upper - reach).astype(x.dtype))
        with guarded_residual(self._snes, self._work.probe, bounds.project):
            residual.evaluate()
            self._compute(residual.x, self.operator, self.matrix)
        residual.show(point)

    def affordable_products(self, wanted: int) -> int:
        """How many of the `wanted` products -snes_max_funcs allows, with a call left for the step.

        Raises `Stop` if it allows none.
        """
        if not self.differenced:
            return wanted
        calls_each = 2 if self._work.bounds else 1
        self._residual.check_budget(calls_each + 1)
        # The products will call the residual at other points.
        self._residual.last_called = None
        return min(wanted, (self._residual.calls_left() - 1) // calls_each)

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        if not self._replaces_mffd:
            self._multiply(self.operator, direction, image)
        elif 0 < (norm := self._norm(direction)) < math.inf and self.exact_at:
            h = self._increment / norm
            self._residual.change(self.exact_at, direction, h, image)
            image.scale(1 / h)
        else:
            image.set(norm)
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
