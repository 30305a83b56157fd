"""Newton's equation, solved as far as a step needs, on a matrix and a PC that may both be old."""

from __future__ import annotations

import math

from petsc4py import PETSc

from .._petsc.calls import EPSILON
from .._petsc.ksp import is_monitored, record_solve, show_step
from ..constants import BALANCED, LONG_ROW, LONG_SOLVE, STAGNATION
from ..control.watchdog import Watchdog
from ..inner.gcr import Gcr
from ..problem.problem import Problem
from ..records import Aim, Ending, Pair, Point, Step, Stop, Task
from ..vectors.space import Space
from ..window import Window
from .secant import Secants
from .subroutine import EVENT, Reason, Template

#: A first step that leaves no more than this has met an exact PC, which has no better side.
TIGHT = 1e-8


class LinearStore:
    """What the linear solves keep from one nonlinear solve to the next."""

    def __init__(self, space: Space, gcr: Gcr | None, secants: Secants | None, task: Task) -> None:
        """`task` is that of the method's own cycles. With no steps there are none."""
        self.gcr, self.secants, self.task = gcr, secants, task
        #: M⁻¹g at the present point and at a trial, and the step as a change of x.
        self.correction, self.trial_correction, self.step = (space.vector() for _ in range(3))
        self.last_steps = 0

    def forget(self) -> None:
        self.last_steps = 0
        if self.gcr:
            self.gcr.forget()


class LinearSolver:
    """Short solves, and all under an expensive PC, are GCR's. Long ones take the method's cycles."""

    def __init__(
        self, problem: Problem, store: LinearStore, window: Window, template: Template
    ) -> None:
        self._problem, self.store, self._window, self._template = problem, store, window, template
        self._model, self._space = problem.model, problem.space
        self._watcher = problem.ksp if is_monitored(problem.ksp) else None
        #: The points whose M⁻¹g the store holds, with its norm.
        self._corrected: tuple[Point | None, float] = None, 0.0
        self._trial: tuple[Point | None, float] = None, 0.0
        self._gcr: Gcr | None = None
        self._images_hold = self.is_mixed = False
        #: Those of the present linear solve.
        self.steps = 0
        self.note_new_pc()

    @property
    def window_size(self) -> int:
        return self._gcr.window_size if self._gcr else self._window.size

    def note_new_matrix(self) -> None:
        self._images_hold = False
        if gcr := self.store.gcr:
            weights = self._problem.parts.weights
            entries = weights.entries if weights and weights.entries else LONG_ROW
            gcr.note_new_operator(LONG_SOLVE * max(LONG_ROW / entries, 1))
        self._clear_secants()

    def note_new_pc(self) -> None:
        self._corrected = None, 0.0
        self._clear_secants()

    def _clear_secants(self) -> None:
        if self.store.secants:
            self.store.secants.clear()

    def correction_norm(self, here: Point) -> float:
        """‖M⁻¹g‖."""
        if self._corrected[0] is not here:
            self._corrected = here, self._correct(here, self.store.correction)
        return self._corrected[1]

    def contraction(self, here: Point, trial: Point) -> float:
        """‖M⁻¹g₊‖/‖M⁻¹g‖, which scaling the rows does not change."""
        self._trial = trial, self._correct(trial, self.store.trial_correction)
        return self._trial[1] / (self.correction_norm(here) or math.ulp(0))

    def deviation(self, length: float) -> float:
        """How far that trial's M⁻¹g is from what an exact step of this length should leave."""
        store, gap = self.store, self._space.scratch
        gap.waxpy(length - 1, store.correction, store.trial_correction)
        return self._space.norms(gap)[0] / self._corrected[1]

    def _correct(self, point: Point, out: PETSc.Vec) -> float:
        self._model.precondition(point.g, out)
        return self._space.norms(out)[0]

    def move(self, here: Point, trial: Point) -> None:
        store = self.store
        if self._trial[0] is not trial:
            return
        if store.secants and self._corrected[0] is here:
            step = self._space.scratch
            step.waxpy(-1.0, trial.x, here.x)
            self._model.adopt(step)
            store.secants.append(
                step, (here.g, trial.g), (store.correction, store.trial_correction)
            )
        store.correction, store.trial_correction = store.trial_correction, store.correction
        self._corrected, self._trial = self._trial, (None, 0.0)

    def solve(self, here: Point, aim: Aim, most_steps: float) -> Step | None:
        """None if that takes more steps, or stagnates."""
        store, model, self.steps, self.is_mixed = self.store, self._model, 0, False
        if not math.isfinite(self.correction_norm(here)):
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        # The preconditioned residual is what the application's KSP goes by, and needs no weights.
        stays_left = self._problem.facts.is_left and model.is_weighted
        is_long = store.task.steps and store.last_steps > max(store.task.steps, LONG_SOLVE)
        self._gcr = gcr = None if is_long and not stays_left else store.gcr
        if gcr:
            g, z = here.g, store.correction
            if store.secants and store.secants.count:
                store.secants.fit(g, z)
                g, z, self.is_mixed = store.secants.g, store.secants.z, True
            with EVENT:
                gcr.begin(model, g, z)
                # A multigrid cycle often cuts the error and raises the residual. A loose solve is
                # then over far sooner by the preconditioned residual.
                may_turn = self._problem.facts.is_left and not (store.task.steps or gcr.is_long)
                if (stays_left and gcr.gain > TIGHT) or (may_turn and gcr.gain > 0.5):
                    gcr.turn_left(model, z)
            self._window.size = 0  # GCR has written over it
            if store.secants and self.is_mixed:
                store.secants.add_to(gcr.step)
        else:
            self._begin_cycles(here)
        return self.resume(here, aim, most_steps)

    def resume(self, here: Point, aim: Aim, most_steps: float) -> Step | None:
        """Go on with the last solve."""
        step = self._by_gcr(self._gcr, here, aim, most_steps) if self._gcr else None
        if self._gcr and not step and self._is_for_cycles(self._gcr):
            self._turn_to_cycles(self._gcr, here)
        if not self._gcr:
            step = self._by_cycles(here, aim, most_steps)
        self.store.last_steps = self.steps
        if not step:
            return None
        step.vector.copy(self.store.step)
        self._model.to_change_of_x(self.store.step)
        is_fresh = self._problem.jacobian.filled_at is here
        return Step(self.store.step, step.model, self.steps, step.eta, step.norm, is_fresh)

    def _by_gcr(self, gcr: Gcr, here: Point, aim: Aim, most_steps: float) -> Step | None:
        problem, watchdog, before = self._problem, Watchdog(STAGNATION, 0.9), self.steps
        self.steps, goal, step = self.steps or 1, aim.reduction, None
        if self._watcher:
            show_step(self._watcher, 0, self._corrected[1] if gcr.is_left else here.merit)
        with EVENT:
            has_direction = True
            while not step:
                if self._watcher:
                    show_step(self._watcher, self.steps - before, gcr.norm)
                eta = self._reduction(gcr, here, has_direction)
                if eta <= goal:
                    step, shortfall = self._check(gcr, here, aim, eta)
                    goal = eta / shortfall
                    step = step if shortfall <= 1 or not has_direction else None
                is_over = self.steps >= most_steps or not (
                    has_direction and watchdog.allows(gcr.norm)
                )
                if step or is_over or self._is_for_cycles(gcr):
                    break
                if gcr.is_full:
                    gcr.restart()
                self.steps, has_direction = self.steps + 1, gcr.iterate(self._model)
        problem.counts.inner_steps += self.steps - before
        reason = Reason.CONVERGED_RTOL if problem.facts.iterates else Reason.CONVERGED_ITS
        record_solve(problem.ksp, self.steps - before, gcr.norm, reason)
        return step

    def _is_for_cycles(self, gcr: Gcr) -> bool:
        steps = self.store.task.steps
        return (
            bool(steps)
            and not gcr.is_left
            and (gcr.is_full or self.steps >= max(steps, LONG_SOLVE))
        )

    def _reduction(self, gcr: Gcr, here: Point, has_direction: bool) -> float:
        size = self._corrected[1] or 1.0
        if gcr.is_left:
            return gcr.norm / size
        # A Krylov space that is used up leaves rounding errors, or there is no solution.
        return max(gcr.norm / (here.merit or 1), gcr.preconditioned_norm / size * has_direction)

    def _check(self, gcr: Gcr, here: Point, aim: Aim, eta: float) -> tuple[Step, float]:
        """The step, and the factor by which its true residual misses the aim."""
        gcr.update_step()
        left, merit, shortfall = gcr.residual, gcr.norm, 0.0
        if gcr.is_left:
            left = self._window.residual
            self._model.multiply_once(gcr.step, left)
            left.aypx(-1.0, here.g)
            (merit,) = self._space.norms(left)
            # An old PC is blind to rows that have shrunk since.
            shortfall = merit / (here.merit or 1) / (BALANCED * aim.reduction)
        if aim.norm < math.inf:
            norm = merit if self._model.keeps_symmetry else self._plain_norm(left)
            shortfall = max(shortfall, norm / (aim.norm or math.ulp(0)))
        step = Step(gcr.step, left, self.steps, eta, self._space.norms(gcr.step)[0], False)
        return step, shortfall or EPSILON

    def _plain_norm(self, g: PETSc.Vec) -> float:
        return self._space.norms(self._model.unweighted(g))[0]

    def _begin_cycles(self, here: Point) -> None:
        if not self._images_hold:
            self._window.refresh(self._model, self._window.capacity)
        self._images_hold = True
        self._window.begin_solve(here.g, here.merit)

    def _turn_to_cycles(self, gcr: Gcr, here: Point) -> None:
        """GCR's steps were the first cycle."""
        window, self._gcr = self._window, None
        self._begin_cycles(here)
        gcr.update_step()
        gcr.step.copy(window.inbox.direction)
        self._model.multiply_once(window.inbox.direction, window.inbox.image)
        window.append(Pair(window.inbox.direction, window.inbox.image, 0))
        window.minimise(here)

    def _by_cycles(self, here: Point, aim: Aim, most_steps: float) -> Step | None:
        window, watchdog, spare = self._window, Watchdog(STAGNATION, 0.9), self.store.step
        goal = here.merit * min(aim.reduction, aim.norm / (here.norm or 1))
        while self.steps < most_steps:
            task = self.store.task._replace(rtol=min(goal / (window.residual_norm or 1), 0.9))
            step = self._template.cycle(here, task)
            self.steps += step.inner_steps
            if window.residual_norm <= goal:
                self._model.precondition(step.model, spare)
                eta = max(step.eta, self._space.norms(spare)[0] / (self._corrected[1] or 1))
                shortfall = max(eta / aim.reduction, self._plain_norm(step.model) / aim.norm)
                if not shortfall > 1:
                    return step._replace(eta=eta)
                goal = 0.7 * window.residual_norm / shortfall
            if not watchdog.allows(window.residual_norm, max(step.inner_steps, 1)):
                break
        return None
