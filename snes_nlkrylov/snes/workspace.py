"""Every vector that a solve needs, allocated before the loop and kept for the next solve."""

from __future__ import annotations

from petsc4py import PETSc

from ..constants import SHORT_K
from ..directions.linear import LinearStore
from ..directions.prediction import PastSolves
from ..directions.secant import Secants
from ..inner.gcr import Gcr
from ..inner.ksp import InnerKrylov
from ..problem.parts import Parts
from ..records import PcKind, Task
from ..vectors.contiguous import create_space
from ..vectors.space import Block
from ..window import Window
from .memory import Memory
from .needs import Needs


class Workspace:
    def __init__(self, like: PETSc.Vec, needs: Needs) -> None:
        self.needs, settings, k = needs, needs.settings, needs.k
        self.space = space = create_space(like, needs.has_shells)
        # The window's vectors and the Krylov bases lie side by side, so that GCR can span both.
        images = space.block(k + (needs.capacity + 1) * needs.krylov)
        directions = space.block(k + needs.capacity * needs.has_second_basis)
        selective = needs.method.nested and settings.preset == "default"
        short_k = SHORT_K if selective and "k" not in settings.chosen else k
        self.window = Window(
            space, directions[:k], images[:k], settings.restart_tol, selective, short_k
        )
        Q, Z = images[k:], directions[k:] if needs.has_second_basis else images[k:]
        self.krylov = (
            InnerKrylov(space, self.window, needs.method.use, Q, Z) if needs.krylov else None
        )
        self.linear = self._linear_store(directions, images) if needs.accelerates else None
        scaled = settings.scale is not None
        self.parts = Parts(space, needs.has_matrices, needs.bounded, scaled, needs.krylov)
        self.last_x = space.vector()
        self.memory = Memory(space, needs, PastSolves(space) if needs.predicts else None)

    def _linear_store(self, directions: Block, images: Block) -> LinearStore:
        space, needs = self.space, self.needs
        slow = needs.k * needs.keeps_slow_modes
        blocks = directions, images[: len(directions)], space.block(slow)
        gcr = Gcr(space, *blocks) if needs.has_gcr else None
        secants = Secants(space) if gcr and needs.pc is PcKind.DIRECT else None
        steps = 0 if slow else needs.m if needs.method.nested else 1
        return LinearStore(space, gcr, secants, Task(steps, images_hold=True))

    def release(self) -> None:
        """Let go of all that refers to the SNES."""
        if self.krylov:
            self.krylov.release()
        if self.parts.reduced:
            self.parts.reduced.release()

    def destroy(self) -> None:
        if self.parts.reduced:
            self.parts.reduced.destroy()
        self.parts.preconditioner.destroy()
        self.space.destroy()
