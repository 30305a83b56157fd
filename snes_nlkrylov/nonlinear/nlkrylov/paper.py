"""The published algorithm: the template of Werner, Wan and Międlar, line by line."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ...records import Ending, Stop, Task, WindowUse
from ...watchdog import Watchdog
from ..problem.points import Point
from . import application_search, template
from .context import OuterIterate, SolveContext
from .line_search import ArmijoSearch
from .template import StepNormEstimator


def paper(context: SolveContext, here: Point) -> Iterator[OuterIterate]:
    problem, window, facts = context.problem, context.window, context.problem.facts
    is_chosen = facts.search_is_chosen or facts.edits_steps
    search = partial(application_search.search, problem) if is_chosen else ArmijoSearch(problem)
    is_linear, estimator, watchdog = (
        context.update == "linear",
        StepNormEstimator(here.norm),
        Watchdog(50, 0.99),
    )

    def task(_: float) -> Task:
        if context.method.use is WindowUse.AUGMENT:  # an empty slot buys one more Krylov step
            return Task(context.m + window.capacity - window.size, images_hold=is_linear)
        return Task(context.m if context.method.nested else 1)

    here = template.predict(context, here)[0]
    while watchdog.allows(here.norm) or context.stopping.max_it_is_chosen:
        here, trial = template.after_hooks(context, here), None
        while not trial:
            template.linearise(context, here)  # J = J(x)
            step = yield from template.propose(
                context, here, task, is_linear
            )  # p̂ = SR(r, J); d = PVᴴr
            trial = template.descend(context, search, here, step)  # x₊ = x - αd, and r = f(x₊)
            agrees = template.agrees(step, trial, context.theta)
            if not trial and step.fresh:
                raise Stop(Ending.NO_DESCENT if step.usable else Ending.STAGNATION)
            if not trial or (is_linear and not agrees):
                window.restart("linear residual drifted" if trial else "no descent")
            is_linear = bool(trial) and (
                context.update == "linear" or context.update == "adaptive" and agrees
            )
        if context.method.minimises:
            trial = template.gauss_newton(context, search, trial, step)
        here = problem.move(trial.point)
        yield template.iterate(context, estimator, step, trial, may_converge=True)
    raise Stop(Ending.STAGNATION)
