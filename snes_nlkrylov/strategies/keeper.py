"""The kept matrix and PC: renewing them when the account says so, and solving with them."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..control.account import digits
from ..directions.linear import LinearSolver
from ..records import Aim, Ending, PcKind, Point, Step, Stop
from .tools import Tools


class Keeper:
    def __init__(self, tools: Tools, linear: LinearSolver) -> None:
        self._tools, self._problem, self._account = tools, tools.problem, tools.account
        self._linear, self._pc = linear, tools.problem.preconditioner
        #: Whether the matrix or the active set is newer than the PC, and has been since this step.
        self._pc_is_old, self._is_undecided = True, False

    @property
    def keeps_pc(self) -> bool:
        is_free = self._problem.facts.pc is PcKind.NONE
        return not self._account.lack_of_pc and (is_free or not self._account.renews_pc)

    @property
    def keeps_matrix(self) -> bool:
        is_free = self._problem.jacobian.follows_x or self._tools.residual_refills
        return self._account.has_matrix and not (is_free or self._account.lack_of_pc)

    def begin(self, here: Point) -> None:
        problem = self._problem
        problem.rescale(here)
        self._is_undecided = problem.activate(here)
        if not self._account.lack_of_pc:
            self._pc.hold()
        self._reframe(here)

    def _reframe(self, here: Point) -> None:
        self._problem.model.choose_frame(equilibrates=True)
        self._problem.model.express(here)
        self._linear.note_new_matrix()

    def follow_active_set(self, here: Point) -> bool:
        """True if it has changed."""
        if not self._problem.activate(here):
            return False
        self._pc_is_old = self._is_undecided = True
        self._linear.corrections.forget()
        self._reframe(here)
        return True

    def assemble(self, here: Point) -> None:
        problem, account, jacobian = self._problem, self._account, self._problem.jacobian
        weights = problem.parts.weights
        if problem.rescale(here):
            self._linear.corrections.forget()
        if weights and self.keeps_pc and account.pc_is_of_matrix:
            weights.remember(jacobian.matrix)
        pc_type = self._pc.pc.getType()
        if self._tools.residual_refills:
            problem.residual.settle(here)
        self._pc.pc.setReusePreconditioner(False)
        jacobian.move(here)
        if not jacobian.is_ours and (
            self._pc.pc != problem.ksp.getPC() or self._pc.pc.getType() != pc_type
        ):
            account.lose("the PC changed")
            raise Stop(Ending.KSP_FAILED)
        if not (account.lack_of_pc or self._pc.fits(jacobian.matrix)):
            account.lose("the matrix changed")
        self._pc.hold()
        if not self._pc.is_self_contained:
            self._linear.corrections.forget()
        if weights:
            weights.read(jacobian.matrix)
            if self.keeps_pc and weights.have_changed_units():
                account.lose("rows have changed their units")
        account.note_assembly()
        self._pc_is_old = self._is_undecided = True
        self._reframe(here)

    def solve(self, here: Point, aim: Aim) -> Step:
        reduction = min(aim.reduction, aim.norm / (here.norm or 1))
        # Another's inner solve has no guard against a PC that is older than the matrix.
        if self._is_undecided or not self._tools.krylov:
            cause = self._account.set_up_cause(self._horizon(here, reduction))
            if cause or not self._tools.krylov:
                self._set_up(cause or "a new Jacobian")
        self._is_undecided = False
        return self._finish(here, aim, self._linear.solve)

    def resume(self, here: Point, aim: Aim) -> Step:
        if self._tools.residual_refills:
            self._problem.jacobian.filled_at = None
            self.assemble(here)
            return self.solve(here, aim)
        self._problem.jacobian.move(here, refill=False)
        return self._finish(here, aim, self._linear.resume)

    def _horizon(self, here: Point, reduction: float) -> float:
        """What inner solves will gain before the Jacobian has moved on."""
        needed = self._tools.stopping.target / (here.norm or 1)
        return min(reduction, max(needed, min(self._account.estimate.contraction(), 1) ** 2))

    def _finish(self, here: Point, aim: Aim, solve: Callable[[Point, Aim, float], Step]) -> Step:
        account, linear = self._account, self._linear
        is_on_trial = self._pc_is_old and self._problem.facts.pc is not PcKind.NONE
        step = self._try_old_pc(here, aim, solve) if is_on_trial else solve(here, aim, math.inf)
        if not step:
            account.estimate.pc.observe(1.0)
            self._set_up("slow convergence")
            step = linear.solve(here, aim, math.inf)
        # A solve that stagnates is of use only if the application's KSP would have stopped too.
        is_good = linear.has_arrived or step.eta <= self._tools.stopping.linear_rtol
        if not (is_good and step.norm < math.inf):
            raise Stop(Ending.STAGNATION)
        if digits(step.eta):
            account.note_inner_solve(max(step.inner_steps, 1), step.eta, self._pc_is_old)
        account.prices = self._tools.pricing(self._problem, account)
        if monitor := self._tools.monitor:
            monitor.measure(here, step, linear.window_size)
            monitor.note("" if step.fresh else "secant steps" if linear.is_mixed else "kept matrix")
        return step

    def _try_old_pc(
        self, here: Point, aim: Aim, solve: Callable[[Point, Aim, float], Step]
    ) -> Step | None:
        """None if it fails, or takes more steps than a set-up is worth."""
        reduction = min(aim.reduction, aim.norm / (here.norm or 1))
        try:
            step = solve(here, aim, self._account.affordable_steps(reduction))
        except Stop as stop:
            if stop.ending is not Ending.PRODUCT_NOT_FINITE:
                raise
            self._pc.get_over_failure()
            return None
        return step if self._linear.has_arrived else None

    def _set_up(self, cause: str) -> None:
        problem = self._problem
        self._pc.pc.setReusePreconditioner(False)
        self._account.lack_of_pc = "the set-up failed"
        is_new = problem.set_up(freezes=bool(self._tools.krylov))
        if is_new and self._tools.monitor:
            self._tools.monitor.note(f"set-up: {cause}", again=True)
        self._account.note_set_up()
        self._linear.corrections.forget()
        self._pc_is_old = False
