"""A solve's first steps on an earlier solve's Jacobian, which may be far from Newton's.

They are trials until they have proved right. If they fail early, or Newton's own step does badly
from where they have led, x returns to the start.
"""

from __future__ import annotations

from ..records import Step, Trial

#: They have proved right once ‖f‖ has fallen, and so little of the merit is left;
PROVED = 1e-2
#: or once a whole step on a new Jacobian has no larger a model error than this.
NEAR_ROOT = 0.5
#: Where no more than this is left, a new Jacobian is tried there first.
PROMISING = 0.3


class Probation:
    def __init__(self, norm: float) -> None:
        self.start_norm, self._left, self.has_moved = norm, 1.0, False

    @property
    def is_promising(self) -> bool:
        return self._left <= PROMISING

    def is_failed(self, step: Step, trial: Trial) -> bool:
        is_poor = trial.backtracked or trial.model_error > NEAR_ROOT
        return self.has_moved and step.fresh and is_poor and not trial.changes_active_set

    def is_passed(self, step: Step, trial: Trial) -> bool:
        """Take note of an accepted step that has not failed."""
        assert trial.point
        self._left, self.has_moved = self._left * trial.ratio, True
        return step.fresh or (self._left <= PROVED and trial.point.level < self.start_norm)
