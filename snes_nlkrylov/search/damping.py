"""Our own line searches: the paper's, and the default one."""

from __future__ import annotations

import math

from ..records import Patience, Point, Step, Trial
from .line import FAILURE, LineSearch, decreases_enough, rejected


class Halving(LineSearch):
    """The paper's search: a descent check, halving, and a first length that it remembers."""

    _first_length = 1.0

    def __call__(self, here: Point, step: Step, trials: int) -> Trial:
        length = first = self._first_length
        trial = self._try(here, step, length)
        slope = (1 - self._overlap) / length  # the paper's ζ over ‖f‖²
        if not math.isfinite(slope):
            slope = 1 - step.eta**2
        elif slope < 0:
            step.vector.scale(-1.0)
            slope, trial = -slope, self._try(here, step, length)
        # The paper shortens any step, whatever it rests on.
        halvings = Patience.MANY.value if trials > 1 else 0
        while not decreases_enough(trial, slope):
            if not halvings:
                return rejected(trial)
            halvings, length = halvings - 1, length / 2
            trial = self._try(here, step, length)
        self._first_length = min(1.0, 2 * first) if length == first else first / 2
        return trial


class Interpolation(LineSearch):
    """From the full step down by quadratic interpolation, with the model's slope."""

    def __call__(self, here: Point, step: Step, trials: int) -> Trial:
        trial, length, slope = FAILURE, 1.0, max(1 - step.eta**2, 0.0)
        for _ in range(trials):
            trial = self._try(here, step, length)
            if decreases_enough(trial, slope):
                return trial
            excess = trial.ratio * trial.ratio - 1 + 2 * length * slope
            best = length * slope / excess if math.isfinite(excess) and excess > 0 else 0.25
            length *= min(max(best, 0.1), 0.5)
        return rejected(trial)
