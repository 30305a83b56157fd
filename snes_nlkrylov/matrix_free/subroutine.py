"""The paper's subroutine SR, and the step that follows from it: steps 2 to 4 in `paper.py`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.ksp import record_solve, show_step
from .._petsc.pc import leave_pc_options_alone, set_inactive_dm
from ..krylov.cycle import Cycle
from ..krylov.operator import INNER_SOLVE
from ..krylov.window import Window, gcr
from ..records import Ending, Pair, Step, Stop, Task
from .problem import Problem
from .residual import PLAIN_FRAME, Frame, Point

#: The user's SR. It is given the Jacobian and a residual, and fills the direction.
Subroutine = Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]

Reason = PETSc.KSP.ConvergedReason
_BROKEN = Reason.DIVERGED_NANORINF, Reason.DIVERGED_PCSETUP_FAILED


class WindowStepper:
    """Adds a direction to the window, and takes the step that minimises the linear residual.

    The direction comes from our own Krylov cycle, from a stock KSP, or from the user's subroutine.
    """

    def __init__(
        self,
        problem: Problem,
        window: Window,
        inner: InnerSolver,
        cycle: Cycle | None,
        subroutine: Subroutine | None,
    ) -> None:
        self._problem, self._window, self._inner = problem, window, inner
        self._cycle, self._subroutine = cycle, subroutine
        #: The weighting of the residual under which the window's images were made.
        self._frame: Frame | None = PLAIN_FRAME

    def begin_step(self, here: Point) -> None:
        """Start with a zero step, whose linear residual is g."""
        if here.frame != self._frame:
            self._window.restart("new frame")
        self._frame = here.frame
        self._window.begin_solve(here.g, here.merit, self._problem.jacobian.exact_at is here)

    def refresh(self, count: int) -> None:
        """Give so many of the newest directions their images under the present Jacobian."""
        model = self._problem.model
        self._frame = model.frame
        self._window.refresh(model.restrict, model.multiply_once, count)

    def extend_step(self, here: Point, task: Task) -> Step:
        """Run the subroutine on the linear residual, and improve the step with its direction."""
        self._problem.counts.inner_steps += next(gcr(self._window, partial(self._direction, task)))
        return self._window.as_step(here.merit)

    def _direction(self, task: Task) -> Pair:
        with INNER_SOLVE:
            if self._subroutine:
                return self._by_user(self._subroutine)
            if self._cycle:
                return self._by_cycle(self._cycle, self._inner.with_options(task))
            return self._by_stock_ksp(self._inner.with_options(task))

    def _by_cycle(self, cycle: Cycle, task: Task) -> Pair:
        """Run our own inner solve. The application's KSP shows it in its monitors and counts."""
        problem, window = self._problem, self._window
        budget = problem.jacobian.affordable_products(task.steps + window.capacity)
        watchers = [ksp for ksp in (self._inner.watcher, problem.watcher) if ksp]

        def show(step: int, norm: float) -> None:
            for watcher in watchers:
                show_step(watcher, step, norm)

        pair = cycle.run(problem.model, task, budget, show if watchers else None)
        self._inner.view_if_asked()
        # An inner solve is meant to stop after its steps, so the KSP must not report a failure.
        has_converged = problem.facts.iterates and cycle.norm <= task.rtol * window.residual_norm
        reason = Reason.CONVERGED_RTOL if has_converged else Reason.CONVERGED_ITS
        record_solve(problem.ksp, pair.inner_steps, cycle.norm, reason)
        return pair

    def _by_stock_ksp(self, task: Task) -> Pair:
        problem, ksp, direction = self._problem, self._inner.ksp, self._window.inbox.direction
        # Some stock methods take two products a step, and v̂ takes one more.
        steps = max(1, problem.jacobian.affordable_products(2 * task.steps + 1) // 2)
        ksp.setTolerances(rtol=task.rtol, max_it=steps)
        ksp.setOperators(*ksp.getOperators())
        problem.timed(ksp.solve)(self._window.residual, direction)
        reason, steps = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason in _BROKEN:
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        problem.counts.products += steps
        reason = reason if reason > 0 and problem.facts.iterates else Reason.CONVERGED_ITS
        record_solve(problem.ksp, steps, ksp.getResidualNorm(), reason)
        return self._with_image(steps)

    def _by_user(self, subroutine: Subroutine) -> Pair:
        problem, direction = self._problem, self._window.inbox.direction
        problem.jacobian.affordable_products(1)
        direction.zeroEntries()
        problem.timed(subroutine)(problem.operator, self._window.residual, direction)
        record_solve(problem.ksp, 1, self._window.residual_norm, Reason.CONVERGED_ITS)
        return self._with_image(1)

    def _with_image(self, steps: int) -> Pair:
        """Complete the pair of a direction that another's solver has given, by one product."""
        model, (direction, image, *_) = self._problem.model, self._window.inbox
        model.from_change_of_x(direction)
        model.multiply_once(direction, image)
        return Pair(direction, image, steps)


# The KSP with the prefix `nlkrylov_`, through which the user controls the inner solves.

#: The type of a KSP that only carries the monitors and the view of our own inner solves.
OURS = "nlkrylov"


class InnerSolver:
    """Holds that KSP, so that the SNES's own stays as the application made it.

    If the user gives it one of PETSc's types, it is "stock" and does the inner solves. Otherwise it
    only carries the options, the monitors and the view of our own.
    """

    def __init__(self, snes: PETSc.SNES) -> None:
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
        self._view: str | None = None
        self._borrowed: tuple[int, int] | None = None

    @property
    def is_stock(self) -> bool:
        """Whether the user has asked for a KSP other than ours."""
        return self.ksp.getType() != OURS

    @property
    def is_tuned(self) -> bool:
        """Whether the user has fixed its tolerance or its steps."""
        return bool(self._chosen)

    @property
    def watcher(self) -> PETSc.KSP | None:
        """The KSP, if it has monitors that must be shown our inner steps."""
        return self.ksp if petsc_ksp.is_monitored(self.ksp) else None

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
        if options.hasName("ksp_view"):
            self._view = options.getString("ksp_view", "")

    def view_if_asked(self) -> None:
        if self._view is not None:
            self.ksp.view()

    def borrow(self, pc: PETSc.PC, dm: PETSc.DM) -> None:
        """Let a stock KSP use the application's PC and DM."""
        if self.is_stock and self._borrowed != (pc.handle, dm.handle):
            # The KSP passes a DM on to its PC, so the application's PC is put in afterwards.
            self.ksp.setPC(self.no_pc)
            set_inactive_dm(self.ksp, dm)
            self.ksp.setPC(pc)
            self._borrowed = pc.handle, dm.handle

    def with_options(self, task: Task) -> Task:
        """The task, with the tolerance and the steps that the user has fixed."""
        return task._replace(**self._chosen) if self._chosen else task

    def reset(self) -> None:
        """Let go of vectors and matrices. The borrowed PC is the SNES's to reset."""
        self.ksp.setPC(self.no_pc)
        self.ksp.reset()
        self._borrowed = None

    def destroy(self) -> None:
        # A traceback may keep it until PETSc's exit, where 3.18 crashes on the type "python".
        self.ksp.setType(PETSc.KSP.Type.PREONLY)
        self.ksp.destroy()
        self.no_pc.destroy()
