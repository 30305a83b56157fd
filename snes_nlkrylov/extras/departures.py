"""The departures from Newton's path: natural damping once `bt` creeps, and the last resorts."""

from __future__ import annotations

import math
from collections.abc import Callable

from petsc4py import PETSc

from .._petsc.linesearch import PetscLineSearch
from .._petsc.snes import Reason, set_reason
from ..constants import LONG_SOLVE
from ..newton.history import remember_root, resembles_last_root
from ..newton.loop import Creep, NewtonRun, Search
from ..snes.level import Facts
from ..snes.newton_solve import NewtonSolve
from .damping import VERY_SHORT, NaturalDamping

#: Another path to the root might avoid these failures. Their names differ between PETSc's versions.
_AVOIDABLE = {
    getattr(Reason, f"DIVERGED_{name}", None)
    for name in ["LINEAR_SOLVE", "LINE_SEARCH", "LOCAL_MIN", "MAX_IT", "DTOL", "FUNCTION_DOMAIN"]
    + ["FNORM_NAN", "FUNCTION_NANORINF"]
}
#: `PythonSolve.rescue`, which runs the last resorts.
Rescue = Callable[[PETSc.Vec, int, Callable[[], int]], bool]


class Waypoints:
    """Copies of the points that a solve may return to, and natural damping's vectors.

    They are kept from one solve to the next.
    """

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
        """The point at which `bt` was left."""
        return self.damping.fork

    def destroy(self) -> None:
        self.start.destroy()
        if self._damping:
            self._damping.space.destroy()


class Departures:
    """Runs one solve with those departures, if the application leaves the line search to us."""

    def __init__(
        self, solve: NewtonSolve, waypoints: Waypoints, read_facts: Callable[[], Facts]
    ) -> None:
        self._solve, self._snes, self._waypoints = solve, solve.snes, waypoints
        self._read_facts = read_facts
        #: The iteration and the ‖f‖ at which natural damping has taken over.
        self._fork: tuple[int, float] | None = None

    def damp_from_first_step(self) -> None:
        """Solve with natural damping throughout, as -snes_linesearch_type nlkrylov asks."""
        if _can_damp_naturally(self._read_facts()):
            self._solve.run(lambda _: self._solve.search_by(self._waypoints.damping), at_once=True)
        else:
            self._solve.run()

    def solve(
        self,
        is_hopeless: Callable[[PETSc.Vec], bool],
        rescue: Rescue,
        most_steps: Callable[[PETSc.SNES], int],
    ) -> None:
        """Solve by these stages, each only if the one before has not converged.

        1. Newton's loop with `bt`, from which natural damping takes over if it creeps.
        2. If it did take over, `bt` again from the point where it was left.
        3. On a cold start, the last resorts, unless the Jacobian `is_hopeless` from that start.

        `most_steps` gives the limit on Newton's steps and the last resorts' together.
        """
        snes, waypoints, x = self._snes, self._waypoints, self._snes.getSolution()
        # Raising is left to SNESSolve, as another try may follow.
        if is_strict := snes.getErrorIfNotConverged():
            snes.setErrorIfNotConverged(False)
        try:
            first = self._solve.run(self._take_over, waypoints.bt_creeps and resembles_last_root(x))
            waypoints.bt_creeps = bool(self._fork) and snes.getConvergedReason() > 0
            if self._fork and snes.getConvergedReason() < 0:
                # What Newton solves we must solve, so `bt` goes on from where it was.
                waypoints.fork.copy(x)
                self._solve.resume(*self._fork, first.first_norm)
            if snes.getConvergedReason() in _AVOIDABLE and self._deserves_last_resorts(first):
                steps = most_steps(snes) - snes.getIterationNumber()
                if steps > 1 and not is_hopeless(waypoints.start):
                    self._try_last_resorts(rescue, steps, first.first_norm)
        finally:
            if is_strict:
                snes.setErrorIfNotConverged(True)
        if snes.getConvergedReason() > 0:
            remember_root(x)

    def _take_over(self, creep: Creep) -> Search | None:
        """Natural damping's search in place of a creeping `bt`, or None if `bt` must go on."""
        snes, waypoints = self._snes, self._waypoints
        if creep.length > VERY_SHORT and not self._is_cold(creep.first_step):
            return None
        facts = self._read_facts()
        if not (self._leaves_path_to_us(facts) and _allows_natural_damping(facts)):
            return None
        # Such an M⁻¹f is no measure of the error, and damping by it can creep worse than `bt`.
        if facts.pc.is_cheap and snes.getKSP().getIterationNumber() > LONG_SOLVE:
            return None
        snes.getSolution().copy(waypoints.fork)
        self._fork = creep.iteration, snes.getFunctionNorm()
        if creep.has_strayed:
            # `bt` has left Newton's path, and natural damping may fail from where it has led.
            self._solve.start_over(waypoints.start)
        return self._solve.search_by(waypoints.damping)

    def _leaves_path_to_us(self, facts: Facts) -> bool:
        """Whether the application has left the search, the solver and the test as PETSc has them.

        The failure of its own test is final.
        """
        has_own_search = facts.search_is_chosen or facts.edits_steps or facts.has_objective
        has_own_solver = facts.ksp_changes_the_system or facts.has_right_npc or facts.lags
        has_own_test = facts.has_own_test or not facts.tests
        if has_own_search or has_own_solver or has_own_test:
            return False
        return not PetscLineSearch(self._snes).is_tuned()

    def _is_cold(self, first_step: float) -> bool:
        """Whether Newton's first step is as long as the start, which is unlike the last root."""
        start = self._waypoints.start
        return first_step >= start.norm() and not resembles_last_root(start)

    def _deserves_last_resorts(self, failed: NewtonRun) -> bool:
        is_ours = failed.first_norm < math.inf and self._leaves_path_to_us(self._read_facts())
        return is_ours and self._is_cold(failed.first_step)

    def _try_last_resorts(self, rescue: Rescue, steps: int, first_norm: float) -> None:
        """If none converges, the reason and the iteration number are those of Newton's failure."""
        snes, solve = self._snes, self._solve
        reason, iteration = snes.getConvergedReason(), snes.getIterationNumber()
        pc_has_failed = solve.pc_has_failed

        def finish() -> int:
            solve.resume(0, snes.getFunctionNorm(), first_norm)
            if snes.getConvergedReason() > 0:
                return 0
            set_reason(snes, 0)
            return max(snes.getIterationNumber(), 1)

        set_reason(snes, 0)
        may_damp = not self._fork and _allows_natural_damping(self._read_facts())
        if may_damp:
            if self._damps_from_start(steps):
                return
            steps -= snes.getIterationNumber()
        if steps <= 1 or not rescue(self._waypoints.start, steps, finish):
            set_reason(snes, reason)
            snes.setIterationNumber(iteration)
            solve.pc_has_failed = pc_has_failed

    def _damps_from_start(self, steps: int) -> bool:
        """The first resort where `bt` has failed before it crept. A failure leaves x as it was."""
        snes, waypoints = self._snes, self._waypoints
        x, max_it = snes.getSolution(), snes.getTolerances()[3]
        x.copy(waypoints.fork)
        waypoints.start.copy(x)
        snes.setTolerances(max_it=min(max_it, steps))
        try:
            self.damp_from_first_step()
        finally:
            snes.setTolerances(max_it=max_it)
        waypoints.bt_creeps = snes.getConvergedReason() > 0
        if not waypoints.bt_creeps:
            waypoints.fork.copy(x)
            set_reason(snes, 0)
        return waypoints.bt_creeps


def _can_damp_naturally(facts: Facts) -> bool:
    """Natural damping calls no checks and no objective, and needs an M⁻¹ that stays as x moves."""
    has_own_search = facts.edits_steps or facts.has_objective or facts.has_left_npc
    return not (has_own_search or facts.operator_is_matrix_free)


def _allows_natural_damping(facts: Facts) -> bool:
    """Whether it may also take over unasked.

    An update hook may rely on `bt` to lower ‖f‖, and a KSP with a test of its own may stop far from
    Newton's step.
    """
    return _can_damp_naturally(facts) and not (facts.has_update_hook or facts.ksp_has_own_test)
