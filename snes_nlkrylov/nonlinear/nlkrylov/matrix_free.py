"""The paper's loop with an effort that follows the model error, for a problem with no matrix or PC.

Each step is an iteration. It gives up, and returns, when steps fail or stall.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from functools import partial

from ...constants import CONTRACTS, LONG_SOLVE, LOOSEST, STAGNATION
from ...records import Pair, Step, Task, WindowUse
from ...watchdog import Watchdog
from ..problem.points import Point
from . import application_search, template
from .context import OuterIterate, SolveContext
from .forcing import DISTRUSTED, TRUSTED, ForcingControl
from .line_search import Trial, backtrack, try_length
from .template import StepNormEstimator

#: The step length where Newton only halves the error. At 2 it might cross over to another root.
OVERSHOOT = 1.8


class MatrixFree:
    """The default preset's form of the paper's loop. Calling it gives its iterates."""

    def __init__(self, context: SolveContext) -> None:
        problem, facts = context.problem, context.problem.facts
        self._context, self._problem, self._window = context, problem, context.window
        self._is_chosen = facts.search_is_chosen or facts.edits_steps
        self._search = partial(application_search.search if self._is_chosen else backtrack, problem)
        self._forcing = ForcingControl(context.m, context.method.nested)
        self._is_linear = context.update == "linear"
        #: The directions to give new images before the next step, and Newton steps that halved.
        self._stale, self._halvings = context.window.size, 0
        self._first_merit = math.nan

    def __call__(self, here: Point) -> Iterator[OuterIterate]:
        context, problem = self._context, self._problem
        watchdog, estimator = Watchdog(STAGNATION, 0.9), StepNormEstimator(here.norm)
        self._rescale(here)
        here, predicted = template.predict(context, here)
        if predicted:
            self._forcing.observe_prediction(predicted)
            yield OuterIterate(here, math.inf, may_converge=self._is_balanced(here))
        may_mix = context.update == "nonlinear" and not (problem.bounds or problem.facts.has_hooks)
        while True:
            before, here = here.norm, template.after_hooks(context, here)
            if here.norm > 2 * before and problem.facts.has_update_hook:
                watchdog = Watchdog(STAGNATION, 0.9)  # the hook has posed a new problem
            if self._rescale(here):
                self._window.restart("a new scale")
            step, trial = yield from self._step(here)
            if not trial:
                return
            mixing = self._mixing(step, trial) if may_mix else 0.0
            if context.method.minimises:
                trial = template.gauss_newton(context, self._search, trial, step)
            self._observe(step, trial)
            if mixing:
                self._pair_with(here, trial.point)
            here = problem.move(trial.point)
            yield template.iterate(context, estimator, step, trial, self._is_balanced(here))
            if problem.facts.has_own_test:
                here = problem.after_edits(here)
            if mixing:
                here, may_mix = (
                    (yield from self._anderson(here, mixing, step, trial, estimator)),
                    False,
                )
            # A damped step shows a valley, where more of them gain little.
            if not watchdog.allows(here.norm, 2 if trial.length >= 1 else STAGNATION / 5):
                return

    def _step(self, here: Point) -> Generator[OuterIterate, None, tuple[Step, Trial | None]]:
        """Try the usual effort, then an empty window, and then all m steps."""
        context, problem, forcing = self._context, self._problem, self._forcing

        def usual(needed: float) -> Task:
            return forcing.task(min(needed, self._imbalance(here)), self._is_linear)

        task: Callable[[float], Task] = usual
        while True:
            problem.jacobian.stretch(forcing.stretch)
            template.linearise(context, here)
            if self._stale and self._window.size:
                context.stepper.refresh(self._stale)
            self._stale = 0
            step = yield from template.propose(
                context, here, task, self._is_linear and task is usual
            )
            trial = self._overshoot(here, step) or template.descend(
                context, self._search, here, step
            )
            self._is_linear = bool(trial) and (
                context.update == "linear"
                or (context.update == "adaptive" and template.agrees(step, trial, context.theta))
            )
            if trial:
                return step, trial
            self._window.restart("no descent")
            if step.fresh and task is not usual:
                return step, None
            if step.fresh:
                task = forcing.full_task
            forcing.stretch = 1.0

    def _observe(self, step: Step, trial: Trial) -> None:
        meets_bound = self._problem.activate(trial.point)
        self._forcing.observe(step, trial, has_failed=trial.length < 1 or meets_bound)
        is_stale = trial.model_error > LOOSEST * step.eta or meets_bound
        if self._context.method.minimises:
            self._stale = self._window.capacity
        elif trial.length < 1:
            self._window.restart("backtracking")
        elif is_stale and step.inner_steps >= LONG_SOLVE:
            self._stale = step.inner_steps
        elif is_stale:
            self._window.restart("stale model")
        # From 1/4 for a square to 1/e for an exponential.
        halves = (
            step.fresh and trial.length == 1 and max(0.2, 2 * step.eta) <= trial.merit_ratio <= 0.4
        )
        # One plain step mends what a long one did to the other components.
        self._halvings = 1 if trial.length > 1 else (self._halvings + 1) % 3 if halves else 0

    def _overshoot(self, here: Point, step: Step) -> Trial | None:
        """Newton only halves the error at a singular root, and far out on a power of x.

        GMRESR keeps that halving, which the paper's theorem states.
        """
        is_free = self._context.method.use is not WindowUse.NONE and not self._is_chosen
        if not (self._halvings == 2 and is_free and step.fresh and step.usable):
            return None
        if self._problem.storage.scale or not self._problem.facts.tests:
            return None
        trial = try_length(self._problem, here, step, OVERSHOOT)
        return trial if trial.merit_ratio <= 0.2 else None

    # Anderson mixing, for a Jacobian that is nearly a multiple of the identity.

    def _mixing(self, step: Step, trial: Trial) -> complex:
        """That multiple's inverse, once a single product has left little."""
        context, problem = self._context, self._problem
        is_plain = not (problem.model.has_pc or problem.storage.scale or context.method.minimises)
        is_fast = step.fresh and step.inner_steps == 1 and step.eta <= LOOSEST
        if not (is_plain and is_fast and context.cycle and not self._is_chosen):
            return 0.0
        if trial.length < 1 or trial.merit_ratio > DISTRUSTED or not problem.points.here:
            return 0.0
        here = problem.points.here
        return problem.space.dots((step.vector, here.g))[0].item() / here.merit**2

    def _pair_with(self, before: Point, here: Point) -> None:
        direction, image, _, _ = self._window.inbox
        direction.waxpy(-1.0, before.x, here.x)
        image.waxpy(-1.0, before.g, here.g)

    def _anderson(
        self, here: Point, mixing: complex, step: Step, trial: Trial, estimator: StepNormEstimator
    ) -> Generator[OuterIterate, None, Point]:
        """Each step costs one residual and no product. They end when they slow down."""
        context, problem, window = self._context, self._problem, self._window
        curvature, last_ratio = trial.model_error / step.norm, 0.0
        window.restart("secant steps")
        while True:
            window.append(Pair(window.inbox.direction, window.inbox.image, 1))
            window.begin_solve(here.g, here.merit)
            step = window.minimise(here.merit, mixing)
            problem.counts.secant_steps += 1
            problem.counts.inner_steps += 1
            if context.monitor:
                template.linearise(context, here)
                template.watch(context, here, step)
                context.monitor.note("secant steps")
            found = backtrack(problem, here, step, 1)
            if not found:
                break
            before, here = here, problem.move(found.point)
            self._pair_with(before, here)
            yield template.iterate(context, estimator, step, found, may_converge=True)
            if found.merit_ratio * last_ratio > CONTRACTS**2:
                break
            if curvature * step.norm > TRUSTED:
                window.restart("secant steps")  # the older pairs are of another Jacobian
            last_ratio = found.merit_ratio
        window.restart("slow secant steps")
        return here

    # Under a scale, the balanced rows must fall by the relative tolerance too.

    def _rescale(self, here: Point) -> bool:
        problem = self._problem
        if not problem.rescale(here):
            return False
        problem.activate(here)
        problem.model.choose_frame()
        problem.model.express(here)
        self._first_merit = here.merit if math.isnan(self._first_merit) else self._first_merit
        return True

    def has_balanced(self, start: Point, here: Point) -> bool:
        """Whether another loop has made them do so, on its way from `start` to `here`."""
        self._rescale(start)
        self._problem.model.express(here)
        return self._is_balanced(here)

    def _imbalance(self, here: Point) -> float:
        """The reduction that they still need."""
        stopping = self._context.stopping
        if not (self._problem.storage.scales_model and here.merit and stopping.target):
            return math.inf
        return stopping.target / stopping.first_norm * self._first_merit / here.merit

    def _is_balanced(self, here: Point) -> bool:
        return self._imbalance(here) >= 1
