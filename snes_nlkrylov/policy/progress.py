"""Watching the residual norms for stagnation."""

from __future__ import annotations

from collections import deque

#: Each is (steps, factor): that many steps have not lowered the norm to that factor.
CREEPING = 5, 0.9
SLOW = 10, 0.99
STAGNANT = 50, 0.99


class Progress:
    """The best norms of the recent steps."""

    def __init__(self, norm: float) -> None:
        self._best = deque([norm], maxlen=STAGNANT[0] + 1)
        #: The number of steps in a row that had to be shortened.
        self.damped = 0

    def record(self, norm: float, backtracked: bool) -> None:
        self._best.append(min(norm, self._best[-1]))
        self.damped = self.damped + 1 if backtracked else 0

    def forget_damping(self) -> None:
        self.damped = 0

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
