"""A first step predicted from earlier solves, for time stepping and continuation."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON
from ..problem.problem import Problem
from ..records import Guess, Pair, Plan, Point
from ..vectors.space import Space
from ..window import Window

#: The solves that are remembered, at two vectors each, and those that a polynomial goes through.
SOLVES, ORDER = 6, 3
#: A predicted step must be an inexact Newton step with this forcing term,
FORCING = 0.5
#: as seen by a residual this far along it.
PROBE = 0.01


class PastSolves:
    """The last solves' residuals f(x₀) and steps x₀ - x*, over the norm of f(x₀).

    Along a smooth path of problems, the combination of old residuals that fits the new one also
    combines the old steps into nearly the new one, its nonlinear part included. Where the fit
    leaves a choice, as under equal load steps, it is the one nearest to extrapolation.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._residuals, self._steps = space.block(SOLVES), space.block(SOLVES)
        self._solves, self.last_step_norm = 0, 0.0
        #: 1/‖f(x₀)‖ while a solve is under way, or after one that failed.
        self._scale = 0.0

    def predict(self, start: Point, step: PETSc.Vec, wanted: bool) -> bool:
        """Note a solve's start, and predict its whole step if the earlier solves allow."""
        if self._scale:
            self._solves = 0
        predicted = wanted and self._solves > 0 and self._fit(start, step)
        self._scale, slot = 1 / start.norm, self._solves % SOLVES
        self._residuals.vecs[slot].axpby(self._scale, 0.0, start.f)
        start.x.copy(self._steps.vecs[slot])
        return predicted

    def _fit(self, start: Point, step: PETSc.Vec) -> bool:
        old = self._residuals[: self._solves]
        *columns, overlap = self._space.dots(*((v, old) for v in (*old.vecs, start.f)))
        gram, overlap = np.transpose(columns), overlap / start.norm
        order, weights = min(len(old), ORDER), np.zeros(len(old), gram.dtype)
        for age in range(1, order + 1):
            weights[(self._solves - age) % SOLVES] = -((-1) ** age) * math.comb(order, age)
        weights += np.linalg.lstsq(gram, overlap - gram @ weights, 1e4 * EPSILON)[0]
        self._space.combine(step, (self._steps[: self._solves], start.norm * weights))
        return bool(np.vdot(overlap, weights).real >= 1 - FORCING**2)

    def note_root(self, x: PETSc.Vec) -> None:
        if self._scale:
            step = self._steps.vecs[self._solves % SOLVES]
            step.axpby(-self._scale, self._scale, x)
            self.last_step_norm = self._space.norms(step)[0] / self._scale
            self._scale, self._solves = 0.0, self._solves + 1


class Recycled:
    def __init__(self, past: PastSolves, problem: Problem) -> None:
        self._past, self._problem = past, problem

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair:
        """The prediction, or a zero step, which no search takes."""
        step, guess = window.inbox.direction, plan.guess
        is_good = self._past.predict(here, step, guess is not Guess.NONE)
        if not is_good or (guess is Guess.PROBED and not self._agrees_with_jacobian(here, step)):
            step.zeroEntries()
        self._problem.model.adopt(step)
        return Pair(step, here.g, 0, is_whole=True)

    def _agrees_with_jacobian(self, here: Point, step: PETSc.Vec) -> bool:
        """A step that does not might lead to another root."""
        g = self._problem.model.weigh(self._problem.evaluate_along(here, step, PROBE).f)
        g.axpy(PROBE - 1, here.g)
        return self._problem.space.norms(g)[0] <= FORCING * PROBE * here.merit
