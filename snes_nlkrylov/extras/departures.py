"""The departures from the path of PETSc's loop: natural damping, and then the last resorts.

In elasticity and in flows a good Newton step often raises ‖f‖, and `bt` then creeps. Natural
damping lowers ‖M⁻¹f‖ instead. Its test and its estimate of the best length are those of NLEQ-ERR in
Deuflhard, "Newton Methods for Nonlinear Problems", section 3.3.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

from .._petsc.calls import TINY
from .._petsc.linesearch import PetscLineSearch
from .._petsc.snes import set_reason
from ..constants import CONTRACTS_WELL, LONG_SOLVE
from ..endings import ending_of_newton
from ..krylov.space import Space
from ..matrix_free.solve import PythonSolve
from ..newton.history import remember_root, resembles_last_root
from ..newton.loop import NewtonLoop
from ..nlkrylov import MOST_CUTS
from ..snes.level import Facts
from .resorts import UNAVOIDABLE

#: `bt` creeps once it has cut so many steps of a solve to the second number. From a warm start it
#: must have cut them to the third, since another root would be a jump in the application's path.
CREEPING_STEPS, SHORT, VERY_SHORT = 2, 0.25, 0.05
#: The shortest length, which is that of PETSc's searches.
SHORTEST = 1e-12
#: A length that fails is divided by a number between these, or by the third if f is not finite.
LEAST_CUT, MOST_CUT, BLIND_CUT = 2, 100, 4
#: After a length has passed, another is tried only if it is so many times as long.
WORTHWHILE_GROWTH = 2
#: PETSc refuses a relative tolerance of 1 or more, which a point near the root would ask for.
LOOSEST_RTOL = 0.5


class Waypoints:
    """Copies of the points that a solve may return to. They are kept from one solve to the next."""

    def __init__(self, x: PETSc.Vec) -> None:
        self.space = Space(x)
        self.start = self.space.scratch
        #: Whether natural damping has finished the last solve, so that it begins the next.
        self.bt_creeps = False

    @cached_property
    def fork(self) -> PETSc.Vec:
        """The point at which `bt` was left."""
        return self.space.vector()

    @cached_property
    def damping_vectors(self) -> list[PETSc.Vec]:
        return self.space.block(5).vecs

    def destroy(self) -> None:
        self.space.destroy()


class Departures:
    """Runs one solve with those departures, if the application leaves the line search to us."""

    def __init__(
        self, newton: NewtonLoop, waypoints: Waypoints, read_facts: Callable[[], Facts]
    ) -> None:
        self._newton, self._snes, self._waypoints = newton, newton.snes, waypoints
        self._read_facts, self._search = read_facts, PetscLineSearch(newton.snes)
        #: ‖f‖ at the start and now, and the length of Newton's first step, once they are known.
        self._first_norm = self._norm = self._first_step = math.inf
        self._short_steps: list[float] = []
        #: The iteration and the ‖f‖ at which natural damping has taken over.
        self._fork: tuple[int, float] | None = None
        #: Closing this brings `bt` back.
        self._exits = ExitStack()

    def solve(
        self, in_python: Callable[[bool], PythonSolve], most_steps: Callable[[PETSc.SNES], int]
    ) -> None:
        """Solve by these stages, each only if the one before has not converged.

        1. Newton's loop with `bt`, from which natural damping takes over if it creeps.
        2. If it did take over, `bt` again from the point where it was left.
        3. On a cold start, the last resorts, unless the Jacobian is hopeless.

        `in_python` is told whether it needs a window. `most_steps` gives the limit on all steps.
        """
        snes, waypoints, x = self._snes, self._waypoints, self._snes.getSolution()
        # Raising is left to SNESSolve, as another try may follow.
        is_strict = snes.getErrorIfNotConverged()
        snes.setErrorIfNotConverged(False)
        try:
            waypoints.bt_creeps = waypoints.bt_creeps and resembles_last_root(x)
            with self._exits:
                self._newton.run(self._follow_bt)
            waypoints.bt_creeps = bool(self._fork) and snes.getConvergedReason() > 0
            if self._fork and snes.getConvergedReason() < 0:
                # What Newton solves we must solve, so `bt` goes on from where it was.
                waypoints.fork.copy(x)
                self._resume(*self._fork)
            if snes.getConvergedReason() < 0 and self._deserves_last_resorts():
                steps = most_steps(snes) - snes.getIterationNumber()
                if steps > 1 and not in_python(False).is_hopeless(waypoints.start):
                    self._try_last_resorts(in_python, steps)
        finally:
            snes.setErrorIfNotConverged(is_strict)
        if snes.getConvergedReason() > 0:
            remember_root(x)

    def damp_from_first_step(self) -> None:
        """Solve with natural damping throughout, as -snes_linesearch_type nlkrylov asks."""
        with self._exits:
            if _can_damp_naturally(self._read_facts()):
                self._replace_bt()
            self._newton.run()

    def _replace_bt(self) -> None:
        damping = NaturalDamping(self._newton, self._waypoints)
        self._exits.enter_context(self._search.replaced_by(self._newton.timed.own(damping.search)))

    def _follow_bt(self, iteration: int) -> None:
        """Look at the step that has led to this iteration, and take over if `bt` creeps."""
        if self._fork:
            return
        before, self._norm = self._norm, self._snes.getFunctionNorm()
        if iteration == 0:
            self._first_norm = self._norm
            if self._waypoints.bt_creeps:
                self._take_over(0, has_strayed=False)
        elif iteration == 1:
            self._first_step = self._search.norms()[1]
        if iteration and (length := self._search.length()) <= SHORT:
            self._short_steps = short = sorted([*self._short_steps, length])[:CREEPING_STEPS]
            # On Newton's path a step of length λ takes λ·‖f‖ away.
            has_strayed = before - self._norm < (1 - CONTRACTS_WELL) * length * before
            if len(short) == CREEPING_STEPS and (short[-1] <= VERY_SHORT or self._is_cold()):
                self._take_over(iteration, has_strayed)

    def _take_over(self, iteration: int, has_strayed: bool) -> None:
        snes, newton, facts = self._snes, self._newton, self._read_facts()
        # Such an M⁻¹f is no measure of the error, and damping by it can creep worse than `bt`.
        is_weak = facts.pc.is_cheap and snes.getKSP().getIterationNumber() > LONG_SOLVE
        if is_weak or not (self._leaves_path_to_us(facts) and _allows_natural_damping(facts)):
            return
        x, f = snes.getSolution(), snes.getFunction()[0]
        x.copy(self._waypoints.fork)
        self._fork = iteration, self._norm
        if has_strayed:
            # `bt` has left Newton's path, and natural damping may fail from where it has led.
            newton.timed(snes.computeFunction)(self._waypoints.start.copy(x), f)
            snes.setFunctionNorm(f.norm())
            if newton.acceleration:
                newton.acceleration.start_over()
        self._replace_bt()

    def _resume(self, iteration: int, norm: float, steps: float = math.inf) -> None:
        """Run the loop from a later point, for the rest of the tolerance and of the iterations."""
        snes, (rtol, _, _, max_it) = self._snes, self._snes.getTolerances()
        rest = min(rtol * (self._first_norm / norm), LOOSEST_RTOL) if norm else rtol
        snes.setTolerances(rtol=rest, max_it=min(max_it - iteration, steps))
        try:
            self._newton.run()
        finally:
            snes.setTolerances(rtol=rtol, max_it=max_it)
        snes.setIterationNumber(iteration + snes.getIterationNumber())

    def _leaves_path_to_us(self, facts: Facts) -> bool:
        """Whether the application has left PETSc's search, solver and test as they are."""
        has_own_search = facts.search_is_chosen or facts.edits_steps or facts.has_objective
        has_own_solver = facts.ksp_changes_the_system or facts.has_right_npc or facts.lags
        has_own_test = facts.has_own_test or not facts.tests
        return not (has_own_search or has_own_solver or has_own_test or self._search.is_tuned())

    def _is_cold(self) -> bool:
        """Whether Newton's first step is as long as the start, which is unlike the last root."""
        start = self._waypoints.start
        return self._first_step >= start.norm() and not resembles_last_root(start)

    def _deserves_last_resorts(self) -> bool:
        ending = ending_of_newton(self._snes.getConvergedReason(), pc_has_failed=False)
        is_avoidable = ending not in (None, *UNAVOIDABLE) and self._first_norm < math.inf
        return is_avoidable and self._leaves_path_to_us(self._read_facts()) and self._is_cold()

    def _try_last_resorts(self, in_python: Callable[[bool], PythonSolve], steps: int) -> None:
        """If none converges, the reason and the iteration number are those of Newton's failure."""
        snes, pc_has_failed = self._snes, self._newton.pc_has_failed
        reason, iteration = snes.getConvergedReason(), snes.getIterationNumber()

        set_reason(snes, 0)
        if not self._fork and _allows_natural_damping(self._read_facts()):
            if self._damps_from_start(steps):
                return
            steps -= snes.getIterationNumber()
        if steps <= 1 or not in_python(True).rescue(self._waypoints.start, steps, self._resume):
            set_reason(snes, reason)
            snes.setIterationNumber(iteration)
            self._newton.pc_has_failed = pc_has_failed

    def _damps_from_start(self, steps: int) -> bool:
        """The first resort where `bt` has failed before it crept. A failure leaves x as it was."""
        snes, waypoints, x = self._snes, self._waypoints, self._snes.getSolution()
        x.copy(waypoints.fork)
        waypoints.start.copy(x)
        with self._exits:
            self._replace_bt()
            self._resume(0, self._first_norm, steps)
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


class DampedTrial(NamedTuple):
    """The point x₊ = x - λ·step, measured with z = M⁻¹f(x) and z₊ = M⁻¹f(x₊)."""

    #: λ.
    length: float
    #: ‖f(x₊)‖.
    norm: float
    #: ‖z₊‖/‖z‖. The natural monotonicity test asks that it be below 1.
    contraction: float
    #: ‖z₊ - (1 - λ)z‖/‖z‖, the error of the linear model.
    deviation: float


class NaturalDamping:
    """The line search, on the solution, the residual and the step of a running loop."""

    def __init__(self, newton: NewtonLoop, waypoints: Waypoints) -> None:
        self._newton, self._snes, self._space = newton, newton.snes, waypoints.space
        self._x, self._f, self._z, self._trial_z, self._gap = waypoints.damping_vectors
        self._took_whole_step = False

    def search(self) -> None:
        """Move the SNES's x and f along its step. If no length passes, they stay as they were."""
        snes, found = self._snes, None
        x, f = snes.getSolution(), snes.getFunction()[0]
        x.copy(self._x)
        f.copy(self._f)
        norm, x_norm, step_norm = self._space.norms(f, x, snes.getSolutionUpdate())
        try:
            found = self._find_length(norm, is_small=step_norm < snes.getTolerances()[2] * x_norm)
        finally:
            if not found:
                self._x.copy(x)
                self._f.copy(f)
        length, norm = found[:2] if found else (0.0, norm)
        self._took_whole_step = length == 1
        PetscLineSearch(snes).conclude(length, self._space.norms(x)[0], norm, step_norm)

    def _find_length(self, norm: float, is_small: bool) -> DampedTrial | None:
        whole = self._evaluate(1.0)
        # Once whole steps converge fast, the test is not worth its applications of the PC.
        is_fast = self._took_whole_step and whole.norm < CONTRACTS_WELL * norm
        if is_fast or (is_small and whole.norm < math.inf):
            return whole
        self._newton.precondition(self._f, self._z)
        return _damp(lambda length: self._test(self._evaluate(length)), self._test(whole))

    def _evaluate(self, length: float) -> DampedTrial:
        x, f = self._snes.getSolution(), self._snes.getFunction()[0]
        x.waxpy(-length, self._snes.getSolutionUpdate(), self._x)
        self._newton.timed(self._snes.computeFunction)(x, f)
        f.stateIncrease()
        return DampedTrial(length, self._space.norms(f)[0], math.inf, math.nan)

    def _test(self, trial: DampedTrial) -> DampedTrial:
        """Fill in the figures that need the PC, unless the residual is not finite."""
        if not trial.norm < math.inf:
            return trial
        self._newton.precondition(self._snes.getFunction()[0], self._trial_z)
        self._gap.waxpy(trial.length - 1, self._z, self._trial_z)
        size, left, gap = self._space.norms(self._z, self._trial_z, self._gap)
        return trial._replace(contraction=left / (size or TINY), deviation=gap / (size or TINY))


def _damp(attempt: Callable[[float], DampedTrial], whole: DampedTrial) -> DampedTrial | None:
    """Find a length that passes the natural monotonicity test, or return None.

    1. Take the whole step if it passes.
    2. Shorten it towards Deuflhard's estimate of the best length, until it passes.
    3. Try longer ones while they do better: a trial costs far less than the next Jacobian.

    The trial returned is always the last one made, so that x and f are left there.
    """
    if whole.contraction < 1:
        return whole
    # `found` is the best trial that has passed, and `bar` the contraction that the next must beat.
    trial, too_long, found, bar = whole, 1.0, None, 1.0
    for _ in range(MOST_CUTS):
        length = trial.length
        best = length * length / (2 * trial.deviation) if trial.deviation else 1.0
        if trial.contraction < bar:
            found, longer = trial, math.sqrt(length * too_long)
            # Go past the estimate only if this trial did better than the linear model expects.
            # The longer one must then gain twice what the model expects.
            is_bold = longer > best and trial.contraction < 1 - length - trial.deviation / 4
            longer = longer if is_bold else min(longer, best)
            if longer < WORTHWHILE_GROWTH * length:
                return trial
            trial, bar = attempt(longer), min(trial.contraction, 1 - 2 * longer if is_bold else 1)
        elif found:
            return attempt(found.length)
        elif length < SHORTEST:
            break
        else:
            too_long = length
            shorter = min(max(best, length / MOST_CUT), length / LEAST_CUT)
            trial = attempt(length / BLIND_CUT if math.isnan(best) else shorter)
    return None
