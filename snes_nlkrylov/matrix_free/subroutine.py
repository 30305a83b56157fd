"""The paper's subroutine SR, which turns the window's residual into a direction and its image."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.ksp import record_solve, show_step
from .._petsc.matrices import Shell
from .._petsc.pc import leave_pc_options_alone, set_inactive_dm
from ..endings import Ending, Stop
from ..krylov.cycle import Cycle
from ..krylov.operator import INNER_SOLVE
from ..records import Pair, Task
from .problem import Problem

#: The user's SR. It is given the Jacobian and a residual, and fills the direction.
Subroutine = Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]
#: The type of a KSP that only carries the monitors and the view of our own inner solves.
OURS = "nlkrylov"

Reason = PETSc.KSP.ConvergedReason
BROKEN_KSP = Reason.DIVERGED_NANORINF, Reason.DIVERGED_PCSETUP_FAILED


class _Deflated(Shell):
    """(I - VVᴴ)J, which is the operator of nlGCRO's inner solve."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def mult(self, mat: PETSc.Mat, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self._problem.operator.mult(direction, image)
        self.project(image)

    def project(self, vec: PETSc.Vec) -> PETSc.Vec:
        space, V = self._problem.space, self._problem.window.V
        space.add(vec, (V, -space.dots((vec, V))[0]))
        return vec


class InnerSolver:
    """Runs SR. The user controls it through a KSP with the prefix `nlkrylov_`.

    If that is given one of PETSc's types, it is "stock" and does the inner solves. Otherwise it
    only carries options, monitors and the view. The SNES's KSP stays as the application made it.
    """

    def __init__(self, snes: PETSc.SNES, deflates: bool) -> None:
        self._deflates = deflates
        self.prefix = f"{snes.getOptionsPrefix() or ''}nlkrylov_"
        self.ksp = PETSc.KSP().create(snes.comm)
        # A KSP passes its prefix, tab level and DM on to its PC, so this comes before any is lent.
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.incrementTabLevel(1, snes)
        petsc_ksp.make_stand_in(self.ksp, OURS)
        leave_pc_options_alone(self.ksp)
        self.no_pc = self.ksp.getPC()
        self.no_pc.setType(PETSc.PC.Type.NONE)
        self._chosen: dict[str, Any] = {}
        self._is_viewed = False

    def solve(self, problem: Problem, users: Subroutine | None, task: Task) -> Pair:
        """By the user's subroutine, by our own Krylov cycle, or by the stock KSP."""
        task = task._replace(**self._chosen) if self._chosen else task
        with INNER_SOLVE:
            if users:
                return _by_user(problem, users)
            if problem.work.cycle:
                return self._by_cycle(problem, problem.work.cycle, task)
            return self._by_stock_ksp(problem, task)

    def _by_cycle(self, problem: Problem, cycle: Cycle, task: Task) -> Pair:
        """The application's KSP shows it in its monitors and counts."""
        budget = problem.jacobian.affordable_products(task.steps + problem.window.capacity)
        watchers = [ksp for ksp in (self.ksp, problem.ksp) if petsc_ksp.is_monitored(ksp)]

        def show(step: int, norm: float) -> None:
            for watcher in watchers:
                show_step(watcher, step, norm)

        pair = cycle.run(problem, task, budget, show if watchers else None)
        self.view_if_asked()
        has_converged = cycle.norm <= task.rtol * problem.window.residual_norm
        _record(problem, pair.inner_steps, cycle.norm, Reason.CONVERGED_RTOL * has_converged)
        return pair

    def _by_stock_ksp(self, problem: Problem, task: Task) -> Pair:
        ksp, window = self.ksp, problem.window
        # Some stock methods take two products a step, and v̂ takes one more.
        steps = max(1, problem.jacobian.affordable_products(2 * task.steps + 1) // 2)
        ksp.setTolerances(rtol=task.rtol, max_it=steps)
        with self._system(problem) as residual:
            problem.residual.timed(ksp.solve)(residual, window.inbox.direction)
        reason, steps = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason in BROKEN_KSP:
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        problem.counts.products += steps
        _record(problem, steps, ksp.getResidualNorm(), reason)
        return _with_image(problem, steps)

    @contextmanager
    def _system(self, problem: Problem) -> Iterator[PETSc.Vec]:
        """Give the stock KSP the method's operator. Yields the right-hand side."""
        (operator, matrix), window = self.ksp.getOperators(), problem.window
        self.ksp.setOperators(operator, matrix)
        if not (self._deflates and window.size):
            yield window.residual
            return
        deflated = _Deflated(problem)
        shell = PETSc.Mat().createPython(operator.getSizes(), deflated, operator.comm).setUp()
        self.ksp.setOperators(shell, matrix)
        try:
            yield deflated.project(window.residual.copy(window.inbox.image))
        finally:
            self.ksp.setOperators(operator, matrix)
            shell.destroy()

    @property
    def is_stock(self) -> bool:
        """Whether the user has asked for a KSP other than ours."""
        return self.ksp.getType() != OURS

    @property
    def is_tuned(self) -> bool:
        """Whether the user has fixed its tolerance or its steps."""
        return bool(self._chosen)

    def set_from_options(self, options: PETSc.Options) -> None:
        """Configure the KSP, and note what the user has fixed. `options` has the KSP's prefix."""
        if options.hasName("ksp_python_type"):
            self.ksp.setType(PETSc.KSP.Type.PYTHON)
        self.ksp.setFromOptions()
        rtol, _, _, max_it = self.ksp.getTolerances()
        if options.hasName("ksp_rtol"):
            self._chosen["rtol"] = rtol
        if options.hasName("ksp_max_it"):
            self._chosen["steps"] = max(max_it, 1)
        self._is_viewed |= options.hasName("ksp_view")

    def view_if_asked(self) -> None:
        if self._is_viewed:
            self.ksp.view()

    def borrow(self, pc: PETSc.PC, dm: PETSc.DM) -> None:
        """Let a stock KSP use the application's PC and DM."""
        if self.is_stock:
            # The KSP passes a DM on to its PC, so the application's PC is put in afterwards.
            self.ksp.setPC(self.no_pc)
            set_inactive_dm(self.ksp, dm)
            self.ksp.setPC(pc)

    def reset(self) -> None:
        """Let go of vectors and matrices. The borrowed PC is the SNES's to reset."""
        self.ksp.setPC(self.no_pc)
        self.ksp.reset()

    def destroy(self) -> None:
        # A traceback may keep it until PETSc's exit, where 3.18 crashes on the type "python".
        self.ksp.setType(PETSc.KSP.Type.PREONLY)
        self.ksp.destroy()
        self.no_pc.destroy()


def _by_user(problem: Problem, subroutine: Subroutine) -> Pair:
    window = problem.window
    problem.jacobian.affordable_products(1)
    window.inbox.direction.zeroEntries()
    problem.residual.timed(subroutine)(problem.operator, window.residual, window.inbox.direction)
    _record(problem, 1, window.residual_norm, 0)
    return _with_image(problem, 1)


def _with_image(problem: Problem, steps: int) -> Pair:
    """Complete the pair of a direction that another's solver has given, by one product."""
    direction, image, *_ = problem.window.inbox
    problem.restrict(direction)
    problem.multiply_once(direction, image)
    return Pair(direction, image, steps)


def _record(problem: Problem, steps: int, norm: float, reason: int) -> None:
    """Count an inner solve. It is meant to stop after its steps, so the KSP shows no failure."""
    problem.counts.inner_steps += steps
    reason = reason if reason > 0 and problem.facts.iterates else Reason.CONVERGED_ITS
    record_solve(problem.ksp, steps, norm, reason)
