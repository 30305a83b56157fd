"""What one solve hands to the next, for time stepping and continuation."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ._petsc import EPSILON
from .space import Space
from .step import Proposal
from .system import Point, System
from .window import Window

#: The solves that are remembered, at two vectors each.
SOLVES = 6
#: A predicted step must be an inexact Newton step with this forcing term,
FORCING = 0.5
#: as seen by a residual this far along it.
PROBE = 0.01
#: The window costs a product a direction to refresh. That pays once two solves in a row have taken
#: so many inner steps a direction, and stops paying with a solve that takes fewer than so many.
LONG_SOLVE, SHORT_SOLVE = 7, 2


class Recycler:
    """Keeps the window's slow modes, and the last solves' residuals f(x₀) and steps x₀ - x*.

    Along a smooth path of problems, the combination of old residuals that fits the new one also
    combines the old steps into nearly the new one, its nonlinear part included.
    """

    def __init__(self, space: Space, window: Window) -> None:
        self._space, self._window = space, window
        self._residuals, self._steps = space.block(SOLVES), space.block(SOLVES)
        self._solves = 0
        #: 1/‖f(x₀)‖ while a solve is under way, or after one that failed.
        self._scale = 0.0
        self._long_solves = 0

    def slots_worth_keeping(self) -> list[int]:
        """The window's directions that the coming solve should refresh and start from."""
        if self._scale:
            self._scale, self._solves, self._long_solves = 0.0, 0, 0
        return self._window.slots_by_age() if self._long_solves >= 2 else []

    def propose(self, system: System, now: Point, step: PETSc.Vec, probe: Point) -> Proposal | None:
        """Note a solve's start, and predict its whole step if the earlier solves allow."""
        predicted = self._solves > 0 and self._predict(now.f, step)
        self._scale, slot = 1 / now.norm, self._solves % SOLVES
        self._residuals.vecs[slot].axpby(self._scale, 0.0, now.f)
        now.x.copy(self._steps.vecs[slot])
        if not predicted:
            return None
        # A step that the present Jacobian does not agree with might lead to another root.
        probe.x.waxpy(-PROBE, step, now.x)
        system.evaluate(probe.x, probe.f)
        probe.f.axpy(PROBE - 1, now.f)
        error, step_norm, x_norm = self._space.norms(probe.f, step, now.x)
        if not error <= FORCING * PROBE * now.norm:
            return None
        return Proposal(0, 0.0, 1.0, step_norm, x_norm, fresh=False)

    def _predict(self, f: PETSc.Vec, step: PETSc.Vec) -> bool:
        old = self._residuals[: self._solves]
        *gram, overlap, square = self._space.dots(*((v, old) for v in (*old.vecs, f)), (f, f))
        weights = np.linalg.lstsq(np.transpose(gram), overlap, EPSILON)[0]
        self._space.combine(step, (self._steps[: self._solves], weights))
        return bool(np.vdot(overlap, weights).real >= (1 - FORCING**2) * square[0].real)

    def note_root(self, x: PETSc.Vec, inner_steps: int) -> None:
        if self._scale:
            self._steps.vecs[self._solves % SOLVES].axpby(-self._scale, self._scale, x)
            self._scale, self._solves = 0.0, self._solves + 1
            enough = SHORT_SOLVE if self._long_solves >= 2 else LONG_SOLVE
            long = inner_steps >= enough * self._window.capacity
            self._long_solves = self._long_solves + 1 if long else 0
