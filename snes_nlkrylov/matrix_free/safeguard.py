"""The order of the loops in Python under the default preset. Newton's method is the safeguard.

The paper's loop converges, or is thrown away. Newton then sets out from the same start. Only after
Newton has failed on a cold start do the last resorts have a turn.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..constants import CONTRACTS, CONTRACTS_WELL
from ..extras.diagnosis import is_hopeless
from ..extras.resorts import Resort, last_resorts
from ..records import Ending, Stop
from ..watchdog import Watchdog
from .context import OuterIterate, Report, SolveContext
from .projected_newton import projected_newton
from .residual import Point
from .rounding_floor import residual_is_noise
from .rules import MatrixFree

#: PETSc's own limit, which is Newton's where the application has set none.
NEWTONS_LIMIT = 50
#: Newton may go past that limit while it halves ‖f‖ within so many steps.
NEWTONS_PATIENCE = 10
#: Within bounds a step counts as this part of one, since the active set may move by only one layer
#: of the mesh at a time.
BOUNDED_STEP = 0.2
#: A failure is tested for rounding errors once ‖f‖ has fallen by this factor.
NEAR_FLOOR = 1e-4
#: A last resort may go uphill for long, so it has so many steps to lower ‖f‖ by this factor.
RESORT_PATIENCE, RESORT_FACTOR = 60, 0.9
#: So many steps in a row that contract well show that a last resort is near a root.
FAST_STEPS = 2
#: After these endings there is nothing more to try.
_FINAL = Ending.ROUNDING_FLOOR, Ending.EXACT_ROOT
#: Another path to the root would not avoid these endings.
_UNAVOIDABLE = *_FINAL, Ending.OUT_OF_EVALUATIONS, Ending.JACOBIAN_DOMAIN, Ending.NPC_FAILED


def follow(report: Report, iterates: Iterator[OuterIterate]) -> bool:
    """Report iterates until the SNES has converged, or the loop returns. True if it converged."""
    return any(map(report, iterates))


class Safeguard:
    """Runs one loop after another until one converges."""

    def __init__(self, context: SolveContext, report: Report) -> None:
        self._context, self._problem, self._report = context, context.problem, report

    def solve(self, start: Point, has_resorts: bool) -> None:
        """Run the paper's loop, and if that fails go on as `solve_by_newton`."""
        if not self._papers_loop_converges(start):
            self._report.renew_limits()
            self._report.go_back(start, 0)
            self.solve_by_newton(start, has_resorts)

    def solve_by_newton(self, start: Point, has_resorts: bool) -> None:
        """Run Newton's method, and then the last resorts. Raises Newton's `Stop` if all fail."""
        try:
            self._follow_newton(start)
        except Stop as failure:
            if failure.ending in _UNAVOIDABLE:
                raise
            self._check_for_rounding()
            if self._context.is_warm or not (has_resorts and self._try_last_resorts(start)):
                raise

    def _papers_loop_converges(self, start: Point) -> bool:
        try:
            return follow(self._report, MatrixFree(self._context)(start))
        except Stop as stop:
            _recover_from(self._context, stop)
            return False

    def _follow_newton(self, start: Point) -> None:
        context, report, watchdog = self._context, self._report, Watchdog(NEWTONS_PATIENCE)
        self._problem.counts.used_newton = True
        for iterate in projected_newton(context, start):
            if report(iterate):
                return
            # From a cold start or within bounds, steps that still gain may go past the default
            # limit. A limit of the application's is enforced by `report`.
            gains = watchdog.allows(iterate.point.norm, BOUNDED_STEP if self._problem.bounds else 1)
            goes_on = gains and (self._problem.bounds or not context.is_warm)
            if report.iteration >= NEWTONS_LIMIT and not (
                goes_on or context.stopping.max_it_is_chosen
            ):
                raise Stop(Ending.OUT_OF_ITERATIONS)

    def _check_for_rounding(self) -> None:
        """Turn Newton's failure into success if f is only noise. That costs three evaluations."""
        here, first = self._problem.points.here, self._context.stopping.first_norm
        assert here
        is_suspect = here.norm < NEAR_FLOOR * first or self._report.iteration == 0
        if is_suspect and residual_is_noise(self._problem, here):
            raise Stop(Ending.ROUNDING_FLOOR)

    def _try_last_resorts(self, start: Point) -> bool:
        failed, iteration, report = self._problem.points.here, self._report.iteration, self._report
        assert failed
        steps = self._context.stopping.max_it - iteration
        if steps <= 1 or is_hopeless(self._problem, start, failed):
            return False

        def finish(found: Point) -> int:
            if self._papers_loop_converges(found):
                return 0
            return max(report.iteration - iteration, 1)

        resorts = LastResorts(self._context, steps)
        return resorts.rescue(start, failed, finish, lambda: report.go_back(failed, iteration))


class LastResorts:
    """Follows each last resort until it is near a root, where a faster loop finishes."""

    def __init__(self, context: SolveContext, steps: int) -> None:
        """`steps` is what the application's limit leaves to them all."""
        self._context, self._problem, self._steps_left = context, context.problem, steps

    def rescue(
        self,
        start: Point,
        failed: Point,
        finish: Callable[[Point], int],
        go_back: Callable[[], object],
    ) -> bool:
        """Try each resort from the start, and from where Newton `failed`. True on convergence.

        `finish` runs the faster loop from a point. It returns 0 if that converges, and otherwise
        the steps that it took. `go_back` restores Newton's failure.
        """
        self._problem.points.anchor = failed
        goal = CONTRACTS * min(failed.norm, start.norm)
        for resort in last_resorts(self._context):
            for origin in (start,) if failed is start else (start, failed):
                if self._steps_left <= 1:
                    return False
                found = self._follow(resort, origin, goal)
                self._context.window.restart("a last resort")
                if found and not (spent := finish(found)):
                    return True
                self._steps_left -= spent if found else 0
                go_back()
        return False

    def _follow(self, resort: Resort, here: Point, goal: float) -> Point | None:
        """Go on until steps are as fast as Newton's near a root. Returns a point below the goal."""
        watchdog, fast_steps = Watchdog(RESORT_PATIENCE, RESORT_FACTOR), 0
        self._problem.counts.used_resort = True
        try:
            for point in resort(self._problem.move(here)):
                fast_steps = fast_steps + 1 if point.norm < CONTRACTS_WELL * here.norm else 0
                here, self._steps_left = point, self._steps_left - 1
                is_near = fast_steps >= FAST_STEPS or here.norm <= self._context.stopping.target
                if (is_near and here.norm < goal) or self._steps_left <= 1:
                    break
                if not watchdog.allows(here.norm):
                    break
        except Stop as stop:
            _recover_from(self._context, stop)
            if stop.ending is Ending.OUT_OF_EVALUATIONS:
                self._steps_left = 0
        return here if here.norm < goal else None


def _recover_from(context: SolveContext, stop: Stop) -> None:
    """Make ready for another loop, unless there is nothing more to try."""
    if stop.ending in _FINAL and context.stopping.stol > 0:
        raise stop
    if stop.ending in (Ending.PRODUCT_NOT_FINITE, Ending.PRECONDITIONER_FAILED):
        context.problem.preconditioner.get_over_failure()
        # A PC's blocks are factored again only if the callback has touched them.
        context.problem.jacobian.filled_at = None
