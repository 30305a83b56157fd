"""One run of PETSc's Newton loop on the application's SNES, with our work before each step."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from petsc4py import PETSc

from ..._petsc.linesearch import PetscLineSearch
from ..._petsc.matrices import application_sets_lag
from ..._petsc.newton import Loop, run_with_hook
from ..._petsc.solvers import reuses
from ..._petsc.vectors import unlock
from ...constants import CONTRACTS_WELL
from ...records import Counts
from ...stopwatch import Timed
from .acceleration import Acceleration
from .damping import CREEPING_STEPS, SHORT

#: A line search on the vectors of a SNES.
Search = Callable[[PETSc.SNES], None]
#: May give another search, from the iteration and from whether `bt` has left Newton's path.
TakeOver = Callable[[int, bool], Search | None]


class NewtonRun:
    """Runs the loop. With no acceleration and no second search, it only counts PETSc's work."""

    def __init__(
        self,
        snes: PETSc.SNES,
        counts: Counts,
        timed: Timed,
        acceleration: Acceleration | None = None,
        take_over: TakeOver | None = None,
        watch: Callable[[int], None] | None = None,
    ) -> None:
        """Once `bt` creeps, `take_over` may give another search. `watch` sees each iteration."""
        self._snes, self._counts, self._timed = snes, counts, timed
        self._acceleration, self._take_over, self._watch = acceleration, take_over, watch
        self._search, self._short_steps = PetscLineSearch(snes), 0
        self._exits: ExitStack | None = None
        #: ‖f‖ at the start and the length of the first step, once they are known.
        self.first_norm = self.first_step = self._norm = float("inf")
        #: Under a lag, the matrix's state before the last step.
        self._state, self._lags = -1, application_sets_lag(snes)

    def __call__(self, loop: Loop, creeps: bool = False) -> None:
        """If `bt` `creeps` already, the other search takes over at once."""
        snes, acceleration = self._snes, self._acceleration
        self._short_steps = CREEPING_STEPS * creeps
        try:
            self._timed(run_with_hook)(loop, snes, self._timed.own(self._before_step))
            self._count_lagged_step()
            if acceleration:
                acceleration.end(snes.getConvergedReason() > 0)
            if self._watch:
                self._watch(snes.getIterationNumber())
        except BaseException:
            unlock_after_exception(snes)
            if acceleration:
                acceleration.go_back()
            raise
        finally:
            if self._exits:
                self._exits.close()
            if acceleration:
                acceleration.close()

    def _before_step(self, iteration: int, applications_hook: Callable[[], None]) -> None:
        acceleration = self._acceleration
        if self._take_over:
            self._follow_search(iteration)
        if acceleration:
            acceleration.arrive(iteration)
        if self._watch:
            self._watch(iteration)
        applications_hook()
        if not (acceleration and acceleration.prepare_step(iteration)):
            self._count_plain_step()

    def _follow_search(self, iteration: int) -> None:
        assert self._take_over
        before, self._norm = self._norm, self._snes.getFunctionNorm()
        if iteration == 0:
            self.first_norm = self._norm
        elif iteration == 1:
            self.first_step = self._search.norms()[1]
        self._short_steps += iteration > 0 and self._search.length() <= SHORT
        if self._short_steps < CREEPING_STEPS:
            return
        # On Newton's path a step of length λ takes λ·‖f‖ away.
        expected = (1 - CONTRACTS_WELL) * self._search.length() * before
        has_strayed = iteration > 0 and before - self._norm < expected
        search, self._take_over = self._take_over(iteration, has_strayed), None
        if search:
            self._exits = ExitStack()
            call = self._timed.own(partial(search, self._snes))
            self._exits.enter_context(self._search.replaced_by(call))

    def _count_plain_step(self) -> None:
        if self._lags:
            self._count_lagged_step()
            self._state = self._snes.getJacobian()[1].stateGet()
        else:
            self._counts.jacobians += 1
            self._counts.set_ups += 1

    def _count_lagged_step(self) -> None:
        """Under a lag, only the matrix and the PC tell afterwards what PETSc has done."""
        if self._state >= 0 and self._snes.getJacobian()[1].stateGet() != self._state:
            self._counts.jacobians += 1
            self._counts.set_ups += not reuses(self._snes.getKSP().getPC())


def unlock_after_exception(snes: PETSc.SNES) -> None:
    """An exception in a callback leaves its vectors locked, and the SNES unfit for use."""
    for vec in snes.getSolution(), snes.getFunction()[0], snes.getSolutionUpdate():
        unlock(vec)
    PetscLineSearch(snes).drop_work_vectors()
