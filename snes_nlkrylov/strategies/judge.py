"""Trying the accelerated strategy's steps, in a norm that scaling the rows does not change.

A trial's ratio is its contraction. Its model error is what nonlinearity has left of ‖f‖.
"""

from __future__ import annotations

import math

from ..constants import CONTRACTS, CONTRACTS_WELL
from ..control.planner import Planner
from ..directions.linear import LinearSolver
from ..records import Point, Step, Trial
from ..search import application
from ..search.damping import damp_naturally
from ..search.trial import EVENT
from .tools import Tools


class Judge:
    def __init__(self, tools: Tools, linear: LinearSolver, plan: Planner, may_damp: bool) -> None:
        self._tools, self._problem, self._linear, self._plan = tools, tools.problem, linear, plan
        facts, self._may_damp = tools.problem.facts, may_damp
        self._has_search = facts.search_is_chosen and not facts.takes_full_steps

    def try_length(self, here: Point, step: Step, length: float) -> Trial:
        return self.precondition(here, self.evaluate(here, step, length))

    def evaluate(self, here: Point, step: Step, length: float) -> Trial:
        """The trial with its ratio in terms of ‖g‖, which costs no application of the PC."""
        problem, model, defect = self._problem, self._problem.model, self._problem.space.scratch
        point = problem.evaluate_along(here, step.vector, length)
        model.express(point)
        ratio = point.merit / (here.merit or math.ulp(0))
        if length != 1 or step.model is None or not math.isfinite(point.norm):
            return Trial(point, length, ratio, math.nan)
        defect.waxpy(-1.0, step.model, point.g)
        (error,) = problem.space.norms(model.unweighted(defect))
        if not problem.bounds:
            return Trial(point, length, ratio, error)
        meets_bound = problem.space.anywhere(problem.bounds.reduce(point.x, point.f, defect))
        if meets_bound and not problem.jacobian.differenced:
            # The bound may have cut the step short, which is no fault of the Jacobian's.
            move = self._tools.window.inbox.direction
            move.waxpy(-1.0, point.x, here.x)
            problem.jacobian.multiply(move, defect)
            problem.space.add(defect, (point.f, 1.0), (here.f, -1.0))
            model.restrict(defect)
            (error,) = problem.space.norms(defect)
        return Trial(point, length, ratio, error, meets_bound=meets_bound)

    def precondition(self, here: Point, trial: Trial) -> Trial:
        """The same trial with its ratio in terms of ‖M⁻¹f‖."""
        point, account, model = trial.point, self._tools.account, self._problem.model
        if not math.isfinite(point.norm):
            return trial._replace(ratio=math.nan)
        # M⁻¹f is also the next step's first direction, unless there is none or it has a new PC.
        is_last = point.norm <= self._tools.stopping.target
        # A row's size also holds the units of its unknowns, so weights do not vouch for the error.
        doubt = max(model.blindness, model.imbalance if is_last else 1)
        if (is_last or account.renews_pc) and trial.ratio * doubt < CONTRACTS_WELL:
            return trial
        ratio = self._linear.corrections.contraction(here, point)
        # Under a block PC, M⁻¹f may be all pressure. Rows of known sizes give a second fair norm.
        is_fair = model.blindness < math.inf and not account.pc_is_exact
        if is_fair and ratio > CONTRACTS >= trial.ratio:
            return trial
        # Either norm may miss an error, so the worse one decides on the end.
        return trial._replace(ratio=max(ratio, trial.ratio) if is_fair and is_last else ratio)

    def contracts(self, here: Point, trial: Trial) -> bool:
        """A line search that the application chose is there to lower ‖f‖, so that must fall too."""
        return trial.ratio <= CONTRACTS and not (self._has_search and trial.point.norm >= here.norm)

    def expects_search(self) -> bool:
        """Whether the application has a line search, and the whole step may well not do."""
        is_safe = self._tools.account.estimate.contraction() <= CONTRACTS_WELL
        return self._has_search and self._may_damp and not is_safe

    def search(self, here: Point, step: Step) -> Trial | None:
        self._problem.jacobian.move(here, refill=False)
        with EVENT:
            found = application.search(self._problem, here, step)
        if not found:
            return None
        defect = found.point.norm if found.length == 1 else math.nan
        return self.precondition(here, found._replace(model_error=defect))

    def must_damp(self, here: Point, step: Step, whole: Trial) -> bool:
        """Whether a step has failed so badly that solving for it more accurately cannot save it."""
        is_far = whole.ratio > 2 and whole.model_error > whole.point.norm / 2
        is_taken = self._problem.facts.takes_full_steps or self._crosses_kink(here, whole)
        return is_far and not (is_taken or self._is_noise(step, whole))

    def _is_noise(self, step: Step, whole: Trial) -> bool:
        return step.norm < self._plan.small_step or whole.point.norm <= self._tools.stopping.target

    def damp(self, here: Point, step: Step, whole: Trial) -> Trial | None:
        """For Newton's own step, whose `whole` length does not contract."""
        if self._problem.facts.takes_full_steps or self._is_noise(step, whole):
            return whole if math.isfinite(whole.ratio) else None
        if not self._may_damp:
            return None
        if self._has_search:
            return self.search(here, step)
        if whole.ratio < 1:
            # A step that comes back reversed has gone too far, as steps on a Picard matrix do.
            overlap = (1 + whole.ratio**2 - self._linear.corrections.deviation(0.0) ** 2) / 2
            return self.try_length(here, step, 1 / (1 - overlap)) if overlap < -0.5 else whole
        if self._crosses_kink(here, whole):
            return whole
        with EVENT:
            return damp_naturally(
                lambda length: self._with_deviation(self.try_length(here, step, length)),
                self._with_deviation(whole),
            )

    def _crosses_kink(self, here: Point, whole: Trial) -> bool:
        """M⁻¹ from the soft side of one blows up what lies beyond. Newton's search would cross."""
        return self._tools.is_on_path and whole.point.norm < CONTRACTS * here.norm

    def _with_deviation(self, trial: Trial) -> Trial:
        is_finite = math.isfinite(trial.ratio)
        return trial._replace(
            model_error=self._linear.corrections.deviation(trial.length) if is_finite else math.nan
        )
