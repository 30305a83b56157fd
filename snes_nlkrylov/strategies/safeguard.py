"""The order of the strategies under the default preset. Newton's method is the safeguard.

Newton's own path is never lost. Shortcuts set out from a point of it, and either converge or are
thrown away. Only after Newton has failed on a cold start do the last resorts have a turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..constants import CONTRACTS, CONTRACTS_WELL, GROWTH, RESORT_PATIENCE
from ..control.watchdog import Backoff, Watchdog
from ..records import Ending, Iterate, Point, Stop
from ..search.floor import residual_is_noise
from .accelerated import Accelerated
from .matrix_free import MatrixFree
from .newton import newton
from .resorts import Resort, last_resorts
from .tools import Report, Tools

#: PETSc's own limit, which is Newton's where the application has set none.
NEWTONS_LIMIT = 50
#: The steps that quadratic convergence takes after one that contracts well.
NEWTONS_LAST_STEPS = 4
#: After these there is nothing more to try.
_FINAL = Ending.ROUNDING_FLOOR, Ending.EXACT_ROOT
#: These are not for want of a better path.
_UNAVOIDABLE = *_FINAL, Ending.OUT_OF_EVALUATIONS, Ending.JACOBIAN_DOMAIN, Ending.NPC_FAILED


def follow(report: Report, iterates: Iterator[Iterate]) -> bool:
    """True if they converge."""
    return any(map(report, iterates))


class Safeguard:
    def __init__(self, tools: Tools, report: Report, takes_shortcuts: bool) -> None:
        self._tools, self._problem, self._report = tools, tools.problem, report
        self._takes_shortcuts = takes_shortcuts
        #: The steps that the application's limit leaves to the last resorts.
        self._steps_left = 0
        self._solves_stagnate = False

    def solve(self, start: Point) -> None:
        """Returns on convergence, and raises otherwise."""
        tools, facts = self._tools, self._problem.facts
        if self._takes_shortcuts and tools.account.shortcuts.is_due():
            converged = self._try_shortcuts(start)
            tools.account.shortcuts.note(converged)
            if converged:
                return
        try:
            self._follow_newton(start)
        except Stop as failure:
            if failure.ending in _UNAVOIDABLE:
                raise
            self._check_for_rounding()
            is_free = self._takes_shortcuts and not (facts.search_is_chosen or facts.edits_steps)
            if tools.is_on_path or not (is_free and self._try_last_resorts(start)):
                raise

    def _shortcuts_converge(self, here: Point, travelled: float = 0.0) -> bool:
        tools = self._tools
        strategy = Accelerated(tools, travelled) if tools.linear else MatrixFree(tools)
        try:
            return follow(self._report, strategy(here))
        except Stop as stop:
            self._get_over(stop)
            self._solves_stagnate = stop.ending is Ending.STAGNATION
            return False

    def _get_over(self, stop: Stop) -> None:
        if stop.ending in _FINAL and self._tools.stopping.stol > 0:
            raise stop
        if stop.ending in (Ending.PRODUCT_NOT_FINITE, Ending.PRECONDITIONER_FAILED):
            self._problem.preconditioner.get_over_failure()
            # A PC's blocks are factored again only if the callback has touched them.
            self._problem.jacobian.filled_at = None

    def _try_shortcuts(self, anchor: Point, travelled: float = 0.0) -> bool:
        """True if they converge. If not, the solve is back at the anchor."""
        self._problem.points.anchor, iteration = anchor, self._report.iteration
        if self._shortcuts_converge(anchor, travelled):
            return True
        self._report.renew_limits()
        self._return_to(anchor, iteration)
        return False

    def _return_to(self, point: Point, iteration: int) -> None:
        self._tools.account.lose("Newton's step")
        if self._tools.residual_refills:
            self._problem.jacobian.filled_at = None
        self._report.rewind(point, iteration)

    def _follow_newton(self, here: Point) -> None:
        """Leave its path for shortcuts again wherever a step contracts well."""
        tools, report, stopping = self._tools, self._report, self._tools.stopping
        retries, watchdog, first, longest = Backoff(first_pause=1), Watchdog(10), 0.0, 0.0
        self._problem.counts.used_newton = True
        for iterate in newton(tools, here):
            ratio, here = iterate.point.norm / (here.norm or math.ulp(0)), iterate.point
            tools.account.note_newton_step(iterate.step_norm, ratio, here.norm, iterate.length)
            if report(iterate):
                return
            # From a cold start, steps that still gain may go past a limit that nobody chose.
            goes_on = watchdog.allows(here.norm) and not tools.is_on_path
            if report.iteration >= NEWTONS_LIMIT and not (goes_on or stopping.max_it_is_chosen):
                raise Stop(Ending.OUT_OF_ITERATIONS)
            first = first or iterate.step_norm
            longest = max(longest, iterate.length * iterate.step_norm)
            if tools.is_on_path and longest > GROWTH * first:
                continue  # Newton has jumped, so the verdict on that branch is its own
            is_near = iterate.length == 1 and ratio <= CONTRACTS_WELL and longest < math.inf
            # Shortcuts may spare Newton its last steps, but not win it more than its limit allows.
            is_near &= report.iteration + NEWTONS_LAST_STEPS <= stopping.max_it
            may_retry = self._takes_shortcuts and tools.linear and not self._solves_stagnate
            if is_near and may_retry and retries.is_due():
                if self._try_shortcuts(here, longest):
                    return
                retries.note(has_paid=False)

    def _check_for_rounding(self) -> None:
        """Newton fails on a residual that is all noise. The test costs three evaluations."""
        here, first = self._problem.points.here, self._tools.stopping.first_norm
        assert here
        is_suspect = here.norm < 1e-4 * first or self._report.iteration == 0
        if is_suspect and residual_is_noise(self._problem, here):
            raise Stop(Ending.ROUNDING_FLOOR)

    def _try_last_resorts(self, start: Point) -> bool:
        """True if one leads to convergence. If not, the solve is back where Newton left it."""
        failed, iteration = self._problem.points.here, self._report.iteration
        assert failed
        self._problem.points.anchor = failed
        self._steps_left = self._tools.stopping.max_it - iteration
        goal = CONTRACTS * min(failed.norm, start.norm)
        for resort in last_resorts(self._tools):
            for origin in (start,) if failed is start else (start, failed):
                if self._steps_left <= 1:
                    return False
                found = self._follow_resort(resort, origin, goal)
                self._tools.account.lose("a last resort")
                self._tools.window.restart("a last resort")
                if found and self._shortcuts_converge(found):
                    return True
                self._steps_left -= self._report.iteration - iteration
                self._return_to(failed, iteration)
        return False

    def _follow_resort(self, resort: Resort, here: Point, goal: float) -> Point | None:
        """Go on until steps are as fast as Newton's near a root. Returns a point below the goal."""
        watchdog, fast_steps = Watchdog(RESORT_PATIENCE, 0.9), 0
        self._problem.counts.used_resort = True
        try:
            for point in resort(self._problem.move(here)):
                fast_steps = fast_steps + 1 if point.norm < CONTRACTS_WELL * here.norm else 0
                here, self._steps_left = point, self._steps_left - 1
                is_near = fast_steps >= 2 or here.norm <= self._tools.stopping.target
                if (is_near and here.norm < goal) or self._steps_left <= 1:
                    break
                if not watchdog.allows(here.norm):
                    break
        except Stop as stop:
            self._get_over(stop)
            self._steps_left *= stop.ending is not Ending.OUT_OF_EVALUATIONS
        return here if here.norm < goal else None
