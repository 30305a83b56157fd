"""A solve's first steps on an earlier solve's Jacobian, which may be far from Newton's.

They are trials until the merit has fallen well. If one fails before that, x returns to the start.
"""

from __future__ import annotations

from ..records import Step, Trial

#: They have proved right once so little of the merit is left.
PROVED = 0.3


class Probation:
    def __init__(self, norm: float) -> None:
        self.start_norm, self._left, self.has_moved = norm, 1.0, False

    def is_passed(self, step: Step, trial: Trial) -> bool:
        """Take note of an accepted step. A fresh one is Newton's own."""
        self._left, self.has_moved = self._left * trial.ratio, True
        return step.fresh or self._left <= PROVED
