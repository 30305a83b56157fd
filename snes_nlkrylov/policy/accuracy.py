"""Whether a point that meets the tolerance on ‖f‖ is as accurate as Newton's would be.

One loose step can satisfy rtol through penalty rows, or atol through a slow transient. Newton is
spared that by its accurate linear solves. So the error must have fallen as the application's KSP
would have made it fall, or the steps must have been Newton's own.
"""

from __future__ import annotations

import math

from ..records import PcKind, Step, Trial
from .rules import Rules

#: The error may fall so much less than ‖f‖ has to, since their ratio drifts on any problem.
#: Where it has drifted further than this, ‖f‖ is blind, and there is no slack.
SLACK = 100.0
#: A KSP tolerance below this is not asked for, unless the SNES's own is as tight.
TIGHTEST = 1e-8
#: So many of Newton's steps in a row leave x as accurate as Newton does, whatever came before.
NEWTONS_OWN = 3


class Accuracy:
    def __init__(self, rules: Rules, norm: float = 0.0, target: float = 0.0) -> None:
        """`norm` is ‖f‖ at the start."""
        self._rtol, self._start_norm = rules.linear_rtol, norm
        self._needed = target / norm if norm else 0.0
        is_at_risk = rules.pc is not PcKind.NONE or rules.is_scaled or self._needed >= 1
        self._applies = rules.adapts and rules.tests and is_at_risk and self._needed > 0
        self._slack, self._newtons_in_a_row = 1.0 if rules.is_scaled else SLACK, 0
        #: Two estimates of the error over that of the start: by the merits, and by the steps.
        self._by_merit = self._by_step = 1.0
        self._path, self._start_size = 0.0, math.nan
        #: Whether every step so far was Newton's own.
        self.followed_newton, self._was_damped = True, False

    def start_afresh(self) -> None:
        self._by_merit = self._by_step = 1.0
        self._path, self._start_size, self._newtons_in_a_row = 0.0, math.nan, 0

    def doubt(self) -> None:
        """The merits so far were blind to some rows."""
        self._by_merit = self._by_step = self._slack = 1.0

    @property
    def shortfall(self) -> float:
        """The further reduction that the error needs; 1 or more if it needs none."""
        error = max(self._by_merit, self._by_step)
        if not (self._applies and error):
            return 1.0
        as_the_ksp = max(self._rtol, min(self._needed, TIGHTEST))
        return min(self._slack * self._needed, as_the_ksp) / error

    @property
    def suffices(self) -> bool:
        needed = 1 if self.followed_newton and not self._was_damped else NEWTONS_OWN
        return self._newtons_in_a_row >= needed or self.shortfall >= 1

    def observe_remedy(self) -> None:
        """A step that is not Newton's, or was judged by ‖f‖ alone, says nothing of the error."""
        self._newtons_in_a_row, self.followed_newton = 0, False

    def observe(self, step: Step, trial: Trial, level_before: float) -> None:
        assert trial.point
        ratio, length = min(trial.ratio, 1.0), trial.length * step.norm
        self._start_size = step.x_norm if math.isnan(self._start_size) else self._start_size
        self._path = min(self._path + length, self._start_size + trial.x_norm)
        # The merit leaves out the unknowns that the step has set free.
        self._by_merit *= trial.point.level / level_before if trial.changes_active_set else ratio
        # Merits under different PCs do not quite compare, and a wild first step inflates them.
        # A trial that meets the tolerance may not have been weighed; its ratio is then of ‖f‖.
        is_weighted = (trial.point.is_weighted or 0 < self._by_step < 1) and self._path > 0
        self._by_step = min(ratio * length / self._path, 1.0) if is_weighted else 0.0
        is_accurate = step.eta <= min(self._rtol, Rules.linear_rtol)
        is_newtons = step.fresh and is_accurate and not trial.changes_active_set
        if is_newtons:
            self._by_merit = min(self._by_merit, self._by_step)
        if SLACK * trial.point.norm < max(self._by_merit, self._by_step) * self._start_norm:
            self._slack = 1.0
        # Damping by ‖M⁻¹f‖ leaves Newton's path too.
        is_damped = trial.backtracked and trial.point.is_weighted
        self._newtons_in_a_row = self._newtons_in_a_row + 1 if is_newtons and not is_damped else 0
        self._was_damped |= is_damped
        self.followed_newton &= is_newtons
