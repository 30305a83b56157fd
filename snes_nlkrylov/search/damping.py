"""Our own line searches. Each returns None if no length will do."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..problem.problem import Problem
from ..records import Point, Step, Trial
from .trial import MOST_TRIALS, decreases_enough, try_length

#: That of PETSc's searches.
SHORTEST = 1e-12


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


def damp_naturally(attempt: Callable[[float], Trial], whole: Trial) -> Trial | None:
    """Deuflhard's natural monotonicity test on a Newton step whose `whole` length has failed it.

    `attempt` tries a length, and gives the ratio and the model error in terms of M⁻¹f.
    """
    trial, too_long, found, bar = whole, 1.0, None, 1.0
    for _ in range(MOST_TRIALS):
        length = trial.length
        best = length * length / (2 * trial.model_error) if trial.model_error else 1.0
        if trial.ratio < bar:
            # A trial costs far less than the Jacobian after it, so a timid one is worth bettering.
            found, longer = trial, math.sqrt(length * too_long)
            # Past Deuflhard's estimate of the best length, it must do far better than the model.
            is_bold = longer > best and trial.ratio < 1 - length - trial.model_error / 4
            longer = longer if is_bold else min(longer, best)
            if longer < 2 * length:
                return trial
            trial, bar = attempt(longer), min(trial.ratio, 1 - 2 * longer if is_bold else 1)
        elif found:
            return attempt(found.length)
        else:
            if length < SHORTEST:
                break
            too_long = length
            trial = attempt(min(max(best, length / 100), length / 2) if best >= 0 else length / 4)
    return None
