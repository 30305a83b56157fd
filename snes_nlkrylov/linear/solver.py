"""A sequence of linear systems on one KSP, solved with a kept PC and a recycled window."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.calls import EPSILON
from .._petsc.matrices import can_multiply
from .._petsc.solvers import get_over_failure, has_failed_here
from ..constants import CONTRACTS, LONG_ROW, LONG_SOLVE, PETSC_RESTART, SPARE_MEMORY, TIGHTEST
from ..records import Aim, Counts, Outcome, PcKind, Sizes, Stop
from ..stopwatch import Timed
from .account import Account
from .cycles import Cycles
from .memory import shortage
from .preconditioner import KeptPreconditioner
from .prices import TYPICAL, WHOLE_SOLVER, Prices, estimate_prices, kind_of
from .slow_modes import SlowModeSolver
from .system import INNER_SOLVE, Show
from .vectors.contiguous import create_space
from .weighted import WeightedSystem

Iteration = Cycles | SlowModeSolver
#: No true residual gets below this, as a differenced product has only half the digits.
DIFFERENCING_ERROR = 30 * EPSILON**0.5
_Reason = PETSc.KSP.ConvergedReason


@dataclass(slots=True)
class Client:
    """Whom a run of solves is for: what they allow, and what they want to hear."""

    counts: Counts
    timed: Timed
    #: Whether only the KSP's own method may solve, as the application watches its iterations.
    needs_own_method: bool
    #: Prices that replace the estimate; None if there are none yet.
    prices: Callable[[], Prices | None]
    #: These hear the cause of each set-up, and each step of our iterations.
    note_set_up: Callable[[str], None]
    show: Show | None


class LinearSolver:
    """Decides when the PC is set up and which iteration solves, and keeps what they have learnt.

    The application's own method is the safeguard: it solves on a new PC whatever ours do not.
    """

    def __init__(self, like: PETSc.Vec, sizes: Sizes, has_shells: bool) -> None:
        self._sizes, self._has_shells = sizes, has_shells
        self.space = create_space(like, has_shells)
        self.pc = KeptPreconditioner()
        self.system = WeightedSystem(self.space, self.pc)
        self._g, self._z, self.residual = self.space.block(3).vecs
        self._iteration: Iteration | None = None
        self._method: petsc_ksp.Method | None = None
        #: Whether the KSP raises on failure; and whether its last try was just as it was set.
        self._is_strict = self._was_applications_solve = False
        self._kind, self._estimated = PcKind.NONE, TYPICAL[PcKind.NONE]
        #: Rises whenever M⁻¹ becomes another operator.
        self.pc_version = 0
        #: What the last solve for the KSP has reached; ‖b - Jx‖/‖b‖; and ‖x‖.
        self.outcome, self.left_of_residual, self.step_length = Outcome(0, 1.0, False), 0.0, 0.0
        self.forget()

    def forget(self) -> None:
        self.account, self._last_steps, self._fits = Account(self._estimated), 0, False
        if self._iteration:
            self._iteration.forget()

    def begin(self, ksp: PETSc.KSP, client: Client) -> None:
        self._ksp, self._client = ksp, client
        self.pc.begin(ksp, client.timed)
        self._iterates = petsc_ksp.iterates(ksp)
        is_left = ksp.getPC().getType() != "ksp" and not petsc_ksp.is_right_preconditioned(ksp)
        self.system.begin(client.counts, client.timed, is_left)

    def end(self) -> None:
        """Leave the KSP as the application made it."""
        self.close_method()
        self.pc.end()
        self._ksp = self._client = None  # type: ignore[assignment]

    @property
    def window_size(self) -> int:
        return self._iteration.window_size if self._iteration else 0

    @property
    def work_vectors(self) -> int:
        return sum(len(each.space.vectors) for each in (self, self._iteration) if each)

    @property
    def takes_z(self) -> bool:
        """Whether the next solve on the kept PC will start from M⁻¹b, if it is given."""
        return self._kind in (PcKind.EXPENSIVE, PcKind.DIRECT) and not self._client.needs_own_method

    @property
    def solves_another_system(self) -> bool:
        """Whether the KSP's step is one application of a PC that has proved to be inexact."""
        account = self.account
        return not (self._iterates or account.pc_is_exact or account.lack_of_pc)

    def lose_pc(self, cause: str) -> None:
        self.account.lack_of_pc = self.account.lack_of_pc or cause

    def note_others(self, is_replaced: bool, is_refilled: bool, has_solved: bool) -> None:
        """Take in what `KeptPreconditioner.inspect_here` has found on any rank."""
        if is_replaced or (is_refilled and has_solved):
            self.lose_pc("the matrix changed")
        elif has_solved and not self.account.lack_of_pc:
            self._note_set_up()  # Their solve has set the PC up for our matrix.
        self.pc.is_old |= is_refilled

    def note_matrix(
        self, operator: PETSc.Mat, matrix: PETSc.Mat, free: PETSc.Vec | None = None
    ) -> None:
        """The matrices have new values."""
        self._fits = not self.space.anywhere(not self.pc.fits_here(matrix))
        self.pc.is_old, self._has_bounds, self._matrices = True, bool(free), (operator, matrix)
        self.system.read(operator, matrix, free)
        if not self._fits:
            self.lose_pc("the matrix changed")
        elif self.account.keeps_pc and self.system.rows_have_changed_units():
            self.lose_pc("rows have changed their units")
        self.pc_version += self._has_bounds or not (self._fits and self.pc.is_self_contained)

    def solve_aside(self, f: PETSc.Vec, z: PETSc.Vec, x: PETSc.Vec, reduction: float) -> bool:
        """Solve J·x = f roughly on the kept matrix and PC, unseen by the KSP. z is M⁻¹f."""
        if self.account.pc_is_exact and not self.pc.is_old:
            z.copy(x)
            return True
        aim, limit = Aim(reduction), self.account.affordable_steps(reduction)
        outcome = self._iterate(f, z, x, aim, limit)
        self._note_solve(outcome)
        return outcome.has_arrived

    def set_up_cause(self, aim: Aim) -> str:
        """Why the PC is to be set up before a solve with this aim, or nothing if it is not."""
        if not self.pc.is_old:
            return self.account.lack_of_pc
        if self.solves_another_system:
            return "a new matrix"
        return self.account.set_up_cause(self._resolved(aim).reduction)

    def set_up_now(self, cause: str) -> None:
        """Set the PC up for the matrices last noted, ahead of their solve."""
        self.pc.release()
        self._ksp.setOperators(*self._matrices)
        has_failed = not self.pc.set_up() or has_failed_here(self._ksp.getPC())
        self._count_set_up(cause)
        if self.space.anywhere(has_failed):
            get_over_failure(self.pc.pc)
            self.lose_pc("the set-up failed")

    def take_next_solve(
        self,
        aim: Aim,
        first_direction: Callable[[], PETSc.Vec] | None,
        first: Callable[[], None] | None = None,
    ) -> None:
        """Do the KSP's next solve, which is on the matrices last noted.

        `first_direction` gives M⁻¹b, if the caller may have that already. `first` runs inside
        KSPSolve, before the set-up.
        """
        ksp = self._ksp
        self._iterates = petsc_ksp.iterates(ksp)
        cause = self.set_up_cause(aim)
        if not cause:
            self.pc.hold()
        else:
            self.pc.release()  # KSPSolve then sets it up.
        # The parts of a PC would inherit the flag, and fault their short solves outside KSPSolve.
        is_strict = ksp.getErrorIfNotConverged()
        if is_strict:
            ksp.setErrorIfNotConverged(False)
        self._is_strict = is_strict
        solve = partial(self._solve_for_ksp, aim, first_direction, cause)
        self._method = petsc_ksp.Method(ksp, self._client.timed.own(solve), first)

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
        self, aim: Aim, first_direction: Callable[[], PETSc.Vec] | None, cause: str
    ) -> None:
        """This runs inside KSPSolve, in the place of the KSP's method."""
        ksp, b, x = self._ksp, self._ksp.getRhs(), self._ksp.getSolution()
        if cause:
            self._count_set_up(cause)
        # A forcing term has set the KSP's tolerance only now.
        aim, steps = self._resolved(aim), 0
        outcome = self._attempt(b, x, aim, first_direction)
        if not outcome.has_arrived and self.pc.is_old:
            steps += outcome.steps
            self._note_solve(outcome)
            self._set_up_again()
            outcome = self._attempt(b, x, aim, None)
        if not outcome.has_arrived and not self._was_applications_solve:
            steps += outcome.steps
            self._start_again(x)
            outcome = self._by_application(b, x, None, math.inf)
        if ksp.getConvergedReason() == _Reason.DIVERGED_BREAKDOWN:
            # On badly scaled systems GMRES breaks down for some right-hand sides, and ours differ.
            steps += outcome.steps
            outcome = self._by_our_iteration(b, x, aim, None, math.inf)
        ksp.setIterationNumber(steps + ksp.getIterationNumber())
        self.outcome = outcome._replace(steps=steps + outcome.steps)
        if not outcome.has_arrived:
            self.lose_pc("the last solve failed")
        self._note_solve(outcome)
        self.pc.note_left(ksp.getIterationNumber())
        self.pc.release()
        self._restore_strictness()

    def _resolved(self, aim: Aim) -> Aim:
        """The aim with the KSP's own accuracy filled in. On new factors it would be exact."""
        is_exact = (self.account.pc_is_exact and self.pc.is_old) or not self._iterates
        aim = aim.resolved(0.0 if is_exact else self._ksp.getTolerances()[0])
        if self.pc.is_old and self._is_differenced:
            return aim._replace(reduction=max(aim.reduction, DIFFERENCING_ERROR))
        return aim

    @property
    def _is_differenced(self) -> bool:
        return self.system.matrix.getType() == "mffd"

    def _attempt(
        self, b: PETSc.Vec, x: PETSc.Vec, aim: Aim, first_direction: Callable[[], PETSc.Vec] | None
    ) -> Outcome:
        iterates = self._iterates
        limit = self.account.affordable_steps(aim.reduction) if self.pc.is_old else math.inf
        if self._prefers_applications_method(iterates):
            if (patience := self._patience_with_restarts()) < min(limit, self._ksp.max_it):
                return self._by_application_then_ours(b, x, aim, patience, limit)
            is_factored = self._kind is PcKind.DIRECT and not self.pc.is_old
            return self._by_application(b, x, None if is_factored or not iterates else aim, limit)
        return self._by_our_iteration(b, x, aim, first_direction, limit)

    def _patience_with_restarts(self) -> float:
        """The steps after which the application's GMRES has shown that its restarts slow it."""
        restart = petsc_ksp.restart_length(self._ksp)
        return 2 * restart if restart and self._cycles_may_solve() else math.inf

    def _by_application_then_ours(
        self, b: PETSc.Vec, x: PETSc.Vec, aim: Aim, patience: float, limit: float
    ) -> Outcome:
        outcome = self._by_application(b, x, aim, patience)
        if self._ksp.getConvergedReason() != _Reason.DIVERGED_MAX_IT:
            return outcome
        self._start_again(x)
        ours = self._by_our_iteration(b, x, aim, None, limit)
        self._ksp.setIterationNumber(outcome.steps + ours.steps)
        return ours

    def _by_our_iteration(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        aim: Aim,
        first_direction: Callable[[], PETSc.Vec] | None,
        limit: float,
    ) -> Outcome:
        ksp, iterates, self._was_applications_solve = self._ksp, self._iterates, False
        if first_direction:
            z = first_direction()
        else:
            self.system.precondition_plainly(b, z := self._z)
        outcome = self._iterate(b, z, x, aim, min(limit, ksp.max_it) if iterates else limit)
        if outcome.has_arrived:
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

    def _prefers_applications_method(self, iterates: bool) -> bool:
        """It runs in C, and its vectors are there already. Ours must have something to recycle."""
        system, is_old = self.system, self.pc.is_old
        if not iterates:
            return not is_old
        if self._client.needs_own_method or system.is_singular:
            return True
        # Differenced products are too dear to spend on slow modes for a PC that may not last.
        if self._kind is PcKind.DIRECT or (self._is_differenced and not is_old):
            return not is_old
        if self._kind is PcKind.EXPENSIVE or (self._has_bounds and is_old):
            return False
        is_long = self._last_steps > max(self._sizes.m, LONG_SOLVE)
        return not (is_long and self._cycles_may_solve())

    def _cycles_may_solve(self) -> bool:
        """Under a cheap PC they take the long solves, unless the application has a reason."""
        system, is_cheap = self.system, self._kind in (PcKind.NONE, PcKind.CHEAP)
        if self._client.needs_own_method or system.is_singular or not is_cheap:
            return False
        # Such a step streams twice the vectors of one of GMRES, and saves too few steps for that.
        is_dear = isinstance(self._iteration, Cycles) and self._iteration.has_long_recurrence
        if is_dear and 0 < system.entries < LONG_ROW:
            return False
        has_long_restart = petsc_ksp.restart_length(self._ksp) > PETSC_RESTART
        return not (has_long_restart or (system.is_weighted and system.is_left))

    def _by_application(self, b: PETSc.Vec, x: PETSc.Vec, aim: Aim | None, limit: float) -> Outcome:
        """Run the KSP's own method: to an aim of ours, or else just as the application set it."""
        ksp, client, method = self._ksp, self._client, self._method
        assert method
        rtol, _, _, max_it = ksp.getTolerances()
        wanted = rtol
        if aim:
            # It tests one norm, which may not be that of the aim.
            by_norm = aim.norm / (self.space.norms(b)[0] or 1) if aim.norm < math.inf else 1.0
            wanted = min(aim.reduction, max(by_norm, TIGHTEST))
        if wanted < rtol:
            # It may be unable to do better than the application asks.
            limit = min(limit, 2 * self.account.expected_steps(wanted) + PETSC_RESTART)
        self._was_applications_solve = wanted >= rtol and limit >= max_it
        ksp.setTolerances(rtol=wanted, max_it=int(min(limit, max_it)))
        try:
            client.timed(method.run_applications)()
        finally:
            ksp.setTolerances(rtol=rtol, max_it=max_it)
        steps, iterates = ksp.getIterationNumber(), self._iterates
        client.counts.inner_steps += steps
        client.counts.products += steps * iterates
        if ksp.getConvergedReason() <= 0:
            return Outcome(steps, 1.0, has_arrived=False)
        if not (iterates or can_multiply(self.system.matrix)):
            return Outcome(steps, 1.0, has_arrived=True)  # The matrix is a placeholder.
        norm, left = self._measure(b, x)
        if wanted > rtol and left > CONTRACTS * norm:
            # A loose solve under a left PC need not lower ‖f‖, and a line search would then fail.
            self._start_again(x)
            return self._by_application(b, x, None, limit)
        if client.show:
            client.show(0, norm)
            client.show(steps, left)
        if iterates and not (self._kind is PcKind.DIRECT and steps <= 2 and not self.pc.is_old):
            return Outcome(steps, wanted, has_arrived=True)
        # A PC's name does not tell whether it is exact. The residual after it does.
        system = self.system
        if system.is_weighted:
            norm, left = self.space.norms(
                system.weigh(b, self._g), system.weigh(self.residual, self._z)
            )
        return Outcome(steps, left / (norm or 1), has_arrived=True)

    def _measure(self, b: PETSc.Vec, x: PETSc.Vec) -> list[float]:
        """Put b - Jx into `residual`. Returns the norms of b and of that."""
        self.system.multiply_plainly(x, self.residual)
        self.residual.aypx(-1.0, b)
        norm, left, self.step_length = self.space.norms(b, self.residual, x)
        self.left_of_residual = left / (norm or 1)
        return [norm, left]

    def _iterate(self, f: PETSc.Vec, z: PETSc.Vec, x: PETSc.Vec, aim: Aim, limit: float) -> Outcome:
        g, client = self.system.weigh(f, self._g), self._client
        try:
            with INNER_SOLVE:
                outcome = self._choose_iteration().solve(g, z, x, aim, limit, client.show)
        except Stop:
            outcome = Outcome(0, 1.0, has_arrived=False)
        if not outcome.has_arrived and self._iteration:
            self._iteration.forget()
        client.counts.inner_steps += outcome.steps
        return outcome

    def _choose_iteration(self) -> Iteration:
        """Its vectors are allocated only now, and more only once solves have run out of room."""
        present, sizes, like = self._iteration, self._sizes, self.space.scratch
        if self._kind in (PcKind.NONE, PcKind.CHEAP):
            if isinstance(present, Cycles):
                return present
            return self._replace_iteration(partial(Cycles, system=self.system, sizes=sizes))
        steps, k = sizes.m, 0 if self.account.pc_is_exact else sizes.k
        if isinstance(present, SlowModeSolver):
            steps = min(2 * present.steps, petsc_ksp.restart_length(self._ksp))
            is_cramped = self._last_steps > present.steps + k and steps > PETSC_RESTART
            if not (is_cramped and steps > present.steps and sizes.follows_restart):
                return present
            if shortage(like, 2 * steps + 3 * k)[0] > SPARE_MEMORY:
                return present
        return self._replace_iteration(
            partial(SlowModeSolver, system=self.system, steps=steps, k=k)
        )

    def _replace_iteration(self, create: Callable[..., Iteration]) -> Iteration:
        if self._iteration:
            self._iteration.space.destroy()
        self._iteration = create(create_space(self.space.scratch, self._has_shells))
        return self._iteration

    def _set_up_again(self) -> None:
        """The old PC has proved too slow."""
        self._start_again(self._ksp.getSolution())
        self.pc.set_up()
        self._count_set_up("slow convergence")

    def _start_again(self, x: PETSc.Vec) -> None:
        x.zeroEntries()
        self._ksp.setConvergedReason(0)

    def _count_set_up(self, cause: str) -> None:
        self._note_set_up()
        if self._kind is not PcKind.NONE:
            self._client.counts.set_ups += 1
            self._client.note_set_up(cause)

    def _note_set_up(self) -> None:
        self.pc.note_set_up(self._fits)
        self.system.note_set_up()
        self.account.note_set_up()
        self.pc_version += 1
        if not self._fits:
            self._kind = kind_of(self.pc.pc, self.pc.pc.getOperators()[1])
        self._needs_prices, self._fits = not self._fits, True

    def _note_solve(self, outcome: Outcome) -> None:
        account, self._last_steps = self.account, outcome.steps
        account.note_solve(outcome, self.pc.is_old)
        if not outcome.has_arrived:
            return
        if self._needs_prices:
            self._estimated = estimate_prices(self.pc.pc, self._kind, self.space)
            self._needs_prices = False
        prices = self._estimated
        if self._kind is PcKind.EXPENSIVE and account.pc_is_exact:
            prices = WHOLE_SOLVER
        if self._is_differenced:
            prices = prices._replace(application=prices.application + prices.residual)
        account.prices = self._client.prices() or prices

    def destroy(self) -> None:
        if self._iteration:
            self._iteration.space.destroy()
        self.system.matrix = PETSc.Mat()
        self._matrices = self.system.matrix, self.system.matrix
        self.pc.destroy()
        self.space.destroy()
