"""Finds out whether the launcher has reached every rank.

Our solver's collective calls are not Newton's, so a job hangs if only some ranks have it. A rank
that runs none of our code cannot say so, and only its silence shows it. Rank 0 alone judges that
silence, so that all who are present get the same answer.
"""

from __future__ import annotations

import atexit
import time
from collections.abc import Sequence

from mpi4py import MPI

from .early import stop

#: How long rank 0 waits for the others. All have just left PetscInitialize.
_PATIENCE_SECONDS = 15
#: How long the others wait for rank 0, which must be far longer.
_LONG_PATIENCE_SECONDS = 90
_POLL_SECONDS = 0.001
#: A new communicator would need every rank, so we use the program's, with an unlikely tag.
_TAG = 28267
_EMPTY = bytearray()


def all_are_present(comm: MPI.Comm) -> bool:
    return _report_to_first(comm) if comm.rank else _hear_the_others(comm)


def _hear_the_others(comm: MPI.Comm) -> bool:
    reports = [comm.Irecv(_EMPTY, rank, _TAG) for rank in range(1, comm.size)]
    is_complete = _end_within(reports, _PATIENCE_SECONDS)
    # MPICH fails at its end on a message that was not received. So a silent rank is sent none,
    # and its report can still be received, in case it is only late.
    for rank, report in enumerate(reports, 1):
        if report.Test():
            comm.Send(bytes([is_complete]), rank, _TAG)
        else:
            atexit.register(_cancel, report)
    return is_complete


def _report_to_first(comm: MPI.Comm) -> bool:
    if not _end_within([comm.Issend(_EMPTY, 0, _TAG)], _LONG_PATIENCE_SECONDS):
        stop("rank 0 lacks the launcher's environment; put nlkrylov run after mpiexec")
    answer = bytearray(1)
    # With no answer, this rank came too late.
    if not _end_within([request := comm.Irecv(answer, 0, _TAG)], _LONG_PATIENCE_SECONDS):
        _cancel(request)
    return bool(answer[0])


def _end_within(requests: Sequence[MPI.Request], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _cancel(request: MPI.Request) -> None:
    if not MPI.Is_finalized():
        request.Cancel()
        request.Wait()
