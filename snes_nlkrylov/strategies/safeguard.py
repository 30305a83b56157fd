"""The order of the strategies under the default preset. Newton's method is the safeguard.

Newton's own path is never lost. Shortcuts set out from a point of it, and either converge or are
thrown away. Only after Newton has failed on a cold start do the last resorts have a turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

from ..constants import CONTRACTS, CONTRACTS_WELL, RESORT_STEPS
from ..control.watchdog import Backoff, Watchdog
from ..records import Ending, Iterate, Point, Stop
from ..search.floor import residual_is_noise
from .accelerated import Accelerated
from .matrix_free import MatrixFree
from .newton import newton
from .resorts import last_resorts
from .tools import Report, Tools

#: PETSc's own limit, which is Newton's where the application has set none.
NEWTONS_LIMIT = 50
#: Those that quadratic convergence takes from a step that contracts well.
NEWTONS_LAST_STEPS = 4
#: Failures that another path might avoid.
_AVOIDABLE = {
    *(Ending.NO_DESCENT, Ending.OUT_OF_ITERATIONS, Ending.BLEW_UP, Ending.KSP_FAILED),
    *(Ending.NOT_FINITE, Ending.OUTSIDE_DOMAIN, Ending.PRECONDITIONER_FAILED),
}


def follow(report: Report, iterates: Iterator[Iterate]) -> bool:
    """True if they converge."""
    return any(map(report, iterates))


class Safeguard:
    def __init__(self, tools: Tools, report: Report, takes_shortcuts: bool) -> None:
        self._tools, self._problem, self._report = tools, tools.problem, report
        self._takes_shortcuts = takes_shortcuts
        #: For the summary: whether Newton took a step, and whether a last resort did.
        self.used_newton = self.used_resort = False

    def solve(self, start: Point) -> None:
        """Returns on convergence, and raises otherwise."""
        tools, shortcuts = self._tools, self._tools.account.shortcuts
        if self._takes_shortcuts and shortcuts.is_due():
            converged = self._try_shortcuts(start, 0.0)
            shortcuts.note(converged or not tools.is_on_path)
            if converged:
                return
        try:
            self._newton(start)
        except Stop as failure:
            if failure.ending not in _AVOIDABLE:
                raise
            self._check_for_rounding()
            facts = self._problem.facts
            is_free = self._takes_shortcuts and not (facts.search_is_chosen or facts.edits_steps)
            if tools.is_on_path or not is_free or not self._try_last_resorts(start):
                raise

    def _try_shortcuts(self, anchor: Point, travelled: float) -> bool:
        """True if they converge. If not, the solve is back at the anchor as if they had not been."""
        tools, problem, iteration = self._tools, self._problem, self._report.iteration
        problem.points.anchor = anchor
        try:
            if tools.linear:
                iterates = Accelerated(tools)(anchor, travelled)
            else:
                iterates = MatrixFree(tools)(anchor)
            if follow(self._report, iterates):
                return True
        except Stop as stop:
            if stop.ending in (Ending.ROUNDING_FLOOR, Ending.EXACT_ROOT) and tools.stopping.stol > 0:
                raise
            if stop.ending in (Ending.PRODUCT_NOT_FINITE, Ending.PRECONDITIONER_FAILED):
                problem.preconditioner.get_over_failure()
        tools.account.lose("Newton's step")
        if tools.residual_refills:
            problem.jacobian.filled_at = None
        self._report.rewind(anchor, iteration)
        return False

    def _newton(self, here: Point) -> None:
        """Follow Newton's path, and leave it for shortcuts again where its steps contract well."""
        tools, report, self.used_newton = self._tools, self._report, True
        retries, watchdog, longest = Backoff(), Watchdog(10), 0.0
        retries.note(has_paid=False)
        for iterate in newton(tools, here):
            ratio, here = iterate.point.norm / (here.norm or math.ulp(0)), iterate.point
            tools.account.note_newton_step(iterate.step_norm, ratio, here.norm, iterate.length)
            if report(iterate):
                return
            # From a cold start, steps that still gain may go past a limit that nobody chose.
            gains = watchdog.allows(here.norm) and not tools.is_on_path
            if report.iteration >= NEWTONS_LIMIT and not (gains or tools.stopping.max_it_is_chosen):
                raise Stop(Ending.OUT_OF_ITERATIONS)
            longest = max(longest, iterate.length * iterate.step_norm)
            is_near = iterate.length == 1 and ratio <= CONTRACTS_WELL and longest < math.inf
            # Shortcuts may spare Newton its last steps, but not win it more than its limit allows.
            is_near &= report.iteration + NEWTONS_LAST_STEPS <= tools.stopping.max_it
            if is_near and self._takes_shortcuts and tools.linear and retries.is_due():
                if self._try_shortcuts(here, longest):
                    return
                retries.note(has_paid=False)
                retries.note(has_paid=False)

    def _check_for_rounding(self) -> None:
        here, stopping = self._problem.points.here, self._tools.stopping
        is_low = here and here.norm < 1e-4 * stopping.first_norm
        if here and (is_low or self._report.iteration == 0) and residual_is_noise(self._problem, here):
            raise Stop(Ending.ROUNDING_FLOOR)

    def _try_last_resorts(self, start: Point) -> bool:
        """True if one converges. If not, the solve is back where Newton left it."""
        tools, problem, report = self._tools, self._problem, self._report
        failed, iteration = problem.points.here, report.iteration
        assert failed
        problem.points.anchor, left = failed, tools.stopping.max_it - iteration
        for resort in last_resorts(tools):
            for origin in (start, failed)[: 1 + (failed is not start)]:
                try:
                    here, fast = problem.move(origin), 0
                    for point in islice(resort(origin), max(min(RESORT_STEPS, left - 1), 0)):
                        self.used_resort, left = True, left - 1
                        fast = fast + 1 if point.norm < CONTRACTS_WELL * here.norm else 0
                        here = point
                        is_lower = here.norm < CONTRACTS * min(failed.norm, start.norm)
                        if is_lower and (fast >= 2 or here.norm <= tools.stopping.target):
                            break
                    if here.norm < CONTRACTS * min(failed.norm, start.norm):
                        tools.account.lose("a last resort")
                        tools.window.restart("last resort")
                        iterates = Accelerated(tools)(here, 0.0) if tools.linear else MatrixFree(tools)(here)
                        if follow(report, iterates):
                            return True
                except Stop as stop:
                    if stop.ending in (Ending.ROUNDING_FLOOR, Ending.EXACT_ROOT):
                        raise
                    if stop.ending is Ending.OUT_OF_EVALUATIONS:
                        left = 0
                report.rewind(failed, iteration, renews_budget=False)
        return False
