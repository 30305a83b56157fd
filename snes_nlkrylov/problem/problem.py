"""The application's problem as one solve sees it: its points, and what the SNES shows of them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import Array
from .._petsc.snes import function_domain_error_here, has_left_npc, take_initial_function
from .._petsc.vectors import unlock
from ..records import Ending, Origin, Plan, Point, Step, Stop, Trial
from .hooks import has_hooks, npc_failed, run_hooks
from .jacobian import Jacobian
from .linear import LinearSolver
from .linearisation import Linearisation
from .model import Model
from .parts import Parts
from .residual import Residual


class Problem:
    def __init__(
        self,
        snes: PETSc.SNES,
        parts: Parts,
        linear: LinearSolver,
        mffd: PETSc.Mat | None,
        may_stretch: bool,
    ) -> None:
        """`mffd` is an operator of ours, for a SNES that has no matrices."""
        self.snes, self.parts, self.linear = snes, parts, linear
        self.space, self.points, self.bounds = parts.space, parts.points, parts.bounds
        self.preconditioner = parts.preconditioner
        self.solution, self.function = snes.getSolution(), snes.getFunction()[0]
        self.residual = Residual(snes)
        self.jacobian = Jacobian(snes, parts, self.residual, mffd, may_stretch)
        self.model = Model(parts, self.jacobian, linear)
        self.linearisation = Linearisation(snes, parts, self.jacobian, linear)
        self.has_hooks = has_hooks(snes)
        #: Before the present iteration: how far the hooks moved f, over its norm; and whether the
        #: scale was taken anew.
        self.disturbance, self.is_rescaled = 0.0, False
        #: The serial number of a point whose residual an update hook may have outdated.
        self._doubtful = -1
        self._has_scale = False
        self.points.begin(self.solution)

    def start(self) -> Point:
        is_given = take_initial_function(self.snes) and not has_left_npc(self.snes)
        return self._take_solution(is_given and not self.bounds)

    def begin_iteration(self, here: Point) -> Point:
        """An update hook or a nonlinear preconditioner may change x, and the hook f as well."""
        self.disturbance, scale = 0.0, self.parts.scale
        if self.has_hooks:
            run_hooks(self.snes)
            if self.solution.equal(here.x) and self.function.equal(here.f):
                self._doubtful = here.serial
            else:
                here = self._evaluate_again(here)
        self.is_rescaled = bool(scale and (not self._has_scale or scale.is_outdated(here)))
        if scale and self.is_rescaled:
            scale.measure(here, lambda change: self._response(here, change))
            self._has_scale = True
            here = self.points.move(replace(here, level=self.point(here.x, here.f).level))
        return here

    def _response(self, here: Point, change: Array) -> Array:
        differences, direction, out = (
            self.parts.differences,
            self.parts.spare,
            self.points.blank().f,
        )
        assert differences and direction
        direction.setArray(change.astype(PETSc.ScalarType))
        differences.change(self.residual, here, direction, 1.0, out)
        return np.abs(out.array_r)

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
        """Bring the model as near the plan's origin as it asks. Returns that point."""
        here = self.points.go_to(plan.origin)
        set_is_moving = bool(self.bounds and self.bounds.activate(here.x, here.f))
        self.linearisation.renew(here, plan)
        self.model.choose_frame(plan.weighted, set_is_moving)
        return self.points.move(self.model.express(here))

    def move(self, trial: Trial) -> Point:
        if trial.point and trial.accepted:
            self.points.move(trial.point)
        elif trial.point:
            self.points.remember_rejected(trial.point)
        return self.points.here

    def evaluate_along(self, here: Point, step: PETSc.Vec, length: float) -> Point:
        """The vectors of x - length·step, within the bounds, and of its residual."""
        trial = self.points.blank()
        trial.x.waxpy(-length, step, here.x)
        self.project(trial.x)
        self.residual.evaluate(trial.x, trial.f)
        return trial

    def project(self, x: PETSc.Vec) -> None:
        if self.bounds:
            self.bounds.project(x)

    def reduced(self, x: PETSc.Vec, f: PETSc.Vec) -> PETSc.Vec:
        """f without the rows that a bound holds, until the scratch vector is next used."""
        if not self.bounds:
            return f
        self.bounds.reduce(x, f, self.space.scratch)
        return self.space.scratch

    def point(self, x: PETSc.Vec, f: PETSc.Vec) -> Point:
        """A new point in these vectors."""
        left, parts = self.reduced(x, f), self.parts
        if not (parts.scale and parts.spare and parts.scales_model and self._has_scale):
            return self.points.create(x, f, self.space.norms(left)[0])
        parts.spare.pointwiseDivide(left, parts.scale.rows)
        norm, level = self.space.norms(left, parts.spare)
        return replace(self.points.create(x, f, norm), level=level)

    def _take_solution(self, is_given: bool = False) -> Point:
        """Move to what the SNES's solution vector holds, unless the residual there is unusable."""
        blank = self.points.blank()
        self.solution.copy(blank.x)
        self.project(blank.x)
        if is_given:
            self.function.copy(blank.f)
        else:
            self.residual.evaluate(blank.x, blank.f, budgeted=False)
        point = self.point(blank.x, blank.f)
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
        self.solution.waxpy(-1.0, step.vector, self.points.here.x)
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
