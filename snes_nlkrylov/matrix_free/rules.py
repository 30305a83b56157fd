"""The default preset's form of the loop in `paper.py`, for a problem with no matrix and no PC.

It adds these rules to the published algorithm. docs/matrix-free.md gives their reasons.

- The inner solves are as accurate as the linear model is; see `forcing.py`.
- A window whose images have gone stale is refreshed or emptied.
- Where Newton's method only halves the error, a longer step is tried.
- Where J is nearly a multiple of the identity, Anderson mixing takes over.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from functools import partial

from .. import nlkrylov
from ..constants import CONTRACTS, LONG_SOLVE, LOOSEST
from ..nlkrylov import StepNormEstimator
from ..records import Pair, Step, Task, WindowUse
from ..watchdog import Watchdog
from . import line_search
from .context import OuterIterate, SolveContext
from .line_search import Trial, backtrack, try_length
from .residual import Point

#: The loop gives up after so many steps that do not together lower ‖f‖ by this factor.
STALL_STEPS, STALL_FACTOR = 50, 0.9
#: A damped step counts as so many, since it shows a valley, where more of them gain little.
DAMPED_STEP = 10
#: An update hook that raises ‖f‖ by this factor has posed a new problem.
NEW_PROBLEM = 2
#: A step that halves the error leaves between these parts of ‖f‖: 1/4 if f is a square, and up to
#: 1/e if it is an exponential.
HALVING_LOW, HALVING_HIGH = 0.2, 0.4
#: After so many such steps in a row, one of this length is tried. At length 2 it might cross over
#: to another root.
HALVINGS, OVERSHOOT = 2, 1.8


class MatrixFree:
    """One run of that loop. Calling it yields the iterates, and returns if steps fail or stall."""

    def __init__(self, context: SolveContext) -> None:
        problem, facts = context.problem, context.problem.facts
        self._context, self._problem, self._window = context, problem, context.window
        self._has_own_search = facts.search_is_chosen or facts.edits_steps
        search = line_search.search if self._has_own_search else backtrack
        self._search = partial(search, problem)
        self._forcing = ForcingControl(context.m, context.method.nested)
        #: Whether the next step begins with linear updates.
        self._is_linear = context.update == "linear"
        #: How many of the newest directions get new images before the next step.
        self._to_refresh = context.window.size
        #: The steps in a row that have halved the error.
        self._halvings = 0
        #: Under a scale, ‖g‖ at the start.
        self._first_merit = math.nan

    def __call__(self, here: Point) -> Iterator[OuterIterate]:
        context, problem = self._context, self._problem
        watchdog, estimator = Watchdog(STALL_STEPS, STALL_FACTOR), StepNormEstimator(here.norm)
        self._rescale(here)
        here, predicted = nlkrylov.take_predicted_step(context, here)
        if predicted:
            self._forcing.observe_prediction(predicted)
            yield OuterIterate(here, math.inf, may_converge=self._is_balanced(here))
        # Anderson mixing gets one turn in a solve.
        may_mix = context.update == "nonlinear" and not (problem.bounds or problem.facts.has_hooks)
        while True:
            before, here = here.norm, nlkrylov.after_hooks(context, here)
            if here.norm > NEW_PROBLEM * before and problem.facts.has_update_hook:
                watchdog = Watchdog(STALL_STEPS, STALL_FACTOR)
            if self._rescale(here):
                self._window.restart("a new scale")
            found = yield from self._find_step(here)
            if not found:
                return
            step, trial = found
            mixing = self._mixing_parameter(here, step, trial) if may_mix else 0.0
            if context.method.minimises:
                trial = nlkrylov.gauss_newton(context, self._search, trial, step)
            self._observe(step, trial)
            if mixing:
                self._store_secant_pair(here, trial.point)
            here = problem.move(trial.point)
            yield nlkrylov.iterate(context, estimator, step, trial, self._is_balanced(here))
            if problem.facts.has_own_test:
                here = problem.after_edits(here)
            if mixing:
                here = yield from self._anderson(here, mixing, step, trial, estimator)
                may_mix = False
            if not watchdog.allows(here.norm, 1 if trial.length >= 1 else DAMPED_STEP):
                return

    def _find_step(self, here: Point) -> Generator[OuterIterate, None, tuple[Step, Trial] | None]:
        """A step that descends: by the usual inner solve, or else by the most accurate one."""

        def usual_task(needed: float) -> Task:
            return self._forcing.task(min(needed, self._imbalance(here)), self._is_linear)

        for task in usual_task, self._forcing.full_task:
            # A failure empties the window. It counts against the task only if that was empty.
            while True:
                step, trial = yield from self._try_step(here, task)
                if trial:
                    self._is_linear = nlkrylov.next_update_is_linear(self._context, step, trial)
                    return step, trial
                self._window.restart("no descent")
                self._is_linear, self._forcing.stretch = False, 1.0
                if step.fresh:
                    break
        return None

    def _try_step(
        self, here: Point, task: Callable[[float], Task]
    ) -> Generator[OuterIterate, None, tuple[Step, Trial | None]]:
        """Steps 1 to 5 of the paper's loop."""
        context = self._context
        self._problem.jacobian.stretch = self._forcing.stretch
        nlkrylov.linearise(context, here)
        if self._to_refresh and self._window.size:
            context.stepper.refresh(self._to_refresh)
        self._to_refresh = 0
        step = yield from nlkrylov.propose(context, here, task, self._is_linear)
        trial = self._overshoot(here, step) or nlkrylov.descend(context, self._search, here, step)
        return step, trial

    def _observe(self, step: Step, trial: Trial) -> None:
        """Adapt the next inner solve and the window to what an accepted step has shown."""
        meets_bound = self._problem.activate(trial.point)
        self._forcing.observe(step, trial, has_failed=trial.length < 1 or meets_bound)
        is_stale = trial.model_error > LOOSEST * step.eta or meets_bound
        if self._context.method.minimises:
            self._to_refresh = self._window.capacity
        elif trial.length < 1:
            self._window.restart("backtracking")
        elif is_stale and step.inner_steps >= LONG_SOLVE:
            # New images cost a product each, which only a long inner solve repays.
            self._to_refresh = step.inner_steps
        elif is_stale:
            self._window.restart("stale model")
        self._count_halvings(step, trial)

    # Longer steps, where Newton's method only halves the error.

    def _count_halvings(self, step: Step, trial: Trial) -> None:
        # The ratio must be well above η, or it only shows how loose the inner solve was.
        is_in_range = max(HALVING_LOW, 2 * step.eta) <= trial.merit_ratio <= HALVING_HIGH
        if trial.length > 1:
            # A long step spoils the other components. One plain step mends them before the next.
            self._halvings = HALVINGS - 1
        elif step.fresh and trial.length == 1 and is_in_range:
            self._halvings = (self._halvings + 1) % (HALVINGS + 1)
        else:
            self._halvings = 0

    def _overshoot(self, here: Point, step: Step) -> Trial | None:
        """The longer step, if it is due and does better than halving the error would.

        Newton's method halves the error at a singular root, and far out on a power of x. GMRESR
        never overshoots, so that it shows the rate that the paper proves for singular roots.
        """
        is_free = self._context.method.use is not WindowUse.NONE and not self._has_own_search
        if not (self._halvings == HALVINGS and is_free and step.fresh and step.usable):
            return None
        if self._problem.storage.scale or not self._problem.facts.tests:
            return None
        trial = try_length(self._problem, here, step, OVERSHOOT)
        return trial if trial.merit_ratio <= HALVING_LOW else None

    # Anderson mixing, for a Jacobian that is nearly a multiple of the identity.

    def _mixing_parameter(self, here: Point, step: Step, trial: Trial) -> complex:
        """The β with J⁻¹ ≈ βI, if a step from one product has left little of f. Otherwise 0."""
        context, problem = self._context, self._problem
        is_plain = not (problem.model.has_pc or problem.storage.scale or context.method.minimises)
        is_fast = step.fresh and step.inner_steps == 1 and step.eta <= LOOSEST
        if not (is_plain and is_fast and context.cycle and not self._has_own_search):
            return 0.0
        if trial.length < 1 or trial.merit_ratio > DISTRUSTED:
            return 0.0
        return problem.space.dots((step.vector, here.g))[0].item() / here.merit**2

    def _store_secant_pair(self, before: Point, here: Point) -> None:
        """Put the differences of x and of g where the window takes its next pair from."""
        direction, image, *_ = self._window.inbox
        direction.waxpy(-1.0, before.x, here.x)
        image.waxpy(-1.0, before.g, here.g)

    def _anderson(
        self, here: Point, mixing: complex, step: Step, trial: Trial, estimator: StepNormEstimator
    ) -> Generator[OuterIterate, None, Point]:
        """Anderson mixing, until it slows down. A step costs one residual and no product.

        The window holds secant pairs, and the step is Py + β·(g - Vy) with y = Vᴴg.
        """
        context, problem, window = self._context, self._problem, self._window
        curvature, last_ratio = trial.model_error / step.norm, 0.0
        window.restart("secant steps")
        while True:
            window.append(Pair(window.inbox.direction, window.inbox.image, 1))
            window.begin_solve(here.g, here.merit)
            window.minimise()
            step = window.as_step(here.merit, mixing)
            problem.counts.secant_steps += 1
            problem.counts.inner_steps += 1
            if context.monitor:
                nlkrylov.linearise(context, here)
                nlkrylov.show_to_monitor(context, here, step)
                context.monitor.note("secant steps")
            found = backtrack(problem, here, step, 1)
            if not found:
                break
            before, here = here, problem.move(found.point)
            self._store_secant_pair(before, here)
            yield nlkrylov.iterate(context, estimator, step, found, may_converge=True)
            if found.merit_ratio * last_ratio > CONTRACTS**2:
                break
            if curvature * step.norm > TRUSTED:
                # Over this step the Jacobian has changed too much for the older pairs to hold.
                window.restart("secant steps")
            last_ratio = found.merit_ratio
        window.restart("slow secant steps")
        return here

    # Under a scale, g is f with its rows balanced, and must fall by the relative tolerance too.

    def has_balanced(self, start: Point, here: Point) -> bool:
        """Whether ‖g‖ has fallen by that tolerance from `start` to `here`, under another loop."""
        self._rescale(start)
        self._problem.model.express(here)
        return self._is_balanced(here)

    def _rescale(self, here: Point) -> bool:
        """Measure the scale if that is due, and weigh the residual anew. True if so."""
        problem = self._problem
        if not problem.rescale(here):
            return False
        problem.activate(here)
        problem.model.choose_frame()
        problem.model.express(here)
        if math.isnan(self._first_merit):
            self._first_merit = here.merit
        return True

    def _imbalance(self, here: Point) -> float:
        """The factor by which ‖g‖ must still fall. At 1 or above it has fallen enough."""
        stopping = self._context.stopping
        if not (self._problem.storage.scales_model and here.merit and stopping.target):
            return math.inf
        return stopping.target / stopping.first_norm * self._first_merit / here.merit

    def _is_balanced(self, here: Point) -> bool:
        return self._imbalance(here) >= 1


# How accurately a matrix-free inner solve works, chosen from the error of the linear model.
#
# The model error is ‖f₊ - (f - Vy)‖/‖f‖, which each step reveals at no cost. Accuracy beyond it is
# wasted.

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
