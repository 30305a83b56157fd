"""Every vector that a solve needs, allocated before the loop and kept for the next solve."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

from ..directions.recycled import PastSolves
from ..inner.ksp import InnerKrylov
from ..policy.recycling import WindowReuse
from ..problem.points import Points
from ..records import Method, WindowUse
from ..vectors.contiguous import create_space
from ..window import Window
from .presets import PRESETS
from .settings import Settings


@dataclass(frozen=True)
class Needs:
    """What a workspace was built for. It is the same on every rank."""

    size: int
    vec_type: str
    settings: Settings
    method: Method
    #: Whether the inner solve is our own Krylov method, and whether that has a preconditioner.
    krylov: bool
    preconditioned: bool


class Workspace:
    def __init__(self, like: PETSc.Vec, needs: Needs) -> None:
        self.needs, settings, use = needs, needs.settings, needs.method.use
        self.space = space = create_space(like)
        self.points = Points(space)
        k = min(settings.k, max(space.dimension, 1))
        selective = needs.method.nested and PRESETS[settings.preset].adapts
        self.window = Window(space, k, settings.restart_tol, selective)
        capacity = min(settings.m + k * (use is WindowUse.AUGMENT), max(space.dimension, 1))
        self.krylov = (
            InnerKrylov(space, self.window, use, capacity, needs.preconditioned)
            if needs.krylov
            else None
        )
        self.past = PastSolves(space) if settings.recycle else None
        self.window_reuse = WindowReuse()
