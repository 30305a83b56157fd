"""What is seen of each iteration: by the SNES's test and monitors, and by our own monitor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from petsc4py import PETSc

from .._petsc.ksp import total_iterations
from .._petsc.linesearch import PetscLineSearch
from .._petsc.snes import Reason, add_linear_iterations, clear_failures, set_norms, set_reason
from ..endings import Ending, Stop
from ..krylov.operator import Apply
from ..matrix_free.residual import Iterate, Point, Residual, StoppedByApplication
from ..matrix_free.workspace import Workspace
from ..newton.steps import NewtonSteps
from ..records import Counts, Step

#: These reasons end a loop but not the solve. Another loop may follow, with limits of its own.
LIMITS = {
    Reason.DIVERGED_MAX_IT: Ending.OUT_OF_ITERATIONS,
    Reason.DIVERGED_FUNCTION_COUNT: Ending.OUT_OF_EVALUATIONS,
    Reason.DIVERGED_DTOL: Ending.BLEW_UP,
}
_SCHEDULES_WITH_TESTS = PETSc.SNES.NormSchedule.NORM_ALWAYS, PETSc.SNES.NormSchedule.NORM_DEFAULT


def print_indented(snes: PETSc.SNES, line: str, levels: int = 1) -> None:
    PETSc.Sys.Print("  " * (snes.getTabLevel() + levels) + line, comm=snes.comm)


@dataclass(frozen=True)
class Record:
    """What the monitor shows of one iteration. The paper's theory needs `bound` < 1."""

    iteration: int
    inner_steps: int
    #: The number of directions in the window.
    window: int
    step_length: float
    #: ‖f - Vy‖/‖f‖: what the linear model leaves.
    eta: float
    #: ‖(JP - V)y‖/‖f‖: how far the window is from the present Jacobian.
    mu: float
    #: ‖f - JPy‖/‖f‖: how far the step is from Newton's.
    inexactness: float
    #: Restarts with their cause, linear updates and short recurrences.
    notes: tuple[str, ...]

    @property
    def bound(self) -> float:
        """η + μ, which bounds `inexactness`."""
        return self.eta + self.mu

    def __str__(self) -> str:
        return (
            f"{self.iteration:3d} nlKrylov inner {self.inner_steps:3d}, window {self.window:2d}, "
            f"step {self.step_length:.3g}, eta {self.eta:.3e}, mu {self.mu:.3e}, "
            f"eta+mu {self.bound:.3e}, inexactness {self.inexactness:.3e}"
        ) + "".join(f"; {note}" for note in self.notes)


class Monitor:
    """Gathers each iteration's record. In the paper's loop that costs a product and a reduction."""

    def __init__(self, snes: PETSc.SNES, sink: bool | Callable[..., object]) -> None:
        self._snes, self._sink = snes, sink
        #: η, μ and the inexactness of the iteration under way, and its window's size.
        self._figures, self._size = [0.0, 0.0, 0.0], 0
        self._notes: list[str] = []
        #: Of Newton's loop: the last iteration that has its record, and the inner steps up to it.
        self._iteration = self._inner_steps = 0

    def note(self, text: str, again: bool = False) -> None:
        """Add a note to this iteration's record: only once, unless `again`."""
        if text and (again or text not in self._notes):
            self._notes.append(text)

    def measure(self, multiply: Apply, work: Workspace, here: Point, step: Step) -> None:
        """Look at a proposed step, while the Jacobian is still the one that it was made with."""
        window, self._size = work.window, work.window.size
        self.note(window.last_change)
        self.note("short recurrence" if window.is_short else "")
        window.last_change = ""
        if not step.norm:
            return
        gap, left, *_ = window.inbox
        multiply(step.vector.copy(gap), left)
        left.aypx(-1.0, here.g)
        gap.waxpy(-1.0, step.model, left)
        norms = work.space.norms(step.model, gap, left)
        self._figures = [norm / (here.merit or 1) for norm in norms]

    def emit(self, iteration: int, inner_steps: int, length: float, linear: bool) -> None:
        """Print the iteration's record or hand it to the user's function, and begin the next."""
        self.note("linear update" if linear else "")
        notes, self._notes = tuple(self._notes), []
        eta, mu, inexactness = self._figures
        record = Record(iteration, inner_steps, self._size, length, eta, mu, inexactness, notes)
        self._figures, self._size = [0.0, 0.0, 0.0], 0
        if callable(self._sink):
            self._sink(record)
        else:
            print_indented(self._snes, str(record))

    def emit_newtons(self, steps: NewtonSteps | None, counts: Counts, iteration: int) -> None:
        """Emit the step of PETSc's loop that led to this iteration. Its images are exact: μ = 0."""
        is_new, self._iteration = iteration > self._iteration, iteration
        if not is_new:
            return
        total = counts.inner_steps if steps else self._snes.getLinearSolveIterations()
        inner_steps, self._inner_steps = total - self._inner_steps, total
        if steps:
            eta = steps.linear.left_of_residual
            self._figures, self._size = [eta, 0.0, eta], steps.linear.window_size
        self.note("" if steps else "Newton's step")
        self.emit(iteration, inner_steps, PetscLineSearch(self._snes).length(), linear=False)


class Report:
    """Shows the iterates of a loop in Python to the SNES, as PETSc's own loops do."""

    def __init__(self, residual: Residual, monitor: Monitor | None, shows_bounds: bool) -> None:
        self._residual, self._snes, self._facts = residual, residual.snes, residual.facts
        self._monitor, self._shown_bounds = monitor, residual.bounds if shows_bounds else None
        self._max_funcs, self._ksp = self._snes.getMaxFunctionEvaluations(), self._snes.getKSP()
        self._max_it, self._update = self._snes.getTolerances()[3], self._snes.getSolutionUpdate()
        self._counted, self.iteration = total_iterations(self._ksp), -1

    def follow(self, iterates: Iterator[Iterate]) -> None:
        """Show iterates until the SNES has converged."""
        any(map(self, iterates))

    def __call__(self, iterate: Iterate) -> bool:
        """Show one iterate. True on success; raises if the solve cannot go on."""
        snes, residual, norm = self._snes, self._residual, iterate.point.norm
        residual.show(iterate.point)
        if step := iterate.linear_update:
            # The SNES's vectors get the end of the step, with its linear residual for f.
            residual.x.axpy(-1.0, step.vector)
            step.model.copy(residual.f)
            residual.shown, norm = None, norm * step.eta
        x_norm, move = iterate.search_norms or self._show_update()
        residual.x.copy(residual.work.last_x)
        self.iteration += 1
        inner_steps = self._count_linear_iterations()
        snes.setIterationNumber(self.iteration)
        snes.setFunctionNorm(norm)
        set_norms(snes, x_norm, move)
        snes.logConvergenceHistory(norm, inner_steps)
        reason = snes.getConvergedReason() or self._test(iterate, x_norm)
        if self._monitor and self.iteration:
            self._monitor.emit(self.iteration, inner_steps, iterate.length, bool(step))
        if reason:
            set_reason(snes, reason)
        residual.timed(snes.monitor)(self.iteration, norm)
        if self._shown_bounds:
            line = self._shown_bounds.describe_active_set(iterate.point.x, iterate.point.f)
            print_indented(snes, f"{self.iteration:3d} SNES VI Function norm {norm:g} {line}", 0)
        return self._conclude(reason, iterate.point)

    def _show_update(self) -> list[float]:
        """Set the SNES's update vector to this iteration's move. Returns ‖x‖ and ‖move‖."""
        if self.iteration < 0:
            return [0.0, 0.0]
        self._update.waxpy(-1.0, self._residual.x, self._residual.work.last_x)
        return self._residual.space.norms(self._residual.x, self._update)

    def _count_linear_iterations(self) -> int:
        """The SNES's count must match its KSP's total, which our inner solves add to."""
        before, self._counted = self._counted, total_iterations(self._ksp)
        add_linear_iterations(self._snes, self._counted - before)
        return self._counted - before

    def _test(self, iterate: Iterate, x_norm: float) -> int:
        """The reason to stop at this iteration, or 0."""
        snes, is_last, reason = self._snes, self.iteration >= self._max_it, 0
        if snes.getNormSchedule() not in _SCHEDULES_WITH_TESTS:
            return Reason.CONVERGED_ITS if is_last else 0
        if not iterate.linear_update and (iterate.may_converge or not self._facts.has_own_test):
            norms = x_norm, iterate.tested_step_norm, iterate.point.norm
            reason = self._residual.timed(snes.callConvergenceTest)(self.iteration, *norms)
        if reason == Reason.DIVERGED_DTOL and self._facts.bounded and not self._facts.has_own_test:
            reason = 0  # vinewtonrsls has no such test.
        if reason > 0 and not iterate.may_converge:
            reason = 0
        return reason or (Reason.DIVERGED_MAX_IT if is_last else 0)

    def _conclude(self, tested: int, point: Point) -> bool:
        """Act on the SNES's reason. `tested` is the one that it had before the monitors ran."""
        reason = self._snes.getConvergedReason()
        if reason == tested and reason in LIMITS:
            set_reason(self._snes, 0)
            raise Stop(LIMITS[reason])
        if reason < 0:
            raise StoppedByApplication
        if not reason and not point.norm and self.iteration and self._facts.tests:
            raise Stop(Ending.EXACT_ROOT)
        return reason > 0

    def go_back(self, point: Point, iteration: int) -> None:
        """Go back to an earlier iteration, which the monitors then see again."""
        snes, residual = self._snes, self._residual
        discarded, self.iteration = self.iteration - iteration, iteration
        snes.setIterationNumber(iteration)
        residual.refresh_after_hook(point)
        residual.show(residual.move(point))
        point.x.copy(residual.work.last_x)
        snes.setFunctionNorm(point.norm)
        if discarded > 0:
            snes.logConvergenceHistory(point.norm, 0)
            residual.timed(snes.monitor)(iteration, point.norm)
            self._conclude(0, point)

    def renew_limits(self) -> None:
        """Give Newton the whole of the limits, whatever the paper's loop has spent of them."""
        snes = self._snes
        clear_failures(snes)
        if self._max_funcs >= 0:
            spent = min(snes.getFunctionEvaluations(), self._max_funcs)
            snes.setMaxFunctionEvaluations(min(self._max_funcs + spent, 2**31 - 1))

    def close(self) -> None:
        """Count the last linear iterations, and restore the application's limit on evaluations."""
        self._count_linear_iterations()
        if self._snes.getMaxFunctionEvaluations() != self._max_funcs:
            self._snes.setMaxFunctionEvaluations(self._max_funcs)
