"""How accurately a matrix-free inner solve works, chosen from the error of the linear model.

The model error is ‖f₊ - (f - Vy)‖/‖f‖, which each step reveals at no cost. Accuracy beyond it is
wasted.
"""

from __future__ import annotations

from ...constants import LOOSEST
from ...records import Step, Task
from .line_search import Trial

#: The tightest forcing term. Differenced products are no more accurate than this.
TIGHTEST = 1e-6
#: Inner steps start at this and double while the model holds: long early steps leave the basin.
FEWEST_STEPS = 4
#: The model errors below which the model holds, and above which it fails.
TRUSTED, DISTRUSTED = 0.03, 0.5
#: The differencing step grows up to this factor, since rounding in short differences drowns the
#: slow modes. It gets there in two steps.
LONGEST_STRETCH = 1000.0
#: The last inner solve aims at this part of the ‖f‖ that the outer tolerance allows.
FINAL_MARGIN = 0.8
#: Its forcing term is at most this, however near that tolerance is.
LOOSEST_FINAL = 0.5
#: The γ of Eisenstat and Walker's second forcing term, γ·(‖f₊‖/‖f‖)².
GAMMA = 0.9


class ForcingControl:
    """Sets the forcing term, the most steps and the differencing step of the next inner solve."""

    def __init__(self, m: int, nested: bool) -> None:
        self._m, self._most_steps = m, m if nested else 1
        self._steps, self._forcing = min(self._most_steps, FEWEST_STEPS), LOOSEST
        #: How many times longer than by default a differencing step is.
        self.stretch = 1.0

    def task(self, needed_reduction: float, images_hold: bool) -> Task:
        """The usual inner solve, which never aims far below the outer tolerance."""
        sufficient = min(LOOSEST_FINAL, FINAL_MARGIN * needed_reduction)
        return Task(self._steps, max(self._forcing, sufficient), images_hold)

    def full_task(self, needed_reduction: float) -> Task:
        """The most accurate inner solve, for when the usual one gives no descent."""
        return Task(self._m, TIGHTEST, keep_basis=True)

    def observe(self, step: Step, trial: Trial, has_failed: bool) -> None:
        """Adapt to an accepted step. The model `has_failed` if it was damped, or met a bound."""
        error = trial.model_error
        if error >= DISTRUSTED / 2 or trial.length < 1:
            self.stretch = 1.0
        elif step.eta > LOOSEST and error < TRUSTED:
            # The inner solve was slow although the problem is nearly linear.
            self.stretch = min(LONGEST_STRETCH**0.5 * self.stretch, LONGEST_STRETCH)
        if has_failed or error > DISTRUSTED:
            self._scale_steps(0.5)
        elif error < TRUSTED:
            self._scale_steps(2)
        # While the linear residual is the larger error, solve a little past the model's accuracy.
        # Once the model error is the larger, follow Eisenstat and Walker.
        holds = error < step.eta or (not step.fresh and error < TRUSTED)
        forcing = LOOSEST * error if holds else GAMMA * trial.merit_ratio**2
        self._forcing = LOOSEST if has_failed else min(max(forcing, TIGHTEST), LOOSEST)

    def observe_prediction(self, trial: Trial) -> None:
        """After a good predicted step the problem is nearly linear, so allow all m steps."""
        if trial.merit_ratio < TRUSTED:
            self._scale_steps(self._m)
            self._forcing = max(LOOSEST * trial.merit_ratio, TIGHTEST)

    def _scale_steps(self, factor: float) -> None:
        self._steps = min(self._most_steps, max(FEWEST_STEPS, int(factor * self._steps)))
