"""The secant direction: the last step and the change in g along it, which cost nothing.

That is the multisecant form of nlGCR. What the window leaves of g is taken as it is, since the
kept factors make M⁻¹J nearly the identity; from an empty window the step is Newton's.
"""

from __future__ import annotations

from .._petsc.ksp import is_monitored, record_solve
from ..problem.problem import Problem
from ..records import Pair, Plan, Point, Rebuild
from ..window import Window
from .krylov import Reason


class Secant:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._ksp = problem, problem.snes.getKSP()

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair | None:
        if not self._problem.preconditioner.goes_through_ksp:
            self._show_solve(here.merit)
        other = self._problem.points.other
        starts_anew = plan.restart and plan.rebuild is Rebuild.MATRICES
        if starts_anew or other is None or other.frame != here.frame:
            return None
        window.inbox.direction.waxpy(-1.0, other.x, here.x)
        self._problem.model.adopt(window.inbox.direction)
        window.inbox.image.waxpy(-1.0, other.g, here.g)
        return window.inbox

    def _show_solve(self, norm: float) -> None:
        """To the application's KSP, exact factors are a solve of one step."""
        if is_monitored(self._ksp):
            self._ksp.monitor(0, norm)
            self._ksp.monitor(1, 0.0)
        record_solve(self._ksp, 1, 0.0, Reason.CONVERGED_RTOL)
