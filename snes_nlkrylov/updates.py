"""The paper's residual updates: when a step may go by the linear residual, without calling f."""

from __future__ import annotations

from .step import Accepted, Proposal

#: A run of linear steps is checked against f after this many,
CHECK_INTERVAL = 10
#: or once it claims this reduction, since the Jacobian stands still while it lasts.
CHECK_REDUCTION = 0.1


class Updates:
    """Linear steps add up to one long step from the last point whose true residual is known."""

    def __init__(self, kind: str, theta: float) -> None:
        self._kind, self._theta = kind, theta
        self.linear = kind == "linear"
        #: The linear steps taken since the last true residual.
        self.unchecked = 0
        self._check_next = False

    def may_defer(self, proposal: Proposal, needed_reduction: float) -> bool:
        due = self._check_next or self.unchecked + 1 >= CHECK_INTERVAL
        return self.linear and not due and proposal.eta > max(CHECK_REDUCTION, needed_reduction)

    def insist_on_check(self) -> None:
        self._check_next = True

    def review(self, proposal: Proposal, accepted: Accepted | None) -> bool:
        """Compare the two residuals. True if a linear run has proved wrong."""
        # ‖a - b‖² = 2‖a‖‖b‖(1 - cos) + (‖a‖ - ‖b‖)²: the paper's angle test, and equal lengths.
        agree = (
            accepted is not None
            and not accepted.backtracked
            and accepted.model_error**2 < 2 * self._theta * accepted.ratio * proposal.eta
        )
        misled = self.linear and not agree
        self.linear = self._kind == "linear" or (self._kind == "adaptive" and agree)
        self.unchecked, self._check_next = 0, accepted is None
        return misled
