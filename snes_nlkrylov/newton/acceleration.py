"""What happens before each step of PETSc's loop, at the linear level and with shortcuts.

The numbered steps are those of "The algorithm" in docs/methods.md.
"""

from collections.abc import Callable

from petsc4py import PETSc

from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import application_sets_lag
from .._petsc.snes import (
    assemble,
    checks_jacobian_domain,
    has_jacobian_domain_error,
    set_jacobian_lag,
    set_norms,
    take_jacobian_domain_error,
)
from ..constants import CONTRACTS_WELL
from ..linear.solver import Client
from .payoff import Bill
from .shortcuts import Shortcuts
from .steps import LAST_CHANCES, Iterate, NewtonSteps, Terms

#: In a first solve, shortcuts are tried only if an assembly costs over so many residuals, and
#: under a PC that a lone solve seldom keeps, over so many of its applications.
DEAR_ASSEMBLY = 2.0


class Acceleration:
    """Serves one run of the loop: it moves x if that is safe, assembles, and takes the solve."""

    def __init__(
        self,
        snes: PETSc.SNES,
        steps: NewtonSteps,
        client: Client,
        read_terms: Callable[[float], Terms],
        shortcuts: Shortcuts | None,
    ) -> None:
        """`read_terms` takes the first ‖f‖."""
        self._snes, self._ksp, self._steps = snes, snes.getKSP(), steps
        self._x, self._f = snes.getSolution(), snes.getFunction()[0]
        self._client, self._read_terms, self._shortcuts = client, read_terms, shortcuts
        self._compute, self._assemble = client.timed(snes.computeFunction), client.timed(assemble)
        #: The loop's iterate, while x holds the points that the shortcuts try.
        self._origin: Iterate | None = None
        #: The point of the last call of the residual.
        self._last_called: Iterate | None = None
        #: The iterate before the last step, if shortcuts have led away from it.
        self._bypassed: Iterate | None = None
        self._has_begun = self._has_stepped = self._holds_lag = self._keeps_matrix = False
        steps.linear.begin(self._ksp, client)

    def arrive(self) -> None:
        """Step 1: take the loop's iterate, and learn from the step that has led to it."""
        self._steps.linear.close_method()
        if self._has_stepped:
            self._steps.arrive(self._x, self._f)
        elif not self._has_begun:
            self._begin()
        self._has_begun, self._has_stepped = True, False
        self._last_called = self._steps.here
        self._steps.linear.pc.release()

    def prepare_step(self, iteration: int) -> bool:
        """False if the application has just set a lag or another KSP, which PETSc then serves."""
        steps, snes = self._steps, self._snes
        if not self._may_go_on():
            return False
        # Steps 2 and 3: the predicted start, and steps on the kept matrix.
        start = self._origin = steps.here
        here = self._take_shortcuts(iteration)
        # Step 4: the Jacobian.
        is_fresh = not self._ends_on_kept_matrix(here, iteration)
        had_matrix, self._keeps_matrix = steps.has_matrix, self._keeps_pc_matrix()
        has_jacobian = self._linearise(here, is_fresh and not self._keeps_matrix)
        # Step 5: the tests of the basin.
        if here is not start and not self._confirms(start, here, has_jacobian):
            here, is_fresh = start, True
            has_jacobian = self._linearise(start, is_fresh)
        self._origin, steps.here = None, here
        self._bypassed = start if here is not start else None
        if self._bypassed:
            snes.setFunctionNorm(here.norm)
        wants_probe = has_jacobian and self._wants_first_probe(iteration, had_matrix)
        if wants_probe and self._f.equal(here.f):
            self._probe()
        if not self._may_go_on():
            return False
        # Steps 6 and 7: the accuracy and the set-up. Step 8 follows in the loop's own KSPSolve.
        if has_jacobian:
            steps.take_next_solve(self._f, iteration, is_fresh, first=self.restore_lag)
        # The loop now finds its Jacobian made, or the domain error that ends it.
        set_jacobian_lag(snes, -1)
        self._holds_lag = self._has_stepped = True
        return True

    def end(self, has_converged: bool) -> None:
        """Step 9: keep what the next solve can use. Collective."""
        steps, shortcuts = self._steps, self._shortcuts
        steps.linear.close_method()
        has_converged &= self._has_stepped
        if has_converged and self._bypassed:
            self._show_whole_update(self._bypassed)
        if has_converged:
            steps.end(self._x, self._f)
            if self._keeps_matrix and self._terms.ends_fresh:
                self._renew_pc_matrix()
                take_jacobian_domain_error(self._snes)
                steps.linear.pc.note_end_of_solve()
        elif self._has_begun:
            steps.linear.lose_pc("the last solve failed")
        if shortcuts and self._has_begun:
            shortcuts.end(has_converged)

    def bill(self, overhead: float) -> Bill:
        """Of a solve that has converged."""
        counts, steps, shortcuts = self._client.counts, self._snes.its, self._shortcuts
        trials, replaced = (shortcuts.trials, shortcuts.steps_replaced) if shortcuts else (0, 0.0)
        linear, replaced = self._steps.linear, replaced + self._has_tightened()
        stock = linear.steps_of_stock_solve(self._ksp)
        return Bill(counts, steps, trials, replaced, stock, overhead, linear.nests)

    def start_over(self) -> None:
        """The next iterate is the start again."""
        self._has_begun = self._has_stepped = False
        self._steps.linear.lose_pc("x is back at the start")
        self._steps.has_matrix = False

    def restore_lag(self) -> None:
        if self._holds_lag:
            set_jacobian_lag(self._snes, 1)
        self._holds_lag = False

    def precondition(self, f: PETSc.Vec, z: PETSc.Vec) -> None:
        """Apply the PC of the last step, for a line search. The residual may refill the matrix."""
        self._steps.linear.pc.hold()
        self._steps.linear.system.precondition_plainly(f, z)
        self._steps.linear.pc.release()

    def go_back(self) -> None:
        """After an exception, x must not hold a shortcut that nothing has accepted."""
        if self._origin:
            self._origin.x.copy(self._x)
            self._origin.f.copy(self._f)

    def close(self) -> None:
        """Leave the SNES and its KSP as the application made them. Nothing here is collective."""
        self.restore_lag()
        self._steps.linear.end()

    def _begin(self) -> None:
        self._terms = terms = self._read_terms(self._snes.getFunctionNorm())
        goes_on = self._steps.begin(self._x, self._f, terms)
        if self._shortcuts:
            if not goes_on:
                self._shortcuts.forget()
            floor = max(terms.stopping.target, self._ksp.getTolerances()[1])
            self._shortcuts.begin(floor, self._client.counts, self._client.note)

    def _may_go_on(self) -> bool:
        return not application_sets_lag(self._snes) and self._snes.getKSP() == self._ksp

    def _take_shortcuts(self, iteration: int) -> Iterate:
        shortcuts, start = self._shortcuts, self._steps.here
        if not (shortcuts and self._steps.purity.is_trusted):
            return start
        # A program may count on its limit to end a solve that has wandered.
        is_late = iteration > 0 and iteration + LAST_CHANCES >= self._terms.stopping.max_it
        if is_late or not shortcuts.are_worth_trying(iteration):
            return start
        if self._steps.purity.is_on_trial and not self._probe():
            return start
        here = shortcuts.take(iteration, self._evaluate)
        if here.norm > start.norm and PetscLineSearch(self._snes).keeps_old_norm():
            shortcuts.undo()
            return start
        return here

    def _ends_on_kept_matrix(self, here: Iterate, iteration: int) -> bool:
        """Only -snes_nlkrylov_final_jacobian false allows that."""
        steps, shortcuts = self._steps, self._shortcuts
        if self._terms.ends_fresh or not (shortcuts and self._steps.purity.is_trusted):
            return False
        if not (steps.has_matrix and steps.linear.system.has_entries):
            return False
        steps_left = self._terms.stopping.max_it - iteration
        has_pc = not steps.linear.account.why_pc_is_unusable
        return has_pc and steps.planner.kept_matrix_ends_sooner(here.norm, steps_left)

    def _keeps_pc_matrix(self) -> bool:
        """J follows x by itself, so a step with an old matrix for the PC is still Newton's."""
        steps, terms = self._steps, self._terms
        if not (terms.may_skip_assembly and steps.has_matrix and steps.purity.is_trusted):
            return False
        # The solve must end on a new one in any case.
        is_last = terms.ends_fresh and steps.planner.is_within_reach()
        has_moved = steps.planner.matrix_age > 2 * CONTRACTS_WELL
        return not (is_last or has_moved) and steps.linear.keep_matrix(self._renew_pc_matrix)

    def _renew_pc_matrix(self) -> bool:
        self._keeps_matrix, self._last_called = False, self._steps.here
        return self._linearise(self._steps.here, is_fresh=True)

    def _linearise(self, point: Iterate, is_fresh: bool) -> bool:
        """False if the Jacobian callback has flagged a domain error, and may have given up."""
        snes, steps = self._snes, self._steps
        # A Jacobian callback may rely on what the last residual call has computed.
        if self._last_called is not point:
            self._evaluate(point)
        if not is_fresh:
            return True
        steps.linear.pc.release()
        steps.linear.assembly_calls = self._assemble(snes, self._x)
        self._client.counts.jacobians += 1
        # The loop ignores the flag unless it is told to check, but it would not take a shortcut.
        heeds_flag = self._origin not in (None, point) or checks_jacobian_domain(snes)
        if heeds_flag and steps.space.anywhere(has_jacobian_domain_error(snes)):
            steps.has_matrix = False
            return False
        steps.note_matrix(*snes.getJacobian()[:2])
        return True

    def _confirms(self, start: Iterate, here: Iterate, has_jacobian: bool) -> bool:
        """Whether the Jacobian at `here` confirms the shortcuts. If not, they are undone."""
        assert self._shortcuts
        if not has_jacobian:
            take_jacobian_domain_error(self._snes)
            for matrix in self._snes.getJacobian()[:2]:
                matrix.assemble()  # The callback cannot start on a matrix that it has left open.
        elif self._shortcuts.have_stayed_in_basin(start, here):
            return True
        self._shortcuts.undo()
        return False

    def _wants_first_probe(self, iteration: int, had_matrix: bool) -> bool:
        """A probe costs a residual, which a single solve repays only if assemblies are dear."""
        linear = self._steps.linear
        purity, prices = self._steps.purity, linear.account.prices
        if purity.is_probed or purity.is_refuted:
            return False
        if self._terms.may_skip_assembly:
            return linear.nests and had_matrix
        # A linear problem has no second iteration.
        if not (self._shortcuts and iteration == int(self._terms.ends_fresh)):
            return False
        if self._steps.matrix_is_shared or linear.is_preonly_and_inexact:
            return False
        if purity.solves:
            return True
        # No step lowers the part of f outside a singular matrix's range, so shortcuts there often
        # fail, and have to wait for a second solve.
        step = max(prices.residual, prices.application * linear.keeps_ksp)
        return prices.assembly > DEAR_ASSEMBLY * step and not linear.system.is_singular

    def _probe(self) -> bool:
        """Call the residual again, and leave f as it was. True if it has given the same bits."""
        here = self._steps.here
        self._call_residual()
        agrees = self._f.equal(here.f)
        here.f.copy(self._f)
        self._steps.purity.note_probe(agrees)
        return agrees

    def _evaluate(self, point: Iterate) -> None:
        """Callbacks get the SNES's own vectors, as from Newton."""
        point.x.copy(self._x)
        self._call_residual()
        self._f.copy(point.f)
        (point.norm,) = self._steps.space.norms(point.f)
        self._last_called = point

    def _call_residual(self) -> None:
        self._steps.linear.pc.release()
        self._compute(self._x, self._f)
        # A callback that returns early on a domain error would leave a cached norm in force.
        self._f.stateIncrease()

    def _has_tightened(self) -> bool:
        """Whether the last step, at the KSP's own tolerance, would have needed another after it."""
        terms, steps = self._terms, self._steps
        if not (terms.may_loosen and terms.may_tighten) or steps.linear.account.pc_is_exact:
            return False
        return self._ksp.rtol * steps.before.norm > terms.stopping.target

    def _show_whole_update(self, before: Iterate) -> None:
        """After the solve, the SNES's update is the change of x between its last two iterations."""
        update = self._snes.getSolutionUpdate()
        update.waxpy(-1.0, self._x, before.x)
        set_norms(self._snes, *self._steps.space.norms(self._x, update))
