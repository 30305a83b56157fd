"""Knowing when to give up, and when to try again."""

from __future__ import annotations

import math

from .constants import LONGEST_PAUSE


class Watchdog:
    """Detects stagnation: so many steps in which a size fails to fall by a factor."""

    def __init__(self, patience: float, factor: float = 0.5) -> None:
        self._patience, self._factor = patience, factor
        self._mark, self._spent = math.inf, 0.0

    def allows(self, size: float, steps: float = 1) -> bool:
        if size <= self._factor * self._mark:
            self._mark, self._spent = size, 0.0
        else:
            self._spent += steps
        return self._spent < self._patience


class Backoff:
    """Pauses an attempt that keeps failing, for twice as long after each failure."""

    def __init__(self) -> None:
        self._pause = self._left = 0

    @property
    def is_paused(self) -> bool:
        return self._left > 0

    def is_due(self) -> bool:
        """Each call is one chance to make the attempt."""
        self.count_down()
        return self._left < 0

    def count_down(self) -> None:
        self._left -= 1

    def note(self, has_paid: bool) -> None:
        self._left = 0 if has_paid else self._pause
        self._pause = self._pause // 2 if has_paid else min(2 * self._pause + 1, LONGEST_PAUSE)
