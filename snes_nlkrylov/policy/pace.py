"""Grouping cheap steps, so that an iteration that the SNES sees is worth one of Newton's.

Applications choose limits and time steps by Newton's counts.
"""

from __future__ import annotations

from ..records import Step, Trial
from .rules import Rules

#: The reduction that ends a first iteration. Later ones square the last, as Newton's do.
FIRST_GOAL, LOOSEST_GOAL = 1e-3, 1e-2
#: A step is as good as Newton's once its linear solve has left less than this, and less than
#: the nonlinearity has.
ACCURATE = 0.1
MOST_STEPS = 200


class Pace:
    def __init__(self, rules: Rules) -> None:
        self._rules, self._goal = rules, FIRST_GOAL
        self._reduction, self._steps, self._inner_steps = 1.0, 0, 0
        #: What the linear solves have gained since the last step that was not small.
        self._certainty = 1.0
        #: Whether the next step may meet the application's stol.
        self.expects_small_step = False

    def begin_iteration(self, is_last: bool) -> None:
        if self._steps:
            self._goal = min(LOOSEST_GOAL, self._reduction**2)
        self._goal = max(
            self._goal, 0 if self._rules.takes_secant_steps else self._rules.linear_rtol
        )
        # An estimate of Newton's progress must not be what fails a solve that Newton finishes.
        self._goal **= 1 + is_last
        self._reduction, self._steps, self._inner_steps = 1.0, 0, 0

    def completes(self, step: Step, trial: Trial) -> bool:
        """Take note of an accepted step. True if the iteration has its worth."""
        rules = self._rules
        self._reduction *= 1.0 if trial.changes_active_set else min(trial.ratio, 1.0)
        self._steps, self._inner_steps = self._steps + 1, self._inner_steps + step.inner_steps
        is_small = trial.length * step.norm < rules.stol * step.x_norm
        # A Jacobian from elsewhere gets the length of a step about right, if the step works.
        gain = step.eta if step.fresh or trial.ratio <= ACCURATE else max(step.eta, trial.ratio)
        is_evidence = is_small and not trial.changes_active_set
        self._certainty = self._certainty * gain if is_evidence else 1.0
        self.expects_small_step = trial.ratio * step.norm < rules.stol * step.x_norm
        if not rules.groups or self.step_measures_error or self._is_exhausted:
            return True
        # The step that is to meet stol must be an iteration of its own.
        if self.expects_small_step and not is_small:
            return True
        limit = max(min(ACCURATE, trial.model_error), rules.linear_rtol)
        return (step.fresh and step.eta <= limit) or self._reduction <= self._goal

    @property
    def _is_exhausted(self) -> bool:
        return self._steps >= MOST_STEPS or self._inner_steps >= self._rules.linear_max_it

    @property
    def missing_certainty(self) -> float:
        """What linear solves must still gain before small steps show a small error."""
        rules = self._rules
        needed = ACCURATE if rules.takes_secant_steps else rules.linear_rtol
        return needed / self._certainty if self._certainty else 1.0

    @property
    def step_measures_error(self) -> bool:
        """Whether small steps show a small error. A weak inner solve gives small steps too."""
        return self.missing_certainty >= 1
