"""Brings our solver into all ranks, or leaves the program to Newton and says why.

This module can be imported on any PETSc. `host` cannot.
"""

import atexit
import functools
import os
import time
from types import ModuleType
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from .._petsc.calls import UnknownPetsc
from .._petsc.layout import check_petsc
from .early import leave_to_newton, stop

#: How long rank 0 waits for the others, which have just left PetscInitialize; and they for it.
_PATIENCE_SECONDS, _LONG_PATIENCE_SECONDS = 15, 90
#: A new communicator would need every rank, so we use the program's, with an unlikely tag.
_TAG = 28267


@functools.cache
def _host() -> ModuleType | None:
    """The module `host`, if this PETSc has all that we need."""
    try:
        check_petsc()
        from . import host
    except Exception as error:  # An unknown PETSc can fail in any way.
        if PETSc.COMM_WORLD.rank == 0:
            leave_to_newton(UnknownPetsc.shown_by(error).cause)
        return None
    return host


def install(
    method: str = "GCRO", *, options: str | os.PathLike[str] | None = None, **keywords: Any
) -> None:
    """Serve every newtonls or vinewtonrsls SNES of this process, as `nlkrylov run` does.

    `method` names the class, and `options` a file of PETSc's options that beat the program's own.
    The keywords are those of the classes, and options beat them. Another call changes them for
    later solvers.
    """
    if host := _host():
        host.install(method, options, keywords)


def start_by_plan(plan: dict[str, Any], began: float, has_first_rank: bool) -> None:
    """`has_first_rank` is false if rank 0 is known to lack the launcher's environment."""
    world = PETSc.COMM_WORLD.tompi4py()
    if has_first_rank and all_are_present(world):
        if host := _host():
            host.start_by_plan(plan, began)
    elif world.rank == 0 or not has_first_rank:
        advice = "put nlkrylov run after mpiexec and its flags"
        leave_to_newton(f"a rank lacks the launcher's environment; {advice}")


def all_are_present(comm: MPI.Comm) -> bool:
    """Whether the launcher has reached every rank. A job would hang if only some had our solver.

    A rank that runs none of our code shows that only by its silence. Rank 0 alone judges the
    silence, so that all who are present get the same answer.
    """
    answer = bytearray(1)
    if comm.rank:
        if not _end_within([comm.Issend(b"", 0, _TAG)], _LONG_PATIENCE_SECONDS):
            stop("rank 0 lacks the launcher's environment; put nlkrylov run after mpiexec")
        # With no answer, this rank came too late.
        if not _end_within([request := comm.Irecv(answer, 0, _TAG)], _LONG_PATIENCE_SECONDS):
            _cancel(request)
        return bool(answer[0])
    reports = [comm.Irecv(bytearray(), rank, _TAG) for rank in range(1, comm.size)]
    answer[0] = _end_within(reports, _PATIENCE_SECONDS)
    # MPICH fails at its end on a message that was not received. So a silent rank is sent none,
    # and its report can still be received, in case it is only late.
    for rank, report in enumerate(reports, 1):
        if report.Test():
            comm.Send(answer, rank, _TAG)
        else:
            atexit.register(_cancel, report)
    return bool(answer[0])


def _end_within(requests: list[MPI.Request], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (have_ended := MPI.Request.Testall(requests)) and time.monotonic() < deadline:
        time.sleep(0.001)
    return have_ended


def _cancel(request: MPI.Request) -> None:
    if not MPI.Is_finalized():
        request.Cancel()
        request.Wait()
