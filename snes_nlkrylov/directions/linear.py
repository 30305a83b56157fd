"""Newton's equation, solved as far as a step needs, on a matrix and a PC that may both be old."""

from __future__ import annotations

import math

from petsc4py import PETSc

from .._petsc.ksp import show_step
from ..constants import BALANCED, CONTRACTS, LONG_ROW, LONG_SOLVE, STAGNATION
from ..control.watchdog import Watchdog
from ..inner.gcr import Gcr
from ..problem.problem import Problem
from ..records import Aim, Ending, Pair, Point, Step, Stop, Task
from ..vectors.space import Space
from ..window import Window
from .corrections import Corrections
from .secant import Secants
from .subroutine import EVENT, Reason, Template

#: A first step that leaves no more than this has met an exact PC, which has no better side.
EXACT = 1e-8


class LinearStore:
    """What the linear solves keep from one nonlinear solve to the next."""

    def __init__(self, space: Space, gcr: Gcr | None, secants: Secants | None, task: Task) -> None:
        """`task` is that of the method's own cycles. With no steps there are none."""
        self.gcr, self.secants, self.task = gcr, secants, task
        #: Vectors for M⁻¹g at the present point and at a trial, and for the step as a change of x.
        self.corrections, self.step = [space.vector(), space.vector()], space.vector()
        self.last_steps = 0

    def forget(self) -> None:
        self.last_steps = 0
        if self.gcr:
            self.gcr.forget()


class LinearSolver:
    """Long solves under a cheap PC take the method's own cycles. All others are GCR's.

    A solve returns its best step so far if it runs out of steps or stagnates. `has_arrived` tells.
    """

    def __init__(
        self, problem: Problem, store: LinearStore, window: Window, template: Template
    ) -> None:
        self._problem, self.store, self._window, self._template = problem, store, window, template
        self._model, self._space = problem.model, problem.space
        self.corrections = Corrections(
            problem.space, problem.model, store.corrections, store.secants
        )
        self._watcher = problem.watcher
        self._images_hold = False
        #: Of the present linear solve: GCR while it is at work, the steps so far, whether secant
        #: pairs take part, and whether it has met its aim.
        self._gcr: Gcr | None = None
        self._steps, self.is_mixed, self.has_arrived = 0, False, False

    @property
    def window_size(self) -> int:
        return self._gcr.window_size if self._gcr else self._window.size

    def note_new_matrix(self) -> None:
        store, weights, self._images_hold = self.store, self._problem.parts.weights, False
        if store.gcr:
            entries = weights.entries if weights and weights.entries else LONG_ROW
            store.gcr.note_new_operator(LONG_SOLVE * max(LONG_ROW / entries, 1))
        if store.secants:
            store.secants.clear()

    def solve(self, here: Point, aim: Aim, most_steps: float) -> Step:
        store, self._steps, self.is_mixed = self.store, 0, False
        if not math.isfinite(self.corrections.compute(here)):
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        # Weighted rows can stall where the application's left-preconditioned KSP does not.
        stays_left = self._problem.facts.is_left and self._model.is_weighted
        is_long = store.task.steps and store.last_steps > max(store.task.steps, LONG_SOLVE)
        self._gcr = None if is_long and not stays_left else store.gcr
        if self._gcr:
            with EVENT:
                self._begin_gcr(self._gcr, here, stays_left)
        else:
            self._begin_cycles(here)
        return self.resume(here, aim, most_steps)

    def resume(self, here: Point, aim: Aim, most_steps: float) -> Step:
        """Go on with the last solve."""
        if gcr := self._gcr:
            with EVENT:
                step = self._by_gcr(gcr, here, aim, most_steps)
            if not self.has_arrived and self._is_for_cycles(gcr):
                self._turn_to_cycles(gcr, here)
        if not self._gcr:
            step = self._by_cycles(here, aim, most_steps)
        self.store.last_steps, vector = self._steps, self.store.step
        step.vector.copy(vector)
        self._model.to_change_of_x(vector)
        is_fresh = self._problem.jacobian.filled_at is here
        return Step(vector, step.model, self._steps, step.eta, step.norm, is_fresh)

    def _begin_gcr(self, gcr: Gcr, here: Point, stays_left: bool) -> None:
        secants, g, z = self.store.secants, here.g, self.corrections.vector
        if secants and secants.count:
            secants.fit(g, z)
            g, z, self.is_mixed = secants.g, secants.z, True
        gcr.begin(self._model, g, z)
        self._window.size = 0  # GCR has written over it
        # A multigrid cycle often cuts the error and raises the residual. A loose solve is then over
        # far sooner by the preconditioned residual.
        may_turn = self._problem.facts.is_left and not (self.store.task.steps or gcr.is_long)
        if (stays_left and gcr.gain > EXACT) or (may_turn and gcr.gain > 0.5):
            gcr.turn_left(self._model, z)
        if secants and self.is_mixed:
            secants.add_to(gcr.step)

    def _by_gcr(self, gcr: Gcr, here: Point, aim: Aim, most_steps: float) -> Step:
        problem, watchdog, before = self._problem, Watchdog(STAGNATION, CONTRACTS), self._steps
        self._steps, goal, has_direction = self._steps or 1, aim.reduction, True
        if self._watcher:
            show_step(self._watcher, 0, self.corrections.norm if gcr.is_left else here.merit)
        while True:
            if self._watcher:
                show_step(self._watcher, self._steps - before, gcr.norm)
            eta = self._reduction(gcr, here, has_direction)
            can_go_on = has_direction and self._steps < most_steps and not self._is_for_cycles(gcr)
            is_over = not (can_go_on and watchdog.allows(gcr.norm))
            if eta <= goal or is_over:
                step, shortfall = self._check(gcr, here, aim, eta)
                self.has_arrived = eta <= aim.reduction and (shortfall <= 1 or not has_direction)
                if self.has_arrived or is_over:
                    break
                goal = eta / shortfall
            if gcr.is_full:
                gcr.restart()
            self._steps, has_direction = self._steps + 1, gcr.iterate(self._model)
        problem.counts.inner_steps += self._steps - before
        reason = Reason.CONVERGED_RTOL if problem.facts.iterates else Reason.CONVERGED_ITS
        problem.record_solve(self._steps - before, gcr.norm, reason)
        return step

    def _is_for_cycles(self, gcr: Gcr) -> bool:
        return gcr.is_full and not gcr.is_left and self.store.task.steps > 0

    def _reduction(self, gcr: Gcr, here: Point, has_direction: bool) -> float:
        size = self.corrections.norm or 1.0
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
            allowed = min(BALANCED * aim.reduction, 0.5 if self._model.is_weighted else math.inf)
            shortfall = merit / (here.merit or 1) / allowed
        if aim.norm < math.inf:
            norm = merit if self._model.keeps_symmetry else self._plain_norm(left)
            shortfall = max(shortfall, norm / (aim.norm or math.ulp(0)))
        (length,) = self._space.norms(gcr.step)
        return Step(gcr.step, left, self._steps, eta, length, fresh=False), shortfall

    def _plain_norm(self, g: PETSc.Vec) -> float:
        return self._space.norms(self._model.unweighted(g))[0]

    def _begin_cycles(self, here: Point) -> None:
        if not self._images_hold:
            self._window.refresh(self._model, self._window.capacity)
        self._images_hold = True
        self._window.begin_solve(here.g, here.merit)

    def _turn_to_cycles(self, gcr: Gcr, here: Point) -> None:
        """GCR's steps were the first cycle."""
        window, self._gcr, (direction, image, _, _) = self._window, None, self._window.inbox
        self._begin_cycles(here)
        gcr.step.copy(direction)
        self._model.multiply_once(direction, image)
        window.append(Pair(direction, image, 0))
        window.minimise(here)

    def _by_cycles(self, here: Point, aim: Aim, most_steps: float) -> Step:
        window, watchdog, spare = self._window, Watchdog(STAGNATION, CONTRACTS), self.store.step
        goal = here.merit * min(aim.reduction, aim.norm / (here.norm or 1))
        while True:
            task = self.store.task._replace(rtol=min(goal / (window.residual_norm or 1), 0.9))
            step = self._template.cycle(here, task)
            self._steps += step.inner_steps
            gains = watchdog.allows(window.residual_norm, max(step.inner_steps, 1))
            is_over = self._steps >= most_steps or not gains
            if window.residual_norm <= goal or is_over:
                self._model.precondition(step.model, spare)
                eta = max(step.eta, self._space.norms(spare)[0] / (self.corrections.norm or 1))
                shortfall = max(eta / aim.reduction, self._plain_norm(step.model) / aim.norm)
                self.has_arrived = shortfall <= 1
                if is_over or not shortfall > 1:
                    return step._replace(eta=eta)
                goal = CONTRACTS * window.residual_norm / shortfall
