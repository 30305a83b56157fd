"""The storage of points: the present one, the anchor of a detour, and a trial."""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..records import Origin, Point
from ..vectors.space import Space


class Points:
    def __init__(self, space: Space) -> None:
        self._slots = [Point(space.vector(), space.vector(), math.nan) for _ in range(3)]
        self.here = self._slots[0]
        self._anchor: Point | None = None

    def begin(self, x: PETSc.Vec) -> None:
        """Start at x, whose residual is not known yet."""
        self.here, self._anchor = self._slots[0], None
        x.copy(self.here.x)

    def blank(self) -> Point:
        """Vectors that hold no point of value. They are the same until the next move."""
        taken = self.here.x, self._anchor and self._anchor.x
        return next(slot for slot in self._slots if not any(slot.x is x for x in taken))

    def move(self, point: Point) -> Point:
        self.here = point
        return point

    def go_to(self, origin: Origin) -> Point:
        if origin is Origin.NEW_ANCHOR:
            self._anchor = self.here
        elif origin is Origin.ANCHOR and self._anchor:
            self.here = self._anchor
        return self.here
