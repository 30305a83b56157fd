"""Watching the residual norms for stagnation, and the detour that may get past it."""

from __future__ import annotations

import math
from collections import deque

from .system import Point

#: Each is (steps, factor): that many steps have not lowered the norm to that factor.
CREEPING = 5, 0.9
SLOW = 10, 0.99
STAGNANT = 50, 0.99

DETOUR_STEPS = 25
DETOUR_GOAL = 0.9


class Progress:
    """The best norms of the recent steps."""

    def __init__(self, norm: float) -> None:
        self._best = deque([norm], maxlen=STAGNANT[0] + 1)
        #: The number of steps in a row that had to be shortened.
        self.damped = 0

    def record(self, norm: float, backtracked: bool) -> None:
        self._best.append(min(norm, self._best[-1]))
        self.damped = self.damped + 1 if backtracked else 0

    def _stalled(self, steps: int, factor: float) -> bool:
        return len(self._best) > steps and self._best[-1] > factor * self._best[-1 - steps]

    @property
    def creeping(self) -> bool:
        return self.damped >= CREEPING[0] and self._stalled(*CREEPING)

    @property
    def slow(self) -> bool:
        return self._stalled(*SLOW)

    @property
    def stagnant(self) -> bool:
        return self._stalled(*STAGNANT)


class Detour:
    """A watchdog: full Newton steps, uphill too, out of a valley of ‖f‖ that holds no root.

    Its points are trials. The SNES hears of one only if it is clearly lower than the start.
    """

    def __init__(self, start: Point, allowed: bool) -> None:
        self.start = start
        self.active = False
        self._steps_left = 0
        self._hopeless_above = math.inf if allowed else 0.0

    def begin(self, now: Point) -> bool:
        if now.norm >= self._hopeless_above:
            return False
        self.start.assign(now)
        self.active, self._steps_left = True, DETOUR_STEPS
        return True

    def arrived(self, now: Point) -> bool:
        self._steps_left -= 1
        self.active = not now.norm < DETOUR_GOAL * self.start.norm
        return not self.active

    @property
    def exhausted(self) -> bool:
        return self._steps_left <= 0

    def abandon(self, now: Point) -> None:
        now.assign(self.start)
        self.active, self._hopeless_above = False, 0.5 * now.norm
