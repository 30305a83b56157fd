"""A first step predicted from earlier solves, for time stepping and continuation."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON
from ..linear.vectors.space import Space

#: The solves that are remembered, at two vectors each, and those that a polynomial goes through.
SOLVES, ORDER = 6, 3


class Start(Protocol):
    """A solve's first point, with its residual and the norm that the SNES sees."""

    x: PETSc.Vec
    f: PETSc.Vec
    norm: float


class PastSolves:
    """The last solves' residuals f(x₀) and steps x₀ - x*, over the norm of f(x₀).

    Along a smooth path of problems, the combination of old residuals that fits the new one also
    combines the old steps into nearly the new one, its nonlinear part included. Where the fit
    leaves a choice, as under equal load steps, it is the one nearest to extrapolation.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._residuals, self._steps = space.block(SOLVES), space.block(SOLVES)
        self._gram = np.zeros((SOLVES, SOLVES), PETSc.ScalarType)
        self._solves = self._measured = 0

    @property
    def has_solves(self) -> bool:
        return self._solves > 0

    def forget(self) -> None:
        self._solves = self._measured = 0

    def note_solve(self, start: Start, root: PETSc.Vec) -> None:
        slot, self._solves = self._solves % SOLVES, self._solves + 1
        self._residuals.vecs[slot].axpby(1 / start.norm, 0.0, start.f)
        self._steps.vecs[slot].waxpy(-1.0, root, start.x)
        self._steps.vecs[slot].scale(1 / start.norm)

    def predict(self, start: Start, step: PETSc.Vec) -> bool:
        """Predict a solve's whole step. False if the earlier ones do not explain its residual."""
        size = min(self._solves, SOLVES)
        if not size:
            return False
        old, gram = self._residuals[:size], self._gram[:size, :size]
        slots = [number % SOLVES for number in range(self._measured, self._solves)[-SOLVES:]]
        pairs = *((old.vecs[slot], old) for slot in slots), (start.f, old)
        *columns, overlap = self._space.dots(*pairs)
        for slot, column in zip(slots, columns):
            gram[:, slot], gram[slot, :] = column, column.conj()
        self._measured, order = self._solves, min(size, ORDER)
        (norm,) = self._space.norms(start.f)
        overlap, weights = overlap / start.norm, np.zeros(size, gram.dtype)
        for age in range(1, order + 1):
            weights[(self._solves - age) % SOLVES] = -((-1) ** age) * math.comb(order, age)
        damped = gram + 1e4 * EPSILON * gram.trace() * np.eye(size)
        weights += np.linalg.solve(damped, overlap - gram @ weights)
        self._space.combine(step, (self._steps[:size], start.norm * weights))
        return bool(np.vdot(overlap, weights).real >= 0.75 * (norm / start.norm) ** 2)
