"""How hard an inner solve works. Every input is a ratio of norms, and so free of units."""

from __future__ import annotations

from typing import Protocol

from ..records import Method, Step, Task, Trial, WindowUse

#: The inner steps to start from and fall back to; twice as many if an iteration costs an assembly.
FEWEST_STEPS = 4
TIGHTEST_FORCING, LOOSEST_FORCING = 1e-6, 0.1
#: However near the outer tolerance is, an inner solve aims at this reduction.
LEAST_AIM = 0.5
#: Model errors below which the inner steps double, and above which they halve.
TRUSTED, DISTRUSTED = 0.03, 0.5
#: The part of the outer tolerance that an inner solve aims at.
TOLERANCE_MARGIN = 0.8


class Effort(Protocol):
    #: Whether a remedy may ask for more than the usual.
    has_reserve: bool

    def task(self, norm: float, target: float, utmost: bool) -> Task: ...
    def observe(self, step: Step, trial: Trial) -> None: ...
    def observe_prediction(self, trial: Trial) -> None: ...


class FixedEffort:
    """The paper's: m steps, whatever happens."""

    has_reserve = False

    def __init__(self, method: Method, m: int) -> None:
        self._steps, self._pads = m if method.nested else 1, method.use is WindowUse.AUGMENT

    def task(self, norm: float, target: float, utmost: bool) -> Task:
        return Task(self._steps, 0.0, norm, pads=self._pads)

    def observe(self, step: Step, trial: Trial) -> None:
        pass

    def observe_prediction(self, trial: Trial) -> None:
        pass


def fewest_steps(assembles: bool) -> int:
    return FEWEST_STEPS * (2 if assembles else 1)


class AdaptiveEffort:
    """Steers by the model error, which each step reveals for free."""

    has_reserve = True

    def __init__(self, method: Method, m: int, assembles: bool) -> None:
        self._m, self._nested, self._fewest = m, method.nested, fewest_steps(assembles)
        self._steps = min(m, self._fewest) if method.nested else 1
        self._forcing = LOOSEST_FORCING

    def task(self, norm: float, target: float, utmost: bool) -> Task:
        if utmost:
            return Task(self._m, TIGHTEST_FORCING, norm, keep_basis=True)
        enough = min(LEAST_AIM, TOLERANCE_MARGIN * target / norm)
        return Task(self._steps, max(self._forcing, enough), norm)

    def observe(self, step: Step, trial: Trial) -> None:
        error = trial.model_error
        if trial.backtracked:
            self._resize(0.5)
            self._forcing = LOOSEST_FORCING
            return
        if error < TRUSTED:
            self._resize(2)
        elif error > DISTRUSTED:
            self._resize(0.5)
        # Solve a little past the model's accuracy; where that rules, follow Eisenstat and Walker.
        forcing = 0.1 * error if error < step.eta else 0.9 * trial.ratio * trial.ratio
        self._forcing = min(max(forcing, TIGHTEST_FORCING), LOOSEST_FORCING)

    def observe_prediction(self, trial: Trial) -> None:
        # What is left after a good prediction is nearly linear.
        if trial.ratio < TRUSTED:
            self._resize(self._m)
            self._forcing = max(0.1 * trial.ratio, TIGHTEST_FORCING)

    def _resize(self, factor: float) -> None:
        if self._nested:
            self._steps = min(self._m, max(self._fewest, int(factor * self._steps)))
