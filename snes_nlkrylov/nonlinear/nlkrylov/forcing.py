"""How hard a matrix-free inner solve works. It steers by the model error, which comes free."""

from __future__ import annotations

from ...constants import LOOSEST
from ...records import Step, Task
from .line_search import Trial

#: Differenced products are no more accurate than this.
TIGHTEST = 1e-6
#: Inner steps start at this and double while the model holds: long early steps leave the basin.
FEWEST_STEPS = 4
#: The model errors below which the model holds, and above which it fails.
TRUSTED, DISTRUSTED = 0.03, 0.5
#: While it holds, differences grow this long, as their rounding drowns the slow modes.
LONGEST_STRETCH = 1000.0


class ForcingControl:
    """Sets the steps, the tolerance and the differencing step of the next inner solve."""

    def __init__(self, m: int, nested: bool) -> None:
        self._m, self._most = m, m if nested else 1
        self._steps, self._forcing = min(self._most, FEWEST_STEPS), LOOSEST
        #: How many times longer than by default a differencing step is.
        self.stretch = 1.0

    def task(self, needed_reduction: float, images_hold: bool) -> Task:
        return Task(self._steps, max(self._forcing, min(0.5, 0.8 * needed_reduction)), images_hold)

    def full_task(self, needed_reduction: float) -> Task:
        self.stretch = 1.0
        return Task(self._m, TIGHTEST, keep_basis=True)

    def observe(self, step: Step, trial: Trial, has_failed: bool) -> None:
        """The model `has_failed` if the step was damped, or has met a bound."""
        error = trial.model_error
        if error >= DISTRUSTED / 2 or trial.length < 1:
            self.stretch = 1.0
        elif step.eta > LOOSEST and error < TRUSTED:
            self.stretch = min(LONGEST_STRETCH**0.5 * self.stretch, LONGEST_STRETCH)
        if has_failed or error > DISTRUSTED:
            self._resize(0.5)
        elif error < TRUSTED:
            self._resize(2)
        # Solve a little past the model's accuracy. Where that rules, follow Eisenstat and Walker.
        holds = error < step.eta or (not step.fresh and error < TRUSTED)
        forcing = LOOSEST * error if holds else 0.9 * trial.merit_ratio**2
        self._forcing = LOOSEST if has_failed else min(max(forcing, TIGHTEST), LOOSEST)

    def observe_prediction(self, trial: Trial) -> None:
        """What is left after a good one is nearly linear."""
        if trial.merit_ratio < TRUSTED:
            self._resize(self._m)
            self._forcing = max(LOOSEST * trial.merit_ratio, TIGHTEST)

    def _resize(self, factor: float) -> None:
        self._steps = min(self._most, max(FEWEST_STEPS, int(factor * self._steps)))
