"""A first step predicted from earlier solves, for time stepping and continuation."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON
from ..problem.problem import Problem
from ..records import Pair, Plan, Point
from ..vectors.space import Space
from ..window import Window

#: The solves that are remembered, at two vectors each.
SOLVES = 6
#: A predicted step must be an inexact Newton step with this forcing term,
FORCING = 0.5
#: as seen by a residual this far along it.
PROBE = 0.01


class PastSolves:
    """The last solves' residuals f(x₀) and steps x₀ - x*.

    Along a smooth path of problems, the combination of old residuals that fits the new one also
    combines the old steps into nearly the new one, its nonlinear part included.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._residuals, self._steps = space.block(SOLVES), space.block(SOLVES)
        self._solves = 0
        #: 1/‖f(x₀)‖ while a solve is under way, or after one that failed.
        self._scale = 0.0

    def predict(self, start: Point, step: PETSc.Vec) -> bool:
        """Note a solve's start, and predict its whole step if the earlier solves allow."""
        if self._scale:
            self._solves = 0
        predicted = self._solves > 0 and self._fit(start.f, step)
        self._scale, slot = 1 / start.norm, self._solves % SOLVES
        self._residuals.vecs[slot].axpby(self._scale, 0.0, start.f)
        start.x.copy(self._steps.vecs[slot])
        return predicted

    def _fit(self, f: PETSc.Vec, step: PETSc.Vec) -> bool:
        old = self._residuals[: self._solves]
        *gram, overlap, square = self._space.dots(*((v, old) for v in (*old.vecs, f)), (f, f))
        weights = np.linalg.lstsq(np.transpose(gram), overlap, EPSILON)[0]
        self._space.combine(step, (self._steps[: self._solves], weights))
        return bool(np.vdot(overlap, weights).real >= (1 - FORCING**2) * square[0].real)

    def note_root(self, x: PETSc.Vec) -> None:
        if self._scale:
            self._steps.vecs[self._solves % SOLVES].axpby(-self._scale, self._scale, x)
            self._scale, self._solves = 0.0, self._solves + 1


class Recycled:
    def __init__(self, past: PastSolves, problem: Problem) -> None:
        self._past, self._problem = past, problem

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair:
        """The prediction, or a zero step, which no search takes."""
        step = window.inbox.direction
        if not (self._past.predict(here, step) and self._agrees_with_jacobian(here, step)):
            step.zeroEntries()
        return Pair(step, here.f, 0, is_prediction=True)

    def _agrees_with_jacobian(self, here: Point, step: PETSc.Vec) -> bool:
        """A step that does not might lead to another root."""
        probe = self._problem.evaluate_along(here, step, PROBE)
        probe.f.axpy(PROBE - 1, here.f)
        return self._problem.space.norms(probe.f)[0] <= FORCING * PROBE * here.norm
