"""Points with their residuals, and the vectors that hold them."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

from ...linear.vectors.space import Space

#: The present point, a trial, the start, and Newton's last iterate.
SLOTS = 4
#: Identifies a map f ↦ g of `model.py`: whether a null space is taken out, and the versions of the
#: active set and of the scale, or 0. In the plain frame g = f.
Frame = tuple[int, int, int]
PLAIN_FRAME: Frame = 0, 0, 0


@dataclass(slots=True, eq=False)
class Point:
    """An x with its true residual, in vectors that the application cannot overwrite."""

    x: PETSc.Vec
    f: PETSc.Vec
    #: ‖f‖ as the SNES sees it, which is without the rows that a bound holds.
    norm: float
    #: The residual as the linear model weighs it.
    g: PETSc.Vec
    #: ‖g‖, which our line searches lower.
    merit: float
    #: The frame that g is in. None if g must be computed again.
    frame: Frame | None = PLAIN_FRAME


class Points:
    """A pool of vectors for points. A new point overwrites any but `here`, `start` and `anchor`."""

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
        """Vectors for a new x and f. Each call gives the same ones, until the solve moves."""
        here, start, anchor = (p and p.x for p in (self.here, self.start, self.anchor))
        for slot in self._slots:
            if slot[0] is not here and slot[0] is not start and slot[0] is not anchor:
                break
        return slot

    def weighted(self, point: Point) -> PETSc.Vec:
        """The vector for a point's g."""
        return self._weighted[id(point.x)]
