"""The paper's method on a linear system: GCR over the window, with a cycle for each direction.

With a deflated cycle this is GCRO (de Sturler, "Nested Krylov methods based on GCR", 1996), with a
plain one GMRESR, and with an augmented one LGMRES. The window outlives the system.
"""

from __future__ import annotations

import sys

from petsc4py import PETSc

from ..constants import BALANCED, CONTRACTS, LONG_SOLVE, LOOSEST, STAGNATION
from ..records import Aim, Outcome, Sizes, Task
from ..watchdog import Watchdog
from .cycle import Cycle, basis_capacity
from .system import Show
from .vectors.space import Space
from .weighted import WeightedSystem
from .window import Window


class Cycles:
    """Solves long systems under a cheap PC, where restarts would lose the slow modes."""

    def __init__(self, space: Space, system: WeightedSystem, sizes: Sizes) -> None:
        method, k = sizes.method, min(sizes.k, max(space.dimension, 1))
        self.space, self._system = space, system
        self._window = Window(space, k, method.nested, sizes.short_k)
        capacity = basis_capacity(method, sizes.m, k, space.dimension)
        self._cycle = Cycle(space, self._window, method.use, capacity, has_pc=True)
        self._steps = sizes.m if method.nested else 1
        self._spare = space.vector()
        #: The matrix that the window's images are of, and the steps of the last solve.
        self._version = self._last_steps = 0
        #: Whether the last long solve had to orthogonalise fully.
        self.has_long_recurrence = False
        self.forget()

    @property
    def window_size(self) -> int:
        return self._window.size

    def forget(self) -> None:
        self._window.size = self._last_steps = 0
        self._cycle.forget_symmetry(allow_cg=True)

    def solve(
        self, g: PETSc.Vec, z: PETSc.Vec, x: PETSc.Vec, aim: Aim, limit: float, show: Show | None
    ) -> Outcome:
        """Solve J·x = g in about `limit` steps at most. z is M⁻¹g."""
        window, system = self._window, self._system
        self._follow_matrix()
        norm, z_norm, plain_norm = self.space.norms(g, z, system.unweighted(g))
        window.begin_solve(g, norm)
        # A KSP with its PC on the left tests only the preconditioned residual.
        slack = max(min(BALANCED, LOOSEST / aim.reduction), 1.0) if system.is_left else 1.0
        goal, steps = norm * min(slack * aim.reduction, aim.norm / (plain_norm or 1)), 0
        watchdog = Watchdog(STAGNATION, CONTRACTS)
        while True:
            rtol = min(goal / (window.residual_norm or 1), 0.9)
            task = Task(int(min(self._steps, max(limit - steps, 1))), rtol, images_hold=True)
            pair = self._cycle.run(system, task, sys.maxsize, show)
            window.append(pair)
            step = window.minimise(norm)
            steps += max(pair.inner_steps, 1)
            is_over = steps >= limit or not watchdog.allows(window.residual_norm, self._steps)
            if window.residual_norm > goal and not is_over:
                continue
            # A small residual is no small error, so the preconditioned one must fall too.
            system.precondition(step.model, self._spare)
            z_left, left = self.space.norms(self._spare, system.unweighted(step.model))
            reduction = max(step.eta / slack, z_left / (z_norm or 1))
            shortfall = max(reduction / aim.reduction, left / aim.norm)
            if is_over or not shortfall > 1:
                break
            goal = CONTRACTS * window.residual_norm / shortfall
        step.vector.copy(x)
        self._last_steps = steps
        if steps > 2 * self._steps:
            self.has_long_recurrence = not pair.is_short
        return Outcome(steps, reduction, shortfall <= 1)

    def _follow_matrix(self) -> None:
        """New images cost a product each, which only long solves repay."""
        window, system = self._window, self._system
        if self._version != system.version:
            window.size *= self._last_steps > LONG_SOLVE
            window.refresh(system.restrict, system.multiply, window.capacity)
        self._version = system.version
