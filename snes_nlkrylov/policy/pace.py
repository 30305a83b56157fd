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
        self._reduction *= min(trial.ratio, 1.0)
        self._steps, self._inner_steps = self._steps + 1, self._inner_steps + step.inner_steps
        is_small = trial.length * step.norm < rules.stol * step.x_norm
        gain = step.eta if step.fresh else max(step.eta, trial.ratio)
        self._certainty = self._certainty * gain if is_small else 1.0
        # The step that is to meet stol must be an iteration of its own.
        next_is_small = not is_small and trial.ratio * step.norm < rules.stol * step.x_norm
        if not rules.groups or self.step_measures_error or next_is_small or self._is_exhausted:
            return True
        limit = max(min(ACCURATE, trial.model_error), rules.linear_rtol)
        return (step.fresh and step.eta <= limit) or self._reduction <= self._goal

    @property
    def _is_exhausted(self) -> bool:
        return self._steps >= MOST_STEPS or self._inner_steps >= self._rules.linear_max_it

    @property
    def step_measures_error(self) -> bool:
        """Whether small steps show a small error. A weak inner solve gives small steps too."""
        rules = self._rules
        return self._certainty <= (ACCURATE if rules.takes_secant_steps else rules.linear_rtol)
