"""The application's residual f, and the points at which a loop in Python has called it."""

import math
import sys
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._petsc.callbacks import with_traps
from .._petsc.snes import (
    Reason,
    compute_preconditioned_function,
    function_domain_error_here,
    run_update_hook,
    take_initial_function,
)
from ..endings import Ending, Stop
from ..records import Step
from ..snes.level import Facts
from ..stopwatch import Timed
from .workspace import Workspace


class StoppedByApplication(Exception):
    """Ends the solve, since a test, monitor, hook or check has set the SNES's reason."""


@dataclass(slots=True, eq=False)
class Point:
    """An x with its true residual, in vectors that the application cannot overwrite."""

    x: PETSc.Vec
    f: PETSc.Vec
    #: ‖f‖ as the SNES sees it, which is without the rows that a bound holds.
    norm: float
    #: The residual as the linear model weighs it, and ‖g‖, which our line searches lower.
    g: PETSc.Vec
    merit: float
    #: The vector that takes g where that differs from f.
    room_for_g: PETSc.Vec


class Iterate(NamedTuple):
    """What a loop yields for each iteration of the SNES."""

    point: Point
    #: What the test compares with stol·‖x‖. Infinite if a small step is no sign of a small error.
    tested_step_norm: float
    #: The line search's α.
    length: float = 1.0
    #: False for a point that may meet the tolerance and still be far from the root.
    may_converge: bool = True
    #: A step from `point` at whose end f was not called. The monitors see its linear residual.
    linear_update: Step | None = None
    #: ‖x‖ and the step's norm, if PETSc's line search has computed them and set the update vector.
    search_norms: tuple[float, float] | None = None


class Residual:
    """Calls f on the SNES's own vectors and within the bounds, and copies the results to points."""

    def __init__(self, snes: PETSc.SNES, work: Workspace, facts: Facts, timed: Timed) -> None:
        self.snes, self.x, self.f = snes, snes.getSolution(), snes.getFunction()[0]
        self.work, self.facts, self.timed = work, facts, timed
        self.space, self.bounds = work.space, work.bounds
        compute = partial(compute_preconditioned_function, snes) if facts.has_left_npc else None
        self._compute = timed(partial(with_traps, compute or snes.computeFunction))
        #: The point that the SNES's vectors hold, and that of the last call. None if not known.
        self.shown: Point | None = None
        self.last_called: Point | None = None
        #: Where the solve stands, where it began, and where it goes if a loop gives up. A new point
        #: may overwrite the vectors of any other.
        self.here: Point | None = None
        self.start: Point | None = None
        self.anchor: Point | None = None

    def begin(self) -> Point:
        """The first point, from the SNES's solution vector and any residual given with it."""
        is_given = take_initial_function(self.snes) and not self.facts.has_left_npc
        if self.bounds or not is_given:
            self.evaluate()
        self.start = self.move(self.take())
        return self.if_finite(self.start)

    def calls_left(self) -> int:
        limit = self.snes.getMaxFunctionEvaluations()
        return limit - self.snes.getFunctionEvaluations() if limit >= 0 else sys.maxsize

    def check_budget(self, calls: int = 1) -> None:
        if self.calls_left() < calls:
            raise Stop(Ending.OUT_OF_EVALUATIONS)

    def evaluate(self) -> None:
        """Project the SNES's solution vector into the bounds, and fill its residual vector."""
        self.shown = None
        self._call(self.x, self.f)

    def _call(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self.last_called = None
        if self.bounds:
            self.bounds.project(x)
        self._compute(x, f)
        # A callback that returns early on a domain error would leave a cached norm in force.
        f.stateIncrease()

    def take(self) -> Point:
        """Copy the SNES's x and f into a new point. The last residual call must have been at x."""
        taken = [id(point.x) for point in (self.here, self.start, self.anchor) if point]
        slot = next(slot for slot in self.work.slots if id(slot[0]) not in taken)
        x, f = self.x.copy(slot[0]), self.f.copy(slot[1])
        (norm,) = self.space.norms(self.reduced(x, f))
        self.shown = self.last_called = point = Point(x, f, norm, f, norm, slot[-1])
        return point

    def along(self, here: Point, step: PETSc.Vec, length: float) -> Point:
        """The point x - length·step, within the bounds."""
        self.check_budget()
        self.x.waxpy(-length, step, here.x)
        self.evaluate()
        return self.take()

    def move(self, point: Point) -> Point:
        """Accept a point as the present one, so that later trials do not overwrite it."""
        self.here = point
        return point

    def move_to_solution(self) -> Point:
        """Evaluate at what the SNES's solution vector holds, and move there."""
        self.evaluate()
        return self.move(self.if_finite(self.take()))

    def show(self, point: Point) -> None:
        """Put a point into the SNES's vectors."""
        if self.shown is not point:
            point.x.copy(self.x)
            point.f.copy(self.f)
            self.shown = point

    def evaluate_at(self, point: Point) -> None:
        """Call f at a known point. Some applications keep state from their last call."""
        point.x.copy(self.x)
        self.evaluate()
        self.last_called = point

    def refresh(self, point: Point) -> bool:
        """Call the residual at a point again. True if the application has changed it since."""
        self.evaluate_at(point)
        (norm,) = self.space.norms(self.reduced(point.x, self.f))
        if self.f.equal(point.f) or not math.isfinite(norm):
            return False
        self.f.copy(point.f)
        point.norm = norm
        return True

    def refresh_after_hook(self, point: Point) -> bool:
        """An update hook may have changed the equations, and not the residual vector."""
        return self.facts.has_update_hook and self.refresh(point)

    def change(self, base: Point, direction: PETSc.Vec, h: float, out: PETSc.Vec) -> None:
        """out ≈ f(x + h·direction) - f(x), without a call outside the bounds."""
        probe, beyond, reference = self.work.probe, self.work.beyond, base.f
        probe.waxpy(h, direction, base.x)
        if self.bounds:
            self.bounds.project(probe.copy(beyond))
            beyond.axpy(-1.0, probe)
        self._call(probe, out)
        # Components that would leave the bounds are differenced backwards, in a second call.
        if self.bounds and self.space.anywhere(bool(np.any(beyond.array_r))):
            probe.waxpy(1.0, beyond, base.x)
            self._call(probe, reference := beyond)
        out.axpy(-1.0, reference)

    def reduced(self, x: PETSc.Vec, f: PETSc.Vec) -> PETSc.Vec:
        """f without the rows that a bound holds, until the scratch vector is next used."""
        return self.bounds.reduce(x, f, self.space.scratch) if self.bounds else f

    def if_finite(self, point: Point) -> Point:
        if not math.isfinite(point.norm):
            raise Stop(self.why_not_finite())
        return point

    def why_not_finite(self) -> Ending:
        """Name the cause of the NaN or Inf from the last residual call."""
        if self.facts.has_left_npc and self._npc_has_failed():
            return Ending.NPC_FAILED
        flagged = self.space.anywhere(function_domain_error_here(self.snes))
        return Ending.OUTSIDE_DOMAIN if flagged else Ending.NOT_FINITE

    def after_hooks(self, here: Point) -> Point:
        """Run the update hook and a right nonlinear preconditioner, and return the point after.

        As under newtonls, if an update hook has written into f, that is taken as the residual.
        """
        if not self.facts.has_hooks:
            return here
        self.show(here)
        self.timed(run_update_hook)(self.snes)
        if self.facts.has_right_npc:
            self.timed(self.snes.getNPC().solve)(self.snes.getRhs() or None, self.x)
            if self._npc_has_failed():
                raise Stop(Ending.NPC_FAILED)
        if self.space.anywhere(self.snes.getConvergedReason() != 0):
            raise StoppedByApplication
        if not self.f.equal(here.f) and not self.facts.has_right_npc:
            return self.move(self.if_finite(self.take()))
        return here if self.x.equal(here.x) else self.move_to_solution()

    def after_test(self, here: Point) -> Point:
        """`here`, unless the application's convergence test has written into x."""
        is_edited = self.facts.has_own_test and not self.x.equal(here.x)
        return self.move_to_solution() if is_edited else here

    def _npc_has_failed(self) -> bool:
        """A nonlinear preconditioner that has only reached its limits has not failed."""
        reason = self.snes.getNPC().getConvergedReason()
        return reason < 0 and reason not in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_TR_DELTA)
