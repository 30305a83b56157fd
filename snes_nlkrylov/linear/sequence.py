"""The solves of `LinearGCRO`: each to the KSP's own tolerance, by what the last ones have left."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from petsc4py import PETSc

from .._petsc.ksp import has_own_test
from .._petsc.pc import reuses, set_up_state
from ..constants import STAGNATION, TIGHTEST
from ..krylov.machine import has_room
from ..krylov.operator import INNER_SOLVE, IsDone
from ..records import Aim, Sizes, Stop
from .progress import Progress, Reason
from .slow_modes import SlowModeSolver, long_solve
from .solver import Client, LinearSolver

#: CG that takes this many times the last solve's steps has met a matrix that does not suit it.
CG_PATIENCE = 4
#: An old PC may leave this many times the true residual that a new one leaves.
HIDDEN_LAG = 10


class SequenceSolver(LinearSolver):
    """Solves each system in these steps.

    1. Set the PC up, if that pays.
    2. Iterate. If an old PC proves too slow, set it up and go on.
    3. If that stagnates on a new PC, GMRES has the last word.
    """

    def __init__(self, like: PETSc.Vec, sizes: Sizes, has_shells: bool, restart: int) -> None:
        super().__init__(like, sizes, has_shells)
        self._stock.restart = restart
        self._has_room_for_window = has_room(like, 2 * sizes.m + 3 * sizes.k)
        #: The solves on the present matrix, and on the one before.
        self._solves = self._solves_before = 0
        #: The solution so far, and a correction to it.
        self._x, self._correction = self.space.block(2).vecs
        #: The residual r of that solution, M⁻¹r, and the residual of the start.
        self._r, self._z, self._first_r = self.space.block(3).vecs
        #: Whether CG suits J and M; None until the present ones have been probed.
        self._suits_cg: bool | None = None
        #: While an iteration runs, this writes its correction so far into a vector.
        self._build: Callable[[PETSc.Vec], None] = PETSc.Vec.zeroEntries
        #: The lags of the last two solves on a new PC. One alone may stem from its right-hand side.
        self._new_pc_lags = 1.0, 1.0
        self._states: tuple[int, ...] = ()
        #: It counts the work of all solves.
        self.client = Client()

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Returns the reason."""
        with self._solving(ksp, b, x):
            reason = self._solve() if self._prepare_pc() else Reason.DIVERGED_PCSETUP_FAILED
            if reason <= 0:
                self.lose_pc("the last solve failed")
            return reason

    def solve_transposed(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """By GMRES, on a PC for the present matrix. The window does not serve it."""
        with self._solving(ksp, b, x):
            ksp.getOperators()[0].multTranspose(x, self._r)
            self._r.aypx(-1.0, b)
            self._stock.prepare("gmres", ksp.getPC(), self.system.is_left, is_transposed=True)
            with self._correcting(self._stock.build_solution):
                reason = self._stock.solve(self._r, self._correction, self._progress.is_done)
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
        progress = self._progress
        if self._ksp.getInitialGuessNonzero():
            self._find_residual()
        else:
            self._b.copy(self._r)
        self._r.copy(self._first_r)
        self._iterate_on_pc()
        if self.pc.is_old and (self._pc_hides_residual() or not progress.is_final):
            if not self._renew_pc():
                return Reason.DIVERGED_PCSETUP_FAILED
            self._iterate_on_pc()
        if not self.pc.is_old and (lag := self._lag()):
            self._new_pc_lags = self._new_pc_lags[1], max(lag, 1.0)
        if progress.is_final:
            return progress.reason
        self._start_again()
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
        if is_new or account.why_pc_is_unusable:
            self._states = states
            self.note_matrix(operator, matrix)
            account.note_new_problem(0.0)
            self._solves, self._solves_before = 0, self._solves
            self._suits_cg = None if self._suits_cg else self._suits_cg
        self._solves += 1
        # Each solve makes the window's images anew. Rounding builds up in them, and a shell can
        # change with no new state.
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
        return TIGHTEST if self._must_be_exact() else max(self._ksp.rtol, TIGHTEST)

    def _must_be_exact(self) -> bool:
        """Whether old factors must do as well as new ones, whatever the tolerance is.

        Several solves a matrix are the mark of a KSP inside a PC. The outer KSP takes that PC to be
        a fixed operator, which it is on new factors.
        """
        return self.account.pc_is_exact and self.pc.is_old and self._solves_before > 1

    def _lag(self) -> float:
        """The true residual's reduction over the preconditioned one's; 0 if there is no need."""
        progress = self._progress
        if not (progress.reason > 0 and self.system.is_left) or progress.steps_left <= 0:
            return 0.0
        self._find_residual()
        norm, first = self.space.norms(self._r, self._first_r)
        return norm / (first or 1) / max(progress.reduction_since(0), self._reduction())

    def _pc_hides_residual(self) -> bool:
        """Whether the PC has passed the test by hiding a part of the true residual."""
        is_hiding = self._lag() > HIDDEN_LAG * min(self._new_pc_lags)
        return is_hiding and not self.space.anywhere(has_own_test(self._ksp))

    def _renew_pc(self) -> bool:
        if not self.set_up_now("slow convergence"):
            return False
        if self.system.is_left:
            self.system.precondition_plainly(self._first_r, self._z)
            self._progress.measure_from(self.space.norms(self._z)[0])
        self._start_again()
        return True

    # The steps

    def _find_residual(self) -> None:
        self.system.multiply_plainly(self._x, self._r)
        self._r.aypx(-1.0, self._b)

    def _start_again(self) -> None:
        """Compute the residual again. The next iteration reports it as one more step."""
        self._find_residual()
        self._progress.reason = 0

    def _show_residual(self) -> bool:
        """Make z = M⁻¹r if the test needs it. True if the test ends the solve."""
        if self.system.is_left:
            self.system.precondition_plainly(self._r, self._z)
        return self._progress.is_done(
            *self.space.norms(self._z if self.system.is_left else self._r)
        )

    def _iterate_on_pc(self) -> None:
        """Until the test is content, the iteration stagnates, or an old PC has cost a set-up."""
        progress, system, limit = self._progress, self.system, math.inf
        if progress.reason:
            return
        if self.pc.is_old:
            limit = self.account.affordable_steps(self._reduction())
            self.pc.hold()
        first_step = progress.steps + 1
        progress.least_reduction = TIGHTEST if self._must_be_exact() else math.inf
        # Under an expensive PC, CG would save less than the probe costs.
        if self._suits_cg is None and self.kind.is_cheap and self.space.norms(self._r)[0] > 0:
            spare = self._g, self._z, self._correction
            self._suits_cg = system.is_symmetric(self._r, *spare)
        if self._prefers_our_iteration():
            self._by_our_iteration(first_step + limit)
        else:
            self._by_stock_then_ours(first_step + limit)
        outcome = progress.outcome_since(first_step)
        if outcome.steps > 0:
            self.note_solve(outcome)
            if slow_modes := self._slow_modes():
                slow_modes.note_solve(outcome.steps, outcome.reduction)

    @property
    def _may_keep_window(self) -> bool:
        return self._has_room_for_window and not self.system.is_singular

    def _prefers_our_iteration(self) -> bool:
        """PETSc's methods run in C, so they take the solves that are too short for a window."""
        system = self.system
        if not self._may_keep_window or self.account.pc_is_exact:
            return False
        if self.kind.is_cheap:
            return not self._suits_cg and self._expects_restarts()
        slow_modes = self._slow_modes()
        is_paused = slow_modes and slow_modes.is_window_paused
        return self._last_steps > long_solve(system) and not is_paused

    def _slow_modes(self) -> SlowModeSolver | None:
        return self._iteration if isinstance(self._iteration, SlowModeSolver) else None

    def _by_stock_then_ours(self, last_step: float) -> None:
        """Ours go on if CG meets a matrix that does not suit it, or GMRES would restart."""
        progress, last_steps = self._progress, self._last_steps
        if self._suits_cg:
            kind, patience = "cg", CG_PATIENCE * (last_steps or math.inf) + STAGNATION
        else:
            kind, patience = "gmres", self._stock.restart if self._may_keep_window else math.inf
        self._by_stock_method(kind, self._until(min(last_step, progress.steps + 1 + patience)))
        if progress.is_final or progress.steps >= last_step:
            return
        self._suits_cg = False
        if self._may_keep_window and not progress.reason:
            self._start_again()
            self._by_our_iteration(last_step)

    def _until(self, last_step: float) -> IsDone:
        progress = self._progress
        return lambda norm: progress.is_done(norm) or progress.steps >= last_step

    def _by_our_iteration(self, last_step: float) -> None:
        system, iteration = self.system, self.iteration()
        if self._show_residual():
            return
        if not system.is_left:
            system.precondition_plainly(self._r, self._z)
        with self._correcting(iteration.build_solution), INNER_SOLVE, suppress(Stop):
            self._correction.zeroEntries()
            iteration.iterate(system.weigh(self._r, self._g), self._z, self._until(last_step))
            iteration.build_solution(self._correction)
        if self._progress.reason <= 0 and self._progress.steps < last_step:
            iteration.forget()

    def _by_stock_method(self, kind: str, is_done: IsDone) -> int:
        self._stock.prepare(kind, self.pc.pc, self.system.is_left)
        before = self._progress.steps
        with self._correcting(self._stock.build_solution):
            reason = self._stock.solve(self._r, self._correction, is_done)
        if self._progress.steps == before:  # GMRES tests no start whose residual is 0 or NaN.
            self._show_residual()
        return reason

    @contextmanager
    def _correcting(self, build: Callable[[PETSc.Vec], None]) -> Iterator[None]:
        """Around an iteration that fills the correction. That is added, unless it has diverged."""
        self._build = build
        try:
            yield
        finally:
            self._build = PETSc.Vec.zeroEntries
        if self._progress.reason == Reason.DIVERGED_DTOL:
            return
        if self.space.norms(self._correction)[0] < math.inf:
            self._x.axpy(1.0, self._correction)
        elif self._progress.reason > 0:
            self._progress.reason = Reason.DIVERGED_NANORINF
