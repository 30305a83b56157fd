"""Searches that bend a fresh step within the inner solve's Krylov space, for no product."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._petsc.calls import Array
from ..inner.ksp import InnerKrylov
from ..problem.problem import Problem
from ..records import Plan, Point, Step, Trial
from .damping import Interpolation
from .line import FAILURE, SUFFICIENT_DECREASE, LineSearch, rejected


def _bend(problem: Problem, krylov: InnerKrylov, gamma: Array, here: Point, step: Step) -> None:
    krylov.arnoldi.assemble(gamma, step.vector, step.model)
    problem.model.to_change_of_x(step.vector)
    step.model.aypx(-1.0, here.g)


class TrustRegion(Interpolation):
    """Hook steps: the best within a radius, which turn towards steepest descent as it shrinks."""

    def __init__(self, problem: Problem, krylov: InnerKrylov | None) -> None:
        super().__init__(problem)
        self._krylov, self._radius = krylov, math.inf

    def forget(self) -> None:
        self._radius = math.inf

    def __call__(self, here: Point, step: Step, plan: Plan, trials: int) -> Trial:
        krylov, trial = self._krylov, FAILURE
        if not (krylov and krylov.projected and step.fresh):
            return super().__call__(here, step, plan, trials)
        newton = krylov.projected.minimiser()
        full = float(np.linalg.norm(newton))
        for _ in range(trials):
            gamma = newton if full <= self._radius else krylov.projected.within(self._radius)
            size = float(np.linalg.norm(gamma))
            _bend(self._problem, krylov, gamma, here, step)
            expected = 1 - (self._problem.space.norms(step.model)[0] / here.merit) ** 2
            if not (expected > 0 and size > 0):
                break
            trial = self.try_length(here, step, plan, 1.0)
            quality = (1 - trial.ratio * trial.ratio) / expected
            if quality > SUFFICIENT_DECREASE:
                self._radius = size * (2 if quality > 0.75 else 1 if quality > 0.25 else 0.5)
                return replace(trial, length=size / full, backtracked=size < full)
            self._radius = size / 4
        self.forget()
        return rejected(trial)


class Undamped(LineSearch):
    """Takes the step, uphill if need be. Only the edge of the domain shortens it."""

    def __init__(self, problem: Problem, krylov: InnerKrylov | None) -> None:
        super().__init__(problem)
        self._krylov, self._shift_per_norm = krylov, 0.0

    def shift(self, here: Point, step: Step, sign: int, is_first: bool) -> None:
        """Make the step one of pseudo-transient continuation along x' = -sign·f."""
        if is_first:
            # The first pseudo-time step moves x by about half its length.
            self._shift_per_norm = 2 * sign / (step.x_norm or step.norm or 1.0)
        if self._krylov and self._krylov.projected:
            gamma = self._krylov.projected.minimiser(self._shift_per_norm * here.merit)
            _bend(self._problem, self._krylov, gamma, here, step)

    def __call__(self, here: Point, step: Step, plan: Plan, trials: int) -> Trial:
        for attempt in range(trials):
            trial = self.try_length(here, step, plan, 0.25**attempt)
            if math.isfinite(trial.ratio):
                return trial
        return FAILURE
