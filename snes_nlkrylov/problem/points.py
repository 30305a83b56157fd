"""The storage of points: the present one, the anchor to return to, and a trial."""

from __future__ import annotations

import itertools
import math

from petsc4py import PETSc

from ..records import PLAIN_FRAME, Origin, Point
from ..vectors.space import Space


class Points:
    def __init__(self, space: Space, weighted: list[PETSc.Vec]) -> None:
        """`weighted` are two vectors for g, or none if that is always f."""
        self._serials = itertools.count()
        self._slots = [self.create(space.vector(), space.vector(), math.nan) for _ in range(3)]
        self._weighted = weighted
        self.here = self._slots[0]
        self._anchor: Point | None = None
        #: The point that was last left or rejected, while its vectors still hold it.
        self.other: Point | None = None

    def begin(self, x: PETSc.Vec) -> None:
        """Start at x, whose residual is not known yet."""
        self.here, self._anchor, self.other = self._slots[0], None, None
        x.copy(self.here.x)

    def create(self, x: PETSc.Vec, f: PETSc.Vec, norm: float) -> Point:
        return Point(x, f, norm, norm, f, norm, PLAIN_FRAME, next(self._serials))

    def blank(self) -> Point:
        """Vectors that hold no point of value. They are the same until the next move."""
        self.other, taken = None, (self.here.x, self._anchor and self._anchor.x)
        return next(
            slot for slot in self._slots if slot.x is not taken[0] and slot.x is not taken[1]
        )

    def blank_weighted(self) -> PETSc.Vec:
        self.other = None
        return self._weighted[self._weighted[0] is self.here.g]

    def move(self, point: Point) -> Point:
        if point.serial != self.here.serial:
            self.other = self.here
        self.here = point
        return point

    def remember_rejected(self, point: Point) -> None:
        self.other = point

    def go_to(self, origin: Origin) -> Point:
        if origin is Origin.NEW_ANCHOR:
            self._anchor = self.here.without_frame()  # its g will be overwritten
        elif origin is Origin.ANCHOR and self._anchor:
            self.here, self.other = self._anchor, None
        return self.here
