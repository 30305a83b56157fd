"""The outer loop of every method: the paper's template algorithm, steered by a policy.

Every branch rests on values that all ranks share.
"""

from __future__ import annotations

from typing import Protocol

from .directions.directions import Directions
from .policy.policy import Policy
from .problem.problem import Problem
from .records import Plan, Point, Situation, Step, Stop, Trial
from .search.searches import Searches
from .window import Window


class Report(Protocol):
    """Whoever hears of the iterations, and says when to stop."""

    def finished(self, here: Point) -> bool: ...
    def begin_iteration(self, here: Point) -> Situation: ...
    def note_step(self, here: Point, plan: Plan, step: Step) -> None: ...
    def note_trial(self, trial: Trial) -> None: ...


def iterate(
    problem: Problem,
    policy: Policy,
    window: Window,
    direction: Directions,
    search: Searches,
    report: Report,
) -> None:
    """Runs until the report has a reason, or raises Stop. An iteration may take several passes."""
    here = problem.start()  # r = f(x₀)
    while not (policy.iteration_is_complete and report.finished(here)):
        if policy.iteration_is_complete:
            policy.begin_iteration(report.begin_iteration(problem.begin_iteration(here)))
        plan = policy.plan()  # assemble? restart? which direction? how hard?
        try:
            here = problem.linearise(plan)  # J = J(x)
            window.revise(problem.model, here, plan)  # restart, or V = JP anew
            pair = direction(here, window, plan)  # p̂ = SR(r, J) and v̂ = Jp̂
            window.append(pair)  # orthogonalise against V, and truncate to k
            step = window.minimise(problem.model, here, plan)  # y = Vᴴr, and d = Py
            report.note_step(here, plan, step)
            trial = search(here, step, plan)  # x₊ = x - αd, and r = f(x₊)
        except Stop as stop:
            policy.observe_fault(stop)  # raises it again, unless another plan may get round it
            continue
        report.note_trial(trial)
        policy.observe(step, trial)
        here = problem.move(trial)
        if policy.wants_audit:  # a root that rests on an earlier solve's Jacobian alone
            policy.observe_audit(problem.linearisation.audit(here))
