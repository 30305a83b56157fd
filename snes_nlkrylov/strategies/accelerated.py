"""Newton's method with shortcuts: a predicted start, an old matrix, an old PC, a loose solve.

It ends as Newton's does, with an accurate step on a new Jacobian, or it gives up and returns. The
SNES hears of the points that steps on a new Jacobian reach.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

from ..constants import CONTRACTS, CONTRACTS_WELL, GROWTH, PATIENCE_COLD, PATIENCE_ON_PATH
from ..control.planner import Planner
from ..control.watchdog import Watchdog
from ..directions.linear import LinearSolver
from ..records import Iterate, Point, Step, Trial
from ..search.floor import small_step_is_real
from .judge import Judge
from .keeper import Keeper
from .tools import Tools

#: So many steps on one matrix make an iteration, which the application's limit counts.
MOST_STALE_STEPS = 100


class Accelerated:
    def __init__(self, tools: Tools, travelled: float = 0.0) -> None:
        """`travelled` is the longest of Newton's own steps, if those have led here."""
        assert tools.linear
        problem, facts = tools.problem, tools.problem.facts
        self._tools, self._problem, self._account = tools, problem, tools.account
        self._linear = LinearSolver(problem, tools.linear, tools.window, tools.template)
        self._keeper = Keeper(tools, self._linear)
        self._plan = Planner(
            tools.account, tools.stopping, tools.ends_fresh, facts.has_own_test, travelled
        )
        # Newton's line search may keep state, so once it is at work it is left to Newton.
        self._judge = Judge(tools, self._linear, self._plan, may_damp=not travelled)
        #: That of the last step.
        self._undamped_length = 0.0

    def __call__(self, here: Point) -> Iterator[Iterate]:
        tools, plan, contracts = self._tools, self._plan, True
        has_own_test = self._problem.facts.has_own_test
        watchdog = Watchdog(PATIENCE_ON_PATH if tools.is_on_path else PATIENCE_COLD)
        self._keeper.begin(here)
        self._measure(here)
        here = self._predicted(here)
        while True:
            reached = here
            if contracts:
                here = yield from self._stale_steps(here)
            self._linear.corrections.mark(here if here is not reached else None)
            self._keeper.assemble(here)
            plan.imbalance = self._problem.model.imbalance
            step, trial = self._fresh_step(here, is_doubtful=not contracts)
            if not trial or (tools.is_on_path and self._leaves_path(step, trial)):
                return
            is_accurate, contracts = plan.is_accurate(here, step, trial), trial.ratio <= CONTRACTS
            before, here = here.norm, self._move(here, step, trial)
            iterate = Iterate(here, self._step_norm(before, here, step), trial.length, is_accurate)
            if is_accurate or not has_own_test:
                yield iterate
            if is_accurate and has_own_test and self._problem.after_edits(here) is not here:
                return
            if not watchdog.allows(step.norm, self._cost_in_patience(trial)):
                return

    def _predicted(self, here: Point) -> Point:
        """The point that earlier solves predict, if that contracts well."""
        problem, past, predictions = self._problem, self._tools.past, self._account.predictions
        vector = self._linear.store.step
        if not (past and here is problem.points.start and self._keeper.keeps_pc):
            return here
        if self._plan.is_within_reach() or not (
            predictions.is_due() and past.predict(here, vector)
        ):
            return here
        (length,) = problem.space.norms(problem.model.without_units(vector))
        step = Step(vector, None, 0, 0.0, length, fresh=False)
        trial = self._judge.try_length(here, step, 1.0)
        predictions.note(trial.ratio <= CONTRACTS_WELL)
        if not trial.ratio <= CONTRACTS_WELL:
            return here
        if self._tools.monitor:
            self._tools.monitor.note("recycled step")
        return self._move(here, step, trial)

    def _stale_steps(self, here: Point) -> Generator[Iterate, None, Point]:
        """Steps on the kept matrix, while they pay. Each is taken whole, or not at all."""
        plan, keeper = self._plan, self._keeper
        for _ in range(MOST_STALE_STEPS):
            if not keeper.keeps_matrix or plan.assembly_pays(here.norm):
                break
            step = keeper.solve(here, plan.aim(here.norm, is_fresh=False))
            self._problem.counts.secant_steps += 1
            trial = self._judge.try_length(here, step, 1.0)
            if not self._judge.contracts(here, trial):
                self._account.estimate.matrix.observe(1.0)
                break
            may_end = plan.may_end_stale and plan.is_accurate(here, step, trial)
            here = self._move(here, step, trial)
            if may_end and here.norm <= self._tools.stopping.target:
                yield Iterate(here, math.inf)
        return here

    def _fresh_step(self, here: Point, is_doubtful: bool) -> tuple[Step, Trial | None]:
        """A loose step on a new Jacobian. If that does not contract, Newton's own."""
        plan, keeper, judge = self._plan, self._keeper, self._judge
        aim, searches = plan.aim(here.norm, is_fresh=True), judge.expects_search()
        # A matrix that the next residual refills allows no second thoughts.
        if is_doubtful or searches or self._tools.residual_refills:
            aim = plan.as_newton(aim)
        step = keeper.solve(here, aim)
        if searches:
            return step, judge.search(here, step)
        trial = judge.evaluate(here, step, 1.0)
        if plan.lacks_only_accuracy(here, step, trial):
            step = keeper.resume(here, plan.last_aim(here.norm, step.norm))
            trial = judge.evaluate(here, step, 1.0)
        trial = judge.precondition(here, trial)
        if judge.contracts(here, trial):
            return step, trial
        if not plan.is_newtons(step):
            step = keeper.resume(here, plan.as_newton(aim))
            trial = (
                trial if judge.must_damp(here, step, trial) else judge.try_length(here, step, 1.0)
            )
        return step, judge.damp(here, step, trial)

    def _move(self, here: Point, step: Step, trial: Trial) -> Point:
        self._plan.observe(step, trial)
        self._undamped_length = step.norm
        self._linear.corrections.move(here, trial.point)
        self._problem.move(trial.point)
        self._plan.set_moves = self._keeper.follow_active_set(trial.point)
        return trial.point

    def _measure(self, here: Point) -> float:
        """‖x‖, in units of the scale."""
        (x_norm,) = self._problem.space.norms(self._problem.model.without_units(here.x))
        self._plan.small_step = self._tools.stopping.stol * x_norm
        return x_norm

    def _leaves_path(self, step: Step, trial: Trial) -> bool:
        """Next to a fold, Newton's steps grow without bound. Beyond one, they turn round."""
        plan = self._plan
        usual = self._account.estimate.last_move if trial.ratio > CONTRACTS else math.inf
        longest = max(plan.longest_step, self._undamped_length)
        jumps = GROWTH * (longest or usual) < step.norm and not plan.set_moves
        is_noise = step.norm < plan.small_step
        return jumps or (not is_noise and self._linear.corrections.reverses_mark(step.vector))

    def _cost_in_patience(self, trial: Trial) -> float:
        """A moving active set is progress. A tiny step is closing in on a singular Jacobian."""
        return 0.2 if self._plan.set_moves else 4 if trial.length < 1e-3 else 1

    def _step_norm(self, before: float, here: Point, step: Step) -> float:
        """The norm that the convergence test sees. `before` is ‖f‖ where the step began."""
        problem, stopping, x_norm = self._problem, self._tools.stopping, self._measure(here)
        decides = step.norm < self._plan.small_step and here.norm > stopping.target
        if decides and not stopping.trusts_small_steps:
            return (
                step.norm
                if small_step_is_real(problem, before, step.vector, stopping.stol)
                else math.inf
            )
        if problem.parts.scale:
            return step.norm * problem.space.norms(here.x)[0] / (x_norm or 1)
        return step.norm
