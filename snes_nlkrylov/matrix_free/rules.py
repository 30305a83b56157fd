"""The default preset's rules for the loop of `nlkrylov.py`. docs/matrix-free.md has their reasons.

- The inner solves are as accurate as the linear model is. Each step reveals its error,
  ‖f₊ - (f - Vy)‖/‖f‖, at no cost.
- A window whose images have gone stale is refreshed or emptied.
- Where J is nearly a multiple of the identity, Anderson mixing takes over.
- Under a scale, the balanced residual g must fall by the relative tolerance too.
"""

import math
from collections.abc import Callable, Generator, Iterator

from .._petsc.calls import TINY
from ..constants import CONTRACTS, LONG_SOLVE, LOOSEST
from ..endings import Ending, Stop
from ..nlkrylov import STALL_STEPS, NlKrylov, backtrack
from ..records import Pair, Step, Task
from ..watchdog import Watchdog
from .problem import Problem, Trial
from .residual import Iterate, Point

#: Newton's method follows, so the loop gives up unless ‖f‖ keeps falling by this factor. A damped
#: step counts as so many, since it shows a valley, where more of them gain little.
PROGRESS, DAMPED_STEP = 0.9, 10
#: An update hook that raises ‖f‖ by this factor has posed a new problem.
NEW_PROBLEM = 2
#: The tightest forcing term. Differenced products are no more accurate than this.
PRODUCT_NOISE = 1e-6
#: Inner steps start at this and double while the model holds: long early steps leave the basin.
FEWEST_STEPS = 4
#: The model errors below which the model holds, and above which it fails.
TRUSTED, DISTRUSTED = 0.03, 0.5
#: The differencing step grows up to this factor, since rounding in short differences drowns the
#: slow modes. It gets there in two steps.
LONGEST_STRETCH = 1000.0
#: The last inner solve aims at this part of the ‖f‖ that the outer tolerance allows. Its forcing
#: term is at most the second number, however near that tolerance is.
FINAL_MARGIN, LOOSEST_FINAL = 0.8, 0.5
#: The γ of Eisenstat and Walker's second forcing term, γ·(‖f₊‖/‖f‖)².
GAMMA = 0.9


class MatrixFree(NlKrylov):
    """The iteration with those rules."""

    def __init__(self, problem: Problem, subroutine: Callable[[Task], Pair], start: Point) -> None:
        super().__init__(problem, subroutine, start)
        self.watchdog, self._was_damped = Watchdog(STALL_STEPS, PROGRESS), False
        self._most_steps = self.work.m if self.work.method.nested else 1
        #: The steps and the forcing term of the next inner solve.
        self._steps, self._forcing = min(self._most_steps, FEWEST_STEPS), LOOSEST
        #: Whether the usual inner solve has found no descent from this point.
        self._needs_accuracy = False
        #: How many of the newest directions get new images before the next step.
        self._to_refresh = self.window.size
        #: Anderson mixing gets one turn in a solve.
        is_plain = self.work.cycle and not (problem.has_pc or problem.bounds or self.work.scale)
        is_free = not (problem.facts.has_hooks or problem.has_own_search)
        self._may_mix = is_plain and is_free and self.update == "nonlinear"
        problem.rescale(start)
        self._first_merit = start.merit

    def iterates(self, here: Point) -> Iterator[Iterate]:
        if trial := self.problem.try_predicted_step(here):
            if trial.merit_ratio < TRUSTED:
                # The problem is nearly linear.
                self._steps = self._most_steps
                self._forcing = max(LOOSEST * trial.merit_ratio, PRODUCT_NOISE)
            here = trial.point
            yield Iterate(here, math.inf, may_converge=self.may_converge(here))
        yield from super().iterates(here)

    def check_progress(self, here: Point) -> None:
        if not self.watchdog.allows(here.norm, DAMPED_STEP if self._was_damped else 1):
            raise Stop(Ending.NO_DESCENT)

    def run_hooks(self, here: Point) -> Point:
        before, here = here.norm, super().run_hooks(here)
        if here.norm > NEW_PROBLEM * before and self.problem.facts.has_update_hook:
            self.watchdog = Watchdog(STALL_STEPS, PROGRESS)
        if self.problem.rescale(here):
            self.window.restart("a new scale")
        return here

    def linearise(self, here: Point) -> None:
        super().linearise(here)
        if self._to_refresh and self.window.size:
            self.problem.refresh_window(self._to_refresh)
        self._to_refresh = 0

    def task(self, here: Point) -> Task:
        """As a rule it stops at the forcing term, and never far below the outer tolerance."""
        if self._needs_accuracy:
            return accurate_task(self.problem)
        eta = self.window.residual_norm / (here.merit or 1)
        needed = self.problem.stopping.target / (here.norm or TINY) / (eta or 1)
        sufficient = min(LOOSEST_FINAL, FINAL_MARGIN * min(needed, self._imbalance(here)))
        return Task(self._steps, max(self._forcing, sufficient), self.is_linear)

    def armijo(self, here: Point, step: Step, cuts: int) -> Trial | None:
        """Always begin with the whole step, and take the slope from the linear model."""
        whole, slope = self.problem.try_length(here, step, 1.0), max(1 - step.eta**2, 0.0)
        return backtrack(self.problem, here, step, whole, slope, cuts)

    def prepare_retry(self, failed: Step) -> None:
        """Try without the window, and then by the most accurate inner solve."""
        self.window.restart("no descent")
        self.is_linear, self.problem.jacobian.stretch = False, 1.0
        if failed.fresh and self._needs_accuracy:
            raise Stop(Ending.NO_DESCENT)
        self._needs_accuracy |= failed.fresh

    def adapt(self, step: Step, trial: Trial) -> None:
        """Fit the next inner solve and the window to what an accepted step has shown."""
        self._was_damped, self._needs_accuracy = trial.length < 1, False
        meets_bound = self.problem.activate(trial.point)
        self._adapt_inner_solve(step, trial, has_failed=self._was_damped or meets_bound)
        is_stale = trial.model_error > LOOSEST * step.eta or meets_bound
        if self.work.method.minimises:
            self._to_refresh = self.window.capacity
        elif self._was_damped:
            self.window.restart("backtracking")
        elif is_stale and step.inner_steps >= LONG_SOLVE:
            # New images cost a product each, which only a long inner solve repays.
            self._to_refresh = step.inner_steps
        elif is_stale:
            self.window.restart("stale model")

    def _adapt_inner_solve(self, step: Step, trial: Trial, has_failed: bool) -> None:
        jacobian, error = self.problem.jacobian, trial.model_error
        if error >= DISTRUSTED / 2 or trial.length < 1:
            jacobian.stretch = 1.0
        elif step.eta > LOOSEST and error < TRUSTED:
            # The inner solve was slow although the problem is nearly linear.
            jacobian.stretch = min(LONGEST_STRETCH**0.5 * jacobian.stretch, LONGEST_STRETCH)
        if has_failed or error > DISTRUSTED:
            self._steps = min(max(self._steps // 2, FEWEST_STEPS), self._most_steps)
        elif error < TRUSTED:
            self._steps = min(2 * self._steps, self._most_steps)
        # While the linear residual is the larger error, solve a little past the model's accuracy.
        # Once the model error is the larger, follow Eisenstat and Walker.
        holds = error < step.eta or (not step.fresh and error < TRUSTED)
        forcing = LOOSEST * error if holds else GAMMA * trial.merit_ratio**2
        self._forcing = LOOSEST if has_failed else min(max(forcing, PRODUCT_NOISE), LOOSEST)

    def accept(self, here: Point, step: Step, trial: Trial) -> Generator[Iterate, None, Point]:
        """If a single product has left little of f, go on by Anderson mixing."""
        is_fast = step.fresh and step.inner_steps == 1 and step.eta <= LOOSEST
        has_held = trial.length >= 1 and trial.merit_ratio <= DISTRUSTED
        if self._may_mix and is_fast and has_held and not self.work.method.minimises:
            return (yield from self._anderson(here, step, trial))
        return self.residual.after_test((yield from super().accept(here, step, trial)))

    def _anderson(self, here: Point, step: Step, trial: Trial) -> Generator[Iterate, None, Point]:
        """Accept the step, and mix until that slows down. A step costs a residual and no product.

        The window holds secant pairs, and the step is Py + β·(g - Vy) with y = Vᴴg and J⁻¹ ≈ βI.
        """
        problem, window, (direction, image, *_) = self.problem, self.window, self.window.inbox
        beta = problem.space.dots((step.vector, here.g))[0].item() / here.merit**2
        curvature, ratios, self._may_mix = trial.model_error / step.norm, [0.0, 0.0], False
        found: Trial | None = trial
        while found:
            direction.waxpy(-1.0, here.x, found.point.x)
            image.waxpy(-1.0, here.g, found.point.g)
            here = self.residual.after_test((yield from super().accept(here, step, found)))
            if ratios[-2] * ratios[-1] > CONTRACTS**2:
                break
            # Over a long step the Jacobian changes too much for the older pairs to hold.
            if found is trial or curvature * step.norm > TRUSTED:
                window.restart("secant steps")
            window.append(Pair(direction, image, 1))
            window.begin_solve(here.g, here.merit)
            window.minimise()
            step = window.as_step(here.merit, beta)
            problem.counts.secant_steps += 1
            problem.counts.inner_steps += 1
            if problem.monitor:
                problem.linearise(here)
                self.show_to_monitor(here, step)
                problem.note("secant steps")
            if found := self.armijo(here, step, cuts=0):
                ratios.append(found.merit_ratio)
        window.restart("slow secant steps")
        return here

    def may_converge(self, here: Point) -> bool:
        return self._imbalance(here) >= 1

    def _imbalance(self, here: Point) -> float:
        """Under a scale, the factor by which ‖g‖ must still fall. From 1 up it is low enough."""
        stopping = self.problem.stopping
        if not (self.problem.columns and here.merit and stopping.target):
            return math.inf
        return stopping.target / stopping.first_norm * self._first_merit / here.merit


def accurate_task(problem: Problem) -> Task:
    """The most accurate inner solve. It keeps its Krylov basis."""
    return Task(problem.work.m, PRODUCT_NOISE, keep_basis=True)
