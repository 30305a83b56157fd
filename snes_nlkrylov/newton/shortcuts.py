"""Moving x before a Newton step: by a predicted start, and by steps on the kept matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import ROOT_EPSILON
from ..constants import CONTRACTS_WELL
from ..krylov.space import Space
from ..records import Counts
from ..watchdog import Backoff
from .basin import Basin, Purity
from .history import PastSolves
from .planner import newton_steps
from .steps import Iterate, NewtonSteps

#: A shortcut stops where ‖f‖ is so many times the tolerance. From there Newton's last step still
#: lowers ‖f‖, as its line search demands, and does not meet only rounding errors.
HEADROOM = 10.0

#: Evaluates the residual at a point's x, into its f.
Evaluate = Callable[[Iterate], None]


class Pauses(NamedTuple):
    """Each pauses a kind of shortcut while it keeps failing."""

    #: Steps on the kept matrix that do not contract.
    kept_matrix: Backoff
    #: Any shortcuts that the new Jacobian refutes.
    undone: Backoff


class Shortcuts:
    """Takes the shortcuts that pay and contract, and has the new Jacobian confirm them."""

    def __init__(self, steps: NewtonSteps) -> None:
        self._steps, self._linear, self._space = steps, steps.linear, steps.space
        self._past, self._step = PastSolves(steps.space), steps.space.vector()
        self._secants: Secants | None = None
        self.purity = Purity()
        self.forget()

    @cached_property
    def _basin(self) -> Basin:
        """Its vectors are made for the first shortcut, which many runs never take."""
        return Basin(self._steps)

    def forget(self) -> None:
        self._past.forget()
        self.purity.forget()
        self._predictions = Backoff()
        # A solve's start has pauses of its own, as the application has just changed the problem.
        self._at_start, self._later = Pauses(Backoff(), Backoff()), Pauses(Backoff(), Backoff())

    def begin(self, floor: float, counts: Counts, note: Callable[[str], None]) -> None:
        """`floor` is the ‖f‖ at which the solve, or its linear solver, is content."""
        self._floor, self._counts, self._note = floor, counts, note
        #: In this solve: the residuals at shortcuts, and the steps that Newton would have taken.
        self.trials, self.steps_replaced = 0, 0.0

    def end(self, has_converged: bool) -> None:
        steps = self._steps
        if has_converged and steps.start.norm:
            self._past.note_solve(steps.start, steps.here.x)
        else:
            self._past.forget()
        self.purity.solves += has_converged
        del self._note

    def are_worth_trying(self, iteration: int) -> bool:
        steps, linear = self._steps, self._linear
        if (
            steps.matrix_is_shared
            or linear.account.why_pc_is_unusable
            or linear.is_preonly_and_inexact
            or linear.is_near_its_limit
        ):
            return False
        if not self._has_headroom(steps.here) or steps.planner.one_step_passes_test():
            return False
        return self._may_predict(iteration) or self._kept_matrix_pays()

    def take(self, iteration: int, evaluate: Evaluate) -> Iterate:
        """The point that they reach from the present one, which stays as it is."""
        start = here = self._steps.here
        self._pauses = pauses = self._later if iteration else self._at_start
        if not pauses.undone.is_due():
            return start
        self._before, self._distance = self._steps.planner.estimates(), 0.0
        self._begin_secants(iteration)
        if self._may_predict(iteration) and self._predictions.is_due():
            here = self._predicted(start, evaluate) or start
        pays = self._has_headroom(here) and self._kept_matrix_pays() and pauses.kept_matrix.is_due()
        while pays:
            reached = self._kept_matrix_step(start, here, evaluate)
            pauses.kept_matrix.note(has_paid=reached is not None)
            here = reached or here
            pays = reached is not None and self._has_headroom(here) and self._kept_matrix_pays()
        self._age = self._steps.planner.matrix_age
        return here

    def have_stayed_in_basin(self, start: Iterate, here: Iterate) -> bool:
        """Ask this once the matrix is the Jacobian at `here`."""
        aim = self._steps.planner.newtons_aim(may_tighten=False)
        have_stayed = self._basin.is_straight(start, here, aim)
        self._pauses.undone.note(have_stayed)
        if have_stayed:
            reduction = here.z_size.length / start.z_size.length
            self.steps_replaced += newton_steps(self._before.theta, reduction)
            self._steps.planner.observe_remainder(self._distance, self.remainder_norm)
        return have_stayed

    def undo(self) -> None:
        """x goes back to where they set out."""
        self._steps.planner.restore(self._before)
        # The PC may have been made at the point that is now given up.
        self._linear.account.age = max(self._linear.account.age, self._age)
        self._note("shortcuts undone")

    @property
    def remainder_norm(self) -> float:
        """About the ‖f‖ that a step of Newton's would have left, in place of the last shortcuts."""
        return self._basin.remainder_norm

    def _has_headroom(self, here: Iterate) -> bool:
        return CONTRACTS_WELL * here.norm > HEADROOM * self._floor

    def _may_predict(self, iteration: int) -> bool:
        return not iteration and self._past.has_solves and self._steps.planner.prediction_pays()

    def _kept_matrix_pays(self) -> bool:
        # The products of a shell may follow x, or read what the last residual call has left.
        has_entries = self._steps.has_matrix and self._linear.system.has_entries
        return has_entries and self._steps.planner.kept_matrix_pays()

    def _predicted(self, start: Iterate, evaluate: Evaluate) -> Iterate | None:
        steps = self._steps
        if not self._past.predict(start, self._step):
            return None
        steps.preconditioned(start)
        reached, length, theta = self._try(start, start, evaluate)
        self._predictions.note(has_paid=reached is not None)
        if reached:
            steps.planner.move(length, theta * length)
            self._note("recycled step")
        return reached

    def _kept_matrix_step(
        self, start: Iterate, here: Iterate, evaluate: Evaluate
    ) -> Iterate | None:
        """A step of the chord method, mixed with the steps before it as Anderson's."""
        planner, secants, step = self._steps.planner, self._secants, self._step
        self._steps.preconditioned(here)
        f, z = secants.remainder(here) if secants else (here.f, here.z)
        if not self._linear.solve_aside(f, z, step, planner.kept_matrix_reduction()):
            return None
        if secants:
            secants.add_to(step)
        self._counts.secant_steps += 1
        reached, length, theta = self._try(start, here, evaluate)
        if not reached:
            planner.matrix_age = 1.0
            return None
        planner.observe_kept_matrix(length, theta)
        planner.move(length, theta * length)
        self._note("secant steps" if f is not here.f else "kept matrix")
        if secants:
            secants.append(here, reached)
        return reached

    def _try(
        self, start: Iterate, here: Iterate, evaluate: Evaluate
    ) -> tuple[Iterate | None, float, float]:
        """The end of the step if it contracts; its length; and what it leaves of M⁻¹f."""
        step, trial = self._step, self._steps.spare_iterate(start, here)
        step.scale(1 - HEADROOM * self._floor / here.norm)
        self._basin.keep_signs(here.x, step)
        trial.x.waxpy(-1.0, step, here.x)
        (length,) = self._space.norms(step)
        if not 0 < length < math.inf:
            return None, 0.0, 1.0
        evaluate(trial)
        self.trials += 1
        if not trial.norm < math.inf:
            return None, length, 1.0
        size = self._steps.preconditioned(trial)
        if not self._basin.contracts(here.z_size, size):
            return None, length, 1.0
        self._distance += length
        return trial, length, size.length / here.z_size.length

    def _begin_secants(self, iteration: int) -> None:
        """They pay only where an application is the whole linear solve."""
        steps, version = self._steps, self._linear.pc_version
        if self._linear.account.pc_is_exact and not self._secants:
            self._secants = Secants(self._space)
        if not self._secants:
            return
        self._secants.clear()
        if iteration and steps.before.pc_version == version:
            steps.preconditioned(steps.here)
            self._secants.append(steps.before, steps.here)


# Anderson mixing of the last steps on one matrix.
#

#: The steps that are remembered, at three vectors each.
DEPTH = 4


class Secants:
    """Explains what it can of a residual by those steps, and leaves the rest to the matrix."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._steps, self._changes, self._corrections = (space.block(DEPTH) for _ in range(3))
        self._f, self._z = space.block(2).vecs
        self._gram = np.zeros((DEPTH, DEPTH), PETSc.ScalarType)
        self.clear()

    def clear(self) -> None:
        self._weights, self._count, self._measured = self._gram[0, :0], 0, 0

    def append(self, before: Iterate, after: Iterate) -> None:
        slot, self._count = self._count % DEPTH, self._count + 1
        self._steps.vecs[slot].waxpy(-1.0, after.x, before.x)
        self._changes.vecs[slot].waxpy(-1.0, after.f, before.f)
        self._corrections.vecs[slot].waxpy(-1.0, after.z, before.z)

    def remainder(self, point: Iterate) -> tuple[PETSc.Vec, PETSc.Vec]:
        """f and M⁻¹f, less what the steps explain of them."""
        space, size = self._space, min(self._count, DEPTH)
        if not size:
            return point.f, point.z
        known, gram = self._corrections[:size], self._gram[:size, :size]
        slots = [number % DEPTH for number in range(self._measured, self._count)]
        pairs = *((known.vecs[slot], known) for slot in slots), (point.z, known)
        *columns, overlap = space.dots(*pairs)
        for slot, column in zip(slots, columns):
            gram[:, slot], gram[slot, :] = column, column.conj()
        self._measured = self._count
        damped = gram + np.diag(ROOT_EPSILON * gram.diagonal() + np.finfo(gram.dtype).tiny)
        self._weights = np.linalg.solve(damped, overlap)
        for out, whole, block in (self._f, point.f, self._changes), (self._z, point.z, known):
            whole.copy(out)
            space.add(out, (block[:size], -self._weights))
        return self._f, self._z

    def add_to(self, step: PETSc.Vec) -> None:
        """Add the steps that the last remainder has left out."""
        self._space.add(step, (self._steps[: len(self._weights)], self._weights))
