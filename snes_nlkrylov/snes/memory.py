"""What one solve hands to the next, and whether the next goes on from it."""

from __future__ import annotations

from ..constants import GROWTH, NEAR_ROOT
from ..control.account import Account
from ..control.prices import TYPICAL
from ..directions.prediction import PastSolves
from ..records import Point
from ..vectors.space import Space
from .needs import Needs


class Memory:
    def __init__(self, space: Space, needs: Needs, past: PastSolves | None) -> None:
        self._space, self._needs, self.past = space, needs, past
        self.account = Account(TYPICAL[needs.pc])
        #: The last root; how near it a start must be to go on from it; and the last time step.
        self._root, self._radius, self.time_step = space.vector(), -1.0, 0.0
        #: Whether the last solve was long enough to repay new images for the window.
        self.window_pays = False
        #: A residual that fills the matrix may skip that at a start, if nothing has changed since.
        self.residual_refills = False

    def goes_on_from(self, start: Point) -> bool:
        if self._radius < 0:
            return False
        gap = self._space.scratch
        gap.waxpy(-1.0, self._root, start.x)
        return self._space.norms(gap)[0] <= self._radius

    def forget(self) -> None:
        self.account = Account(TYPICAL[self._needs.pc])
        self.window_pays = self.residual_refills = False
        if self.past:
            self.past.forget()

    def note_root(self, start: Point, root: Point) -> None:
        space, gap = self._space, self._space.scratch
        gap.waxpy(-1.0, root.x, start.x)
        self._root.axpy(-1.0, root.x)
        error, size, move = space.norms(gap, root.x, self._root)
        # A predictor of the application's may lead as far again as the roots have moved.
        self._radius = max(NEAR_ROOT * size, GROWTH * move if self._radius >= 0 else 0.0)
        root.x.copy(self._root)
        if error and start.norm:
            estimate = self.account.estimate
            estimate.last_move, estimate.error_per_norm = error, error / start.norm
            if self.past:
                self.past.note_solve(start, root)
