"""Longer steps where Newton's method only halves the error.

It does so near a singular root, and far from any root where f grows like a power of x.
"""

from __future__ import annotations

from ..records import Step, Trial

#: What such a step leaves of f: from 1/4 for a square to 1/e for an exponential.
RATIOS = 0.2, 0.4
#: 2 would be right for a square, but might cross over to another root.
LENGTH = 1.8


class Overshoot:
    def __init__(self) -> None:
        self._slow_steps, self._last_norm = 0, 0.0

    @property
    def length(self) -> float:
        """That of the next step's first trial."""
        return LENGTH if self._slow_steps >= 2 else 1.0

    def observe(self, step: Step, trial: Trial) -> None:
        is_slow = RATIOS[0] <= trial.ratio <= RATIOS[1] and step.eta <= trial.ratio / 2
        if trial.length > 1:
            # One plain step mends what the long one did to the other components.
            self._slow_steps = 1
        elif trial.length == 1 and step.fresh and is_slow and self.length == 1:
            self._slow_steps += 1
        else:
            self._slow_steps = 0
