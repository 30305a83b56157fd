"""The published algorithm: the template of Werner, Wan and Międlar, line by line."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from ...records import Ending, Iterate, Point, Stop, Task, WindowUse
from ...watchdog import Watchdog
from . import application_search, template
from .gauge import Gauge
from .searches import Halving
from .tools import Tools


def paper(tools: Tools, here: Point) -> Iterator[Iterate]:
    problem, window, facts = tools.problem, tools.window, tools.problem.facts
    is_chosen = facts.search_is_chosen or facts.edits_steps
    search = partial(application_search.search, problem) if is_chosen else Halving(problem)
    is_linear, gauge, watchdog = tools.update == "linear", Gauge(here.norm), Watchdog(50, 0.99)

    def task(_: float) -> Task:
        if tools.method.use is WindowUse.AUGMENT:  # an empty slot buys one more Krylov step
            return Task(tools.m + window.capacity - window.size, images_hold=is_linear)
        return Task(tools.m if tools.method.nested else 1)

    here = template.predict(tools, here)[0]
    while watchdog.allows(here.norm) or tools.stopping.max_it_is_chosen:
        here, trial = template.after_hooks(tools, here), None
        while not trial:
            template.linearise(tools, here)  # J = J(x)
            step = yield from template.propose(
                tools, here, task, is_linear
            )  # p̂ = SR(r, J); d = PVᴴr
            trial = template.descend(tools, search, here, step)  # x₊ = x - αd, and r = f(x₊)
            agrees = template.agrees(step, trial, tools.theta)
            if not trial and step.fresh:
                raise Stop(Ending.NO_DESCENT if step.usable else Ending.STAGNATION)
            if not trial or (is_linear and not agrees):
                window.restart("linear residual drifted" if trial else "no descent")
            is_linear = bool(trial) and (
                tools.update == "linear" or tools.update == "adaptive" and agrees
            )
        if tools.method.minimises:
            trial = template.gauss_newton(tools, search, trial, step)
        here = problem.move(trial.point)
        yield template.iterate(tools, gauge, step, trial, may_converge=True)
    raise Stop(Ending.STAGNATION)
