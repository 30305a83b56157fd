"""Directions that outlive a solve, for time stepping and continuation."""

from __future__ import annotations

from petsc4py import PETSc

from .space import Space
from .system import System
from .window import Window

DISPLACEMENTS = 5
MODES = 0
SHARE = 4


class Recycler:
    """Keeps the last few solves' displacements x* - x₀.

    Along a smooth path of solutions their span nearly holds the next one. Only directions are
    kept: their images are made anew, so a changed problem can waste them but is not misled.
    """

    def __init__(self, space: Space, k: int) -> None:
        self._newest_first = space.block(min(DISPLACEMENTS, k) + 1).vecs
        self._count = 0
        self._affordable = 0

    def seed(self, system: System, window: Window) -> None:
        """Fill the empty window, with the Jacobian at x₀."""
        for displacement in self._newest_first[: min(self._count, self._affordable)]:
            displacement.copy(window.new_direction)
            system.multiply(window.new_direction, window.new_image)
            if not window.append(restart_if_dependent=False):
                break

    def note_start(self, x: PETSc.Vec) -> None:
        x.copy(self._newest_first[-1])

    def note_root(self, x: PETSc.Vec, inner_steps: int) -> None:
        if inner_steps:
            self._newest_first.insert(0, self._newest_first.pop())
            self._newest_first[0].aypx(-1.0, x)
            self._count = min(self._count + 1, len(self._newest_first) - 1)
            self._affordable = max(self._affordable, inner_steps // SHARE)
