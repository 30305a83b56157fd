"""One solve by PETSc's Newton loop, which may take more than one run of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from .._petsc.pc import get_over_failure, reuses
from .._petsc.snes import Loop, Reason
from ..extras.damping import NaturalDamping
from ..newton.acceleration import Acceleration
from ..newton.loop import NewtonRun, Search, TakeOver
from ..records import Counts
from ..stopwatch import Timed

#: PETSc refuses a relative tolerance of 1 or more, which a point near the root would ask for.
LOOSEST_RTOL = 0.5


class NewtonSolve:
    """Runs the loop at one level, from the start or from a later point."""

    def __init__(
        self,
        snes: PETSc.SNES,
        loop: Loop,
        counts: Counts,
        timed: Timed,
        accelerate: Callable[[], Acceleration] | None = None,
        watch: Callable[[int], None] | None = None,
    ) -> None:
        self.snes, self._loop, self._counts, self._timed = snes, loop, counts, timed
        self._accelerate, self._watch = accelerate, watch
        self.acceleration: Acceleration | None = None
        #: Whether the PC's set-up has failed in the last run of the loop.
        self.pc_has_failed = False
        self._runs = 0

    @property
    def is_one_success(self) -> bool:
        """Whether a single run of the loop has converged, so that all work is that run's."""
        return self._runs == 1 and self.snes.getConvergedReason() > 0 and bool(self.snes.its)

    def run(self, take_over: TakeOver | None = None, at_once: bool = False) -> NewtonRun:
        """`take_over` may replace `bt` once that creeps, or `at_once`."""
        snes, self._runs = self.snes, self._runs + 1
        self.acceleration = self._accelerate() if self._accelerate else None
        run = NewtonRun(snes, self._counts, self._timed, self.acceleration, take_over, self._watch)
        run(self._loop, at_once)
        self.pc_has_failed = get_over_failed_pc(snes)
        return run

    def resume(self, iteration: int, norm: float, first_norm: float) -> None:
        """Run the loop from a later point, for the rest of the tolerance and of the iterations."""
        snes = self.snes
        rtol, _, _, max_it = snes.getTolerances()
        rest = min(rtol * first_norm / norm, LOOSEST_RTOL) if norm else rtol
        snes.setTolerances(rtol=rest, max_it=max_it - iteration)
        try:
            self.run()
        finally:
            snes.setTolerances(rtol=rtol, max_it=max_it)
        snes.setIterationNumber(iteration + snes.getIterationNumber())

    def start_over(self, start: PETSc.Vec) -> None:
        """Put the running loop back to its start. Its iteration number goes on."""
        snes, x, f = self.snes, self.snes.getSolution(), self.snes.getFunction()[0]
        start.copy(x)
        self._timed(snes.computeFunction)(x, f)
        snes.setFunctionNorm(f.norm())
        if self.acceleration:
            self.acceleration.start_over()

    def search_by(self, damping: NaturalDamping) -> Search:
        """Its search, with the residual and the PC of the running loop."""
        snes, acceleration = self.snes, self.acceleration
        plainly = self._timed(partial(_apply_as_it_is, snes.getKSP().getPC()))
        precondition = acceleration.precondition if acceleration else plainly
        compute, damping.took_whole_step = self._timed(snes.computeFunction), False
        return partial(damping.search, compute=compute, precondition=precondition)


def get_over_failed_pc(snes: PETSc.SNES) -> bool:
    """After a run of the loop, make a failed PC fit for use. True if it had failed on any rank."""
    if snes.getConvergedReason() != Reason.DIVERGED_LINEAR_SOLVE:
        return False
    return any(snes.comm.tompi4py().allgather(get_over_failure(snes.getKSP().getPC())))


def _apply_as_it_is(pc: PETSc.PC, f: PETSc.Vec, z: PETSc.Vec) -> None:
    """The residual may have refilled the matrix, which must not set the PC up again."""
    was_reused = reuses(pc)
    pc.setReusePreconditioner(True)
    try:
        pc.apply(f, z)
    finally:
        pc.setReusePreconditioner(was_reused)
