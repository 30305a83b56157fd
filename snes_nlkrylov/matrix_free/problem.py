"""The application's problem as one solve sees it: its points, and the linearisation at them."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.bounds import use_galerkin
from .._petsc.calls import Array
from .._petsc.ksp import is_monitored
from .._petsc.snes import Reason, function_domain_error_here, run_update_hook, take_initial_function
from .._petsc.vectors import unlock
from ..records import Counts, Ending, PcKind, Stop
from ..snes.level import Facts
from ..stopwatch import Timed
from .jacobian import Jacobian
from .model import Model
from .residual import Point, Residual
from .storage import ProblemStorage


class StoppedByApplication(Exception):
    """Ends the solve, since a test, monitor, hook or check has set the SNES's reason."""


class Problem:
    """Moves between points for a loop in Python, and keeps the SNES's vectors in step."""

    def __init__(
        self,
        snes: PETSc.SNES,
        storage: ProblemStorage,
        facts: Facts,
        pc: PETSc.PC,
        mffd: PETSc.Mat | None,
        counts: Counts,
        timed: Timed,
    ) -> None:
        """`mffd` is an operator of ours, for a SNES that has no matrices."""
        self.snes, self.ksp, self.storage, self.facts = snes, snes.getKSP(), storage, facts
        self.space, self.points, self.bounds = storage.space, storage.points, storage.bounds
        self.preconditioner, self.counts, self.timed = storage.preconditioner, counts, timed
        self.residual = Residual(snes, facts.has_left_npc, timed)
        self.jacobian = Jacobian(snes, storage, self.residual, mffd, self.counts, timed)
        self.model = Model(
            storage, self.jacobian, facts.pc is not PcKind.NONE or facts.has_null_space
        )
        #: The Jacobian as a KSP or the user's subroutine gets it, with the active set taken out.
        self.operator = self.jacobian.operator
        self._has_scale = False
        self.points.clear()
        self.preconditioner.begin(self.ksp, pc, timed)
        #: The KSP, if its monitors are to hear of the steps that are taken in its place.
        self.watcher = self.ksp if is_monitored(self.ksp) else None
        if storage.reduced:
            storage.reduced.begin(self.jacobian.multiply)

    def start(self) -> Point:
        """The first point, from the SNES's solution vector and any residual given with it."""
        is_given = take_initial_function(self.snes) and not self.facts.has_left_npc
        if self.bounds or not is_given:
            self.project(self.residual.x)
            self.residual.evaluate()
        self.points.start = self.points.here = start = self.take()
        return self._if_finite(start)

    def take(self) -> Point:
        """Copy the SNES's x and f into a new point. The last residual call must have been at x."""
        (x, f), residual = self.points.blank(), self.residual
        residual.x.copy(x)
        residual.f.copy(f)
        (norm,) = self.space.norms(self.reduced(x, f))
        residual.shown = residual.last_called = point = Point(x, f, norm, f, norm)
        return point

    def evaluate_along(self, here: Point, step: PETSc.Vec, length: float) -> Point:
        """The point x - length·step, within the bounds. It lasts until the next, or a move."""
        residual = self.residual
        residual.check_budget()
        residual.x.waxpy(-length, step, here.x)
        self.project(residual.x)
        residual.evaluate()
        return self.take()

    def evaluate_again(self) -> Point:
        """Evaluate the residual at what the SNES's solution vector holds, and move there."""
        self.project(self.residual.x)
        self.residual.evaluate()
        return self.move(self._if_finite(self.take()))

    def refresh(self, point: Point) -> bool:
        """Call the residual at a point again. True if the application has changed it since."""
        residual = self.residual
        point.x.copy(residual.x)
        residual.evaluate()
        residual.last_called = point
        (norm,) = self.space.norms(self.reduced(point.x, residual.f))
        if residual.f.equal(point.f) or not math.isfinite(norm):
            return False
        residual.f.copy(point.f)
        point.norm, point.frame = norm, None
        return True

    def move(self, point: Point) -> Point:
        """Accept a point as the present one, so that later trials do not overwrite it."""
        self.points.here = point
        return point

    def _if_finite(self, point: Point) -> Point:
        if not math.isfinite(point.norm):
            raise Stop(self.why_not_finite())
        return point

    def why_not_finite(self) -> Ending:
        """Name the cause of the NaN or Inf from the last residual call."""
        if self.facts.has_left_npc and npc_failed(self.snes):
            return Ending.NPC_FAILED
        flagged = self.space.anywhere(function_domain_error_here(self.snes))
        return Ending.OUTSIDE_DOMAIN if flagged else Ending.NOT_FINITE

    def after_hooks(self, here: Point) -> Point:
        """Run the update hook and a right nonlinear preconditioner, and return the point after.

        As under newtonls, if an update hook has written into f, that is taken as the residual.
        """
        facts, residual = self.facts, self.residual
        if not facts.has_hooks:
            return here
        residual.show(here)
        self.timed(run_hooks)(self.snes, facts.has_right_npc)
        if self.space.anywhere(self.snes.getConvergedReason() != 0):
            raise StoppedByApplication
        if not residual.f.equal(here.f) and not facts.has_right_npc:
            return self.move(self._if_finite(self.take()))
        return self.after_edits(here)

    def after_edits(self, here: Point) -> Point:
        """`here`, unless the application has written into the solution vector since it saw that."""
        return here if self.residual.x.equal(here.x) else self.evaluate_again()

    def rescale(self, here: Point) -> bool:
        """Measure the scale, if there is one and it is due. True if so."""
        scale = self.storage.scale
        if not scale or (self._has_scale and not scale.needs_update(here)):
            return False
        scale.measure(here, lambda change: self._response(here, change))
        self._has_scale = True
        return True

    def _response(self, here: Point, change: Array) -> Array:
        """|f(x + change) - f(x)|, row by row."""
        differences, direction, out = (
            self.storage.differences,
            self.storage.spare,
            self.points.blank(),
        )
        assert differences and direction
        direction.setArray(change.astype(PETSc.ScalarType))
        differences.change(self.residual, here, direction, 1.0, out[1])
        return np.abs(out[1].array_r)

    def activate(self, here: Point) -> bool:
        """Make the active set that of a point. True if that is a change."""
        return bool(self.bounds and self.bounds.activate(here.x, here.f))

    def solver_matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The operator and the PC's matrix, with the active set taken out."""
        self.operator, matrix = self.jacobian.operator, self.jacobian.matrix
        if self.storage.reduced:
            use_galerkin(self.preconditioner.pc)
            self.operator, matrix = self.storage.reduced.build(self.operator, matrix)
        return self.operator, matrix

    def set_up(self) -> bool:
        """Set the PC up for the present matrix. False if there was nothing to do."""
        is_new = self.preconditioner.set_up(*self.solver_matrices())
        is_new &= self.facts.pc is not PcKind.NONE
        self.counts.set_ups += is_new
        return is_new

    def linearise(self, here: Point) -> bool:
        """Renew everything at a point, as Newton would. True if that took a set-up."""
        self.activate(here)
        self.jacobian.move(here)
        is_new = self.set_up()
        self.model.choose_frame()
        self.model.express(here)
        return is_new

    def project(self, x: PETSc.Vec) -> None:
        if self.bounds:
            self.bounds.project(x)

    def reduced(self, x: PETSc.Vec, f: PETSc.Vec) -> PETSc.Vec:
        """f without the rows that a bound holds, until the scratch vector is next used."""
        if not self.bounds:
            return f
        self.bounds.reduce(x, f, self.space.scratch)
        return self.space.scratch

    def leave(self) -> None:
        """Leave the last accepted point in the SNES.

        Nothing here is collective, since one rank alone may have raised an exception.
        """
        here, residual = self.points.here, self.residual
        if residual.shown is None:
            unlock(residual.x)
            unlock(residual.f)
        if here:
            residual.show(here)
        if here and math.isfinite(here.norm):
            self.snes.setFunctionNorm(here.norm)


def run_hooks(snes: PETSc.SNES, has_right_npc: bool) -> None:
    """Run the update hook and a right nonlinear preconditioner, on the SNES's solution vector."""
    run_update_hook(snes)
    if has_right_npc:
        snes.getNPC().solve(snes.getRhs() or None, snes.getSolution())
        if npc_failed(snes):
            raise Stop(Ending.NPC_FAILED)


def npc_failed(snes: PETSc.SNES) -> bool:
    """A nonlinear preconditioner that has only reached its limits has not failed."""
    reason = snes.getNPC().getConvergedReason()
    return reason < 0 and reason not in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_TR_DELTA)
