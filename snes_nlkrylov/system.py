"""The application's problem as the iteration sees it: residuals, a Jacobian, and hooks."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass

from petsc4py import PETSc

from . import _petsc
from ._petsc import Reason
from .outcome import Ending, Statistics, Stop
from .space import Space

_SHELLS = ("shell", "python")


@dataclass
class Point:
    """An x with its true residual, in vectors that the application cannot overwrite."""

    x: PETSc.Vec
    f: PETSc.Vec
    norm: float = math.nan

    def assign(self, other: Point) -> None:
        other.x.copy(self.x)
        other.f.copy(self.f)
        self.norm = other.norm


def prepare_matrices(snes: PETSc.SNES, pc_is_chosen: bool, searches_with_jacobian: bool) -> bool:
    """Give the SNES its matrices. False if nobody needs them, and differences will do."""
    if _petsc.has_left_npc(snes):
        if not _petsc.use_preconditioned_function(snes):
            raise ValueError(
                "a left nonlinear preconditioner needs -snes_function_type preconditioned"
            )
        return False
    operator, matrix, has_callback = _petsc.jacobian_of(snes)
    pc = snes.getKSP().getPC()
    pc_is_chosen = pc_is_chosen or not _petsc.is_fallback_pc(pc)
    pc_needs_matrix = pc_is_chosen and pc.getType() not in (None, "none", *_SHELLS)
    if operator or matrix or has_callback or pc_needs_matrix:
        _petsc.set_up_matrices(snes)
    elif searches_with_jacobian:
        _petsc.install_matrix_free_jacobian(snes)
        if not pc_is_chosen:
            pc.setType(PETSc.PC.Type.NONE)
    else:
        return False
    return True


class System:
    """One solve's access to the SNES's callbacks and vectors."""

    def __init__(
        self,
        snes: PETSc.SNES,
        space: Space,
        own_jacobian: PETSc.Mat | None,
        lag_is_chosen: bool,
        statistics: Statistics,
    ) -> None:
        self.snes, self._space, self._statistics = snes, space, statistics
        self.solution, self.function = snes.getSolution(), snes.getFunction()[0]
        self._owns_jacobian = own_jacobian is not None
        self.operator, self.matrix, self._has_callback = (
            (own_jacobian, own_jacobian, False) if own_jacobian else _petsc.jacobian_of(snes)
        )
        self.differenced = self.operator.getType() == "mffd"
        self._may_lag = not (lag_is_chosen or _petsc.application_sets_lag(snes))
        self._left_npc = _petsc.has_left_npc(snes)
        self._right_npc = snes.hasNPC() and not self._left_npc
        self._max_evaluations = snes.getMaxFunctionEvaluations()
        self._linearised = False
        #: Whether the callback has filled the matrices at the current iterate.
        self._assembled_here = False
        #: Whether the last residual call was at the current iterate.
        self._evaluated_here = False

    @property
    def has_hooks(self) -> bool:
        return self._right_npc or self.snes.getUpdate() is not None

    @property
    def assembles(self) -> bool:
        return self._has_callback and self.matrix.getType() not in ("mffd", *_SHELLS)

    @property
    def jacobian_is_current(self) -> bool:
        """False while matrices from an earlier iterate are in use by our own choice."""
        return self._assembled_here or not self._may_lag

    def evaluations_left(self) -> int:
        if self._max_evaluations < 0:
            return sys.maxsize
        return self._max_evaluations - self.snes.getFunctionEvaluations()

    def evaluate(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """f = f(x) at a trial point, within the budget of evaluations."""
        if self.evaluations_left() <= 0:
            raise Stop(Ending.OUT_OF_EVALUATIONS)
        self._evaluate(x, f)

    def _evaluate(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._evaluated_here = False
        if self._left_npc:
            _petsc.compute_preconditioned_function(self.snes, x, f)
        else:
            self.snes.computeFunction(x, f)
        # A callback that returns early on a domain error would leave a cached norm in force.
        f.stateIncrease()

    def take_solution(self, point: Point, spare: Point) -> None:
        """Move to what the SNES's solution vector holds, unless the residual there is unusable."""
        self.solution.copy(spare.x)
        self._evaluate(spare.x, spare.f)
        (spare.norm,) = self._space.norms(spare.f)
        if math.isfinite(spare.norm) or math.isnan(point.norm):
            point.assign(spare)
            self.moved()
        if not math.isfinite(spare.norm):
            raise Stop(self.why_not_finite(spare))

    def why_not_finite(self, spare: Point) -> Ending:
        """Name the cause of the NaN or Inf from the last residual call. Spoils `spare`."""
        if self._left_npc and self._npc_failed():
            return Ending.NPC_FAILED
        flagged = _petsc.function_domain_error_here(
            self.snes, spare.x, spare.f, self._space.scratch
        )
        return Ending.OUTSIDE_DOMAIN if self._space.anywhere(flagged) else Ending.NOT_FINITE

    def moved(self, evaluated: bool = True) -> None:
        """Note a new iterate, and whether the last residual call was there."""
        self._assembled_here, self._evaluated_here = False, evaluated

    def strayed(self) -> None:
        """Note residual calls that did not pass through `evaluate`."""
        self._evaluated_here = False

    def settle(self, point: Point) -> None:
        """Make the last residual call one at `point`, for applications that keep its state."""
        if not self._evaluated_here:
            self._evaluate(point.x, self._space.scratch)
            self._evaluated_here = True

    def show(self, point: Point, step: PETSc.Vec | None = None) -> None:
        """Put a point, and the step that led there, into the SNES's vectors."""
        point.x.copy(self.solution)
        point.f.copy(self.function)
        if step is not None:
            step.copy(self.snes.getSolutionUpdate())

    def leave(self, point: Point) -> None:
        """Show the final point. Nothing here is collective, as one rank alone may have raised."""
        for vec in self.solution, self.function:
            _petsc.unlock(vec)
        self.show(point)
        if math.isfinite(point.norm):
            self.snes.setFunctionNorm(point.norm)

    def run_hooks(self, iteration: int) -> None:
        """Let the update hook and a right nonlinear preconditioner work on the solution vector."""
        if hook := self.snes.getUpdate():
            function, arguments, keywords = hook
            function(self.snes, iteration, *arguments, **keywords)
        if self._right_npc:
            self.snes.getNPC().solve(self.snes.getRhs() or None, self.solution)
            if self._npc_failed():
                raise Stop(Ending.NPC_FAILED)

    def _npc_failed(self) -> bool:
        reason = self.snes.getNPC().getConvergedReason()
        return reason < 0 and reason not in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_TR_DELTA)

    def linearise(self, point: Point, keep: bool) -> bool:
        """Base the Jacobian at `point`; with `keep`, older matrices may stay.

        Returns whether the preconditioner may have to be set up again.
        """
        if not self.differenced:
            self.settle(point)
        self.show(point)
        keep = self._assembled_here or (keep and self._may_lag and self._linearised)
        self._linearised = True
        # A shell has nothing to assemble, and may read state that has moved on.
        stale_shell = self.operator.getType() in _SHELLS and not self._assembled_here
        if self._has_callback and (stale_shell or not keep):
            self._assemble()
            if keep and self.matrix != self.operator:
                self.snes.getKSP().getPC().setReusePreconditioner(True)
        elif self._owns_jacobian:
            _petsc.set_differencing_base(self.operator, point.x, point.f)
        elif self.differenced:
            self.operator.assemble()
        if self.operator == self.matrix and (self.differenced or stale_shell) or not keep:
            self._assembled_here = True
        return not keep

    def _assemble(self) -> None:
        self.snes.computeJacobian(self.solution, self.operator, self.matrix)
        self._statistics.jacobians += not (self.differenced and self.operator == self.matrix)
        if _petsc.checks_jacobian_domain(self.snes) and self._space.anywhere(
            _petsc.jacobian_domain_error_here(self.snes)
        ):
            raise Stop(Ending.JACOBIAN_DOMAIN)

    def affordable_products(self, wanted: int) -> int:
        """How many of the `wanted` products leave an evaluation for the step itself."""
        if not self.differenced:
            return wanted
        if self.evaluations_left() < 2:
            raise Stop(Ending.OUT_OF_EVALUATIONS)
        self.strayed()
        return min(wanted, self.evaluations_left() - 1)

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self.affordable_products(1)
        self.operator.mult(direction, image)
        self._statistics.products += 1
