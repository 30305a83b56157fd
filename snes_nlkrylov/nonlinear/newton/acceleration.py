"""What happens before each step of PETSc's loop, at the linear level and with shortcuts."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..._petsc.matrices import application_sets_lag
from ..._petsc.newton import assemble, set_jacobian_lag
from ..._petsc.snes import checks_jacobian_domain, set_norms, take_jacobian_domain_error
from ...linear.solver import Client
from .payoff import Bill
from .shortcuts import Shortcuts
from .steps import LAST_CHANCES, Iterate, NewtonSteps, Terms


class Purity:
    """What is known of whether the residual depends on x alone, as shortcuts need.

    A callback may read the iteration number or keep state. So in the first solve with shortcuts,
    f is called again at each iterate that they set out from, and must give the same bits.
    """

    def __init__(self) -> None:
        self.is_refuted = False
        self.forget()

    def forget(self) -> None:
        #: The solves so far, and the one in which f was first called again.
        self.solves, self._probed_in = 0, -1

    @property
    def is_probed(self) -> bool:
        return self._probed_in >= 0

    @property
    def is_on_trial(self) -> bool:
        return self._probed_in == self.solves

    def note_probe(self, agrees: bool) -> None:
        self.is_refuted |= not agrees
        self._probed_in = self.solves


class Acceleration:
    """Moves x if that is safe, assembles the Jacobian, and takes over the next linear solve."""

    def __init__(
        self,
        snes: PETSc.SNES,
        steps: NewtonSteps,
        client: Client,
        read_terms: Callable[[float], Terms],
        shortcuts: tuple[Shortcuts, Purity] | None,
        ends_fresh: bool,
        note: Callable[[str], None],
    ) -> None:
        """`read_terms` takes the first ‖f‖. Unless it `ends_fresh`, a step may keep the matrix."""
        self._snes, self._ksp, self._steps = snes, snes.getKSP(), steps
        self._x, self._f = snes.getSolution(), snes.getFunction()[0]
        self._client, self._read_terms, self._ends_fresh = client, read_terms, ends_fresh
        self._shortcuts = shortcuts[0] if shortcuts else None
        self._purity = shortcuts[1] if shortcuts else Purity()
        self._note = note
        self._compute, self._assemble = client.timed(snes.computeFunction), client.timed(assemble)
        #: The point that x holds while the shortcuts try others, and that of the last residual.
        self._origin: Iterate | None = None
        self._last_called: Iterate | None = None
        #: The iterate before the last step, if shortcuts have led away from it.
        self._bypassed: Iterate | None = None
        self._has_begun = self._has_stepped = self._holds_lag = False
        #: The limit on iterations; the planner's error and matrix age at the last shortcuts.
        self._max_it, self._error, self._age = 0, 0.0, 0.0
        self._target, self._trials, self._steps_replaced = 0.0, 0, 0.0
        steps.linear.begin(self._ksp, client)

    def arrive(self, iteration: int) -> None:
        """Take the loop's present iterate."""
        self._steps.linear.close_method()
        if self._has_stepped:
            self._steps.arrive(self._x, self._f)
        elif not self._has_begun:
            self._begin()
        self._has_begun, self._has_stepped = True, False
        self._last_called = self._steps.here
        self._steps.linear.pc.release()

    def start_over(self) -> None:
        """The next iterate is the start again."""
        self._has_begun = self._has_stepped = False
        self._steps.linear.lose_pc("x is back at the start")
        self._steps.has_matrix = False

    def _begin(self) -> None:
        terms = self._read_terms(self._snes.getFunctionNorm())
        goes_on, self._max_it = self._steps.begin(self._x, self._f, terms), terms.stopping.max_it
        self._target = terms.stopping.target
        if self._shortcuts:
            if not goes_on:
                self._shortcuts.forget()
                self._purity.forget()
            floor = max(terms.stopping.target, self._ksp.getTolerances()[1])
            self._shortcuts.begin(floor, self._client.counts, self._note)

    def prepare_step(self, iteration: int) -> bool:
        """False if the application has just set a lag or another KSP, which PETSc then serves."""
        steps, snes = self._steps, self._snes
        if not self._may_go_on():
            return False
        start = self._origin = steps.here
        here = self._take_shortcuts(iteration)
        is_fresh = self._ends_fresh or not self._keeps_matrix(here, iteration)
        self._linearise(here, is_fresh)
        if here is not start and not self._accepts(start, here):
            self._note("shortcuts undone")
            here, is_fresh = start, True
            self._linearise(start, is_fresh)
        self._origin, steps.here = None, here
        self._bypassed = start if here is not start else None
        if here is not start:
            snes.setFunctionNorm(here.norm)
        if iteration == 1 and self._wants_probe():
            self._probe()
        if not self._may_go_on():
            return False
        steps.take_next_solve(self._f, iteration, is_fresh, first=self.restore_lag)
        # The loop now finds its Jacobian made. The lag is given back before the PC's set-up, in
        # which geometric multigrid assembles its coarse levels through the SNES.
        set_jacobian_lag(snes, -1)
        self._holds_lag = self._has_stepped = True
        return True

    def _may_go_on(self) -> bool:
        return not application_sets_lag(self._snes) and self._snes.getKSP() == self._ksp

    def restore_lag(self) -> None:
        if self._holds_lag:
            set_jacobian_lag(self._snes, 1)
        self._holds_lag = False

    def _take_shortcuts(self, iteration: int) -> Iterate:
        shortcuts, purity, start = self._shortcuts, self._purity, self._steps.here
        if not (shortcuts and purity.is_probed) or purity.is_refuted:
            return start
        # A program may count on its limit to end a solve that has wandered.
        is_late = iteration > 0 and iteration + LAST_CHANCES >= self._max_it
        if is_late or not shortcuts.are_worth_trying(iteration):
            return start
        if purity.is_on_trial and not self._probe():
            return start
        self._error = self._steps.planner.error
        here = shortcuts.take(iteration, self._evaluate)
        self._age = self._steps.planner.matrix_age
        return here

    def _keeps_matrix(self, here: Iterate, iteration: int) -> bool:
        steps, purity = self._steps, self._purity
        if not (steps.has_matrix and purity.is_probed) or purity.is_refuted:
            return False
        if not steps.linear.system.has_entries or steps.linear.account.lack_of_pc:
            return False
        return steps.planner.old_matrix_ends_sooner(here.norm, self._max_it - iteration)

    def _accepts(self, start: Iterate, here: Iterate) -> bool:
        snes, space = self._snes, self._steps.space
        assert self._shortcuts
        is_outside = checks_jacobian_domain(snes) and space.anywhere(
            take_jacobian_domain_error(snes)
        )
        if not is_outside and self._shortcuts.have_stayed_in_basin(start, here):
            self._steps_replaced += self._shortcuts.steps_replaced
            return True
        self._steps.planner.undo_moves(self._error, is_start=not snes.getIterationNumber())
        # The PC may have been made at the point that is now given up.
        self._steps.linear.account.age = max(self._steps.linear.account.age, self._age)
        return False

    def _wants_probe(self) -> bool:
        """A probe costs a residual, which a single solve repays only if assemblies are dear."""
        purity, linear = self._purity, self._steps.linear
        if not self._shortcuts or purity.is_probed or purity.is_refuted:
            return False
        prices = linear.account.prices
        # No step lowers the part of f outside a singular matrix's range, so shortcuts there often
        # fail, and have to wait for a second solve.
        is_dear = prices.assembly > 2 * prices.residual and not linear.system.is_singular
        may_pay = purity.solves > 0 or is_dear
        return may_pay and not (self._steps.matrix_is_shared or linear.solves_another_system)

    def _probe(self) -> bool:
        """Call the residual again, and leave f as it was. True if it has given the same bits."""
        here = self._steps.here
        self._call_residual()
        agrees = self._f.equal(here.f)
        here.f.copy(self._f)
        self._purity.note_probe(agrees)
        return agrees

    def _evaluate(self, point: Iterate) -> None:
        """Callbacks get the SNES's own vectors, as from Newton."""
        point.x.copy(self._x)
        self._call_residual()
        self._f.copy(point.f)
        (point.norm,) = self._steps.space.norms(point.f)
        self._last_called, self._trials = point, self._trials + 1

    def _call_residual(self) -> None:
        self._steps.linear.pc.release()
        self._compute(self._x, self._f)
        # A callback that returns early on a domain error would leave a cached norm in force.
        self._f.stateIncrease()

    def _linearise(self, point: Iterate, is_fresh: bool) -> None:
        # A Jacobian callback may rely on what the last residual call has computed.
        if self._last_called is not point:
            self._evaluate(point)
        if not is_fresh:
            return
        self._steps.linear.pc.release()
        self._assemble(self._snes, self._x)
        self._client.counts.jacobians += 1
        self._steps.note_matrix(*self._snes.getJacobian()[:2])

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

    def end(self, has_converged: bool) -> None:
        """Learn from the last step. Collective."""
        self._steps.linear.close_method()
        has_converged &= self._has_stepped
        if has_converged and self._bypassed:
            self._show_whole_update(self._bypassed)
        if has_converged:
            self._steps.end(self._x, self._f)
            self._purity.solves += 1
            self._steps.planner.one_step_sufficed = self._snes.getIterationNumber() == 1 and (
                not self._bypassed or self._shortcuts.remainder < self._target
            )
        elif self._has_begun:
            self._steps.linear.lose_pc("the last solve failed")
        if self._shortcuts and self._has_begun:
            self._shortcuts.end(has_converged)

    def bill(self, overhead: float) -> Bill:
        """Of a solve that has converged."""
        counts, steps = self._client.counts, self._snes.getIterationNumber()
        stock = self._steps.linear.steps_of_stock_solve(self._ksp)
        return Bill(counts, steps, self._trials, self._steps_replaced, stock, overhead)

    def _show_whole_update(self, before: Iterate) -> None:
        """After the solve, the SNES's update is the change of x between its last two iterations."""
        update = self._snes.getSolutionUpdate()
        update.waxpy(-1.0, self._x, before.x)
        set_norms(self._snes, *self._steps.space.norms(self._x, update))

    def close(self) -> None:
        """Leave the SNES and its KSP as the application made them. Nothing here is collective."""
        self.restore_lag()
        self._steps.linear.end()
