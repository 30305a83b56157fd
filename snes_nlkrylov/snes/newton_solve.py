"""One solve by PETSc's Newton loop, with natural damping and the last resorts around it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from .._petsc.linesearch import PetscLineSearch
from .._petsc.newton import Loop
from .._petsc.snes import Reason, set_reason, time_step
from .._petsc.solvers import get_over_failure, reuses
from ..nonlinear.newton.acceleration import Acceleration
from ..nonlinear.newton.damping import NaturalDamping
from ..nonlinear.newton.loop import NewtonRun, Search, TakeOver
from ..nonlinear.problem.facts import Facts
from ..nonlinear.warm_start import remember_root, resembles_last_root
from ..records import Counts
from ..stopwatch import Timed

#: Only these failures may be for want of a better path.
_AVOIDABLE = {
    getattr(Reason, f"DIVERGED_{name}", None)
    for name in ["LINEAR_SOLVE", "LINE_SEARCH", "LOCAL_MIN", "MAX_IT", "DTOL", "FUNCTION_DOMAIN"]
    + ["FNORM_NAN", "FUNCTION_NANORINF"]
}
#: Runs the last resorts from a start, within so many steps, with a function that finishes.
Rescue = Callable[[PETSc.Vec, int, Callable[[], int]], bool]


class Departures:
    """What it takes to leave Newton's path and to come back. It outlives a solve."""

    def __init__(self, x: PETSc.Vec) -> None:
        self.start = x.duplicate()
        self._damping: NaturalDamping | None = None
        #: Whether natural damping has finished the last solve, so that it begins the next.
        self.bt_creeps = False

    @property
    def damping(self) -> NaturalDamping:
        self._damping = self._damping or NaturalDamping(self.start)
        return self._damping

    @property
    def fork(self) -> PETSc.Vec:
        """The point at which natural damping has taken over."""
        return self.damping.fork

    def destroy(self) -> None:
        self.start.destroy()
        if self._damping:
            self._damping.space.destroy()


class NewtonSolve:
    """Newton's own result stands, unless the application has left the line search to us."""

    def __init__(
        self,
        snes: PETSc.SNES,
        loop: Loop,
        counts: Counts,
        timed: Timed,
        accelerate: Callable[[], Acceleration] | None = None,
        watch: Callable[[int], None] | None = None,
    ) -> None:
        self._snes, self._loop, self._counts, self._timed = snes, loop, counts, timed
        self._accelerate, self._watch = accelerate, watch
        self._acceleration: Acceleration | None = None
        #: The iteration and the ‖f‖ at which natural damping has taken over.
        self._fork: tuple[int, float] | None = None
        #: Whether the PC's set-up has failed in the last run of the loop.
        self.pc_has_failed = False

    def run(self, take_over: TakeOver | None = None, at_once: bool = False) -> NewtonRun:
        snes = self._snes
        self._acceleration = self._accelerate() if self._accelerate else None
        run = NewtonRun(snes, self._counts, self._timed, self._acceleration, take_over, self._watch)
        run(self._loop, at_once)
        self.pc_has_failed = get_over_failed_pc(snes)
        return run

    def run_damped(self, departures: Departures, read_facts: Callable[[], Facts]) -> None:
        """With natural damping from the first step, as -snes_linesearch_type nlkrylov asks."""
        if _can_damp_naturally(read_facts()):
            self._run_naturally(departures)
        else:
            self.run()

    def _run_naturally(self, departures: Departures) -> None:
        self.run(lambda *_: self._natural_search(departures), at_once=True)

    def run_freely(
        self,
        departures: Departures,
        read_facts: Callable[[], Facts],
        rescue: Rescue,
        steps_for_resorts: Callable[[PETSc.SNES], int],
    ) -> None:
        """For an application that has chosen no line search."""
        snes, x = self._snes, self._snes.getSolution()
        # Raising is left to SNESSolve, as another try may follow.
        if is_strict := snes.getErrorIfNotConverged():
            snes.setErrorIfNotConverged(False)
        try:
            take_over = partial(self._take_over, departures, read_facts)
            first = self.run(take_over, departures.bt_creeps and resembles_last_root(x))
            departures.bt_creeps = bool(self._fork) and snes.getConvergedReason() > 0
            if self._fork and snes.getConvergedReason() < 0:
                # What Newton solves we must solve, so `bt` goes on from where it was.
                departures.fork.copy(x)
                self._resume(*self._fork, first.first_norm)
            if snes.getConvergedReason() in _AVOIDABLE and self._is_cold(
                departures, read_facts, first
            ):
                self._try_last_resorts(
                    departures, read_facts(), rescue, steps_for_resorts(snes), first.first_norm
                )
        finally:
            if is_strict:
                snes.setErrorIfNotConverged(True)
        if snes.getConvergedReason() > 0:
            remember_root(x)

    def _take_over(
        self,
        departures: Departures,
        read_facts: Callable[[], Facts],
        iteration: int,
        has_strayed: bool,
    ) -> Search | None:
        snes, facts = self._snes, read_facts()
        if not (self._leaves_path_to_us(facts) and _allows_natural_damping(facts)):
            return None
        snes.getSolution().copy(departures.fork)
        self._fork = iteration, snes.getFunctionNorm()
        if has_strayed:
            # Natural damping would not have come here, and may not get away.
            self._go_to(departures.start)
        return self._natural_search(departures)

    def _go_to(self, point: PETSc.Vec) -> None:
        snes, x, f = self._snes, self._snes.getSolution(), self._snes.getFunction()[0]
        point.copy(x)
        self._timed(snes.computeFunction)(x, f)
        snes.setFunctionNorm(f.norm())
        if self._acceleration:
            self._acceleration.start_over()

    def _leaves_path_to_us(self, facts: Facts) -> bool:
        """A TS wants a failure, so that it can cut its step. A test's verdict is final."""
        has_own_search = facts.search_is_chosen or facts.edits_steps or facts.has_objective
        has_own_solver = facts.ksp_changes_the_system or facts.has_right_npc or facts.lags
        has_own_test = facts.has_own_test or not facts.tests
        if has_own_search or has_own_solver or has_own_test or time_step(self._snes):
            return False
        return not PetscLineSearch(self._snes).is_tuned()

    def _natural_search(self, departures: Departures) -> Search:
        snes, acceleration = self._snes, self._acceleration
        plainly = self._timed(partial(_apply_as_it_is, snes.getKSP().getPC()))
        precondition = acceleration.precondition if acceleration else plainly
        compute = self._timed(snes.computeFunction)
        departures.damping.took_whole_step = False
        return partial(departures.damping.search, compute=compute, precondition=precondition)

    def _is_cold(
        self, departures: Departures, read_facts: Callable[[], Facts], first: NewtonRun
    ) -> bool:
        """A start is cold if it has no correct digit, and is unlike the last root."""
        if not (first.first_norm < math.inf and self._leaves_path_to_us(read_facts())):
            return False
        start = departures.start
        return first.first_step >= start.norm() and not resembles_last_root(start)

    def _try_last_resorts(
        self, departures: Departures, facts: Facts, rescue: Rescue, steps: int, first_norm: float
    ) -> None:
        snes = self._snes
        reason, iteration = snes.getConvergedReason(), snes.getIterationNumber()
        pc_has_failed, steps = self.pc_has_failed, steps - iteration

        def finish() -> int:
            self._resume(0, snes.getFunctionNorm(), first_norm)
            if snes.getConvergedReason() > 0:
                return 0
            set_reason(snes, 0)
            return max(snes.getIterationNumber(), 1)

        if steps <= 1:
            return
        set_reason(snes, 0)
        may_damp = not self._fork and _allows_natural_damping(facts)
        if may_damp and self._damps_from_start(departures, steps):
            return
        if not rescue(departures.start, steps, finish):
            set_reason(snes, reason)
            snes.setIterationNumber(iteration)
            self.pc_has_failed = pc_has_failed

    def _damps_from_start(self, departures: Departures, steps: int) -> bool:
        """The first resort where `bt` has failed before it crept. A failure leaves x as it was."""
        snes, x, max_it = self._snes, self._snes.getSolution(), self._snes.getTolerances()[3]
        x.copy(departures.fork)
        departures.start.copy(x)
        snes.setTolerances(max_it=min(max_it, steps))
        try:
            self._run_naturally(departures)
        finally:
            snes.setTolerances(max_it=max_it)
        departures.bt_creeps = snes.getConvergedReason() > 0
        if not departures.bt_creeps:
            departures.fork.copy(x)
            set_reason(snes, 0)
        return departures.bt_creeps

    def _resume(self, iteration: int, norm: float, first_norm: float) -> None:
        """Run the loop from a later point, for the rest of the tolerance and of the iterations."""
        snes = self._snes
        rtol, _, _, max_it = snes.getTolerances()
        rest = min(rtol * first_norm / norm, 0.5) if norm else rtol
        snes.setTolerances(rtol=rest, max_it=max_it - iteration)
        try:
            self.run()
        finally:
            snes.setTolerances(rtol=rtol, max_it=max_it)
        snes.setIterationNumber(iteration + snes.getIterationNumber())


def get_over_failed_pc(snes: PETSc.SNES) -> bool:
    """After a run of the loop, make a failed PC fit for use. True if it had failed on any rank."""
    if snes.getConvergedReason() != Reason.DIVERGED_LINEAR_SOLVE:
        return False
    return any(snes.comm.tompi4py().allgather(get_over_failure(snes.getKSP().getPC())))


def _can_damp_naturally(facts: Facts) -> bool:
    """That search passes over checks and objectives, and needs an M⁻¹ that stays as x moves."""
    has_own_search = facts.edits_steps or facts.has_objective or facts.has_left_npc
    return not (has_own_search or facts.operator_is_matrix_free)


def _allows_natural_damping(facts: Facts) -> bool:
    """A hook may count on `bt` to lower ‖f‖. A KSP's own test gives no Newton step."""
    has_own_rules = facts.has_update_hook or facts.ksp_has_own_test
    return _can_damp_naturally(facts) and not has_own_rules


def _apply_as_it_is(pc: PETSc.PC, f: PETSc.Vec, z: PETSc.Vec) -> None:
    """The residual may have refilled the matrix, which must not set the PC up again."""
    was_reused = reuses(pc)
    pc.setReusePreconditioner(True)
    try:
        pc.apply(f, z)
    finally:
        pc.setReusePreconditioner(was_reused)
