"""The step norm that a convergence test may go by, where inner solves are cut short."""

from __future__ import annotations

import math
from collections import deque

#: Steps measure the error once they have together reduced the residual so far.
EVIDENCE = 1e-3


class Gauge:
    """A capped inner solve gives short steps far from any root, so several are taken as one."""

    def __init__(self, merit: float) -> None:
        self._path = 0.0
        self._marks = deque([(merit, 0.0)])

    def step_norm(self, length: float, merit: float) -> float:
        self._path += length
        marks = self._marks
        marks.append((merit, self._path))
        while len(marks) > 2 and merit <= EVIDENCE * marks[1][0]:
            marks.popleft()
        return self._path - marks[0][1] if merit <= EVIDENCE * marks[0][0] else math.inf
