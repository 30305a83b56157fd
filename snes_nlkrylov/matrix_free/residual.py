"""The application's residual, on the SNES's own vectors and within its budget of evaluations."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import partial

from petsc4py import PETSc

from .._petsc.callbacks import with_traps
from .._petsc.snes import compute_preconditioned_function
from ..krylov.space import Space
from ..records import Ending, Stop
from ..stopwatch import Timed


class Residual:
    """Calls the residual, and knows which point the SNES's vectors hold."""

    def __init__(self, snes: PETSc.SNES, left_npc: bool, timed: Timed) -> None:
        self._snes, self.x, self.f = snes, snes.getSolution(), snes.getFunction()[0]
        compute = compute_preconditioned_function if left_npc else PETSc.SNES.computeFunction
        self._compute = timed(partial(with_traps, compute))
        #: The point that the SNES's vectors hold, and that of the last call. None if not known.
        self.shown: Point | None = None
        self.last_called: Point | None = None

    def calls_left(self) -> int:
        limit = self._snes.getMaxFunctionEvaluations()
        return limit - self._snes.getFunctionEvaluations() if limit >= 0 else sys.maxsize

    def check_budget(self) -> None:
        if self.calls_left() <= 0:
            raise Stop(Ending.OUT_OF_EVALUATIONS)

    def evaluate(self) -> None:
        """Evaluate at the SNES's solution vector, into its residual vector."""
        self.shown = None
        self.evaluate_aside(self.x, self.f)

    def evaluate_aside(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """Evaluate on any vectors, as PETSc too does for a differenced product."""
        self.last_called = None
        self._compute(self._snes, x, f)
        # A callback that returns early on a domain error would leave a cached norm in force.
        f.stateIncrease()

    def show(self, point: Point) -> None:
        """Put a point into the SNES's vectors."""
        if self.shown is not point:
            point.x.copy(self.x)
            point.f.copy(self.f)
            self.shown = point

    def evaluate_last_at(self, point: Point) -> None:
        """Show a point, and make sure that the last residual call was at it.

        Some applications keep state from that call, and read it in the Jacobian or afterwards.
        """
        if self.last_called is not point:
            point.x.copy(self.x)
            self.evaluate()
            self.last_called = point
        self.show(point)


# Points with their residuals, and the vectors that hold them.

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
