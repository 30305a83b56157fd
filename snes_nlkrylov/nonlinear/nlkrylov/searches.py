"""Our own line searches. Each returns None if no length will do."""

from __future__ import annotations

import math

from ...records import Point, Step, Trial
from ..problem.problem import Problem
from .trial import MOST_TRIALS, decreases_enough, try_length


class Halving:
    """The paper's search: a descent check, halving, and a first length that it remembers."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._first_length = problem, 1.0

    def __call__(self, here: Point, step: Step, trials: int) -> Trial | None:
        first = self._first_length
        trial = try_length(self._problem, here, step, first)
        slope = (1 - trial.overlap) / first  # the paper's ζ over ‖f‖²
        if not math.isfinite(slope):
            slope = 1 - step.eta**2
        elif slope < 0:
            step.vector.scale(-1.0)
            slope, trial = -slope, try_length(self._problem, here, step, first)
        # The paper shortens any step, whatever it rests on.
        for _ in range(MOST_TRIALS if trials > 1 else 0):
            if decreases_enough(trial, slope):
                break
            trial = try_length(self._problem, here, step, trial.length / 2)
        if not decreases_enough(trial, slope):
            return None
        self._first_length = min(1.0, 2 * first) if trial.length == first else first / 2
        return trial


def backtrack(problem: Problem, here: Point, step: Step, trials: int) -> Trial | None:
    """From the whole step down by parabolas, until ‖g‖ falls."""
    length, slope = 1.0, max(1 - step.eta**2, 0.0)
    for _ in range(trials):
        trial = try_length(problem, here, step, length)
        if decreases_enough(trial, slope):
            return trial
        excess = trial.ratio * trial.ratio - 1 + 2 * length * slope
        # A parabola overrates an f that grows faster than it, and one cautious try is cheap.
        least = 0.4 if length == 1 else 0.1
        length *= min(max(length * slope / excess, least), 0.5) if 0 < excess < math.inf else 0.25
    return None
