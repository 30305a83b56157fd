"""Solving in the place of the application's Krylov method, inside its own KSPSolve."""

import math
from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.calls import ROOT_EPSILON
from .._petsc.matrices import can_multiply
from ..constants import CONTRACTS, LOOSEST, PETSC_RESTART, TIGHTEST
from ..records import Aim, Outcome, PcKind, Sizes
from .account import PATIENCE
from .iteration import Request
from .preconditioner import Changes
from .solver import LinearSolver

#: No true residual gets below this, as a differenced product has only half the digits.
DIFFERENCING_ERROR = 30 * ROOT_EPSILON
#: PETSc's, which no solve reaches.
DEFAULT_ATOL = 1e-50
#: CG tests one norm, where the window's iteration tests two. So it is asked for this much more.
CG_MARGIN = 2.0
_Reason = PETSc.KSP.ConvergedReason


class TakeoverSolver(LinearSolver):
    """Takes over one KSPSolve at a time. The application's own method is its stock method."""

    def __init__(self, like: PETSc.Vec, sizes: Sizes, has_shells: bool) -> None:
        super().__init__(like, sizes, has_shells, may_use_cg=True)
        #: b - Jx, after a solve.
        self.residual, self._spare = self.space.block(2).vecs
        #: What the last solve has reached, and ‖x‖.
        self.outcome, self.step_length = Outcome(0, 1.0, False), 0.0
        self._method: petsc_ksp.Method | None = None
        self._is_strict = False

    def end(self) -> None:
        self.close_method()
        super().end()

    @property
    def takes_z(self) -> bool:
        """Whether the next solve on the kept PC will start from M⁻¹b, if it is given."""
        return not (self.kind.is_cheap or self._client.needs_stock_method)

    @property
    def is_preonly_and_inexact(self) -> bool:
        """Whether the KSP's step is one application of a PC that has proved to be inexact."""
        return not (self._iterates or self.account.pc_is_exact or self.account.why_pc_is_unusable)

    @property
    def is_near_its_limit(self) -> bool:
        """Whether the KSP might run out of steps on another right-hand side than Newton's."""
        return self._iterates and not self.has_room(self._ksp.max_it)

    def steps_of_stock_solve(self, ksp: PETSc.KSP) -> float:
        """The applications that the KSP alone would take on a new PC."""
        if self.account.pc_is_exact:
            return 1.0 + self._iterates
        return 1.0 + self.account.steps_without_window(ksp.rtol)

    def note_changes(self, changes: Changes) -> None:
        """Take in what others have done on any rank."""
        if changes.is_replaced or (changes.is_refilled and changes.is_set_up):
            self.lose_pc("the matrix changed")
        elif changes.is_set_up and not self.account.why_pc_is_unusable:
            self.note_set_up()
        self.pc.is_old |= changes.is_refilled

    def solve_aside(
        self, f: PETSc.Vec, z: PETSc.Vec, x: PETSc.Vec, reduction: float, is_decisive: bool = False
    ) -> bool:
        """Solve J·x = f roughly on the kept matrix and PC, unseen by the KSP. z is M⁻¹f.

        It `is_decisive` if giving up would cost a whole solve. It may then take as long as one.
        """
        account, ksp = self.account, self._ksp
        if account.pc_is_exact and not self.pc.is_old:
            z.copy(x)
            return True
        limit = account.affordable_steps(min(ksp.rtol, reduction) if is_decisive else reduction)
        if self.kind.is_cheap and ksp.getType() == "cg" and not self.system.rows:
            outcome = self._by_cg(f, x, reduction / CG_MARGIN, limit)
        else:
            outcome = self.iteration().solve(
                Request(f, z, Aim(reduction), limit, self._client.show), x
            )
            self._client.counts.inner_steps += outcome.steps
        self.note_solve(outcome)
        return outcome.has_arrived

    def _by_cg(self, f: PETSc.Vec, x: PETSc.Vec, reduction: float, limit: float) -> Outcome:
        """PETSc's CG needs three vectors, where the cycles would take some seventy."""
        norms: list[float] = []

        def is_done(step: int, norm: float) -> bool:
            norms.append(norm)
            return not reduction * norms[0] < norm < math.inf or step >= limit

        self.pc.hold_if_old()
        self._stock.prepare("cg", self.pc.pc, is_left=True)
        self._client.timed(self._stock.solve)(f, x, is_done)
        self._count_stock_steps(steps := max(len(norms) - 1, 0))
        left = norms[-1] / norms[0] if norms and norms[0] else 1.0
        return Outcome(steps, left, left <= reduction)

    def take_next_solve(
        self, aim: Aim, preconditioned: Callable[[], PETSc.Vec], first: Callable[[], None] | None
    ) -> None:
        """Do the KSP's next solve, which is on the matrices last noted.

        `preconditioned` gives M⁻¹b, which the caller may have already. `first` runs as it begins.
        """
        ksp, self._iterates = self._ksp, petsc_ksp.iterates(self._ksp)
        if cause := self.set_up_cause(aim):
            self._set_up_ahead()
        else:
            self.pc.hold()
        # The KSPs inside a PC would inherit this flag, and raise at their limit on steps.
        self._is_strict = ksp.getErrorIfNotConverged()
        ksp.setErrorIfNotConverged(False)
        self._preconditioned = preconditioned
        solve = partial(self._solve_for_ksp, aim, cause, first)
        self._method = petsc_ksp.Method(ksp, self._client.timed.own(solve))

    def _set_up_ahead(self) -> None:
        """Geometric multigrid assembles through the SNES, which will not do so inside KSPSolve."""
        self.pc.release()
        self._ksp.setOperators(self.system.matrix, self._pc_matrix)
        # The loop gives a differenced matrix a new state, so KSPSolve sets its PC up in any case.
        if self._pc_matrix.getType() == "mffd" and self._ksp.getPC().getType() != "mg":
            return
        if not self.pc.set_up():
            # KSPSolve then meets the zero pivot, as it would under Newton.
            self._pc_matrix.stateIncrease()

    def close_method(self) -> None:
        """Call it once that KSPSolve is over, or will not come."""
        if self._method:
            self._method.close()
            self._ksp.setErrorIfNotConverged(self._is_strict)
            del self._preconditioned
        self._method = None

    def _solve_for_ksp(self, aim: Aim, cause: str, first: Callable[[], None] | None) -> None:
        """This runs inside KSPSolve, in the place of the KSP's method."""
        ksp = self._ksp
        if first:
            first()
        if cause:
            self.note_set_up(cause)
        self.outcome = self._solve_within(aim)
        if self._iterates:
            ksp.setIterationNumber(self.outcome.steps)
        if not (self.outcome.has_arrived or ksp.getConvergedReason()):
            ksp.setConvergedReason(_Reason.DIVERGED_MAX_IT)
        self.pc.note_end_of_solve()
        self.pc.release()
        ksp.setErrorIfNotConverged(self._is_strict)

    def _solve_within(self, aim: Aim, steps_in_x: int = 0) -> Outcome:
        """Solve to what the aim and the KSP's tolerance ask together."""
        # A forcing term has set the KSP's tolerance only now.
        if self.keeps_ksp and self.system.is_left:
            aim = Aim(0.0)  # Asked for less, it may leave the true residual nearly as it is.
        aim = aim._replace(may_tighten=aim.may_tighten and not self.system.is_differenced)
        aim = aim.resolved(self._ksp.rtol if self._iterates else 0.0)
        if self.pc.is_old and self.system.is_differenced:
            aim = aim._replace(reduction=max(aim.reduction, DIFFERENCING_ERROR))
        return self._solve(aim, steps_in_x)

    def _by_window(self, aim: Aim, limit: float, steps_in_x: int = 0) -> Outcome:
        ksp, iterates, z = self._ksp, self._iterates, self._preconditioned()
        request = Request(ksp.getRhs(), z, self._within_atol(aim), limit, self._client.show)
        outcome = self.iteration().solve(request, ksp.getSolution(), steps_in_x or self._steps)
        self._client.counts.inner_steps += outcome.steps
        if not outcome.has_arrived:
            return outcome
        norm, left = self._measure()
        if left > CONTRACTS * norm:
            # With weighted rows a solve need not lower ‖f‖, and a line search would then fail.
            return outcome._replace(has_arrived=False)
        if not iterates and petsc_ksp.is_monitored(ksp):
            petsc_ksp.show_step(ksp, 0, norm)
            petsc_ksp.show_step(ksp, 1, left)
        reason = _Reason.CONVERGED_RTOL if iterates else _Reason.CONVERGED_ITS
        petsc_ksp.show_result(ksp, 1, left, reason)
        return outcome

    def _within_atol(self, aim: Aim) -> Aim:
        ksp = self._ksp
        if not (self._iterates and ksp.atol > DEFAULT_ATOL) or self.account.pc_is_exact:
            return aim
        first = petsc_ksp.tested_norm(ksp, ksp.getRhs(), self._preconditioned())
        return aim._replace(reduction=max(aim.reduction, min(ksp.atol / (first or 1), LOOSEST)))

    def _by_stock(self, aim: Aim | None, limit: float) -> Outcome:
        ksp, system, show = self._ksp, self.system, self._client.show
        wanted = self._tolerance_for(aim) if aim else ksp.rtol
        if wanted < ksp.rtol:
            # The KSP may stagnate below the application's tolerance, so its steps are limited.
            limit = min(limit, PATIENCE * self.account.expected_steps(wanted) + PETSC_RESTART)
        steps = self._run_applications(wanted, int(min(limit, ksp.max_it)))
        # -ksp_converged_maxits makes a success of the application's limit, and not of ours.
        if ksp.reason <= 0 or (aim and ksp.reason == _Reason.CONVERGED_ITS and steps >= int(limit)):
            return Outcome(steps, 1.0, has_arrived=False)
        if not (self._iterates or can_multiply(system.matrix)):
            return Outcome(steps, 1.0, has_arrived=True)  # The matrix is a placeholder.
        norm, left = self._measure()
        if wanted > ksp.rtol and left > CONTRACTS * norm:
            # A loose solve under a left PC need not lower ‖f‖, and a line search would then fail.
            return Outcome(steps, 1.0, has_arrived=False)
        if show:
            show(0, norm)
            show(steps, left)
        is_direct = self.kind is PcKind.DIRECT and steps <= 2 and not self.pc.is_old
        if self._iterates and not is_direct:
            # A single step may have gained far more than it was asked to.
            reduction = min(wanted, self.left_of_residual) if steps == 1 else wanted
            return Outcome(steps, reduction, has_arrived=True)
        # A PC's name does not tell whether it is exact. The residual after it does.
        if system.rows:
            b = system.weighted(ksp.getRhs(), self._spare)
            norm, left = self.space.norms(b, system.weighted(self.residual, self.space.scratch))
        return Outcome(steps, left / (norm or 1), has_arrived=True)

    def _tolerance_for(self, aim: Aim) -> float:
        """The KSP tests one norm, which may not be that of the aim."""
        if aim.norm == math.inf:
            return aim.reduction
        (norm,) = self.space.norms(self._ksp.getRhs())
        return min(aim.reduction, max(aim.norm / (norm or 1), TIGHTEST))

    def _run_applications(self, rtol: float, max_it: int) -> int:
        """Returns the steps taken."""
        assert self._method
        ksp, (own_rtol, _, _, own_max_it) = self._ksp, self._ksp.getTolerances()
        if self._has_tried:
            ksp.getSolution().zeroEntries()
            ksp.setConvergedReason(0)
        ksp.setTolerances(rtol=rtol, max_it=max_it)
        try:
            self._client.timed(self._method.run_applications)()
        finally:
            ksp.setTolerances(rtol=own_rtol, max_it=own_max_it)
        self._count_stock_steps(ksp.its)
        return ksp.its

    def _count_stock_steps(self, steps: int) -> None:
        counts = self._client.counts
        counts.inner_steps += steps
        counts.products += steps * self._iterates
        counts.applications += steps + self._iterates

    def _measure(self) -> tuple[float, float]:
        """Put b - Jx into `residual`. Returns the norms of b and of that."""
        b, x = self._ksp.getRhs(), self._ksp.getSolution()
        self.system.multiply_plainly(x, self.residual)
        self.residual.aypx(-1.0, b)
        return self._measure_residual()

    def _measure_residual(self) -> tuple[float, float]:
        b, x = self._ksp.getRhs(), self._ksp.getSolution()
        norm, left, self.step_length = self.space.norms(b, self.residual, x)
        self.left_of_residual = left / (norm or 1)
        return norm, left
