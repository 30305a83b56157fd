"""The storage of points: the present one, a trial, and those that a solve may return to."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

from ...linear.vectors.space import Space

#: The present point, a trial, the start, and Newton's last iterate.
SLOTS = 4
#: Whether a null space is taken out; and the versions of the active set and the scale, or 0.
Frame = tuple[int, int, int]
PLAIN_FRAME: Frame = 0, 0, 0


@dataclass(slots=True, eq=False)
class Point:
    """An x with its true residual, in vectors that the application cannot overwrite."""

    x: PETSc.Vec
    f: PETSc.Vec
    #: ‖f‖ as the SNES sees it. Bounds reduce it.
    norm: float
    #: The residual as the model sees it; its norm; and the frame, or map f ↦ g, that made it.
    g: PETSc.Vec
    merit: float
    frame: Frame | None = PLAIN_FRAME


class Points:
    """Hands out vectors for a new point from those that no needed point holds."""

    def __init__(self, space: Space, weighs: bool) -> None:
        """Unless the model `weighs` residuals, g is always f and needs no vector."""
        self._slots = [(space.vector(), space.vector()) for _ in range(SLOTS)]
        self._weighted = {id(x): space.vector() for x, _ in self._slots if weighs}
        #: Where the solve stands, where it began, and where it goes if a loop gives up.
        self.here: Point | None = None
        self.start: Point | None = None
        self.anchor: Point | None = None

    def clear(self) -> None:
        self.here = self.start = self.anchor = None

    def blank(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Vectors for x and f that hold no point of value. They are the same until a move."""
        here, start, anchor = (p and p.x for p in (self.here, self.start, self.anchor))
        for slot in self._slots:
            if slot[0] is not here and slot[0] is not start and slot[0] is not anchor:
                break
        return slot

    def weighted(self, point: Point) -> PETSc.Vec:
        """The vector for a point's g."""
        return self._weighted[id(point.x)]
