"""Newton's method with shortcuts: a predicted start, an old matrix, an old PC, a loose solve.

It ends as Newton's does, with an accurate step on a new Jacobian, or it gives up and returns. The
SNES hears of the points that steps on a new Jacobian reach.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..constants import (
    ACCURATE,
    CONTRACTS,
    CONTRACTS_WELL,
    GROWTH,
    LOOSEST,
    PAST_MODEL,
    PATIENCE_COLD,
    PATIENCE_ON_PATH,
    ROUGH,
    SAFETY,
    SLACK,
    STAGNATION,
)
from ..control.watchdog import Watchdog
from ..directions.linear import Aim, LinearSolver
from ..records import Iterate, Point, Step, Trial
from ..search import application
from ..search.damping import damp_naturally
from ..search.floor import small_step_is_real
from ..search.trial import EVENT
from .keeper import Keeper
from .tools import Tools


class Accelerated:
    """Its trials have their ratio in terms of ‖M⁻¹f‖, and their model error in the units of f."""

    def __init__(self, tools: Tools) -> None:
        assert tools.linear
        self._tools, self._problem, self._stopping = tools, tools.problem, tools.stopping
        self._account, self._estimate = tools.account, tools.account.estimate
        self._linear = LinearSolver(tools.problem, tools.linear, tools.window, tools.template)
        self._keeper = Keeper(tools, self._linear)
        #: The longest step so far, which stands for the error at the start; and stol·‖x‖.
        self._longest = self._small = 0.0
        self._tolerance = SLACK * self._stopping.target / self._stopping.first_norm

    def __call__(self, here: Point, travelled: float) -> Iterator[Iterate]:
        tools, self._longest, self._may_damp = self._tools, travelled, not travelled
        watchdog = Watchdog(PATIENCE_ON_PATH if tools.is_on_path else PATIENCE_COLD)
        self._small = self._stopping.stol * self._problem.space.norms(here.x)[0]
        self._keeper.begin(here)
        here, contracts, set_moves = self._predict(here), True, False
        while True:
            for _ in range(STAGNATION):
                if not (contracts and self._goes_on_stale(here, set_moves)):
                    break
                step = self._keeper.solve(here, self._aim(here, set_moves, is_fresh=False))
                trial = self._shortcut(here, step)
                if not trial:
                    break
                here, set_moves = self._move(here, step, trial)
                if not tools.ends_fresh and self._is_accurate(step, trial):
                    yield from self._report(here, step, trial)

            self._keeper.assemble(here)
            aim = self._aim(here, set_moves, is_fresh=True)
            searches = self._expects_search()
            step = self._keeper.solve(here, self._as_newton(aim) if searches or not contracts else aim)
            if tools.is_on_path and 0 < GROWTH * self._longest < step.norm and not set_moves:
                return
            step, found = (step, self._search(here, step)) if searches else self._newton_step(here, step)
            if not found:
                return
            is_accurate, contracts = self._is_accurate(step, found, here), found.ratio <= CONTRACTS
            before, (here, set_moves) = here, self._move(here, step, found)
            yield from self._report(here, step, found, before, is_accurate)
            if self._problem.points.here is not here:
                return  # the application's test has moved x
            if not watchdog.allows(step.norm, 0.2 if set_moves else 1):
                return

    # Planning

    def _allowed_error(self) -> float:
        error = self._estimate.error
        return self._tolerance * max(self._longest, error if error < math.inf else 0.0)

    def _reach(self) -> float:
        """The distance from which one Newton step ends the solve."""
        reach = self._estimate.reach(self._stopping.target / SAFETY, self._allowed_error() / SAFETY)
        return max(reach, self._small / SAFETY)

    def _needed(self, here: Point) -> float:
        """The reduction that ends the solve."""
        error = self._estimate.error or math.ulp(0)
        needed = min(self._stopping.target / (here.norm or 1), self._allowed_error() / error)
        return max(needed, self._small * LOOSEST / error)

    def _goes_on_stale(self, here: Point, set_moves: bool) -> bool:
        estimate, tools = self._estimate, self._tools
        if not (self._keeper.keeps_matrix and 0 < estimate.error < math.inf):
            return False
        if set_moves:
            return estimate.contraction(estimate.matrix.value) < CONTRACTS_WELL
        needed = None if tools.ends_fresh else self._needed(here) / SAFETY
        return not self._account.assembly_pays(self._reach(), needed)

    def _accuracy(self, length: float) -> float:
        """What a linear solve must gain for its step to end the solve."""
        rtol = self._stopping.linear_rtol
        if self._problem.facts.has_own_test or not 0 < length < math.inf:
            return rtol
        overall = min(self._tolerance, rtol) * max(self._longest / length, 1)
        return max(rtol, min(overall, ACCURATE))

    def _last_aim(self, here: Point, length: float) -> Aim:
        norm = max(self._stopping.target / 2, 1e-12 * here.norm)
        return Aim(self._accuracy(length), math.inf if length < self._small else norm)

    def _as_newton(self, aim: Aim) -> Aim:
        return Aim(min(aim.reduction, self._stopping.linear_rtol), aim.norm)

    def _aim(self, here: Point, set_moves: bool, is_fresh: bool) -> Aim:
        estimate, prices, reach = self._estimate, self._account.prices, self._reach()
        theta = estimate.contraction(0.0 if is_fresh else estimate.matrix.value)
        if is_fresh:
            is_last = estimate.error <= reach and estimate.error < math.inf
        else:
            is_last = not self._tools.ends_fresh and SAFETY * theta <= self._needed(here)
        if is_last and not set_moves:
            return self._last_aim(here, estimate.error)
        margin = min(PAST_MODEL, 3 * prices.application / prices.residual)
        enough = reach / estimate.error if self._tools.ends_fresh else self._needed(here)
        loosest = LOOSEST if is_fresh else ROUGH
        forcing = ROUGH if set_moves else min(max(margin * theta, enough / SAFETY, 1e-10), loosest)
        aim = Aim(forcing if forcing > 0 else LOOSEST)
        # Its test sees every such step, and a matrix that the next residual refills allows no more.
        is_strict = self._problem.facts.has_own_test or self._tools.residual_refills
        is_strict |= 1 < theta < math.inf and not set_moves
        return self._as_newton(aim) if is_fresh and is_strict else aim

    # Steps

    def _predict(self, here: Point) -> Point:
        tools, account, store = self._tools, self._account, self._tools.linear
        assert store
        is_wanted = tools.past and here is self._problem.points.start and self._keeper.keeps_pc
        if not (tools.past and is_wanted and self._estimate.error > self._reach()):
            return here
        if not (account.predictions.is_due() and tools.past.predict(here, store.step)):
            return here
        (length,) = self._problem.space.norms(self._problem.model.without_units(store.step))
        step = Step(store.step, None, 0, 0.0, length, fresh=False)
        trial = self._try(here, step, 1.0)
        account.predictions.note(trial.ratio <= CONTRACTS_WELL)
        if not trial.ratio <= CONTRACTS_WELL:
            return here
        if tools.monitor:
            tools.monitor.note("recycled step")
        return self._move(here, step, trial)[0]

    def _shortcut(self, here: Point, step: Step) -> Trial | None:
        """A step on an old matrix is taken whole, or not at all."""
        self._problem.counts.secant_steps += 1
        trial = self._judge(here, step, self._evaluate(here, step, 1.0))
        if trial.ratio <= CONTRACTS and self._search_agrees(here, trial):
            return trial
        self._estimate.matrix.observe(1.0)
        return None

    def _newton_step(self, here: Point, step: Step) -> tuple[Step, Trial | None]:
        trial = self._evaluate(here, step, 1.0)
        last = self._last_aim(here, step.norm)
        falls_short = step.eta > last.reduction or trial.point.norm > self._stopping.target
        # A step that only its linear solve keeps from being the last is solved for to the end.
        if falls_short and SAFETY * trial.model_error <= self._stopping.target:
            if not (self._problem.bounds and trial.point.norm > SAFETY * step.eta * here.norm):
                step = self._keeper.resume(here, last)
                trial = self._evaluate(here, step, 1.0)
        trial = self._judge(here, step, trial)
        if trial.ratio <= CONTRACTS and self._search_agrees(here, trial):
            return step, trial
        if step.eta > self._accuracy(step.norm):
            step = self._keeper.resume(here, self._as_newton(Aim(1.0)))
            trial = self._try(here, step, 1.0)
        with EVENT:
            return step, self._damp(here, step, trial)

    def _expects_search(self) -> bool:
        """Whether the application has a line search, and the whole step may well not do."""
        facts = self._problem.facts
        is_chosen = facts.search_is_chosen and not facts.takes_full_steps
        return is_chosen and self._may_damp and not self._estimate.contraction() <= CONTRACTS_WELL

    def _search(self, here: Point, step: Step) -> Trial | None:
        self._problem.jacobian.move(here, refill=False)
        found = application.search(self._problem, here, step)
        if not found:
            return None
        defect = found.point.norm if found.length == 1 else math.nan
        return self._judge(here, step, found._replace(model_error=defect))

    def _search_agrees(self, here: Point, trial: Trial) -> bool:
        """A line search that the application chose is there to lower ‖f‖."""
        facts = self._problem.facts
        return facts.takes_full_steps or not facts.search_is_chosen or trial.point.norm < here.norm

    def _damp(self, here: Point, step: Step, whole: Trial) -> Trial | None:
        """Only Newton's own steps are damped, or followed uphill."""
        facts = self._problem.facts
        is_noise = step.norm < self._small or whole.point.norm <= self._stopping.target
        if facts.takes_full_steps or is_noise:
            return whole if math.isfinite(whole.ratio) else None
        if not self._may_damp:
            return None
        if facts.search_is_chosen:
            return self._search(here, step)
        if whole.ratio < 1:
            # A step that comes back reversed has gone too far, as steps on a Picard matrix do.
            overlap = (1 + whole.ratio**2 - self._linear.deviation(0.0) ** 2) / 2
            return self._try(here, step, 1 / (1 - overlap)) if overlap < -0.5 else whole
        if whole.point.norm < CONTRACTS * here.norm:
            return whole

        def attempt(length: float) -> Trial:
            return with_deviation(self._try(here, step, length))

        def with_deviation(trial: Trial) -> Trial:
            is_finite = math.isfinite(trial.ratio)
            deviation = self._linear.deviation(trial.length) if is_finite else math.nan
            return trial._replace(model_error=deviation)

        return damp_naturally(attempt, with_deviation(whole))

    def _try(self, here: Point, step: Step, length: float) -> Trial:
        return self._judge(here, step, self._evaluate(here, step, length))

    def _evaluate(self, here: Point, step: Step, length: float) -> Trial:
        """The trial with its ratio in terms of ‖g‖, which costs no application of the PC."""
        problem, model, defect = self._problem, self._problem.model, self._problem.space.scratch
        point = problem.evaluate_along(here, step.vector, length)
        model.express(point)
        ratio = point.merit / (here.merit or math.ulp(0))
        if length != 1 or step.model is None or not math.isfinite(point.norm):
            return Trial(point, length, ratio, math.nan, math.nan, math.nan)
        if problem.bounds and not problem.jacobian.differenced:
            # A bound may have cut the step short, which is no fault of the Jacobian's.
            move = self._tools.window.inbox.direction
            move.waxpy(-1.0, point.x, here.x)
            problem.jacobian.multiply(move, defect)
            problem.space.add(defect, (point.f, 1.0), (here.f, -1.0))
            model.restrict(defect)
        else:
            defect.waxpy(-1.0, step.model, point.g)
            defect = model.unweighted(defect)
        return Trial(point, length, ratio, problem.space.norms(defect)[0], math.nan, math.nan)

    def _judge(self, here: Point, step: Step, trial: Trial) -> Trial:
        point, prices = trial.point, self._account.prices
        if not math.isfinite(point.norm):
            return trial._replace(ratio=math.nan)
        # M⁻¹f is wanted for the next step, unless there is none or it will have a new PC.
        is_unwanted = point.norm <= self._stopping.target or prices.set_up < prices.application
        blindness = self._problem.model.blindness
        if is_unwanted and trial.ratio * blindness < CONTRACTS_WELL:
            return trial
        ratio = self._linear.contraction(here, point)
        # Under a block PC, M⁻¹f may be all pressure. Balanced rows give a second fair norm.
        is_fairer = ratio > CONTRACTS >= trial.ratio and blindness < math.inf
        return trial if is_fairer else trial._replace(ratio=ratio)

    def _move(self, here: Point, step: Step, trial: Trial) -> tuple[Point, bool]:
        """Returns the new point, and whether its active set is another."""
        estimate, point, length = self._estimate, trial.point, trial.length * step.norm
        nonlinearity = trial.ratio * min(trial.model_error / (point.norm or 1), 1)
        if trial.length < 1:
            estimate.lipschitz = 1 / length
        elif step.fresh and length > self._small and math.isfinite(nonlinearity):
            estimate.observe_newton(length, nonlinearity, trial.model_error)
        elif math.isfinite(nonlinearity) and not step.fresh:
            estimate.observe_stale(length, nonlinearity)
        estimate.move(length, min(trial.ratio, 1) * step.norm)
        self._longest = max(self._longest, step.norm if trial.length == 1 else length)
        self._linear.move(here, point)
        self._problem.move(point)
        return point, self._keeper.follow_active_set(point)

    # Ending

    def _is_accurate(self, step: Step, trial: Trial, before: Point | None = None) -> bool:
        """Whether the point may end the solve. A small ‖f‖ alone is blind to some rows."""
        if step.eta > self._accuracy(step.norm):
            return False
        has_stalled = before and before.norm <= self._stopping.target and trial.ratio > CONTRACTS
        allowed = self._tolerance * max(self._longest, step.norm)
        is_small = step.norm < self._small
        is_seen = self._problem.facts.has_own_test and step.fresh
        return bool(trial.ratio * step.norm <= allowed or has_stalled or is_small or is_seen)

    def _report(
        self,
        here: Point,
        step: Step,
        trial: Trial,
        before: Point | None = None,
        is_accurate: bool = True,
    ) -> Iterator[Iterate]:
        problem, stopping, norm = self._problem, self._stopping, step.norm
        x_norm = problem.space.norms(problem.model.without_units(here.x))[0]
        self._small = stopping.stol * x_norm
        if not before and (here.norm > stopping.target or problem.facts.has_own_test):
            return
        is_doubtful = norm < self._small and here.norm > stopping.target
        if is_doubtful and before and not stopping.trusts_small_steps:
            is_real = small_step_is_real(problem, before.norm, step.vector, stopping.stol)
            norm = norm if is_real else math.inf
        if problem.parts.scale:
            norm *= problem.space.norms(here.x)[0] / (x_norm or 1)
        yield Iterate(here, norm, trial.length, is_accurate)
        if problem.facts.has_own_test:
            problem.after_edits(here)
