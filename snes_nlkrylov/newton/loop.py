"""PETSc's Newton loop on the application's SNES, with our work before each step or with none."""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from .._petsc.bounds import has_bounds
from .._petsc.callbacks import with_traps
from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import application_sets_lag
from .._petsc.pc import get_over_failure, reuses, set_reuse
from .._petsc.snes import Loop, Reason, run_with_hook, time_step
from .._petsc.vectors import unlock
from ..records import Counts
from ..stopwatch import Timed
from .acceleration import Acceleration
from .history import remember_root

#: Is called with the number of each iteration.
Observer = Callable[[int], None]


class NewtonLoop:
    """Runs the loop for one solve, perhaps more than once. Unaccelerated, it only counts work."""

    def __init__(
        self,
        snes: PETSc.SNES,
        loop: Loop,
        counts: Counts,
        timed: Timed,
        accelerate: Callable[[], Acceleration] | None,
        monitor: Observer | None,
    ) -> None:
        self.snes, self._loop, self._counts, self.timed = snes, loop, counts, timed
        self._accelerate, self._monitor = accelerate, monitor
        self.acceleration: Acceleration | None = None
        #: The runs so far, and whether the PC's set-up has failed in the last.
        self.runs, self.pc_has_failed = 0, False

    def run(self, observer: Observer | None = None) -> None:
        """`observer` sees each iterate before we do, and may replace the line search."""
        snes, timed, self.runs = self.snes, self.timed, self.runs + 1
        self.acceleration = acceleration = self._accelerate() if self._accelerate else None
        #: Under a lag, the matrix's state before the last step.
        self._state, self._lags = -1, application_sets_lag(snes)
        try:
            timed(run_with_hook)(self._loop, snes, timed.own(partial(self._before_step, observer)))
            self._count_lagged_step()
            if acceleration:
                acceleration.end(snes.getConvergedReason() > 0)
            if self._monitor:
                self._monitor(snes.getIterationNumber())
        except BaseException:
            _unlock_after_exception(snes)
            if acceleration:
                acceleration.go_back()
            raise
        finally:
            if acceleration:
                acceleration.close()
        self.pc_has_failed = get_over_failed_pc(snes)

    def _before_step(
        self, observer: Observer | None, iteration: int, applications_hook: Callable[[], None]
    ) -> None:
        if observer:
            observer(iteration)
        if self.acceleration:
            self.acceleration.arrive()
        if self._monitor:
            self._monitor(iteration)
        applications_hook()
        if self.acceleration and self.acceleration.prepare_step(iteration):
            return
        if self._lags:
            self._count_lagged_step()
            self._state = self.snes.getJacobian()[1].stateGet()
        else:
            self._counts.jacobians += 1
            self._counts.set_ups += 1

    def _count_lagged_step(self) -> None:
        """Under a lag, only the matrix and the PC tell afterwards what PETSc has done."""
        if self._state >= 0 and self.snes.getJacobian()[1].stateGet() != self._state:
            self._counts.jacobians += 1
            self._counts.set_ups += not reuses(self.snes.getKSP().getPC())

    def precondition(self, f: PETSc.Vec, z: PETSc.Vec) -> None:
        """Apply the PC of the last step, although the residual may have refilled the matrix."""
        if self.acceleration:
            self.acceleration.precondition(f, z)
            return
        pc = self.snes.getKSP().getPC()
        was_reused = reuses(pc)
        set_reuse(pc, True)
        try:
            self.timed(pc.apply)(f, z)
        finally:
            set_reuse(pc, was_reused)


class PlainSeries:
    """Runs the loop with no hook, for solves that are too small for us or whose level is paused.

    They go on from their last root or serve a TS, so no last resort would follow.
    """

    def __init__(self) -> None:
        self._root, self._is_open, self._has_moved = PETSc.Vec(), False, False

    def begin(self, root: PETSc.Vec) -> None:
        self._root, self._is_open = root.copy(self._root), True

    def goes_on(self, snes: PETSc.SNES) -> bool:
        if not self._is_open or has_bounds(snes):
            return False
        return bool(time_step(snes)) or snes.getSolution().equal(self._root)

    def solve(self, snes: PETSc.SNES, loop: Loop) -> None:
        try:
            with_traps(loop, snes)
        except BaseException:
            _unlock_after_exception(snes)
            raise
        if snes.getConvergedReason() > 0:
            snes.getSolution().copy(self._root)
            self._has_moved = True

    def end(self) -> None:
        if self._has_moved:
            remember_root(self._root)
        self._is_open = self._has_moved = False

    def destroy(self) -> None:
        self.end()
        self._root.destroy()


def get_over_failed_pc(snes: PETSc.SNES) -> bool:
    """After a run of the loop, make a failed PC fit for use. True if it had failed on any rank."""
    if snes.getConvergedReason() != Reason.DIVERGED_LINEAR_SOLVE:
        return False
    return any(snes.comm.tompi4py().allgather(get_over_failure(snes.getKSP().getPC())))


def _unlock_after_exception(snes: PETSc.SNES) -> None:
    """An exception in a callback leaves its vectors locked, and the SNES unfit for use."""
    for vec in snes.getSolution(), snes.getFunction()[0], snes.getSolutionUpdate():
        unlock(vec)
    PetscLineSearch(snes).drop_work_vectors()
