"""Secant steps with no preconditioner, for a Jacobian that is nearly a multiple of the identity.

They are Anderson's, and cost one residual where an inner solve costs its products as well.
"""

from __future__ import annotations

from ..records import PcKind, Step, Trial
from .effort import TRUSTED
from .rules import Rules

#: They begin once a single product has left no more than this,
FAST = 0.1
#: and end, for good, when two in a row have together left more than this.
SLOW = 0.5


class Contraction:
    def __init__(self, rules: Rules) -> None:
        is_plain = rules.pc is PcKind.NONE and rules.update == "nonlinear" and not rules.bounded
        self._may_begin = (
            rules.adapts and rules.has_basis and is_plain and not rules.method.minimises
        )
        #: What stands in for J⁻¹ outside the window, or 0 while there are no secant steps.
        self.mixing: complex = 0.0
        self._last_ratio = self._curvature = 0.0

    def observe_krylov(self, step: Step, trial: Trial) -> bool:
        """True if secant steps begin."""
        begins = self._may_begin and step.inner_steps == 1 and step.eta <= FAST and step.fresh
        if begins and not trial.backtracked and trial.ratio <= SLOW:
            self.mixing, self._may_begin = step.inverse, False
            self._curvature = trial.model_error / step.norm
        return bool(self.mixing)

    def has_moved(self, step: Step) -> bool:
        """Whether the Jacobian has changed so much along a step that older pairs mislead."""
        return bool(self.mixing) and self._curvature * step.norm > TRUSTED

    def observe_secant(self, trial: Trial) -> bool:
        """True if they go on."""
        if not trial.accepted or trial.ratio * self._last_ratio > SLOW:
            self.mixing = 0.0
        self._last_ratio = trial.ratio
        return bool(self.mixing)
