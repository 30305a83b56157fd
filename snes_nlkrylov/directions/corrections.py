"""The preconditioned residual M⁻¹g: it judges a step, and is the next one's first direction."""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..problem.model import Model
from ..records import Point
from ..vectors.space import Space
from .secant import Secants


class Corrections:
    def __init__(
        self, space: Space, model: Model, vectors: list[PETSc.Vec], secants: Secants | None
    ) -> None:
        self._space, self._model, self._secants = space, model, secants
        self.vector, self._trial_vector = vectors
        #: The points that the two vectors are of, and their norms.
        self._here: Point | None = None
        self._trial: Point | None = None
        self.norm = self._trial_norm = 0.0
        self._is_marked = False
        self.forget()

    def forget(self) -> None:
        """The PC has changed."""
        self._here = None
        if self._secants:
            self._secants.clear()

    def compute(self, here: Point) -> float:
        if self._here is not here:
            self._here, self.norm = here, self._apply(here, self.vector)
        return self.norm

    def contraction(self, here: Point, trial: Point) -> float:
        """‖M⁻¹g₊‖/‖M⁻¹g‖, which scaling the rows does not change."""
        self._trial, self._trial_norm = trial, self._apply(trial, self._trial_vector)
        return self._trial_norm / (self.compute(here) or math.ulp(0))

    def deviation(self, length: float) -> float:
        """How far that trial's M⁻¹g is from what an exact step of this length should leave."""
        gap = self._space.scratch
        gap.waxpy(length - 1, self.vector, self._trial_vector)
        return self._space.norms(gap)[0] / (self.norm or math.ulp(0))

    def mark(self, here: Point | None) -> None:
        """Remember where the kept factors point from here. No secant pairs need the vector now."""
        self._is_marked = bool(self._secants and here and self._here is here)
        if self._secants and self._is_marked:
            self.vector.copy(self._secants.z)

    def reverses_mark(self, step: PETSc.Vec) -> bool:
        """Then the Jacobian has turned singular on the way from where the factors were made."""
        if not (self._secants and self._is_marked):
            return False
        mark = self._secants.z
        overlap, first, second = self._space.products((step, mark), (step, step), (mark, mark))
        return overlap < -0.5 * math.sqrt(first * second)

    def _apply(self, point: Point, out: PETSc.Vec) -> float:
        self._model.precondition(point.g, out)
        return self._space.norms(out)[0]

    def move(self, here: Point, trial: Point) -> None:
        if self._trial is not trial:
            return
        if self._secants and self._here is here:
            step = self._space.scratch
            step.waxpy(-1.0, trial.x, here.x)
            self._model.adopt(step)
            self._secants.append(step, (here.g, trial.g), (self.vector, self._trial_vector))
        self.vector, self._trial_vector = self._trial_vector, self.vector
        self._here, self.norm, self._trial = trial, self._trial_norm, None
