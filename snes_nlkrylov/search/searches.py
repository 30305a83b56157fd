"""The searches that a plan can name, and what is looked into when one fails."""

from __future__ import annotations

import math
from dataclasses import replace

from petsc4py import PETSc

from ..inner.ksp import InnerKrylov
from ..problem.problem import Problem
from ..records import (
    Direction,
    Ending,
    Origin,
    Patience,
    Plan,
    Point,
    Search,
    Step,
    Stop,
    Trial,
    Verdict,
)
from . import floor
from .line import FAILURE, LineSearch, rejected
from .pseudo_time import PseudoTime
from .subspace import TrustRegion, Undamped

#: A longer step must leave less than the plain one would.
OVERSHOOT_GAIN = 0.2
#: A step is poor if it was damped, or has left more of the merit than this.
POOR = 0.5
#: A PC near J⁻¹ gives a g about as long as the step, and a weak one less. Above this it overshoots.
AMPLIFIED = 1.25

_EVENT = PETSc.Log.Event("NLKrylovSearch")


def _is_astray(here: Point, step: Step, trial: Trial) -> bool:
    """Whether a poor step raises ‖f‖, under a PC that blows some modes up."""
    is_uphill = trial.point is not None and trial.point.level >= here.level
    is_poor = trial.backtracked or trial.ratio > POOR
    return is_uphill and is_poor and here.merit > AMPLIFIED * step.norm


class Searches:
    def __init__(
        self, problem: Problem, line: LineSearch, krylov: InnerKrylov | None, stol: float
    ) -> None:
        """A step below stol·‖x‖ that fails is suspected of being noise."""
        self._problem, self._line, self._stol = problem, line, stol
        self._trust_region, self._undamped = TrustRegion(problem, krylov), Undamped(problem, krylov)

    def __call__(self, here: Point, step: Step, plan: Plan) -> Trial:
        if plan.search is Search.NONE:
            return Trial(Verdict.ACCEPTED, x_norm=step.x_norm)
        if step.usable and step.eta > plan.defer_above:
            return Trial(Verdict.DEFERRED, length=1.0, ratio=step.eta, x_norm=step.x_norm)
        with _EVENT:
            if plan.search is Search.UNDAMPED:
                return self._go_undamped(here, step, plan)
            if plan.search is Search.PSEUDO_TIME:
                on_course = step.usable and step.eta <= plan.largest_eta
                return PseudoTime(self._problem)(here, step, plan, 1) if on_course else FAILURE
            if plan.patience:
                worth_trying = step.usable and step.gain > plan.least_gain
                return self._demand(here, step, plan, plan.patience) if worth_trying else FAILURE
            trial = self._descend(here, step, plan)
            return trial if trial.accepted else self._diagnose(here, step, trial)

    def _go_undamped(self, here: Point, step: Step, plan: Plan) -> Trial:
        if plan.shift_sign:
            self._undamped.shift(here, step, plan.shift_sign, plan.origin is not Origin.HERE)
        on_course = step.usable and step.eta <= plan.largest_eta
        return self._undamped(here, step, plan, Patience.MANY.value) if on_course else FAILURE

    def _descend(self, here: Point, step: Step, plan: Plan) -> Trial:
        if plan.search is not Search.TRUST_REGION:
            self._trust_region.forget()
        # A linear run that has come to a halt still holds its earlier steps.
        if not (step.usable or plan.origin is Origin.LINEAR_RUN):
            return FAILURE
        is_secant = plan.direction is Direction.SECANT
        if step.norm < self._stol * step.x_norm:
            trial = self._line(here, step, plan, 1)
            if trial.accepted and trial.ratio <= (1 + step.eta) / 2:
                return trial
            if (step.fresh or is_secant) and floor.step_is_noise(
                self._problem, here, step, self._stol
            ):
                raise Stop(Ending.ROUNDING_FLOOR)
            if not step.fresh:
                return FAILURE
        if plan.largest_ratio < 1 or (is_secant and not step.fresh):
            return self._demand(here, step, plan, Patience.ONE)
        if plan.overshoot > 1 and step.fresh and plan.search is Search.LINE:
            trial = self._line.try_length(here, step, plan, plan.overshoot)
            if trial.ratio <= OVERSHOOT_GAIN:
                return trial
        search = self._trust_region if plan.search is Search.TRUST_REGION else self._line
        trial = search(here, step, plan, (Patience.MANY if step.fresh else Patience.FEW).value)
        return rejected(trial) if plan.doubts_step and _is_astray(here, step, trial) else trial

    def _demand(self, here: Point, step: Step, plan: Plan, patience: Patience) -> Trial:
        trial = self._line(here, step, plan, patience.value)
        return trial if trial.ratio <= plan.largest_ratio else rejected(trial)

    def _diagnose(self, here: Point, step: Step, trial: Trial) -> Trial:
        problem = self._problem
        if step.fresh and not math.isfinite(trial.ratio):
            trial = replace(trial, fault=problem.why_not_finite())
        if problem.is_doubtful(here) and (point := problem.check_for_new_problem(here)):
            return Trial(Verdict.NEW_PROBLEM, point)
        if step.fresh and floor.residual_is_noise(problem, here):
            raise Stop(Ending.ROUNDING_FLOOR)
        return replace(trial, point=None)
