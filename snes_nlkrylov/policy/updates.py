"""The paper's residual updates: when a step may go by the linear residual, without calling f."""

from __future__ import annotations

import math

from ..records import Step, Trial, Verdict

#: A run of linear steps is checked against f after this many,
CHECK_INTERVAL = 10
#: or once it claims this reduction, since the Jacobian stands still while it lasts.
CHECK_REDUCTION = 0.1


class Updates:
    """Linear steps add up to one long step from the last point whose true residual is known."""

    def __init__(self, kind: str, theta: float) -> None:
        self._kind, self._theta = kind, theta
        self.linear = kind == "linear"
        #: The linear steps taken since the last true residual, and the reduction they claim.
        self.unchecked, self.reduction = 0, 1.0
        self._check_next = False

    def defer_above(self, needed_reduction: float) -> float:
        """The η above which the next step goes unchecked."""
        due = self._check_next or self.unchecked + 1 >= CHECK_INTERVAL
        return max(CHECK_REDUCTION, needed_reduction) if self.linear and not due else math.inf

    def insist_on_check(self) -> None:
        self._check_next = True

    def observe(self, step: Step, trial: Trial) -> bool:
        """Compare the two residuals, if there are two. True if a linear run has proved wrong."""
        if trial.verdict is Verdict.DEFERRED:
            self.unchecked, self.reduction = self.unchecked + 1, step.eta
            return False
        # ‖a - b‖² = 2‖a‖‖b‖(1 - cos) + (‖a‖ - ‖b‖)²: the paper's angle test, and equal lengths.
        agree = (
            trial.accepted
            and not trial.backtracked
            and trial.model_error**2 < 2 * self._theta * trial.ratio * step.eta
        )
        misled = self.linear and not agree
        self.linear = self._kind == "linear" or (self._kind == "adaptive" and agree)
        self.unchecked, self.reduction, self._check_next = 0, 1.0, not trial.accepted
        return misled
