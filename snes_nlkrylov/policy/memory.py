"""What the policy knows of earlier solves."""

from __future__ import annotations

from ..records import PcKind
from .reuse import Reuse

#: The window costs a product a direction to refresh. That pays once two solves in a row have taken
#: so many inner steps a direction, and stops paying with a solve that takes fewer than so many.
#: The second is small, as it is the window that makes those solves short.
LONG_SOLVE, SHORT_SOLVE = 7, 0.25


class Memory:
    def __init__(self) -> None:
        self.reuse = Reuse()
        #: Whether the matrices were assembled at the last root.
        self.matrix_is_left = False
        #: The model error of the last solve's first step.
        self.first_error = 1.0
        self._long_solves = 0

    @property
    def window_pays(self) -> bool:
        return self._long_solves >= 2

    def begin_solve(self, kind: PcKind, change: str, time_step: float) -> None:
        self.reuse.begin_solve(kind, change, time_step)

    def note_first_error(self, model_error: float) -> None:
        self.first_error = model_error

    def end_solve(self, recycles: bool, steps_per_direction: float, left_matrix: bool) -> None:
        enough = SHORT_SOLVE if self.window_pays else LONG_SOLVE
        self._long_solves = (
            self._long_solves + 1 if recycles and steps_per_direction >= enough else 0
        )
        self.matrix_is_left = left_matrix
