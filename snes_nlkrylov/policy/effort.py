"""How hard an inner solve works. Every input is a ratio of norms, and so free of units."""

from __future__ import annotations

from typing import Protocol

from ..records import PcKind, Step, Task, Trial, WindowUse
from .memory import Memory
from .rules import Rules

#: The inner steps to start from and fall back to; twice as many if an iteration costs an assembly.
FEWEST_STEPS = 4
#: The tightest forcing term, and the tightest for the first step of a solve.
TIGHTEST_FORCING, FIRST_FORCING = 1e-6, 1e-4
#: The part of the model error that an inner solve aims at.
PAST_MODEL = 0.1
#: However near the outer tolerance is, an inner solve aims at this reduction.
LEAST_AIM = 0.5
#: Model errors below which the inner steps double, and above which they halve.
TRUSTED, DISTRUSTED = 0.03, 0.5
#: The loosest forcing term, and the part of the outer tolerance that an inner solve aims at. Under
#: a strong PC one more inner step costs less than one more residual.
AIMS, STRONG_PC_AIMS = (0.1, 0.8), (0.03, 0.3)
#: While the active set changes, an accurate solve is for the wrong unknowns.
MOVING_SET_FORCING = 0.2
#: Rounding in differenced products drowns the slow modes of a long inner solve. While the model
#: holds, curvature does no harm, and the differencing step grows to so many times its default.
LONGEST_STRETCH = 1000.0


class Effort(Protocol):
    #: Whether a remedy may ask for more than the usual.
    has_reserve: bool
    #: How many times longer than by default a differencing step is.
    stretch: float

    def task(self, needed_reduction: float, utmost: bool, linear: bool) -> Task: ...
    def observe(self, step: Step, trial: Trial) -> None: ...
    def observe_prediction(self, trial: Trial) -> None: ...
    def observe_failure(self) -> None: ...


class FixedEffort:
    """The paper's: m steps, whatever happens."""

    has_reserve, stretch = False, 1.0

    def __init__(self, rules: Rules) -> None:
        self._steps = rules.m if rules.method.nested else 1
        self._pads = rules.method.use is WindowUse.AUGMENT

    def task(self, needed_reduction: float, utmost: bool, linear: bool) -> Task:
        return Task(self._steps, 0.0, pads=self._pads, images_hold=linear)

    def observe(self, step: Step, trial: Trial) -> None:
        pass

    def observe_prediction(self, trial: Trial) -> None:
        pass

    def observe_failure(self) -> None:
        pass


def fewest_steps(assembles: bool) -> int:
    return FEWEST_STEPS * (2 if assembles else 1)


class AdaptiveEffort:
    """Steers by the model error, which each step reveals for free."""

    has_reserve = True

    def __init__(self, rules: Rules, memory: Memory) -> None:
        self._m, self._nested = rules.m, rules.method.nested
        # With a strong PC, or for a user who expects long solves, the forcing term alone decides.
        uncapped = rules.long_restart or rules.pc in (PcKind.DEAR, PcKind.DIRECT)
        self._fewest = rules.m if uncapped else fewest_steps(rules.assembles)
        self._steps = min(rules.m, self._fewest) if self._nested else 1
        self._loosest, self._margin = STRONG_PC_AIMS if uncapped else AIMS
        self._memory: Memory | None = memory
        self._forcing, self.stretch = self._loosest, 1.0
        if rules.assembles and rules.goes_on:
            self._forcing = min(max(PAST_MODEL * memory.first_error, FIRST_FORCING), self._loosest)

    def task(self, needed_reduction: float, utmost: bool, linear: bool) -> Task:
        if utmost:
            return Task(self._m, TIGHTEST_FORCING, images_hold=linear, keep_basis=True)
        enough = min(LEAST_AIM, self._margin * needed_reduction)
        return Task(self._steps, max(self._forcing, enough), images_hold=linear)

    def observe(self, step: Step, trial: Trial) -> None:
        error = trial.model_error
        if self._memory:
            self._memory.note_first_error(1.0 if trial.backtracked else error)
            self._memory = None
        if error >= DISTRUSTED / 2 or trial.backtracked:
            self.stretch = 1.0
        elif step.eta > AIMS[0] and error < TRUSTED:
            self.stretch = min(30 * self.stretch, LONGEST_STRETCH)
        if trial.backtracked or trial.changes_active_set:
            self._resize(0.5)
            self._forcing = MOVING_SET_FORCING if trial.changes_active_set else self._loosest
            return
        if error < TRUSTED:
            self._resize(2)
        elif error > DISTRUSTED:
            self._resize(0.5)
        # Solve a little past the model's accuracy. Where that rules and a new Jacobian will come,
        # follow Eisenstat and Walker.
        stays = error < step.eta or (not step.fresh and error < TRUSTED)
        forcing = PAST_MODEL * error if stays else 0.9 * trial.ratio * trial.ratio
        self._forcing = min(max(forcing, TIGHTEST_FORCING), self._loosest)

    def observe_prediction(self, trial: Trial) -> None:
        # What is left after a good prediction is nearly linear.
        if trial.ratio < TRUSTED:
            self._resize(self._m)
            self._forcing = max(PAST_MODEL * trial.ratio, TIGHTEST_FORCING)

    def observe_failure(self) -> None:
        self.stretch = 1.0

    def _resize(self, factor: float) -> None:
        if self._nested:
            self._steps = min(self._m, max(self._fewest, int(factor * self._steps)))
