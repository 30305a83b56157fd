"""Newton's linear solves where the operator J has no entries, and the PC has a matrix P."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.matrices import MATRIX_FREE, SHELLS, can_multiply
from .._petsc.pc import smooth_with_matrix
from ..constants import CONTRACTS, CYCLE_STEPS, STAGNATION
from ..endings import Stop
from ..krylov.contiguous import create_space
from ..records import Aim, Outcome, Sizes
from ..watchdog import Watchdog
from .account import Account
from .iteration import Iteration, Request
from .nested import POOR_MATCH, Nested
from .system import KspSystem
from .takeover import DIFFERENCING_ERROR, TakeoverSolver


class NestedSolver(TakeoverSolver):
    """Puts the nested iteration before the ladder, for as long as P proves to resemble J.

    The account of the PC then counts the steps on P. A second one counts the products with J, and
    tells when P's age has cost an assembly.
    """

    def __init__(self, like: PETSc.Vec, sizes: Sizes, has_shells: bool) -> None:
        self._nested: Nested | None = None
        self._has_given_up = self._may_nest = False
        #: While P is older than J: assembles it, and tells whether that has succeeded.
        self._assemble: Callable[[], bool] | None = None
        super().__init__(like, sizes, has_shells)

    def forget(self) -> None:
        super().forget()
        self._matrix_account = Account(self.account.prices)
        if self._nested:
            self._nested.forget()
            self._inner.forget()

    def end(self) -> None:
        self._assemble = None
        super().end()

    def destroy(self) -> None:
        self._release_vectors()
        super().destroy()

    @property
    def nests(self) -> bool:
        return self._may_nest and not self._has_given_up

    @property
    def steps_call_residual(self) -> bool:
        return super().steps_call_residual and not self.nests

    @property
    def work_vectors(self) -> int:
        return super().work_vectors + (len(self._inner.space.vectors) if self._nested else 0)

    def steps_of_stock_solve(self, ksp: PETSc.KSP) -> float:
        outer = 1.0 + self._matrix_account.steps_without_window(ksp.rtol) * self.nests
        return max(super().steps_of_stock_solve(ksp), outer)

    def note_matrix(self, operator: PETSc.Mat, matrix: PETSc.Mat, may_weigh: bool) -> bool:
        fits, ksp = super().note_matrix(operator, matrix, may_weigh), self._ksp
        self._may_nest = (
            not (self.system.has_entries or self.system.is_singular or self.system.free)
            and matrix.getType() not in MATRIX_FREE
            and can_multiply(matrix)
            and not self._client.is_on_a_grid
            and petsc_ksp.iterates(ksp)
            and ksp.max_it >= CYCLE_STEPS
            and not ksp.getComputeSingularValues()
        )
        if self._nested and self.nests:
            self._inner.system.read(matrix, matrix, may_weigh)
        self._matrix_account.note_set_up()
        self._assemble = None
        return fits

    def keep_matrix(self, assemble: Callable[[], bool]) -> bool:
        """Take the next solve on the old P, unless a new one pays. False if it does."""
        prices = self.account.prices
        self._matrix_account.prices = prices._replace(
            set_up=prices.assembly, application=prices.residual
        )
        is_due = self.account.why_pc_is_unusable or self._matrix_account.set_up_cause()
        self._assemble = assemble if self.nests and not is_due else None
        return bool(self._assemble)

    def _solve_within(self, aim: Aim, steps_in_x: int = 0) -> Outcome:
        if not (self.nests and self.space.norms(self._ksp.getRhs())[0] and self._is_prepared()):
            return super()._solve_within(aim)
        assert self._nested
        with petsc_ksp.showing_solution(self._ksp):
            outcome = self._by_nesting(self._nested, aim)
        self._matrix_account.note_solve(outcome, bool(self._assemble))
        if outcome.has_arrived or not self._renew_matrix():
            return outcome
        self._give_up()
        return super()._solve_within(aim, outcome.steps)

    def _is_prepared(self) -> bool:
        """The first time, make the vectors and see whether P resembles J."""
        if self._nested:
            return True
        space, sizes, pc = create_space(self.space.scratch, self._has_shells), self._sizes, self.pc
        system = KspSystem(space, lambda *vecs: self._pc_matrix.mult(*vecs), self._apply_pc, True)
        system.read(self._pc_matrix, self._pc_matrix, may_weigh=True)
        # The solves on P are short and rough, so a small window serves them.
        k = max(sizes.k // 3, 1) * self.kind.is_cheap
        inner_sizes = replace(sizes, m=max(2 * sizes.m // 3, 1), k=k, short_k=k)
        self._inner = Iteration(space, system, inner_sizes, self.kind.is_cheap)
        k = min(sizes.k, space.dimension)
        self._nested = nested = Nested(space, self.system, system, self._solve_on_matrix, k)
        is_alike = nested.matrix_resembles_operator(self._ksp.getRhs(), pc.pc.getType() in SHELLS)
        # With a poor P we may need as many steps as the KSP, which must keep all of its own.
        if not is_alike or (nested.mismatch > POOR_MATCH and self.is_near_its_limit):
            self._give_up()
        elif smooth_with_matrix(pc.pc):
            pc.note_set_up(keeps_pattern=False)
        return self.nests

    def _give_up(self) -> None:
        """From now on the PC's account counts steps on J."""
        self._has_given_up = True
        self._release_vectors()
        if self.pc.is_old:
            self.set_up_now("slow convergence")
        self.account.note_set_up()

    def _release_vectors(self) -> None:
        if self._nested:
            self._inner.space.destroy()
            self._inner.system.matrix = PETSc.Mat()
        self._nested = None

    def _renew_matrix(self) -> bool:
        """Assemble P in mid-solve, if it is old. False if the callback has given up."""
        if self._assemble and not self._assemble():
            return False
        if cause := self.set_up_cause():
            self.set_up_now(cause)
        return True

    def _by_nesting(self, nested: Nested, aim: Aim) -> Outcome:
        """The true residual must meet the aim, and so must the norm that the KSP tests."""
        ksp, steps = self._ksp, 0
        nested.begin(ksp.getRhs())
        first, tested_first = nested.window.residual_norm, self._show(nested, 0)
        aim = self._within_atol(aim.resolved(ksp.rtol))
        reduction = min(self._tolerance_for(aim), nested.loosest)
        reduction = max(reduction, min(ksp.rtol, DIFFERENCING_ERROR))
        goal, progress = first * reduction, Watchdog(STAGNATION, CONTRACTS)
        patience = self._matrix_account.affordable_steps(reduction)
        with suppress(Stop):
            while steps < ksp.max_it / 2 and progress.allows(nested.window.residual_norm):
                is_due = steps > patience or (steps and nested.matrix_has_aged)
                if self._assemble and is_due and not self._renew_matrix():
                    break
                nested.step(goal, matrix_is_new=not self._assemble)
                steps, norm = steps + 1, nested.window.residual_norm
                if norm > goal and not self._client.needs_stock_method:
                    continue
                tested = self._show(nested, steps)
                if norm <= goal and tested <= reduction * tested_first:
                    self._measure_residual()
                    ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
                    return Outcome(steps, norm / first, has_arrived=True)
                if norm <= goal:
                    goal = norm * reduction * tested_first / tested
        nested.window.step.copy(ksp.getSolution())
        return Outcome(steps, 1.0, has_arrived=False)

    def _show(self, nested: Nested, step: int) -> float:
        """Hand the iterate to the KSP and its monitors. Returns the norm that it tests."""
        ksp, system = self._ksp, self.system
        nested.window.step.copy(ksp.getSolution())
        system.unweighted(nested.window.residual).copy(self.residual)
        if system.is_left and step:
            system.precondition_plainly(self.residual, self._spare)
        elif system.is_left:
            self._preconditioned().copy(self._spare)
        (norm,) = self.space.norms(self._spare if system.is_left else self.residual)
        ksp.logConvergenceHistory(norm)
        petsc_ksp.show_step(ksp, step, norm)
        return norm

    def _solve_on_matrix(self, f: PETSc.Vec, x: PETSc.Vec, reduction: float) -> None:
        norms: list[float] = []

        def is_done(step: int, norm: float) -> bool:
            norms.append(norm)
            return not norm > reduction * norms[0]

        # Cycles apply the PC by themselves.
        z = f if self._inner.cycle else self._spare
        if not self._inner.cycle:
            self.system.precondition_plainly(f, z)
        limit = self.account.affordable_steps(reduction) if self.pc.is_old else self._ksp.max_it
        outcome = self._inner.solve(Request(f, z, None, limit, is_done), x)
        self._client.counts.inner_steps += outcome.steps
        self.note_solve(outcome._replace(reduction=norms[-1] / norms[0] if norms else 1.0))
