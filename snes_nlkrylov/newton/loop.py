"""One run of PETSc's Newton loop on the application's SNES, with our work before each step."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import application_sets_lag
from .._petsc.pc import reuses
from .._petsc.snes import Loop, run_with_hook
from .._petsc.vectors import unlock
from ..constants import CONTRACTS_WELL
from ..records import Counts
from ..stopwatch import Timed
from .acceleration import Acceleration

#: `bt` creeps once it has cut so many steps of a solve to this length or less.
CREEPING_STEPS, SHORT = 2, 0.25


class Creep(NamedTuple):
    """How `bt` has crept so far."""

    iteration: int
    #: The length of Newton's first step, before it was cut.
    first_step: float
    #: It has cut `CREEPING_STEPS` steps to this length or less.
    length: float
    #: Whether ‖f‖ has failed to follow the linear model, as it would on Newton's path.
    has_strayed: bool


#: A line search on the vectors of a SNES.
Search = Callable[[PETSc.SNES], None]
#: May give another search to take the place of `bt`.
TakeOver = Callable[[Creep], Search | None]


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
        self._search, self._creeps_already = PetscLineSearch(snes), False
        self._short_steps: list[float] = []
        self._exits: ExitStack | None = None
        #: ‖f‖ at the start and the length of the first step, once they are known.
        self.first_norm = self.first_step = self._norm = float("inf")
        #: Under a lag, the matrix's state before the last step.
        self._state, self._lags = -1, application_sets_lag(snes)

    def __call__(self, loop: Loop, creeps: bool = False) -> None:
        """If `bt` `creeps` already, the other search takes over at once."""
        snes, acceleration = self._snes, self._acceleration
        self._creeps_already = creeps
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
            acceleration.arrive()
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
        if iteration and (length := self._search.length()) <= SHORT:
            self._short_steps = sorted([*self._short_steps, length])[:CREEPING_STEPS]
            # On Newton's path a step of length λ takes λ·‖f‖ away.
            has_strayed = before - self._norm < (1 - CONTRACTS_WELL) * length * before
            if len(self._short_steps) == CREEPING_STEPS:
                self._offer(Creep(iteration, self.first_step, self._short_steps[-1], has_strayed))
        elif not iteration and self._creeps_already:
            self._offer(Creep(0, 0.0, 0.0, has_strayed=False))

    def _offer(self, creep: Creep) -> None:
        if self._take_over and (search := self._take_over(creep)):
            self._take_over, self._exits = None, ExitStack()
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
