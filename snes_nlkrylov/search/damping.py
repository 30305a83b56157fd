"""Our own line searches: the paper's, and the default one."""

from __future__ import annotations

import math

from ..records import Patience, Plan, Point, Step, Trial
from .line import FAILURE, LineSearch, decreases_enough, rejected

#: A step that leaves so much of g, reversed, went too far, as steps on a Picard matrix do.
REFLECTED = 0.5


class Halving(LineSearch):
    """The paper's search: a descent check, halving, and a first length that it remembers."""

    _first_length = 1.0

    def __call__(self, here: Point, step: Step, plan: Plan, trials: int) -> Trial:
        length = first = self._first_length
        trial = self.try_length(here, step, plan, length)
        slope = (1 - self._overlap) / length  # the paper's ζ over ‖f‖²
        if not math.isfinite(slope):
            slope = 1 - step.eta**2
        elif slope < 0:
            step.vector.scale(-1.0)
            slope, trial = -slope, self.try_length(here, step, plan, length)
        # The paper shortens any step, whatever it rests on.
        halvings = Patience.MANY.value if trials > 1 else 0
        while not decreases_enough(trial.ratio, length, slope):
            if not halvings:
                return rejected(trial)
            halvings, length = halvings - 1, length / 2
            trial = self.try_length(here, step, plan, length)
        self._first_length = min(1.0, 2 * first) if length == first else first / 2
        return trial


class Interpolation(LineSearch):
    """From the full step down, until the merit falls.

    Where the merit is ‖M⁻¹f‖, that is Deuflhard's natural monotonicity test.
    """

    def __call__(self, here: Point, step: Step, plan: Plan, trials: int) -> Trial:
        trial, length, slope = FAILURE, 1.0, max(1 - step.eta**2, 0.0)
        too_long, fallback, is_bold = 1.0, FAILURE, False
        for attempt in range(trials):
            trial = self.try_length(here, step, plan, length)
            assert trial.point
            falls = plan.may_climb or trial.point.level < here.level
            bar = min(fallback.ratio, 1 - 2 * length if is_bold else 1)
            is_better = trial.ratio < bar or length == fallback.length
            if not (falls and is_better and decreases_enough(trial.ratio, length, slope)):
                too_long = length
                length = fallback.length or length * self._shortening(here, trial, slope)
                continue
            is_reflected = self._problem.jacobian.assembles and self._overlap < -REFLECTED
            if is_reflected and step.fresh and attempt == 0 and trials > 2:
                fallback, length = trial, 1 / (1 - self._overlap)
                continue
            # A trial costs far less than the Jacobian after it, so a timid one is worth bettering.
            longer = math.sqrt(length * too_long)
            is_bold = (
                trial.ratio < 1 - length - 0.25 * trial.model_error
                and longer > self._trusted_length(trial)
            )
            if not is_bold:
                longer = min(longer, self._trusted_length(trial))
            is_final = length == fallback.length or attempt + 2 >= trials
            if is_final or not here.is_weighted or longer < 2 * length:
                return trial
            fallback, length = trial, longer
        return rejected(trial)

    def _shortening(self, here: Point, trial: Trial, slope: float) -> float:
        excess = trial.ratio * trial.ratio - 1 + 2 * trial.length * slope
        if not (math.isfinite(excess) and excess > 0):
            return 0.25
        if here.is_weighted:
            return min(max(self._trusted_length(trial) / trial.length, 0.01), 0.5)
        # A parabola overrates an f that grows faster than it, and one cautious try is cheap.
        least = 0.4 if trial.length == 1 else 0.1
        return min(max(trial.length * slope / excess, least), 0.5)

    def _trusted_length(self, trial: Trial) -> float:
        """Deuflhard's estimate of the best, from how far g₊ is from the linear model."""
        return 0.5 * trial.length**2 / trial.model_error if trial.model_error else 1.0
