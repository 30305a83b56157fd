"""Leaving a valley of ‖f‖ by steps that may go uphill.

A detour's points are trials: the SNES hears of one only if it is lower than the start.
"""

from __future__ import annotations

from ..records import Origin, Trial

#: Each is (sign of the shift, steps): Newton's method undamped, then pseudo-transient
#: continuation along x' = f and x' = -f.
ROUTES = (0, 50), (-1, 30), (1, 30)
#: A detour has arrived once it is this far below its start.
GOAL = 0.9
#: A detour is made of Newton-like steps, and a route ends when an inner solve leaves more.
LARGEST_ETA = 0.5


class Detour:
    def __init__(self, norm: float, can_shift: bool) -> None:
        self.start_norm = norm
        self._routes, self._steps = list(ROUTES if can_shift else ROUTES[:1]), 0
        #: Where the next step starts.
        self.origin = Origin.NEW_ANCHOR

    @property
    def is_lost(self) -> bool:
        return not self._routes

    @property
    def shift_sign(self) -> int:
        return self._routes[0][0]

    def arrives(self, trial: Trial) -> bool:
        """Take note of a step."""
        self._steps, self.origin = self._steps + 1, Origin.HERE
        if trial.point and trial.point.norm < GOAL * self.start_norm:
            return True
        if not trial.accepted or self._steps >= self._routes[0][1]:
            self.turn_back()
        return False

    def turn_back(self) -> None:
        self._routes, self._steps, self.origin = self._routes[1:], 0, Origin.ANCHOR
