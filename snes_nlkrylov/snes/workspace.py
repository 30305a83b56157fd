"""Every vector that a solve needs, allocated before the loop and kept for the next solve."""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..directions.recycled import PastSolves
from ..inner.ksp import InnerKrylov
from ..policy.memory import Memory
from ..problem.parts import Parts
from ..vectors.contiguous import create_space
from ..window import Window
from .needs import Needs

#: Under a short recurrence, streaming the window is most of a step's cost, and a symmetric Jacobian
#: needs fewer directions for the same count of products.
SHORT_K = 10


class Workspace:
    def __init__(self, like: PETSc.Vec, needs: Needs) -> None:
        self.needs, settings = needs, needs.settings
        self.space = space = create_space(like, needs.has_shells)
        selective = needs.method.nested and needs.adapts
        short_k = SHORT_K if selective and "k" not in settings.chosen else needs.k
        self.window = Window(space, needs.k, settings.restart_tol, selective, short_k)
        Q = space.block(needs.capacity + 1 if needs.krylov else 0)
        Z = space.block(needs.capacity) if needs.has_second_basis else Q[(len(Q) + 2) // 2 :]
        self.krylov = (
            InnerKrylov(space, self.window, needs.method.use, Q, Z) if needs.krylov else None
        )
        # While there is a g, the preconditioner is on the left, and a second basis is idle.
        scaled = settings.scale is not None
        always_has_g = needs.bounded or scaled
        idle = Z.vecs[:2] if needs.has_second_basis and not always_has_g else []
        more = 2 - len(idle) if needs.weighs or always_has_g else 0
        weighted = [*idle, *(space.vector() for _ in range(more))]
        self.parts = Parts(space, weighted, needs.bounded, scaled, needs.krylov)
        self.past = PastSolves(space) if needs.predicts else None
        self.memory = Memory()

    def release(self) -> None:
        """Let go of all that refers to the SNES."""
        if self.krylov:
            self.krylov.release()
        if self.parts.reduced:
            self.parts.reduced.release()

    def destroy(self) -> None:
        if self.parts.reduced:
            self.parts.reduced.destroy()
        self.space.destroy()

    def jumps(self, start: PETSc.Vec) -> tuple[float, float]:
        """How far a start is from the last root: over that root's norm, and over its step's."""
        root, gap = self.parts.points.here, self.space.scratch
        if not (self.needs.preconditioned and math.isfinite(root.norm)):
            return math.inf, math.inf
        gap.waxpy(-1.0, root.x, start)
        jump, size = self.space.norms(gap, root.x)
        step = self.past.last_step_norm if self.past else 0.0
        return jump / size if size else math.inf, jump / step if step else math.inf
