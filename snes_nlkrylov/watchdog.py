"""Knowing when to give up."""

import math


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
