"""Moving x before a Newton step: by a predicted start, and by steps on the kept matrix."""

import math
from collections.abc import Callable
from functools import cached_property

from ..constants import CONTRACTS_WELL
from ..records import Counts
from .basin import Basin
from .history import PastSolves
from .planner import newton_steps
from .steps import Iterate, NewtonSteps

#: A shortcut stops where ‖f‖ is so many times the tolerance. From there Newton's last step still
#: lowers ‖f‖, as its line search demands, and does not meet only rounding errors.
HEADROOM = 10.0

#: Evaluates the residual at a point's x, into its f.
Evaluate = Callable[[Iterate], None]


class Shortcuts:
    """Takes the shortcuts that pay and contract, and has the new Jacobian confirm them."""

    def __init__(self, steps: NewtonSteps) -> None:
        self._steps, self._linear, self._space = steps, steps.linear, steps.space
        self._past, self._step = PastSolves(steps.space), steps.space.vector()

    @cached_property
    def _basin(self) -> Basin:
        """Its vectors are made for the first shortcut, which many runs never take."""
        return Basin(self._steps)

    def forget(self) -> None:
        self._past.forget()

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
        planner, self._set_ups = self._steps.planner, self._linear.system.set_ups
        self._longest_step, self._theta = planner.longest_step, planner.contraction()
        if self._may_predict(iteration):
            here = self._predicted(start, evaluate) or start
        while self._has_headroom(here) and self._kept_matrix_pays():
            if not (reached := self._kept_matrix_step(start, here, evaluate)):
                break
            here = reached
        return here

    def have_stayed_in_basin(self, start: Iterate, here: Iterate) -> bool:
        """Ask this once the matrix is the Jacobian at `here`."""
        if have_stayed := self._basin.is_straight(start, here):
            reduction = here.z_size.length / start.z_size.length
            self.steps_replaced += newton_steps(self._theta, reduction)
        return have_stayed

    def undo(self) -> None:
        """x goes back to where they set out."""
        self._steps.planner.refute_shortcuts(self._longest_step)
        if self._linear.system.set_ups > self._set_ups:
            self._linear.lose_pc("x has gone back")
        self._note("shortcuts undone")

    def _has_headroom(self, here: Iterate) -> bool:
        return CONTRACTS_WELL * here.norm > HEADROOM * self._floor

    def _may_predict(self, iteration: int) -> bool:
        return not iteration and self._past.solves > 0 and self._steps.planner.prediction_pays()

    def _kept_matrix_pays(self) -> bool:
        # The products of a shell may follow x, or read what the last residual call has left.
        has_entries = self._steps.has_matrix and self._linear.system.has_entries
        planner = self._steps.planner
        return has_entries and (planner.kept_matrix_pays() or planner.may_gamble())

    def _predicted(self, start: Iterate, evaluate: Evaluate) -> Iterate | None:
        steps = self._steps
        if not self._past.predict(start, self._step):
            return None
        steps.preconditioned(start)
        reached, length, theta = self._try(start, start, evaluate)
        if reached:
            steps.planner.move(length, theta * length)
            self._note("recycled step")
        return reached

    def _kept_matrix_step(
        self, start: Iterate, here: Iterate, evaluate: Evaluate
    ) -> Iterate | None:
        """A step of the chord method."""
        planner = self._steps.planner
        self._steps.preconditioned(here)
        if not self._linear.solve_aside(
            here.f, here.z, self._step, planner.kept_matrix_reduction()
        ):
            return None
        self._counts.secant_steps += 1
        reached, length, theta = self._try(start, here, evaluate)
        if planner.may_gamble():
            planner.observe_gamble(length, theta)
        if not reached:
            planner.matrix_age = 1.0
            return None
        planner.observe_kept_matrix(length, theta)
        planner.move(length, theta * length)
        self._note("kept matrix")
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
        size = self._steps.preconditioned(trial).z_size
        if not self._basin.contracts(here.z_size, size):
            return None, length, 1.0
        return trial, length, size.length / here.z_size.length
