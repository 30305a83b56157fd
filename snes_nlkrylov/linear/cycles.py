"""The paper's method on a linear system: GCR over the window, with a cycle for each direction.

With a deflated cycle this is GCRO (de Sturler, "Nested Krylov methods based on GCR", 1996), with a
plain one GMRESR, and with an augmented one LGMRES. The window outlives the system.
"""

from __future__ import annotations

import math
import sys

from petsc4py import PETSc

from ..constants import BALANCED, CONTRACTS, LONG_SOLVE, LOOSEST, STAGNATION
from ..krylov.cycle import Cycle, basis_capacity
from ..krylov.operator import IsDone, Operator, Show
from ..krylov.space import Space
from ..krylov.window import Window
from ..records import Aim, Outcome, Pair, Sizes, Task, WindowUse
from ..watchdog import Watchdog
from .weighted import LeftPreconditioned, WeightedSystem

#: A cycle is asked to leave at most this, so that it takes a step even when the goal is in sight.
LOOSEST_CYCLE = 0.9


class Cycles:
    """Solves long systems under a cheap PC, where restarts would lose the slow modes.

    The PC is on the side where the KSP has it, so that the norm which falls is the one that the
    KSP tests. Cycles of conjugate gradients need it on the right.
    """

    def __init__(self, space: Space, system: WeightedSystem, sizes: Sizes) -> None:
        method, k = sizes.method, min(sizes.k, max(space.dimension, 1))
        self.space, self._system = space, system
        self._window = Window(space, k, method.nested, sizes.short_k)
        capacity = basis_capacity(method, sizes.m, k, space.dimension)
        self._cycle = Cycle(space, self._window, method.use, capacity, has_pc=True)
        self._steps = sizes.m if method.nested else 1
        self._may_use_cg = method.nested and method.use is not WindowUse.AUGMENT
        self._spare = space.vector()
        self._left = LeftPreconditioned(system, self._spare)
        self._operator: Operator = system
        #: The operator that the window's images are of.
        self._images_of: tuple[object, ...] = ()
        self.forget()

    @property
    def window_size(self) -> int:
        return self._window.size

    def forget(self) -> None:
        self._window.size = self._last_steps = self._offered_steps = 0
        self._is_symmetric: bool | None = None
        self._cycle.forget_symmetry(allow_cg=True)

    def offer(self, direction: PETSc.Vec, steps: int) -> None:
        """Take what another method has made of the next system in so many steps."""
        direction.copy(self._window.step)
        self._offered_steps = steps

    def solve(
        self, g: PETSc.Vec, z: PETSc.Vec, x: PETSc.Vec, aim: Aim, limit: float, show: Show | None
    ) -> Outcome:
        """Solve J·x = g in about `limit` steps at most. z is M⁻¹g."""
        window, system = self._window, self._system
        is_left = system.is_left and not self._uses_cg(z)
        norm, z_norm, plain_norm = (n or 1.0 for n in self.space.norms(g, z, system.unweighted(g)))
        self._begin(is_left, *((z, z_norm) if is_left else (g, norm)))
        # A KSP with its PC on the left tests only the preconditioned residual.
        slack = max(min(BALANCED, LOOSEST / aim.reduction), 1.0) if system.is_left else 1.0
        part = min(aim.reduction * (1.0 if is_left else slack), aim.norm / plain_norm)
        goal, steps = part * (z_norm if is_left else norm), 0
        watchdog = Watchdog(STAGNATION, CONTRACTS)
        while True:
            steps += self._run_cycle(goal, limit - steps, show)
            is_over = steps >= limit or not watchdog.allows(window.residual_norm, self._steps)
            if window.residual_norm > goal and not is_over:
                continue
            left, z_left, plain_left = self._residual_norms(g, is_left)
            reduction = max(left / norm / slack, z_left / z_norm)
            shortfall = max(reduction / aim.reduction, plain_left / aim.norm)
            if is_over or not shortfall > 1:
                break
            goal = CONTRACTS * window.residual_norm / shortfall
        window.step.copy(x)
        self._last_steps += steps
        return Outcome(steps, reduction, shortfall <= 1)

    def iterate(self, g: PETSc.Vec, z: PETSc.Vec, is_done: IsDone) -> None:
        """Take steps on J·x = g until `is_done` says so, or they stagnate. z is M⁻¹g.

        It gets the residual's norm after each step, on the side where the KSP has the PC.
        """
        window, is_left = self._window, self._system.is_left
        self._cycle.forget_symmetry(allow_cg=False)
        b = z if is_left else g
        self._begin(is_left, b, *self.space.norms(b))
        watchdog, has_ended, shown = Watchdog(STAGNATION, CONTRACTS), False, 0

        def show(step: int, norm: float) -> bool:
            nonlocal has_ended, shown
            has_ended, shown = step > 0 and is_done(norm), step
            return has_ended

        while not has_ended and watchdog.allows(window.residual_norm, self._steps):
            shown = 0
            steps = self._run_cycle(0.0, math.inf, show)
            self._last_steps += steps
            if steps > shown:  # The Krylov space is used up, and the cycle has ended by itself.
                has_ended = is_done(window.residual_norm)

    def build_solution(self, x: PETSc.Vec) -> None:
        """That of the last step of `iterate`, also from within `is_done`."""
        window, (direction, image, *_) = self._window, self._window.inbox
        window.step.copy(x)
        if self._cycle.build_pair_so_far():
            (deflated,) = self.space.dots((image, window.V))
            self.space.add(x, (window.P, -deflated), (direction, 1.0))

    def _uses_cg(self, z: PETSc.Vec) -> bool:
        symmetry = self._cycle.symmetry
        if self._may_use_cg and self._is_symmetric is None:
            self._is_symmetric = self._system.is_symmetric(z, *self._window.inbox[:2], self._spare)
        if self._is_symmetric:
            symmetry.assume_symmetry()
        return bool(self._is_symmetric) and symmetry.may_use_cg

    def _begin(self, is_left: bool, b: PETSc.Vec, norm: float) -> None:
        """Bring the window's images up to date, and take its part out of b."""
        window, system = self._window, self._system
        self._operator = operator = self._left if is_left else system
        images_of = is_left, system.version, system.set_ups * is_left
        if images_of != self._images_of:
            # New images cost a step each, which only long solves repay.
            window.size *= max(self._last_steps, self._offered_steps) > LONG_SOLVE
            window.refresh(system.restrict, operator.multiply, window.capacity)
        if self._offered_steps:
            direction, image, *_ = window.inbox
            window.step.copy(direction)
            system.restrict(direction)
            operator.multiply(direction, image)
            window.append(Pair(direction, image, self._offered_steps))
        self._images_of, self._last_steps, self._offered_steps = images_of, self._offered_steps, 0
        window.begin_solve(b, norm)
        if window.size:
            window.minimise(norm)

    def _run_cycle(self, goal: float, limit: float, show: Show | None) -> int:
        """Add a direction to the window, and minimise the residual over it. Returns the steps."""
        window = self._window
        rtol = min(goal / (window.residual_norm or 1), LOOSEST_CYCLE)
        task = Task(int(min(self._steps, max(limit, 1))), rtol, images_hold=True)
        pair = self._cycle.run(self._operator, task, sys.maxsize, show)
        window.append(pair)
        window.minimise(1.0)
        return max(pair.inner_steps, 1)

    def _residual_norms(self, g: PETSc.Vec, is_left: bool) -> tuple[float, float, float]:
        """Those of r = g - Jx, of M⁻¹r, and of r in the units of f."""
        window, system, other = self._window, self._system, self._window.inbox.image
        if is_left:
            system.multiply(window.step, other)
            other.aypx(-1.0, g)
        else:
            system.precondition(window.residual, other)
        r, z = (other, window.residual) if is_left else (window.residual, other)
        left, z_left, plain_left = self.space.norms(r, z, system.unweighted(r))
        return left, z_left, plain_left
