"""Watching for stagnation."""

from __future__ import annotations

import math
from collections import deque

from ..records import Step, Trial

#: Each is (steps, factor): that many steps have not lowered the level to that factor.
CREEPING = 5, 0.9
SLOW = 10, 0.99
STAGNANT = 50, 0.99
#: Below this model error a fall of the merit is progress, even where ‖f‖ does not show it.
LINEAR = 0.1
#: But only so much of it, as a singular PC lets the merit fall for ever.
MOST_CREDIT = 1e-16
#: A step length at which damping has all but stopped the iteration.
TINY = 0.02


def is_at_kink(trial: Trial) -> bool:
    """Whether a step had to be tiny, though f is linear along it."""
    return trial.length < TINY and trial.model_error < TINY * trial.length


class Progress:
    def __init__(self, norm: float) -> None:
        self._best_norm, self._undamped_norm = norm, math.inf
        self._credit = 1.0
        #: The product of the gains so far, after each of the recent steps.
        self._levels = deque([1.0], maxlen=STAGNANT[0] + 1)
        #: The number of steps in a row that had to be shortened.
        self.damped = self._tiny = 0

    def record(self, norm: float, step: Step, trial: Trial) -> None:
        gain = min(1.0, norm / (self._best_norm or 1))
        if gain < SLOW[1]:
            self._credit = 1.0
        is_linear = trial.model_error < LINEAR and not trial.changes_active_set
        if trial.point and trial.point.is_weighted and is_linear and self._credit > MOST_CREDIT:
            gain = min(gain, trial.ratio)
            self._credit *= gain
        self._levels.append(self._levels[-1] * gain)
        self._best_norm = min(norm, self._best_norm)
        self.damped = self.damped + 1 if trial.backtracked or not trial.accepted else 0

        is_tiny = trial.length < TINY and trial.ratio > 1 - 2 * TINY
        # Steps that grow while their lengths shrink are closing in on a singular Jacobian.
        self._tiny = self._tiny + 1 if is_tiny and step.norm > self._undamped_norm else 0
        self._undamped_norm = self._undamped_norm if self._tiny else step.norm

    @property
    def is_stuck(self) -> bool:
        return self._tiny >= 2

    def forget_damping(self) -> None:
        self.damped = self._tiny = 0

    def _stalled(self, steps: int, factor: float) -> bool:
        return len(self._levels) > steps and self._levels[-1] >= factor * self._levels[-1 - steps]

    @property
    def creeping(self) -> bool:
        return self.damped >= CREEPING[0] and self._stalled(*CREEPING)

    @property
    def slow(self) -> bool:
        return self._stalled(*SLOW)

    @property
    def stagnant(self) -> bool:
        return self._stalled(*STAGNANT)
