"""Steps that lower ‖M⁻¹f‖ while ‖f‖ rises, as when a bar bends.

They are trials until they have proved right. If they do not, x returns to where they began.
"""

from __future__ import annotations

from ..records import Step, Trial

#: A climb has arrived once ‖f‖ is below its start, or the merit has fallen by this factor.
GOAL = 1e-3
#: It may take so many Jacobians, and so many steps.
MOST_JACOBIANS, MOST_STEPS = 20, 200


class Climb:
    def __init__(self, norm: float) -> None:
        self.start_norm, self._reduction = norm, 1.0
        self._jacobians = self._steps = 0

    def arrives(self, step: Step, trial: Trial) -> bool:
        assert trial.point
        # Only in the linear regime do the merits of successive Jacobians compare.
        self._reduction = (
            1.0 if trial.backtracked or trial.changes_active_set else self._reduction * trial.ratio
        )
        self._jacobians += step.fresh and trial.model_error > 0.1 and not trial.changes_active_set
        self._steps += 1
        return trial.point.level < self.start_norm or self._reduction <= GOAL

    @property
    def is_lost(self) -> bool:
        return self._jacobians >= MOST_JACOBIANS or self._steps >= MOST_STEPS
