"""Every vector that a solve needs, allocated before the loop and kept for the next solve."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

from . import _petsc
from ._petsc import Array
from .inner import Arnoldi, WindowUse
from .recycle import Recycler
from .settings import Settings
from .space import create_space
from .system import Point
from .window import Window


@dataclass(frozen=True)
class Needs:
    """What a workspace was built for. It is the same on every rank."""

    size: int
    vec_type: str
    settings: Settings
    use: WindowUse
    selective: bool
    arnoldi: bool
    preconditioned: bool


class Workspace:
    def __init__(self, like: PETSc.Vec, needs: Needs) -> None:
        self.needs, settings = needs, needs.settings
        self.space = space = create_space(like)
        #: The last point with a true residual, the line search's point, and one for rare uses.
        self.now, self.trial, self.spare = (Point(space.vector(), space.vector()) for _ in range(3))
        #: The step is x₊ = x - α·step, and the linear model expects the residual `model` at α = 1.
        self.step, self.model = space.vector(), space.vector()
        k = min(settings.k, max(space.dimension, 1))
        self.window = Window(space, k, settings.restart_tol, needs.selective)
        capacity = min(settings.m + k * (needs.use is WindowUse.AUGMENT), max(space.dimension, 1))
        self.arnoldi = (
            Arnoldi(space, self.window, needs.use, capacity, needs.preconditioned)
            if needs.arnoldi
            else None
        )
        self.recycler = Recycler(space, self.window) if settings.recycle else None

    def accept_trial(self) -> None:
        self.now, self.trial = self.trial, self.now

    def restep(self, gamma: Array) -> None:
        """Replace a step from an empty window by another from the same Krylov space."""
        assert self.arnoldi
        self.arnoldi.assemble(gamma, self.step, self.model)
        self.model.aypx(-1.0, self.now.f)

    def step_from_spare(self) -> float:
        """Make `step` the whole way from the spare point to the current one; returns its norm."""
        self.step.waxpy(-1.0, self.now.x, self.spare.x)
        return self.space.norms(self.step)[0]

    def unlock(self) -> None:
        for vec in self.space.vectors:
            _petsc.unlock(vec)
