"""Turns what the steps so far have shown into the plan for the next."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace

from ..records import (
    Direction,
    Ending,
    Guess,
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
from .accuracy import Accuracy
from .contraction import Contraction
from .effort import AdaptiveEffort, Effort, FixedEffort
from .gauss_newton import GaussNewton
from .memory import Memory
from .overshoot import Overshoot
from .pace import Pace
from .probation import PROMISING
from .rescue import WEAK, Rescue
from .rules import Rules
from .staleness import Staleness
from .updates import Updates

#: A step that rests on earlier solves must contract so well, or it might lead to another root.
SAFE_CONTRACTION = 0.5
#: Less will do in a solve that goes on from the last.
SOME_CONTRACTION = 0.95


class Policy:
    """The policy of one solve. The memory carries on from the last."""

    def __init__(self, rules: Rules, memory: Memory) -> None:
        self._rules = rules
        self._effort: Effort = AdaptiveEffort(rules, memory) if rules.adapts else FixedEffort(rules)
        self._staleness = Staleness(rules, memory)
        self._rescue = Rescue(rules, self._staleness, self._effort.has_reserve)
        self._contraction, self._overshoot = Contraction(rules), Overshoot()
        self._updates = Updates(rules.update, rules.theta)
        self._pace, self._accuracy = Pace(rules), Accuracy(rules)
        self._gauss_newton: GaussNewton | None = None
        self._situation, self._plan = Situation(0, math.nan, math.nan, 0.0), Plan()
        #: At the present point: ‖f‖, and the same with balanced rows.
        self._norm = self._level = math.nan
        self._anchor = math.nan, math.nan, self._accuracy
        self._complete_after_minimising = self._is_audited = False
        self._predicts, self._ceiling = rules.predicts, math.inf
        #: Whether the SNES should hear of the present point.
        self.iteration_is_complete = True

    @property
    def is_away(self) -> bool:
        return self._rescue.is_away

    @property
    def failures(self) -> int:
        return self._rescue.failures

    @property
    def step_measures_error(self) -> bool:
        return self._pace.step_measures_error

    @property
    def followed_newton(self) -> bool:
        return self._accuracy.followed_newton

    @property
    def wants_audit(self) -> bool:
        """Whether to assemble at the root before the SNES hears of it, and not after."""
        has_arrived = self.iteration_is_complete and self._meets_target and self._norm > 0
        is_unseen = not (self._staleness.has_refilled or self._is_audited)
        return has_arrived and is_unseen and self._rules.groups and self._rules.assembles_at_root

    def observe_audit(self, pc_was_of_use: bool) -> None:
        self._is_audited, self.iteration_is_complete = True, pc_was_of_use
        if not pc_was_of_use:
            self._accuracy.doubt()
            self._rescue.start_afresh(self._level)
            self._staleness.distrust("the matrix changed", also_pc=True)

    def begin_iteration(self, situation: Situation) -> None:
        self._situation, self._norm, self.iteration_is_complete = situation, situation.norm, False
        self._level = situation.level
        if situation.iteration == 0:
            self._accuracy = Accuracy(self._rules, situation.norm, situation.target)
            self._ceiling = self._rules.divtol * situation.norm
        if situation.iteration == 0 or situation.is_new_problem:
            self._rescue.start_afresh(situation.level)
            self._accuracy.start_afresh()
        if situation.iteration == 0 and self._staleness.is_inherited and self._rules.groups:
            self._rescue.begin_probation(situation.level)
        if situation.disturbance > 1:
            self._staleness.distrust("the problem changed")
        elif situation.disturbance and self._minimises:
            self._staleness.renew_images(self._rules.k)
        if situation.disturbance:
            self._staleness.note_new_active_set()
        if situation.needs_true_residual:
            self._updates.insist_on_check()
        # One empty step serves -snes_force_iteration; a test that wants more gets no more.
        if situation.norm == 0 and situation.iteration > 0 and self._rules.tests:
            raise Stop(Ending.EXACT_ROOT)
        self._staleness.begin_iteration()
        self._pace.begin_iteration(situation.is_last)

    def plan(self) -> Plan:
        if self._norm == 0:
            self._plan = Plan(search=Search.NONE, restart="exact root")
        elif self._gauss_newton:
            self._plan = self._gauss_newton.plan
        elif self._predicts:
            self._plan = self._prediction()
        elif self._updates.unchecked:
            self._plan = self._with_direction(Plan(origin=Origin.LINEAR_RUN))
        else:
            self._rescue.watch(self._level)
            self._plan = self._with_direction(self._renewal())
        return self._plan

    @property
    def _meets_target(self) -> bool:
        return self._norm <= self._situation.target

    @property
    def _has_kept_pc(self) -> bool:
        plan = self._plan
        return self._rules.groups and plan.rebuild is not Rebuild.NOTHING and not plan.set_up_cause

    @property
    def _minimises(self) -> bool:
        return self._rules.method.minimises and not self._rules.takes_secant_steps

    @property
    def _needed_reduction(self) -> float:
        needed = self._situation.target / (self._norm * self._updates.reduction or 1)
        return min(needed, self._accuracy.shortfall) if self._accuracy.shortfall < 1 else needed

    def _prediction(self) -> Plan:
        needed = self._rules.every_step_needs_jacobian or self._rules.weighs
        plan = self._renewal() if needed else Plan()
        if plan.refresh:
            self._staleness.renew_images(plan.refresh)
        plan = replace(plan, refresh=0, direction=Direction.RECYCLED, patience=Patience.ONE)
        if plan.weighted and self._rules.follows_path:
            return replace(plan, guess=Guess.TRUSTED, largest_ratio=PROMISING)
        return replace(plan, guess=Guess.PROBED if self._rules.recycles else Guess.NONE)

    def _renewal(self) -> Plan:
        rules, rescue = self._rules, self._rescue
        if rescue.by_ksp:
            self._staleness.distrust("the application's KSP", also_pc=True)
        origin = rescue.next_origin()
        if origin is Origin.NEW_ANCHOR:
            self._anchor = self._norm, self._level, copy(self._accuracy)
        elif origin is Origin.ANCHOR:
            self._norm, self._level, accuracy = self._anchor
            self._accuracy = copy(accuracy)
            self._staleness.distrust("a return", also_pc=True)
            self._staleness.note_new_active_set()
        return replace(
            self._staleness.renew(),
            origin=origin,
            weighted=rescue.is_weighted,
            overshoot=self._overshoot.length if rules.may_overshoot else 1.0,
            may_climb=rules.may_leave_line or rules.application_searches,
            ceiling=self._ceiling if rules.application_searches else math.inf,
            unweighted_below=self._situation.target if self._accuracy.shortfall >= 1 else 0.0,
        )

    def _with_direction(self, plan: Plan) -> Plan:
        rescue, updates = self._rescue, self._updates
        if rescue.by_ksp:
            plan = replace(plan, direction=Direction.APPLICATION)
        elif (
            plan.weighted
            and self._rules.takes_secant_steps
            and (rescue.detour or not rescue.utmost)
        ):
            plan = replace(plan, direction=Direction.SECANT)
        elif self._contraction.mixing:
            return replace(plan, direction=Direction.SECANT, mixing=self._contraction.mixing)
        else:
            task = self._effort.task(self._needed_reduction, rescue.utmost, updates.linear)
            if self._pace.expects_small_step and task.rtol:
                task = replace(task, rtol=min(task.rtol, 0.5 * self._pace.missing_certainty))
            plan = replace(
                plan,
                direction=Direction.SUBROUTINE,
                task=task,
                stretch=self._effort.stretch,
                doubts_step=rescue.doubts_loose_steps,
            )
        if rescue.detour:
            return rescue.detour.steer(plan)
        if rescue.trust_region:
            return replace(plan, search=Search.TRUST_REGION)
        if self._staleness.is_inherited:
            ratio = SOME_CONTRACTION if self._rules.goes_on else SAFE_CONTRACTION
            return replace(plan, largest_ratio=ratio)
        if self._situation.is_last or not updates.linear:
            return plan
        return replace(plan, defer_above=updates.defer_above(self._situation.target / self._norm))

    def observe(self, step: Step, trial: Trial) -> None:
        before = self._level
        if trial.point and trial.verdict is not Verdict.REJECTED:
            self._norm, self._level = trial.point.norm, trial.point.level
            if trial.changes_active_set:
                self._staleness.note_new_active_set()
        if trial.verdict is Verdict.NEW_PROBLEM:
            self._rescue.start_afresh(self._level)
            self._staleness.distrust("the problem changed")
        elif self._plan.search is Search.NONE:
            self.iteration_is_complete = True
        elif self._gauss_newton:
            self._observe_gauss_newton(before, step, trial)
        elif self._predicts:
            self._observe_prediction(before, step, trial)
        elif self._rescue.detour:
            if trial.accepted:
                self._note_accuracy(before, step, trial)
            self._observe_detour(trial)
        else:
            self._observe_ordinary_step(before, step, trial)

    def observe_fault(self, stop: Stop) -> None:
        rescue = self._rescue
        if stop.ending is Ending.NEW_LINEAR_SOLVER:
            rescue.use_ksp()
        elif self._gauss_newton:
            # The SNES must hear of the point reached; the next iteration meets the fault again.
            self._end_gauss_newton(moved=True)
        elif stop.ending in (Ending.OUT_OF_EVALUATIONS, Ending.ROUNDING_FLOOR):
            raise stop
        elif rescue.detour:
            self._observe_detour(None)
        elif rescue.climb:
            rescue.give_up_climb()
        elif stop.ending is Ending.PRODUCT_NOT_FINITE and self._has_kept_pc:
            self._staleness.distrust("the kept PC failed", also_pc=True)
        else:
            raise stop

    def _observe_ordinary_step(self, before: float, step: Step, trial: Trial) -> None:
        plan = self._plan
        if self._updates.observe(step, trial):
            self._staleness.observe_drift()
        is_unpreconditioned_secant = plan.direction is Direction.SECANT and not plan.weighted
        if is_unpreconditioned_secant and not self._contraction.observe_secant(trial):
            self._staleness.distrust("slow secant steps")
        if trial.verdict is Verdict.DEFERRED:
            self.iteration_is_complete = True
            return
        if trial.verdict is Verdict.REJECTED:
            self._effort.observe_failure()
            # Where ‖f‖ is small enough, and Newton's step cannot improve on it, nothing will.
            is_content = self._meets_target and step.fresh and step.eta <= WEAK
            self.iteration_is_complete = is_content or self._rescue.observe_failure(
                before, step, trial, plan.weighted
            )
            return
        is_complete = self._accept(before, step, trial)
        self._overshoot.observe(step, trial)
        if plan.direction is Direction.APPLICATION:
            self._rescue.observe_ksp(step)
        elif plan.direction is Direction.SECANT:
            if plan.weighted:
                self._staleness.observe_secant(step, trial, self._needed_reduction)
            elif self._contraction.has_moved(step):
                self._staleness.turn_to_secants()
        elif self._minimises and not self._rescue.is_away and not self._meets_target:
            self._gauss_newton = GaussNewton(self._rules.k, plan, step)
            self._complete_after_minimising, is_complete = is_complete, False
        else:
            self._effort.observe(step, trial)
            self._staleness.observe_krylov(step, trial, self._needed_reduction)
            if self._contraction.observe_krylov(step, trial):
                self._staleness.turn_to_secants()
        self.iteration_is_complete = is_complete

    def _accept(self, before: float, step: Step, trial: Trial) -> bool:
        """Take note of a move. True if it completes the iteration."""
        self._note_accuracy(before, step, trial)
        self._rescue.observe_success(before, self._meets_target, step, trial)
        return self._may_report(self._pace.completes(step, trial))

    def _note_accuracy(self, before: float, step: Step, trial: Trial) -> None:
        plan = self._plan
        is_blind = (
            self._rules.weighs and not plan.weighted and plan.direction is not Direction.APPLICATION
        )
        if is_blind or plan.diagonal_shift or plan.shift_sign:
            self._accuracy.observe_remedy()
        else:
            self._accuracy.observe(step, trial, before)

    def _may_report(self, has_its_worth: bool) -> bool:
        if self._rescue.is_away:
            return False
        if self._meets_target:
            return self._norm == 0 or self._accuracy.suffices
        return has_its_worth

    def _observe_prediction(self, before: float, step: Step, trial: Trial) -> None:
        self._predicts = False
        if trial.accepted:
            self._effort.observe_prediction(trial)
            self._staleness.observe_prediction()
            self.iteration_is_complete = self._accept(before, step, trial)

    def _observe_detour(self, trial: Trial | None) -> None:
        self.iteration_is_complete = self._may_report(
            self._rescue.observe_detour(trial, self._meets_target)
        )

    def _observe_gauss_newton(self, before: float, step: Step, trial: Trial) -> None:
        assert self._gauss_newton
        if trial.accepted:
            self._note_accuracy(before, step, trial)
        if not self._gauss_newton.goes_on(trial) or self._meets_target:
            self._end_gauss_newton(trial.accepted)

    def _end_gauss_newton(self, moved: bool) -> None:
        self._gauss_newton = None
        self._staleness.renew_images(self._rules.k if moved else 0)
        self.iteration_is_complete = self._may_report(self._complete_after_minimising)
