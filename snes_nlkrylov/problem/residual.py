"""The application's residual, within its budget of evaluations."""

from __future__ import annotations

import sys

from petsc4py import PETSc

from .._petsc.snes import compute_preconditioned_function, has_left_npc
from ..records import Ending, Point, Stop


class Residual:
    def __init__(self, snes: PETSc.SNES) -> None:
        self._snes, self._left_npc = snes, has_left_npc(snes)
        self._limit = snes.getMaxFunctionEvaluations()
        #: The serial number of the last call's point, for applications that keep state from it.
        self._last = -1

    def calls_left(self) -> int:
        return (
            self._limit - self._snes.getFunctionEvaluations() if self._limit >= 0 else sys.maxsize
        )

    def evaluate(self, x: PETSc.Vec, f: PETSc.Vec, budgeted: bool = True) -> None:
        if budgeted and self.calls_left() <= 0:
            raise Stop(Ending.OUT_OF_EVALUATIONS)
        self._last = -1
        if self._left_npc:
            compute_preconditioned_function(self._snes, x, f)
        else:
            self._snes.computeFunction(x, f)
        # A callback that returns early on a domain error would leave a cached norm in force.
        f.stateIncrease()

    def note_last_call(self, point: Point | None) -> None:
        """None stands for calls that did not pass through `evaluate`."""
        self._last = point.serial if point else -1

    def settle(self, point: Point, scratch: PETSc.Vec) -> None:
        """Make the last call one at `point`."""
        if self._last != point.serial:
            self.evaluate(point.x, scratch, budgeted=False)
            self._last = point.serial
