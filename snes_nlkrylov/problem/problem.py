"""The application's problem as one solve sees it."""

from __future__ import annotations

import math

from petsc4py import PETSc

from .._petsc.snes import function_domain_error_here, has_left_npc, take_initial_function
from .._petsc.vectors import unlock
from ..records import Ending, Origin, PcKind, Plan, Point, Rebuild, Step, Stop, Trial
from ..vectors.space import Space
from .hooks import has_hooks, npc_failed, run_hooks
from .jacobian import Jacobian
from .linear import LinearSolver, describe
from .model import Model
from .points import Points
from .preconditioner import Preconditioner
from .residual import Residual
from .shift import DiagonalShift


class Problem:
    def __init__(
        self,
        snes: PETSc.SNES,
        space: Space,
        points: Points,
        preconditioner: Preconditioner,
        linear: LinearSolver,
        differences: PETSc.Mat | None,
    ) -> None:
        self.snes, self.space, self.points = snes, space, points
        self.preconditioner, self.linear = preconditioner, linear
        self.solution, self.function = snes.getSolution(), snes.getFunction()[0]
        self.residual = Residual(snes)
        self.jacobian = Jacobian(snes, space, self.residual, differences)
        self.model = Model(space, points, self.jacobian, preconditioner, linear)
        self.has_hooks = has_hooks(snes)
        #: How far the hooks last moved f, over its norm before.
        self.disturbance = 0.0
        #: The serial number of a point whose residual an update hook may have outdated.
        self._doubtful = -1
        self.set_ups = 0
        self.shift: DiagonalShift | None = None
        #: Why the last `linearise` set up the PC, if it did.
        self.set_up_cause = ""
        points.begin(self.solution)

    def start(self) -> Point:
        is_given = take_initial_function(self.snes) and not has_left_npc(self.snes)
        return self._take_solution(is_given)

    def run_hooks(self, here: Point) -> Point:
        """An update hook or a nonlinear preconditioner may change x, and the hook f as well."""
        if not self.has_hooks:
            return here
        self.disturbance = 0.0
        run_hooks(self.snes)
        if self.solution.equal(here.x) and self.function.equal(here.f):
            self._doubtful = here.serial
            return here
        return self._evaluate_again(here)

    def is_doubtful(self, point: Point) -> bool:
        return point.serial == self._doubtful

    def _evaluate_again(self, here: Point) -> Point:
        point, change = self._take_solution(), self.space.scratch
        change.waxpy(-1.0, point.f, here.f)
        self.disturbance = self.space.norms(change)[0] / (here.norm or math.ulp(0))
        return point

    def check_for_new_problem(self, here: Point) -> Point | None:
        """The point with its new residual, if the update hook has changed the equations."""
        self.show(here)
        self._doubtful, point = -1, self.points.blank()
        self.residual.evaluate(here.x, point.f)
        return None if point.f.equal(here.f) else self._evaluate_again(here)

    def linearise(self, plan: Plan) -> Point:
        """Bring the Jacobian and the PC as near the plan's origin as it asks. Returns that."""
        here, self.set_up_cause = self.points.go_to(plan.origin), ""
        if plan.rebuild is not Rebuild.NOTHING:
            self._rebuild(here, plan)
        elif plan.origin is Origin.LINEAR_RUN:
            self.show(here)
        self.model.choose_frame(plan.weighted)
        return self.points.move(self.model.express(here))

    def _rebuild(self, here: Point, plan: Plan) -> None:
        jacobian, pc, cause = self.jacobian, self.preconditioner, plan.set_up_cause
        self.undo_shift()
        if self._refill(here, plan.rebuild is Rebuild.MATRICES):
            self._check_linear_solver()
            if not cause and not pc.fits(jacobian.matrix):
                cause = "the matrix changed"
            if not cause and self.linear.pc is PcKind.DEAR:
                pc.note_partial_change()
        if plan.diagonal_shift:
            self.shift = DiagonalShift(jacobian.matrix, plan.diagonal_shift, self.space.scratch)
        if not cause:
            pc.keep(jacobian.operator)
        elif pc.set_up(jacobian.operator, jacobian.matrix):
            self.set_ups, self.set_up_cause = self.set_ups + 1, cause

    def undo_shift(self) -> None:
        if self.shift:
            self.shift.undo()
        self.shift = None

    def _refill(self, here: Point, matrices: bool) -> bool:
        """True if the Jacobian callback ran."""
        if not self.jacobian.differenced:
            self.residual.settle(here, self.space.scratch)
        self.show(here)
        called = self.jacobian.move(here, matrices)
        if called:
            self.preconditioner.note_assembly()
        return called

    def _check_linear_solver(self) -> None:
        """A callback may change the PC or attach a null space, for which we have no vectors."""
        if not self.jacobian.assembles:
            return
        ksp, pc, planned = self.snes.getKSP(), self.preconditioner.pc, self.linear
        if pc != ksp.getPC():
            raise Stop(Ending.NEW_LINEAR_SOLVER)
        now = describe(ksp, pc, self.jacobian.operator, self.jacobian.matrix)
        needs_basis = now.has_null_space > planned.has_null_space and now.pc is PcKind.NONE
        if needs_basis or (now.pc, now.changes_the_system) != (
            planned.pc,
            planned.changes_the_system,
        ):
            self.linear = now
            raise Stop(Ending.NEW_LINEAR_SOLVER)

    def leave_jacobian(self, root: Point) -> None:
        """Assemble at the root, for whoever takes an adjoint or reads the matrix."""
        self._refill(root, matrices=True)
        self.snes.getKSP().setOperators(self.jacobian.operator, self.jacobian.matrix)

    def move(self, trial: Trial) -> Point:
        if trial.point and trial.accepted:
            self.points.move(trial.point)
        elif trial.point:
            self.points.remember_rejected(trial.point)
        return self.points.here

    def evaluate_along(self, here: Point, step: PETSc.Vec, length: float) -> Point:
        """The vectors of x - length·step and of its residual."""
        trial = self.points.blank()
        self._place(trial.x, here, step, length)
        self.residual.evaluate(trial.x, trial.f)
        return trial

    def _place(self, x: PETSc.Vec, here: Point, step: PETSc.Vec, length: float) -> None:
        x.waxpy(-length, step, here.x)

    def _take_solution(self, is_given: bool = False) -> Point:
        """Move to what the SNES's solution vector holds, unless the residual there is unusable."""
        blank = self.points.blank()
        self.solution.copy(blank.x)
        if is_given:
            self.function.copy(blank.f)
        else:
            self.residual.evaluate(blank.x, blank.f, budgeted=False)
        point = self.points.create(blank.x, blank.f, *self.space.norms(blank.f))
        self.residual.note_last_call(point)
        if math.isfinite(point.norm) or math.isnan(self.points.here.norm):
            self.points.move(point)
        if not math.isfinite(point.norm):
            raise Stop(self.why_not_finite())
        return point

    def why_not_finite(self) -> Ending:
        """Name the cause of the NaN or Inf from the last residual call."""
        if has_left_npc(self.snes) and npc_failed(self.snes):
            return Ending.NPC_FAILED
        flagged = self.space.anywhere(function_domain_error_here(self.snes))
        return Ending.OUTSIDE_DOMAIN if flagged else Ending.NOT_FINITE

    def show(self, point: Point) -> None:
        """Put a point into the SNES's vectors."""
        point.x.copy(self.solution)
        point.f.copy(self.function)

    def show_prediction(self, step: Step) -> None:
        """The same for the end of a step, with the residual that the linear model expects."""
        self._place(self.solution, self.points.here, step.vector, 1.0)
        step.model.copy(self.function)

    def leave(self, origin: Origin) -> Point:
        """Show the final point. Nothing here is collective, as one rank alone may have raised."""
        point = self.points.go_to(origin)
        for vec in self.solution, self.function:
            unlock(vec)
        self.show(point)
        if math.isfinite(point.norm):
            self.snes.setFunctionNorm(point.norm)
        return point
