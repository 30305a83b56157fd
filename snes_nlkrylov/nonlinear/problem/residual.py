"""The application's residual, on the SNES's own vectors and within its budget of evaluations."""

from __future__ import annotations

import sys
from functools import partial

from petsc4py import PETSc

from ..._petsc.snes import compute_preconditioned_function
from ..._petsc.traps import with_traps
from ...records import Ending, Stop
from ...stopwatch import Timed
from .points import Point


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
