"""The application's problem as a loop in Python sees it: a linear model, and trials of its steps.

The model is J·direction ≈ g, where g is f as `Operator` weighs it.
"""

import math
from contextlib import ExitStack
from typing import NamedTuple

from petsc4py import PETSc

from .._petsc.bounds import guarded_residual, use_galerkin
from .._petsc.calls import TINY, Array
from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import lent_operator
from .._petsc.pc import get_over_failure, lent_pc, reuses, set_up_pc
from .._petsc.snes import Reason, set_reason
from ..constants import NEARLY_WHOLE
from ..endings import Ending, Stop, ending_of_newton
from ..krylov.operator import Operator
from ..records import Counts, PcKind, Step, Stopping
from ..snes.monitor import Monitor
from ..snes.settings import Choices
from .jacobian import Jacobian
from .residual import Point, Residual, StoppedByApplication

#: How far along a predicted step the residual is probed.
PREDICTION_PROBE = 0.01
#: A frame identifies the map f ↦ g: whether a null space is taken out, and the versions of the
#: active set and of the scale, or 0. Vectors of two frames cannot be compared. In this one g = f.
PLAIN_FRAME = 0, 0, 0


class Trial(NamedTuple):
    """A point x - α·step that has been tried, with its residual g₊ measured against g."""

    point: Point
    #: α.
    length: float
    #: ‖g₊‖/‖g‖; NaN if the point is not finite.
    merit_ratio: float
    #: ‖g₊ - what the model expects‖/‖g‖.
    model_error: float
    #: ⟨g, g₊⟩/‖g‖².
    overlap: float
    #: ‖x₊‖, in units of the scale if there is one.
    x_norm: float


class Problem(Operator):
    """All that the loops of one solve share. As an operator, it is their last linearisation."""

    #: Known once the start has been evaluated.
    stopping: Stopping

    def __init__(
        self,
        residual: Residual,
        pc: PETSc.PC,
        mffd: PETSc.Mat,
        choices: Choices,
        counts: Counts,
        monitor: Monitor | None,
    ) -> None:
        """`mffd` is an operator of ours if the SNES has no matrices, and otherwise empty."""
        work, facts = self.work, self.facts = residual.work, residual.facts
        self.residual, self.jacobian = residual, Jacobian(residual, mffd, counts, choices)
        self.snes, self.ksp, self.pc = residual.snes, residual.snes.getKSP(), pc
        self.space, self.window, self.bounds = work.space, work.window, work.bounds
        self.choices, self.counts, self.monitor = choices, counts, monitor
        apply_pc = residual.timed(pc.apply) if work.has_pc else None
        super().__init__(work.space, self.jacobian.multiply, apply_pc, work.spare)
        #: The Jacobian as a KSP or the user's subroutine gets it, with the active set taken out.
        self.operator = self.jacobian.operator
        #: Whether the application wants its steps to pass through the SNES's line search.
        self.has_own_search = facts.search_is_chosen or facts.edits_steps
        #: The present frame, and that in which the window's images were made.
        self._frame = self._window_frame = PLAIN_FRAME
        if work.bounds:
            work.bounds.read(self.snes, choices.bounds_tolerance)
            self.free = work.bounds.free
        if work.scale:
            work.scale.read(self.snes, work.settings.scale)
            # A stock KSP or a user's subroutine works in the user's units.
            self.columns = work.scale.sizes if work.cycle else None

    def note(self, text: str, again: bool = False) -> None:
        if self.monitor:
            self.monitor.note(text, again)

    # The linear model.

    def linearise(self, here: Point) -> None:
        """Renew the Jacobian, the PC and the frame at a point, as Newton would."""
        self.activate(here)
        self.jacobian.move(here)
        is_new = self.hand_over_matrices()[1]
        if self.space.anywhere(not self.residual.timed(set_up_pc)(self.pc)):
            raise Stop(Ending.PRECONDITIONER_FAILED)
        if is_new:
            self.counts.set_ups += 1
            self.note("set-up: a new Jacobian", again=True)
        self._take_frame(here)

    def activate(self, here: Point) -> bool:
        """Make the active set that of a point. True if that is a change."""
        return bool(self.bounds and self.bounds.activate(here.x, here.f))

    def hand_over_matrices(self) -> tuple[PETSc.Mat, bool]:
        """Give the PC its matrix, less the active set. Returns that, and if a set-up is due."""
        work, pc = self.work, self.pc
        self.operator, matrix = self.jacobian.operator, self.jacobian.matrix
        if work.reduced:
            use_galerkin(pc)
            self.operator, matrix = work.reduced.build(self.operator, matrix, self.multiply_plainly)
        (self.ksp if pc == self.ksp.getPC() else pc).setOperators(self.operator, matrix)
        source = matrix.handle, matrix.stateGet()
        if source == work.pc_source or (work.pc_source and reuses(pc)):
            return matrix, False
        work.pc_source = source
        return matrix, self.facts.pc is not PcKind.NONE

    def get_over_failed_pc(self) -> bool:
        """After NaN or Inf: whether the set-up had failed. Leaves the PC fit for the next."""
        return self.space.anywhere(get_over_failure(self.pc))

    def rescale(self, here: Point) -> bool:
        """Measure the scale if that is due, and weigh the residual anew. True if so."""
        scale, work = self.work.scale, self.work
        if not (scale and scale.is_due(here.x)):
            return False

        def respond(change: Array) -> Array:
            work.spare.setArray(change.astype(PETSc.ScalarType))
            self.residual.change(here, work.spare, 1.0, work.window.inbox.image)
            return abs(work.window.inbox.image.array_r)

        scale.measure(here.x, here.f, respond)
        self.activate(here)
        self._take_frame(here)
        return True

    def _take_frame(self, here: Point) -> None:
        """Weigh residuals by the present null spaces, active set and scale."""
        scale = self.work.scale if self.columns else None
        self.take(self.jacobian.operator)
        self.rows = scale.rows if scale else None
        self._frame = (
            int(bool(self.outside_range and self.work.spare)),
            self.bounds.version + 1 if self.bounds else 0,
            scale.version if scale else 0,
        )
        self.express(here)

    def express(self, point: Point) -> None:
        """Bring a point's g and merit into the present frame, less the rows held at the point."""
        point.g, point.merit = point.f, point.norm
        if self._frame != PLAIN_FRAME:
            g = point.room_for_g
            f = self.bounds.reduce(point.x, point.f, g) if self.bounds else point.f
            point.g, point.merit = self.weighted(f, g), self.space.norms(g)[0]

    def without_units(self, x: PETSc.Vec) -> PETSc.Vec:
        """x over the sizes of the unknowns, until the next call."""
        if self.columns:
            self.work.spare.pointwiseDivide(x, self.columns)
        return self.work.spare if self.columns else x

    def restore_units(self, direction: PETSc.Vec) -> None:
        """Make a direction of the model a change of x, in place."""
        if self.columns:
            direction.pointwiseMult(direction, self.columns)

    def multiply_once(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """One product, with its own check of the limit on residual calls."""
        self.jacobian.affordable_products(1)
        self.multiply(direction, image)

    def begin_step(self, here: Point) -> None:
        """Give the window a zero step, whose linear residual is g."""
        if self._window_frame != self._frame:
            self.window.restart("new frame")
        self._window_frame = self._frame
        self.window.begin_solve(here.g, here.merit, self.jacobian.exact_at is here)

    def refresh_window(self, count: int) -> None:
        """Give so many of the newest directions their images under the present Jacobian."""
        self._window_frame = self._frame
        self.window.refresh(self.restrict, self.multiply_once, count)

    # Trials.

    def try_length(self, here: Point, step: Step, length: float) -> Trial:
        """Evaluate the residual at x - length·step."""
        return self._measure(here, step, self.residual.along(here, step.vector, length), length)

    def _measure(self, here: Point, step: Step, point: Point, length: float) -> Trial:
        """The figures of a point along a step, in one reduction."""
        self.express(point)
        error, x, merit = self.space.scratch, self.without_units(point.x), here.merit or TINY
        error.waxpy(-length, step.model, point.g)
        if length != 1:
            error.axpy(length - 1, here.g)
        *squares, overlap = self.space.products((error, error), (x, x), (point.g, here.g))
        error_norm, x_norm = (math.sqrt(abs(square)) for square in squares)
        # A residual can be finite where x is not.
        ratio = point.merit / merit if math.isfinite(x_norm + point.norm) else math.nan
        return Trial(point, length, ratio, error_norm / merit, overlap / merit / merit, x_norm)

    def try_predicted_step(self, here: Point) -> Trial | None:
        """Move by the step that earlier solves predict, if a probe shows an inexact Newton step.

        Any other step might lead to another root.
        """
        past, window, facts = self.work.past, self.window, self.facts
        is_free = here is self.residual.start and not (facts.has_hooks or facts.edits_steps)
        if not (is_free and past and past.predict(here, window.inbox.direction)):
            return None
        self.activate(here)
        self._take_frame(here)
        # The model of a Newton step expects no residual after it.
        window.residual.zeroEntries()
        step = Step(window.inbox.direction, window.residual, 0, 0.0, 0.0, fresh=False)
        if not self.try_length(here, step, PREDICTION_PROBE).model_error <= PREDICTION_PROBE / 2:
            return None
        if not (trial := self.try_length(here, step, 1.0)).merit_ratio < 1:
            return None
        self.note("recycled step")
        self.residual.move(trial.point)
        return trial

    # The SNES's own line search, with the application's pre- and post-checks.

    def search_by_snes(self, here: Point, step: Step) -> Trial | None:
        """Search along a step of the window's. None if that fails."""
        update = step.vector.copy(self.snes.getSolutionUpdate())
        if not (found := self.apply_search(here, update, is_newtons=False)):
            return None
        trial = self._measure(here, step, *found)
        trial = trial._replace(length=1.0) if trial.length >= NEARLY_WHOLE else trial
        # A search such as `basic` accepts a step uphill. That stands only for an inexact Newton
        # step, and not for one from old images.
        return trial if trial.merit_ratio < (math.inf if step.fresh else 1) else None

    def apply_search(
        self, here: Point, step: PETSc.Vec, is_newtons: bool
    ) -> tuple[Point, float] | None:
        """The point that the search finds along a step, and its length. None if it fails."""
        snes, residual = self.snes, self.residual
        residual.check_budget()
        residual.show(here)
        calls, residual.shown, residual.last_called = snes.getFunctionEvaluations(), None, None
        length = self._call_search(here.norm, step)
        if reason := snes.getConvergedReason():
            self._stop_after_search(reason, is_newtons)
        if length is None:
            return None
        if self.bounds:
            self.bounds.project(residual.x)
        # Told to compute no norms, `basic` leaves out the last residual.
        if snes.getFunctionEvaluations() == calls:
            residual.evaluate()
        point = residual.take()
        if point.norm == here.norm:
            # `bt` may have tried a tiny step and rejected it, so its last call was elsewhere.
            residual.last_called = None
        return point, length

    def _call_search(self, norm: float, step: PETSc.Vec) -> float | None:
        """SNESLineSearchApply, with our operator and bounds lent to it. Returns α, or None."""
        snes, residual, search = self.snes, self.residual, PetscLineSearch(self.snes)
        with ExitStack() as stack:
            # Raising is left to SNESSolve, as another loop may follow.
            stack.callback(snes.setErrorIfNotConverged, snes.getErrorIfNotConverged())
            snes.setErrorIfNotConverged(False)
            if self.jacobian.is_ours:
                stack.enter_context(lent_operator(snes, self.jacobian.operator))
                stack.enter_context(lent_pc(self.ksp, self.pc))
            if self.bounds:
                # The slope that a search expects must leave out the rows that a bound holds.
                self.restrict(residual.f)
                stack.enter_context(search.within_bounds())
                # Not all searches project before they call the residual, nor does MatMFFD.
                stack.enter_context(guarded_residual(snes, self.work.probe, self.bounds.project))
            return residual.timed(search.apply)(residual.x, residual.f, norm, step)

    def _stop_after_search(self, reason: int, is_newtons: bool) -> None:
        """Raise for a reason that was set during the search.

        If an application's check may have set it, the reason stands, with the x that the check
        left. So does success on a Newton step. Any other reason only ends this loop.
        """
        is_applications = self.facts.edits_steps or (reason > 0 and is_newtons)
        if reason != Reason.DIVERGED_FUNCTION_COUNT and is_applications:
            if (point := self.residual.take()).norm < math.inf:
                self.residual.move(point)
            raise StoppedByApplication
        set_reason(self.snes, 0)
        # `cp` claims success where a step is orthogonal to f, which only Newton's never is.
        ending = Ending.NO_DESCENT if reason > 0 else ending_of_newton(reason, False)
        raise Stop(ending or Ending.NOT_FINITE)
