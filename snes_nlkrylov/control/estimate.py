"""How nonlinear the problem is, and how far the kept matrix and PC are from the Jacobian.

With a Lipschitz constant ω, a step of length d contracts the error by about θ = a + ω·d/2. Here a
is the age of the matrix: ω times the distance from where it was made, and whatever the application
has changed since.
"""

from __future__ import annotations

import math


class Age:
    """The relative change of the Jacobian since a matrix or a PC was made."""

    def __init__(self) -> None:
        self.value = 0.0
        #: What a new solve adds, as last seen; and whether that is a guess in the present value.
        self._jump, self._has_jumped = 0.0, False

    def begin_solve(self, known_change: float) -> None:
        self.value += max(self._jump, known_change)
        self._has_jumped = True

    def observe(self, value: float) -> None:
        if self._has_jumped:
            self._jump = min(max(self._jump + value - self.value, 0.0), 1.0)
        self.value, self._has_jumped = value, False

    def renew(self) -> None:
        # A jump that is never put to the test fades, so that it will be.
        self._jump *= 0.85 if self._has_jumped else 1.0
        self.value, self._has_jumped = 0.0, False


class Estimate:
    def __init__(self) -> None:
        #: ω, and what a Newton step leaves of ‖f‖ over its squared length. Not known at first.
        self.lipschitz = self.curvature = math.inf
        self.matrix, self.pc = Age(), Age()
        #: The distance to the root; and that at the last solve's start, over ‖f‖ there.
        self.error = self.error_per_norm = math.inf
        #: How far the last solve has moved x.
        self.last_move = math.inf

    def begin_solve(self, norm: float, known_change: float) -> None:
        self.error = self.error_per_norm * norm
        self.matrix.begin_solve(known_change)
        self.pc.begin_solve(known_change)

    def contraction(self, age: float = 0.0) -> float:
        """θ of the next step."""
        return age + self.lipschitz * self.error / 2 if self.error < math.inf else math.inf

    def reach(self, norm: float, error: float) -> float:
        """The distance from which one Newton step gets below this ‖f‖ and this error."""
        by_norm = norm / self.curvature if self.curvature else math.inf
        return math.sqrt(min(by_norm, 2 * error / self.lipschitz if self.lipschitz else math.inf))

    def observe_newton(self, length: float, nonlinearity: float, defect: float) -> None:
        """Nonlinearity has left that part of the error, and `defect` of ‖f‖."""
        self.lipschitz = _smoothed(self.lipschitz, 2 * nonlinearity / length)
        self.curvature = _smoothed(self.curvature, defect / length / length)

    def observe_stale(self, length: float, nonlinearity: float) -> None:
        self.matrix.observe(max(nonlinearity - self.lipschitz * length / 2, nonlinearity / 3))

    def move(self, length: float, error: float) -> None:
        self.error = error
        for age in self.matrix, self.pc:
            age.value += self.lipschitz * length


def _smoothed(old: float, seen: float) -> float:
    """One step sees one direction only. A change by orders of magnitude is the problem's."""
    return math.sqrt(old * seen) if old / 100 < seen < 100 * old else seen
