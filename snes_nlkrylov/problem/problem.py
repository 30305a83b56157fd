"""The application's problem as one solve sees it."""

from __future__ import annotations

import math

from petsc4py import PETSc

from .._petsc.snes import function_domain_error_here, has_left_npc
from .._petsc.vectors import unlock
from ..records import Ending, Origin, Plan, Point, Step, Stop, Trial
from ..vectors.space import Space
from .hooks import has_hooks, npc_failed, run_hooks
from .jacobian import Jacobian
from .points import Points
from .residual import Residual


class Problem:
    def __init__(
        self, snes: PETSc.SNES, space: Space, points: Points, differences: PETSc.Mat | None
    ) -> None:
        self.snes, self.space, self.points = snes, space, points
        self.solution, self.function = snes.getSolution(), snes.getFunction()[0]
        self.residual = Residual(snes)
        self.jacobian = Jacobian(snes, space, self.residual, differences)
        self.has_hooks = has_hooks(snes)
        #: How far the hooks last moved f, over its norm before.
        self.disturbance = 0.0
        points.begin(self.solution)

    def start(self) -> Point:
        return self._take_solution()

    def run_hooks(self, here: Point) -> Point:
        """An update hook or a nonlinear preconditioner may change x, and the hook f as well."""
        if not self.has_hooks:
            return here
        run_hooks(self.snes)
        point, change = self._take_solution(), self.space.scratch
        change.waxpy(-1.0, point.f, here.f)
        self.disturbance = self.space.norms(change)[0] / (here.norm or math.ulp(0))
        return point

    def origin(self, plan: Plan) -> Point:
        return self.points.go_to(plan.origin)

    def linearise(self, here: Point, plan: Plan) -> Jacobian:
        if plan.origin is Origin.LINEAR_RUN:
            self.show(here)
        self.jacobian.move(here, plan.rebuild, self.show)
        return self.jacobian

    def move(self, trial: Trial) -> Point:
        return self.points.move(trial.point) if trial.point else self.points.here

    def evaluate_along(self, here: Point, step: PETSc.Vec, length: float) -> Point:
        """x - length·step with its residual, whose norm is left to the caller."""
        trial = self.points.blank()
        self._place(trial.x, here, step, length)
        self.residual.evaluate(trial.x, trial.f)
        return trial

    def _place(self, x: PETSc.Vec, here: Point, step: PETSc.Vec, length: float) -> None:
        x.waxpy(-length, step, here.x)

    def _take_solution(self) -> Point:
        """Move to what the SNES's solution vector holds, unless the residual there is unusable."""
        blank = self.points.blank()
        self.solution.copy(blank.x)
        self.residual.evaluate(blank.x, blank.f, budgeted=False)
        point = Point(blank.x, blank.f, *self.space.norms(blank.f))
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
        blank = self.points.blank()
        self.points.here.x.copy(blank.x)
        flagged = function_domain_error_here(self.snes, blank.x, blank.f, self.space.scratch)
        return Ending.OUTSIDE_DOMAIN if self.space.anywhere(flagged) else Ending.NOT_FINITE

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
        self.space.unlock()
        for vec in self.solution, self.function:
            unlock(vec)
        point = self.points.go_to(origin)
        self.show(point)
        if math.isfinite(point.norm):
            self.snes.setFunctionNorm(point.norm)
        return point
