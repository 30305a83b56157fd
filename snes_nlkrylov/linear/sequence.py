"""The solves of `LinearGCRO`: each to the KSP's own tolerance, by what the last ones have left."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from petsc4py import PETSc

from .._petsc.ksp import has_own_test
from .._petsc.solvers import reuses, set_up_state
from ..constants import BALANCED, PETSC_RESTART, STAGNATION, TIGHTEST
from ..records import Aim, Outcome, Sizes, Stop
from ..watchdog import Backoff
from .account import digits
from .cycles import Cycles
from .guess import PastSolutions
from .progress import Progress, Reason
from .solver import Client, LinearSolver
from .stock import StockMethod
from .system import INNER_SOLVE, IsDone

#: CG that takes this many times the last solve's steps has met a matrix that does not suit it.
CG_PATIENCE = 4


class SequenceSolver(LinearSolver):
    """Solves each system in these steps.

    1. Set the PC up, if that pays.
    2. Start from the best combination of the last solutions.
    3. Iterate. If an old PC proves too slow, set it up and go on.
    4. If that stagnates on a new PC, GMRES has the last word.
    """

    def __init__(self, like: PETSc.Vec, sizes: Sizes, has_shells: bool) -> None:
        super().__init__(like, sizes, has_shells)
        #: The solution so far, and a correction to it.
        self._x, self._correction = self.space.block(2).vecs
        #: The residual r of that solution, M⁻¹r, and the residual of the start.
        self._r, self._z, self._first_r = self.space.block(3).vecs
        self._past, self._guesses = PastSolutions(self.space), Backoff()
        self._stock = StockMethod(like.comm)
        #: Whether CG suits J and M; None until they have been probed.
        self._suits_cg: bool | None = None
        #: While an iteration runs, this writes its correction so far into a vector.
        self._build: Callable[[PETSc.Vec], None] = PETSc.Vec.zeroEntries
        #: How far the true residual has lagged behind the preconditioned one, on a new PC.
        self._lag = 1.0
        #: What the last iteration has left of its residual.
        self._last_reduction = TIGHTEST
        self._states: tuple[int, ...] = ()
        #: It counts the work of all solves.
        self.client = Client()

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Returns the reason."""
        with self._solving(ksp, b, x):
            reason = self._solve() if self._prepare_pc() else Reason.DIVERGED_PCSETUP_FAILED
            if reason > 0:
                self._past.append(self._x)
            else:
                self.lose_pc("the last solve failed")
            return reason

    def solve_transposed(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """By GMRES, on a PC for the present matrix. The window and the guess do not serve it."""
        with self._solving(ksp, b, x):
            ksp.getOperators()[0].multTranspose(x, self._r)
            self._r.aypx(-1.0, b)
            self._stock.prepare("gmres", ksp.getPC(), self.system.is_left, is_transposed=True)
            with self._correcting(self._stock.build_solution):
                reason = self._stock.solve(self._r, self._correction, self._progress.is_done, 0)
            return self._progress.reason or reason

    @contextmanager
    def _solving(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[None]:
        def show_solution() -> None:
            self._build(x)
            x.axpy(1.0, self._x)

        self.begin(ksp, self.client)
        # Weights on the rows cancel in the preconditioned norm, and would falsify the true one.
        self.system.may_weigh = self.system.is_left
        self._b, self._progress = b, Progress(ksp, show_solution)
        x.copy(self._x)
        try:
            yield
        finally:
            self._x.copy(x)
            del self._b, self._progress
            self.end()

    def _solve(self) -> int:
        progress, norm = self._progress, self._measure()
        self._r.copy(self._first_r)
        if progress.is_done(norm) and (progress.reason > 0 or not self.pc.is_old):
            return progress.reason
        if not progress.reason:
            self._guess()
        self._iterate_on_pc()
        if self._has_blind_pc(norm) or (self.pc.is_old and not progress.is_final):
            if not self._renew_pc():
                return Reason.DIVERGED_PCSETUP_FAILED
            self._iterate_on_pc()
        if progress.is_final:
            return progress.reason
        self._measure()
        progress.reason = 0
        reason = self._by_stock_method("gmres", progress.is_done)
        return progress.reason or reason

    # The PC

    def _prepare_pc(self) -> bool:
        """Take in the present matrices, and set the PC up if that pays. False if that fails."""
        ksp, account = self._ksp, self.account
        pc, (operator, matrix) = ksp.getPC(), ksp.getOperators()
        states = operator.handle, matrix.handle, operator.stateGet(), matrix.stateGet()
        is_new, is_other_pc, is_behind = self.space.maxima(
            states != self._states, not self.pc.is_same_pc(), set_up_state(pc) != states[-1]
        )
        if is_other_pc:
            self.lose_pc("the PC is another")
        if is_new or account.lack_of_pc:
            self._states = states
            self.note_matrix(operator, matrix)
            account.note_new_problem(0.0)
        # Images that were handed from solve to solve would drift, and a shell may have changed.
        self.system.version += 1
        if not self.pc.is_old:
            return True
        if not is_behind or reuses(pc):
            return self.set_up_now("the application has set it up, or holds it")
        reduction = self._reduction()
        steps = account.affordable_steps(reduction) + 2 * account.expected_steps(reduction)
        cause = "few steps are allowed" if steps >= ksp.max_it else ""
        cause = self.set_up_cause(Aim(reduction)) or cause
        return self.set_up_now(cause) if cause else True

    def _reduction(self) -> float:
        return max(self._ksp.rtol, TIGHTEST)

    def _has_blind_pc(self, first_norm: float) -> bool:
        """Whether an old PC has passed the test by hiding a part of the true residual."""
        progress = self._progress
        if not (progress.reason > 0 and self.system.is_left) or progress.steps_left <= 0:
            return False
        self._find_residual()
        norm, first = self.space.norms(self._r, self._first_r)
        lag = norm / (first or 1) / max(progress.norm / (first_norm or 1), self._reduction())
        if not self.pc.is_old:
            self._lag = max(lag, 1.0)
        return lag > BALANCED * self._lag and not self.space.anywhere(has_own_test(self._ksp))

    def _renew_pc(self) -> bool:
        if not self.set_up_now("slow convergence"):
            return False
        if self.system.is_left:
            self.system.precondition_plainly(self._first_r, self._z)
            self._progress.measure_from(self.space.norms(self._z)[0])
        self._progress.is_done(self._measure())
        return True

    # The steps

    def _find_residual(self) -> None:
        self.system.multiply_plainly(self._x, self._r)
        self._r.aypx(-1.0, self._b)

    def _measure(self) -> float:
        """The norm of the present residual that the KSP tests."""
        self._find_residual()
        if not self.system.is_left:
            return self.space.norms(self._r)[0]
        self.system.precondition_plainly(self._r, self._z)
        return self.space.norms(self._z)[0]

    def _guess(self) -> None:
        """It counts as a step. It is paused while it saves less than its products cost."""
        account, past, before = self.account, self._past, self._progress.norm
        is_solved = account.pc_is_exact and not self.pc.is_old
        if is_solved or not past.size or not self._guesses.is_due():
            return
        past.project(self.system, self.system.weigh(self._r, self._g), self._correction)
        self._x.swap(self._correction)
        self._x.axpy(1.0, self._correction)
        if not (norm := self._measure()) < before:
            self._x.swap(self._correction)
            self._measure()
            self._guesses.note(has_paid=False)
            return
        saved = digits(norm / before) * self.race.last_steps / digits(self._last_reduction)
        cost = past.products / account.prices.application + self.system.is_left
        self._guesses.note(has_paid=saved > cost)
        self._progress.is_done(norm)

    def _iterate_on_pc(self) -> None:
        """Until the test is content, the iteration stagnates, or an old PC has cost a set-up."""
        progress, system = self._progress, self.system
        if progress.reason:
            return
        first_step, first_norm, limit = progress.steps, progress.norm, math.inf
        if self.pc.is_old:
            limit = self.account.affordable_steps(self._reduction())
            self.pc.hold()

        def outcome() -> Outcome:
            reduction = progress.norm / (first_norm or 1)
            return Outcome(progress.steps - first_step, reduction, progress.reason > 0)

        def until(steps: float) -> IsDone:
            return lambda norm: progress.is_done(norm) or progress.steps - first_step >= steps

        if system.is_singular:
            self._by_stock_method("gmres", until(limit))
        elif self.kind.is_cheap:
            self._under_cheap_pc(until, outcome, limit)
        else:
            self._by_our_iteration(until(limit))
        self.note_solve(outcome())
        self._last_reduction = min(outcome().reduction, 0.5)

    def _under_cheap_pc(
        self, until: Callable[[float], IsDone], outcome: Callable[[], Outcome], limit: float
    ) -> None:
        """PETSc's methods run in C, so they take the short solves."""
        system, race, progress = self.system, self.race, self._progress
        if self._suits_cg is None:
            self._r.copy(self._g)
            self._suits_cg = system.is_symmetric(self._g, *self._past.spare_vectors)
        if race.favours_cycles(system.entries, restarts=not self._suits_cg):
            cycles = self.iteration()
            assert isinstance(cycles, Cycles)
            self._by_our_iteration(until(limit))
            race.note_cycles(outcome(), system.entries, cycles.is_short)
            return
        if self._suits_cg:
            patience = CG_PATIENCE * race.last_steps + STAGNATION if race.last_steps else math.inf
            self._by_stock_method("cg", until(min(limit, patience, progress.steps_left / 2)))
            race.note_stock(outcome(), system.entries)
            self._suits_cg = progress.is_final or outcome().steps >= limit
        else:
            self._by_stock_method("gmres", until(min(limit, PETSC_RESTART)))
        if not progress.reason and outcome().steps < limit:
            self._measure()
            self._by_our_iteration(until(limit))

    def _by_our_iteration(self, is_done: IsDone) -> None:
        system, iteration, before = self.system, self.iteration(), self._progress.steps
        if not system.is_left:
            system.precondition_plainly(self._r, self._z)
        with self._correcting(iteration.build_solution), INNER_SOLVE, suppress(Stop):
            self._correction.zeroEntries()
            iteration.iterate(system.weigh(self._r, self._g), self._z, is_done)
            iteration.build_solution(self._correction)
        if self._progress.reason <= 0:
            iteration.forget()
        self.client.counts.inner_steps += self._progress.steps - before

    def _by_stock_method(self, kind: str, is_done: IsDone) -> int:
        self._stock.prepare(kind, self.pc.pc, self.system.is_left)
        with self._correcting(self._stock.build_solution):
            return self._stock.solve(self._r, self._correction, is_done)

    @contextmanager
    def _correcting(self, build: Callable[[PETSc.Vec], None]) -> Iterator[None]:
        """Around an iteration that fills the correction. That is added, unless it is not finite."""
        self._build = build
        try:
            yield
        finally:
            self._build = PETSc.Vec.zeroEntries
        if self.space.norms(self._correction)[0] < math.inf:
            self._x.axpy(1.0, self._correction)
        elif self._progress.reason > 0:
            self._progress.reason = Reason.DIVERGED_NANORINF

    def destroy(self) -> None:
        self._stock.destroy()
        super().destroy()
