"""Turns what the steps so far have shown into the plan for the next."""

from __future__ import annotations

import math
from dataclasses import replace

from ..records import (
    Direction,
    Ending,
    Origin,
    Patience,
    Plan,
    Rebuild,
    Search,
    Situation,
    Step,
    Stop,
    Trial,
    Verdict,
)
from . import detour
from .effort import AdaptiveEffort, Effort, FixedEffort
from .gauss_newton import GaussNewton
from .rescue import Rescue
from .rules import Rules
from .staleness import Staleness
from .updates import Updates


class Policy:
    """The policy of one solve."""

    def __init__(self, rules: Rules, inherits_window: bool = False) -> None:
        self._rules, method = rules, rules.method
        self._effort: Effort = (
            AdaptiveEffort(method, rules.m, rules.assembles)
            if rules.adapts
            else FixedEffort(method, rules.m)
        )
        watches = rules.adapts and not method.minimises
        self._staleness = Staleness(watches, rules.may_lag, rules.assembles)
        self._staleness.renew_images(rules.k if inherits_window else 0)
        self._rescue = Rescue(rules, self._staleness, self._effort.has_reserve)
        self._updates = Updates(rules.update, rules.theta)
        self._gauss_newton: GaussNewton | None = None
        self._situation, self._norm, self._plan = Situation(0, math.nan, 0.0), math.nan, Plan()
        self._predicts = rules.recycles
        #: Whether the SNES should hear of the present point.
        self.iteration_is_complete = True

    @property
    def final_origin(self) -> Origin:
        return self._rescue.final_origin

    def begin_iteration(self, situation: Situation) -> None:
        self._situation, self._norm, self.iteration_is_complete = situation, situation.norm, False
        if situation.iteration == 0 or situation.is_new_problem:
            self._rescue.start_afresh(situation.norm)
        if situation.disturbance > 1:
            self._staleness.distrust("the problem changed")
        elif situation.disturbance and self._rules.method.minimises:
            self._staleness.renew_images(self._rules.k)
        if situation.needs_true_residual:
            self._updates.insist_on_check()
        # One empty step serves -snes_force_iteration; a test that wants more gets no more.
        if situation.norm == 0 and situation.iteration > 0 and self._rules.tests:
            raise Stop(Ending.EXACT_ROOT)
        if situation.norm and not self._updates.unchecked:
            self._rescue.watch(situation.norm)

    def plan(self) -> Plan:
        self._plan = self._choose()
        return self._plan

    def _choose(self) -> Plan:
        if self._norm == 0:
            return Plan(direction=Direction.NONE, search=Search.NONE, restart="exact root")
        if self._gauss_newton:
            return self._gauss_newton.plan
        if self._predicts:
            needed = self._rules.every_step_needs_jacobian
            rebuild = Rebuild.EVERYTHING if needed else Rebuild.NOTHING
            return Plan(rebuild=rebuild, direction=Direction.RECYCLED, patience=Patience.ONE)
        return self._subroutine_step()

    def _subroutine_step(self) -> Plan:
        rescue, updates, target = self._rescue, self._updates, self._situation.target
        task = self._effort.task(self._norm * updates.reduction, target, rescue.utmost)
        plan = Plan(direction=Direction.SUBROUTINE, task=replace(task, images_hold=updates.linear))
        if updates.unchecked:
            plan = replace(plan, origin=Origin.LINEAR_RUN)
        else:
            rebuild, restart, refresh = self._staleness.orders()
            origin = rescue.next_origin()
            plan = replace(plan, origin=origin, rebuild=rebuild, restart=restart, refresh=refresh)
        if rescue.detour:
            sign, eta = rescue.detour.shift_sign, detour.LARGEST_ETA
            return replace(plan, search=Search.UNDAMPED, shift_sign=sign, largest_eta=eta)
        if rescue.trust_region:
            return replace(plan, search=Search.TRUST_REGION)
        if self._situation.is_last:
            return plan
        return replace(plan, defer_above=updates.defer_above(target / self._norm))

    def observe(self, step: Step, trial: Trial) -> None:
        before = self._norm
        self._norm = trial.point.norm if trial.point else before
        if self._plan.search is Search.NONE:
            self.iteration_is_complete = True
        elif self._gauss_newton:
            self._minimise_further(self._gauss_newton.goes_on(trial), trial.accepted)
        elif self._predicts:
            self._predicts, self.iteration_is_complete = False, trial.accepted
            if trial.accepted:
                self._effort.observe_prediction(trial)
        elif self._rescue.detour:
            self._observe_detour(trial)
        else:
            self._observe_subroutine_step(step, trial)

    def observe_fault(self, stop: Stop) -> None:
        if self._gauss_newton:
            # The SNES must hear of the point reached; the next iteration meets the fault again.
            self._minimise_further(False, moved=True)
        elif self._rescue.detour and stop.ending is not Ending.OUT_OF_EVALUATIONS:
            self._observe_detour(None)
        else:
            raise stop

    def _observe_subroutine_step(self, step: Step, trial: Trial) -> None:
        if self._updates.observe(step, trial):
            self._staleness.observe_drift()
        self.iteration_is_complete = trial.verdict is not Verdict.REJECTED
        if trial.verdict is Verdict.REJECTED:
            self._rescue.observe_failure(self._norm, step, trial)
        elif trial.accepted:
            self._rescue.observe_success(self._norm, trial)
            if self._rules.method.minimises:
                self._gauss_newton = GaussNewton(self._rules.k, step)
                self._minimise_further(True, moved=True)
            else:
                self._effort.observe(step, trial)
                self._staleness.observe(step, trial)

    def _observe_detour(self, trial: Trial | None) -> None:
        assert self._rescue.detour
        way = self._rescue.detour
        self.iteration_is_complete = self._rescue.observe_detour(trial)
        if way.origin is Origin.ANCHOR:
            self._norm = way.start_norm

    def _minimise_further(self, goes_on: bool, moved: bool) -> None:
        self.iteration_is_complete = not goes_on or self._norm <= self._situation.target
        if self.iteration_is_complete:
            self._gauss_newton = None
            self._staleness.renew_images(self._rules.k if moved else 0)
