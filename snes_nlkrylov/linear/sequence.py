"""The solves of `LinearGCRO`, each of whose steps the KSP's monitors and its test see."""

import math
from collections.abc import Callable

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.pc import reuses, set_up_state
from ..constants import TIGHTEST
from ..krylov.machine import has_room
from ..records import Aim, Outcome, Sizes
from .iteration import Request
from .solver import Client, LinearSolver, Way

#: An old PC may leave this many times the true residual that a new one leaves.
HIDDEN_LAG = 10
Reason = PETSc.KSP.ConvergedReason
#: Another PC or another method may get past these.
_AVOIDABLE = 0, Reason.DIVERGED_DTOL, Reason.DIVERGED_NANORINF


class SequenceSolver(LinearSolver):
    """Solves for a correction to the start. Its stock method is PETSc's CG or GMRES."""

    def __init__(self, like: PETSc.Vec, sizes: Sizes, has_shells: bool, restart: int) -> None:
        super().__init__(like, sizes, has_shells, may_use_cg=False)
        #: The start, its residual r, and the correction; and two work vectors.
        self._start, self._r, self._correction, self._z, self._spare = self.space.block(5).vecs
        self._stock.restart = restart
        #: It counts the work of all solves.
        self.client = Client(needs_stock_method=not has_room(like, 3 * (sizes.m + sizes.k)))
        #: Whether CG suits J and M; None until the present ones have been probed.
        self._suits_cg: bool | None = None
        #: The lags of the last two solves on a new PC. One alone may stem from its right-hand side.
        self._new_pc_lags = 1.0, 1.0
        #: ‖M⁻¹r‖ over the length of the correction, on the last new PC; at least 1.
        self._new_pc_scale = 1.0
        #: The matrices with their states; the solves on those, and on the ones before.
        self._states: tuple[int, ...] = ()
        self._solves = self._solves_before = 0

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, is_transposed: bool) -> int:
        """Returns the reason. x is left at the last iterate that is finite and has not diverged."""
        self.begin(ksp, self.client)
        self._x, self._step, self._reason, self._is_transposed = x, -1, 0, is_transposed
        # A program may set a monitor on one rank alone.
        self._is_watched = self.space.anywhere(
            petsc_ksp.is_monitored(ksp) or petsc_ksp.has_own_test(ksp)
        )
        x.copy(self._start)
        try:
            self._find_start_residual(b)
            if is_transposed:
                # The window does not serve it, and the PC sets itself up for the present matrix.
                self._stock.prepare("gmres", ksp.getPC(), self.system.is_left, is_transposed)
                self._run_stock(math.inf)
            elif self._prepare_pc():
                self._solve(Aim(TIGHTEST if self._must_be_exact() else ksp.rtol))
            else:
                return Reason.DIVERGED_PCSETUP_FAILED
            if not self.space.norms(self._correction)[0] < math.inf:
                return Reason.DIVERGED_NANORINF if self._reason >= 0 else self._reason
            if self._reason != Reason.DIVERGED_DTOL:
                self._start.axpy(1.0, self._correction)
            return self._reason or self._stock_reason
        finally:
            self._start.copy(x)
            del self._x
            self.end()

    def _find_start_residual(self, b: PETSc.Vec) -> None:
        matrix = self._ksp.getOperators()[0]
        if self._ksp.getInitialGuessNonzero():
            (matrix.multTranspose if self._is_transposed else matrix.mult)(self._start, self._r)
            self._r.aypx(-1.0, b)
        else:
            b.copy(self._r)

    def _prepare_pc(self) -> bool:
        """Take in the present matrices, and set the PC up if that pays. False if that fails."""
        pc, (operator, matrix) = self._ksp.getPC(), self._ksp.getOperators()
        states = operator.handle, matrix.handle, operator.stateGet(), matrix.stateGet()
        is_new, is_other_pc, is_behind = self.space.maxima(
            states != self._states, not self.pc.is_same_pc(), set_up_state(pc) != states[-1]
        )
        if is_other_pc:
            self.lose_pc("the PC is another")
        if is_new or self.account.why_pc_is_unusable:
            # Weights on the rows cancel in the preconditioned norm, and would falsify the true one.
            self.note_matrix(operator, matrix, may_weigh=self.system.is_left)
            self._states, self._solves, self._solves_before = states, 0, self._solves
            self._suits_cg = None if self._suits_cg else self._suits_cg
        self._solves += 1
        # Each solve makes the window's images anew. Rounding builds up in them, and a shell can
        # change with no new state.
        self.system.version += 1
        is_applications = self.pc.is_old and (not is_behind or reuses(pc))
        cause = "the application has set it up" if is_applications else self.set_up_cause()
        return self.set_up_now(cause) if cause else True

    def _must_be_exact(self) -> bool:
        """Whether old factors must do as well as new ones, whatever the tolerance is.

        Several solves a matrix are the mark of a KSP inside a PC. The outer KSP takes that PC to be
        a fixed operator, which it is on new factors.
        """
        return self.account.pc_is_exact and self.pc.is_old and self._solves_before > 1

    # The two ways to solve

    def _cheapest_way(self) -> Way:
        # With no aim of ours to meet, a solve that needs no window is as well done in C.
        is_short = not self.kind.is_cheap and self._last_steps <= self.system.long_solve
        way = super()._cheapest_way()
        return self._by_stock_then_window if is_short and way == self._by_window else way

    def _restart(self) -> int:
        # Under an expensive PC, CG would save less than the probe costs.
        if self._suits_cg is None and self.kind.is_cheap and self.space.norms(self._r)[0] > 0:
            spare = self._z, self._spare, self.space.scratch
            self._suits_cg = self.system.is_symmetric(self._r, *spare)
        return 0 if self._suits_cg else self._stock.restart

    def _by_stock(self, aim: Aim | None, limit: float) -> Outcome:
        self.pc.hold_if_old()
        self._stock.prepare("gmres" if self._restart() else "cg", self.pc.pc, self.system.is_left)
        self._run_stock(limit)
        if self._suits_cg and self._stock_reason < 0 and not self._reason:
            self._suits_cg = False  # The matrix or the PC has proved to be indefinite.
            return self._by_stock(aim, limit)
        return self._outcome()

    def _run_stock(self, limit: float) -> None:
        self._begin_try(self._stock.build_solution)
        self._stock_reason = self._stock.solve(
            self._r, self._correction, lambda step, norm: self._is_done(step, norm) or step >= limit
        )
        if not self._norms:  # GMRES tests no start whose residual is 0 or NaN.
            self._is_done(0, self.space.norms(self._r)[0] and math.inf)

    def _by_window(self, aim: Aim, limit: float, steps_in_x: int = 0) -> Outcome:
        iteration = self.iteration()
        self._begin_try(iteration.build_solution)
        self.system.precondition_plainly(self._r, self._z)
        request = Request(self._r, self._z, None, limit, self._is_done)
        iteration.solve(request, self._correction, steps_in_x or self._steps)
        return self._outcome()

    def _steps_left(self) -> float:
        return self._ksp.max_it - max(self._step, 0) if self._reason in _AVOIDABLE else 0

    # What the KSP sees of them

    def _begin_try(self, build: Callable[[PETSc.Vec], None]) -> None:
        self._build, self._reason = build, 0
        self._norms: list[float] = []

    def _is_done(self, step_of_try: int, norm: float) -> bool:
        ksp, norm = self._ksp, norm if norm >= 0 else math.inf
        self._norms.append(norm)
        if not step_of_try and self._step >= 0:
            # A later try starts anew, and a new PC has another preconditioned norm.
            ksp.callConvergenceTest(0, norm)
            return False
        self._step += 1
        if self._is_watched and step_of_try:
            self._build(self._x)
            self._x.axpy(1.0, self._start)
        ksp.logConvergenceHistory(norm)
        petsc_ksp.show_step(ksp, self._step, norm)
        self._reason = ksp.callConvergenceTest(self._step, norm)
        if self._step >= ksp.max_it:
            self._reason = self._reason or Reason.DIVERGED_MAX_IT
        elif self._reason == Reason.CONVERGED_RTOL and step_of_try and self._has_passed_too_soon():
            self._reason = 0
        return bool(self._reason)

    def _has_passed_too_soon(self) -> bool:
        """An old PC may hide a part of the true residual, or magnify the right-hand side."""
        first, last, rtol = self._norms[0], self._norms[-1], max(self._ksp.rtol, TIGHTEST)
        if self._must_be_exact():
            return last > TIGHTEST * first
        if not self.system.is_left or self._is_transposed:
            return False
        x, residual = self._x, self._spare
        self._build(x)
        self.system.multiply_plainly(x, residual)
        residual.aypx(-1.0, self._r)
        left, step, *loads = self.space.norms(residual, x, self._r, self._ksp.getRhs())
        lag = left / (rtol * max(loads))
        if not self.pc.is_old:
            self._new_pc_lags = self._new_pc_lags[1], max(lag, 1.0)
            self._new_pc_scale = max(first / (step or math.inf), 1.0)
            return False
        x.axpy(1.0, self._start)
        is_magnified = last > rtol * self._new_pc_scale * self.space.norms(x)[0]
        is_hidden = lag > HIDDEN_LAG * min(self._new_pc_lags)
        return (is_magnified or is_hidden) and self._step < self._ksp.max_it / 2

    def _outcome(self) -> Outcome:
        first, last = self._norms[0], self._norms[-1]
        reduction = last / first if 0 < first < math.inf else 1.0
        return Outcome(len(self._norms) - 1, reduction, self._reason > 0)
