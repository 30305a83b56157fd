"""Solving in the place of the application's Krylov method, inside its own KSPSolve."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.calls import EPSILON
from .._petsc.matrices import can_multiply
from .._petsc.pc import get_over_failure
from ..constants import CONTRACTS, LOOSEST, PETSC_RESTART, STAGNATION, TIGHTEST
from ..krylov.operator import INNER_SOLVE
from ..records import Aim, Outcome, PcKind, Sizes, Stop
from .account import PATIENCE
from .cycles import Cycles
from .solver import Client, LinearSolver

#: No true residual gets below this, as a differenced product has only half the digits.
DIFFERENCING_ERROR = 30 * EPSILON**0.5
#: PETSc's, which no solve reaches.
DEFAULT_ATOL = 1e-50
#: CG tests one norm, where our iterations test two. So it is asked for this much more.
CG_MARGIN = 2.0
#: Gives M⁻¹b, which the caller may have already.
FirstDirection = Callable[[], PETSc.Vec]
_Reason = PETSc.KSP.ConvergedReason


class TakeoverSolver(LinearSolver):
    """Takes over one KSPSolve at a time, and solves it to an aim that the caller sets.

    The application's own method is the safeguard: it solves on a new PC whatever ours do not.
    """

    def __init__(self, like: PETSc.Vec, sizes: Sizes, has_shells: bool) -> None:
        super().__init__(like, sizes, has_shells)
        #: b - Jx, after a solve.
        self.residual, self._z = self.space.block(2).vecs
        #: What the last solve has reached; ‖b - Jx‖/‖b‖; and ‖x‖.
        self.outcome, self.left_of_residual, self.step_length = Outcome(0, 1.0, False), 0.0, 0.0
        self._method: petsc_ksp.Method | None = None
        #: Whether the KSP raises on failure; and whether its last try was just as it was set.
        self._is_strict = self._was_applications_solve = False

    def begin(self, ksp: PETSc.KSP, client: Client) -> None:
        super().begin(ksp, client)
        self._iterates = petsc_ksp.iterates(ksp)

    def end(self) -> None:
        self.close_method()
        super().end()

    @property
    def takes_z(self) -> bool:
        """Whether the next solve on the kept PC will start from M⁻¹b, if it is given."""
        return not (self.kind.is_cheap or self._client.needs_own_method)

    @property
    def is_preonly_and_inexact(self) -> bool:
        """Whether the KSP's step is one application of a PC that has proved to be inexact."""
        account = self.account
        return not (self._iterates or account.pc_is_exact or account.why_pc_is_unusable)

    def steps_of_stock_solve(self, ksp: PETSc.KSP) -> float:
        """The applications that the KSP alone would take on a new PC."""
        if self.account.pc_is_exact:
            return 1.0 + self._iterates
        return 1.0 + self.account.steps_without_window(ksp.rtol)

    def note_matrix(
        self, operator: PETSc.Mat, matrix: PETSc.Mat, free: PETSc.Vec | None = None
    ) -> bool:
        if not (fits := super().note_matrix(operator, matrix, free)):
            self.lose_pc("the matrix changed")
        return fits

    def set_up_cause(self, aim: Aim) -> str:
        if self.pc.is_old and self.is_preonly_and_inexact:
            return "a new matrix"
        if self.pc.is_old and self._iterates and not self._has_room(self._ksp.max_it / 2):
            return self.account.why_pc_is_unusable or "few steps are allowed"
        return super().set_up_cause(self._resolved(aim))

    def set_up_now(self, cause: str) -> bool:
        self.pc.release()
        self._ksp.setOperators(*self._matrices)
        if not (has_succeeded := super().set_up_now(cause)):
            get_over_failure(self.pc.pc)
        return has_succeeded

    def solve_aside(
        self, f: PETSc.Vec, z: PETSc.Vec, x: PETSc.Vec, reduction: float, is_decisive: bool = False
    ) -> bool:
        """Solve J·x = f roughly on the kept matrix and PC, unseen by the KSP. z is M⁻¹f.

        It `is_decisive` if giving up would cost a whole solve. It may then take as long as one.
        """
        system, ksp = self.system, self._ksp
        if self.account.pc_is_exact and not self.pc.is_old:
            z.copy(x)
            return True
        limit = self.account.affordable_steps(
            min(ksp.rtol, reduction) if is_decisive else reduction
        )
        if self.kind.is_cheap and ksp.getType() == "cg" and not system.is_weighted:
            outcome = self._by_stock_cg(f, x, reduction / CG_MARGIN, limit)
        else:
            outcome = self._iterate(f, z, x, Aim(reduction), limit)
        self.note_solve(outcome)
        return outcome.has_arrived

    def _by_stock_cg(self, f: PETSc.Vec, x: PETSc.Vec, reduction: float, limit: float) -> Outcome:
        """It needs three vectors, where the cycles would take some seventy."""
        norms: list[float] = []

        def is_done(norm: float) -> bool:
            norms.append(norm)
            return not reduction * norms[0] < norm < math.inf or len(norms) > limit

        if self.pc.is_old:
            self.pc.hold()
        self._stock.prepare("cg", self.pc.pc, is_left=True)
        self._client.timed(self._stock.solve)(f, x, is_done)
        steps, left = max(len(norms) - 1, 0), norms[-1] / norms[0] if norms and norms[0] else 1.0
        self._count_steps(steps)
        return Outcome(steps, left, left <= reduction) if left >= 0 else Outcome(steps, 1.0, False)

    def _iterate(self, f: PETSc.Vec, z: PETSc.Vec, x: PETSc.Vec, aim: Aim, limit: float) -> Outcome:
        g, client, iteration = self.system.weigh(f, self._g), self._client, self.iteration()
        try:
            with INNER_SOLVE:
                outcome = iteration.solve(g, z, x, aim, limit, client.show)
        except Stop:
            outcome = Outcome(0, 1.0, has_arrived=False)
        # One that has only run out of steps has still found slow modes.
        if not outcome.has_arrived and outcome.steps < limit:
            iteration.forget()
        client.counts.inner_steps += outcome.steps
        return outcome

    def take_next_solve(
        self, aim: Aim, first_direction: FirstDirection, first: Callable[[], None] | None = None
    ) -> None:
        """Do the KSP's next solve, which is on the matrices last noted.

        `first` runs inside KSPSolve, as the method begins.
        """
        ksp = self._ksp
        self._iterates = petsc_ksp.iterates(ksp)
        if cause := self.set_up_cause(aim):
            self._set_up_ahead()
        else:
            self.pc.hold()
        # The KSPs inside a PC would inherit this flag, and raise at their limit on steps.
        self._is_strict = ksp.getErrorIfNotConverged()
        if self._is_strict:
            ksp.setErrorIfNotConverged(False)
        solve = partial(self._solve_for_ksp, aim, first_direction, cause, first)
        self._method = petsc_ksp.Method(ksp, self._client.timed.own(solve))

    def _set_up_ahead(self) -> None:
        """Geometric multigrid assembles through the SNES, which will not do so inside KSPSolve."""
        ksp, matrix = self._ksp, self._matrices[1]
        self.pc.release()
        ksp.setOperators(*self._matrices)
        # The loop gives a differenced matrix a new state, so KSPSolve sets its PC up in any case.
        if matrix.getType() == "mffd" and ksp.getPC().getType() != "mg":
            return
        if not self.pc.set_up():
            matrix.stateIncrease()  # KSPSolve then meets the zero pivot, as it would under Newton.

    def close_method(self) -> None:
        """Call it once that KSPSolve is over, or will not come."""
        if self._method:
            self._method.close()
            self._restore_strictness()
        self._method = None

    def _restore_strictness(self) -> None:
        if self._is_strict:
            self._ksp.setErrorIfNotConverged(True)

    def _solve_for_ksp(
        self,
        aim: Aim,
        first_direction: FirstDirection,
        cause: str,
        first: Callable[[], None] | None,
    ) -> None:
        """Step 8 of docs/methods.md. It runs inside KSPSolve, in the place of the KSP's method.

        All tries together keep to the KSP's limit, and ours leave it half of that.
        """
        ksp, b, x = self._ksp, self._ksp.getRhs(), self._ksp.getSolution()
        if first:
            first()
        if cause:
            self.count_set_up(cause)
        # A forcing term has set the KSP's tolerance only now.
        aim, steps = self._resolved(aim), 0
        self._steps_left = max_it = ksp.max_it if self._iterates else math.inf
        outcome = self._attempt(b, x, aim, first_direction, max_it / 2)
        if not outcome.has_arrived and self.pc.is_old:
            steps += outcome.steps
            self._steps_left = max_it - steps
            self.note_solve(outcome)
            if self.kind.is_cheap and self.window_size:
                self._cycles().offer(x, outcome.steps)
            self._start_again(x)
            self.pc.set_up()
            self.count_set_up("slow convergence")
            outcome = self._attempt(b, x, aim, None, max_it / 2 - steps)
        if not outcome.has_arrived and not self._was_applications_solve:
            steps += outcome.steps
            self._steps_left = max_it - steps
            self._start_again(x)
            outcome = self._by_application(b, x, None, max_it - steps)
        if ksp.getConvergedReason() == _Reason.DIVERGED_BREAKDOWN:
            # Our right-hand sides differ from Newton's, so GMRES may break down only under us.
            steps += outcome.steps
            self._steps_left = max_it - steps
            outcome = self._by_our_iteration(b, x, aim, None, max_it - steps)
        if steps:
            ksp.setIterationNumber(steps + ksp.getIterationNumber())
        self.outcome = outcome._replace(steps=steps + outcome.steps)
        if not outcome.has_arrived:
            self.lose_pc("the last solve failed")
        self.note_solve(outcome)
        self.pc.note_end_of_solve()
        self.pc.release()
        self._restore_strictness()

    def _resolved(self, aim: Aim) -> Aim:
        """The aim with the KSP's own accuracy filled in. On new factors it would be exact."""
        is_exact = (self.account.pc_is_exact and self.pc.is_old) or not self._iterates
        aim = aim.resolved(0.0 if is_exact else self._ksp.getTolerances()[0])
        if self.pc.is_old and self.system.is_differenced:
            return aim._replace(reduction=max(aim.reduction, DIFFERENCING_ERROR))
        return aim

    def _attempt(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        aim: Aim,
        first_direction: FirstDirection | None,
        limit: float,
    ) -> Outcome:
        """Solve on the PC as it is, by the method that is expected to cost least."""
        is_old, system = self.pc.is_old, self.system
        if is_old:
            limit = min(limit, self.account.affordable_steps(aim.reduction))
        elif self.kind is PcKind.DIRECT or not self._iterates or not self._has_room(limit):
            return self._by_application(b, x, None, limit)
        if not self._iterates:
            return self._by_our_iteration(b, x, aim, first_direction, limit)
        if self._client.needs_own_method or system.is_singular:
            return self._by_application(b, x, aim, limit)
        if self.kind.is_cheap:
            return self._under_cheap_pc(b, x, aim, first_direction, limit)
        # Differenced products are too dear to spend on slow modes for a PC that may not last.
        if system.is_differenced and not is_old:
            return self._by_application(b, x, aim, limit)
        return self._by_our_iteration(b, x, aim, first_direction, limit)

    @property
    def is_near_its_limit(self) -> bool:
        """Whether the KSP might run out of steps on another right-hand side than Newton's."""
        return self._iterates and not self._has_room(self._ksp.max_it)

    def _has_room(self, limit: float) -> bool:
        """Whether so many steps are well over the most that the KSP alone has needed."""
        return limit >= PATIENCE * (self.account.steps_without_window(self._ksp.rtol) or STAGNATION)

    def _under_cheap_pc(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        aim: Aim,
        first_direction: FirstDirection | None,
        limit: float,
    ) -> Outcome:
        """The application's method runs in C, so it takes the short solves."""
        system, restart = self.system, petsc_ksp.restart_length(self._ksp)
        # Only our iterations keep an old PC away from the unknowns that a bound now holds.
        needs_ours = system.has_bounds and self.pc.is_old
        may_cycle = 0 < restart <= PETSC_RESTART and not (system.is_weighted and system.is_left)
        if needs_ours or (may_cycle and self._expects_restarts()):
            return self._by_our_iteration(b, x, aim, first_direction, limit)
        if may_cycle and restart < limit:
            return self._by_application_then_cycles(b, x, aim, restart, limit)
        return self._by_application(b, x, aim, limit)

    def _by_application_then_cycles(
        self, b: PETSc.Vec, x: PETSc.Vec, aim: Aim, restart: int, limit: float
    ) -> Outcome:
        """GMRES up to its first restart is the first cycle, and its result begins the window."""
        ksp, outcome = self._ksp, self._by_application(b, x, aim, restart, is_first_cycle=True)
        if ksp.getConvergedReason() != _Reason.DIVERGED_MAX_IT:
            return outcome
        self._cycles().offer(x, outcome.steps)
        self._start_again(x)
        ours = self._by_our_iteration(b, x, aim, None, limit - outcome.steps)
        ksp.setIterationNumber(outcome.steps + ours.steps)
        return ours._replace(steps=outcome.steps + ours.steps)

    def _cycles(self) -> Cycles:
        cycles = self.iteration()
        assert isinstance(cycles, Cycles)
        return cycles

    def _by_our_iteration(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        aim: Aim,
        first_direction: FirstDirection | None,
        limit: float,
    ) -> Outcome:
        ksp, iterates, self._was_applications_solve = self._ksp, self._iterates, False
        if first_direction:
            z = first_direction()
        else:
            self.system.precondition_plainly(b, z := self._z)
        if iterates and ksp.atol > DEFAULT_ATOL and not self.account.pc_is_exact:
            enough = min(ksp.atol / (petsc_ksp.tested_norm(ksp, b, z) or 1), LOOSEST)
            aim = aim._replace(reduction=max(aim.reduction, enough))
        outcome = self._iterate(b, z, x, aim, limit)
        if not outcome.has_arrived:
            ksp.setIterationNumber(outcome.steps)
            return outcome
        norm, left = self._measure(b, x)
        if left > CONTRACTS * norm:
            # With weighted rows a solve need not lower ‖f‖, and a line search would then fail.
            return outcome._replace(has_arrived=False)
        if not iterates and petsc_ksp.is_monitored(ksp):
            petsc_ksp.show_step(ksp, 0, norm)
            petsc_ksp.show_step(ksp, 1, left)
        reason = _Reason.CONVERGED_RTOL if iterates else _Reason.CONVERGED_ITS
        petsc_ksp.show_result(ksp, outcome.steps if iterates else 1, left, reason)
        return outcome

    def _by_application(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        aim: Aim | None,
        limit: float,
        is_first_cycle: bool = False,
    ) -> Outcome:
        """Run the KSP's own method: to an aim of ours, or else just as the application set it."""
        ksp, client, iterates = self._ksp, self._client, self._iterates
        rtol, _, _, max_it = ksp.getTolerances()
        wanted = self._tolerance_for(aim, b) if aim else rtol
        if wanted < rtol:
            # The KSP may stagnate below the application's tolerance, so its steps are limited.
            limit = min(limit, 2 * self.account.expected_steps(wanted) + PETSC_RESTART)
        self._was_applications_solve = wanted >= rtol and not (self.pc.is_old or is_first_cycle)
        if self._was_applications_solve:
            limit = self._steps_left
        steps = self._run_applications(wanted, int(min(limit, max_it)))
        if ksp.getConvergedReason() <= 0:
            return Outcome(steps, 1.0, has_arrived=False)
        if not (iterates or can_multiply(self.system.matrix)):
            return Outcome(steps, 1.0, has_arrived=True)  # The matrix is a placeholder.
        norm, left = self._measure(b, x)
        if wanted > rtol and left > CONTRACTS * norm:
            # A loose solve under a left PC need not lower ‖f‖, and a line search would then fail.
            self._was_applications_solve = False
            return Outcome(steps, 1.0, has_arrived=False)
        if client.show:
            client.show(0, norm)
            client.show(steps, left)
        if iterates and not (self.kind is PcKind.DIRECT and steps <= 2 and not self.pc.is_old):
            return Outcome(steps, wanted, has_arrived=True)
        # A PC's name does not tell whether it is exact. The residual after it does.
        if (system := self.system).is_weighted:
            weighted = system.weigh(b, self._g), system.weigh(self.residual, self._z)
            norm, left = self.space.norms(*weighted)
        return Outcome(steps, left / (norm or 1), has_arrived=True)

    def _tolerance_for(self, aim: Aim, b: PETSc.Vec) -> float:
        """The KSP tests one norm, which may not be that of the aim."""
        by_norm = aim.norm / (self.space.norms(b)[0] or 1) if aim.norm < math.inf else 1.0
        return min(aim.reduction, max(by_norm, TIGHTEST))

    def _run_applications(self, rtol: float, max_it: int) -> int:
        """Returns the steps taken."""
        ksp, client = self._ksp, self._client
        assert self._method
        own_rtol, _, _, own_max_it = ksp.getTolerances()
        ksp.setTolerances(rtol=rtol, max_it=max_it)
        try:
            client.timed(self._method.run_applications)()
        finally:
            ksp.setTolerances(rtol=own_rtol, max_it=own_max_it)
        self._count_steps(steps := ksp.getIterationNumber())
        # -ksp_converged_maxits makes a success of the application's limit, and not of ours.
        is_at_our_limit = self._iterates and steps >= max_it and not self._was_applications_solve
        if is_at_our_limit and ksp.reason == _Reason.CONVERGED_ITS:
            ksp.setConvergedReason(_Reason.DIVERGED_MAX_IT)
        return steps

    def _count_steps(self, steps: int) -> None:
        """Those of a method of PETSc's."""
        counts = self._client.counts
        counts.inner_steps += steps
        counts.products += steps * self._iterates
        counts.applications += steps + self._iterates

    def _measure(self, b: PETSc.Vec, x: PETSc.Vec) -> tuple[float, float]:
        """Put b - Jx into `residual`. Returns the norms of b and of that."""
        self.system.multiply_plainly(x, self.residual)
        self.residual.aypx(-1.0, b)
        norm, left, self.step_length = self.space.norms(b, self.residual, x)
        self.left_of_residual = left / (norm or 1)
        return norm, left

    def _start_again(self, x: PETSc.Vec) -> None:
        x.zeroEntries()
        self._ksp.setConvergedReason(0)
