"""Whether a solve should start from the window of the last one."""

from __future__ import annotations

#: The window costs a product a direction to refresh. That pays once two solves in a row have taken
#: so many inner steps a direction, and stops paying with a solve that takes fewer than so many.
LONG_SOLVE, SHORT_SOLVE = 7, 2


class WindowReuse:
    def __init__(self) -> None:
        self._long_solves = 0

    @property
    def pays(self) -> bool:
        return self._long_solves >= 2

    def observe_solve(self, converged: bool, steps_per_direction: float) -> None:
        long = converged and steps_per_direction >= (SHORT_SOLVE if self.pays else LONG_SOLVE)
        self._long_solves = self._long_solves + 1 if long else 0
