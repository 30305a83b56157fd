"""`nlkrylov run`: this process becomes the program, so streams, signals and status are its own."""

from __future__ import annotations

import os
import select
import signal
import tempfile
from contextlib import suppress
from typing import NoReturn

from .early import is_first_rank
from .environment import Launch, Refusal

NO_PETSC = (
    "no solve was served, as no process on this machine started PETSc with our environment. "
    "The program does not use PETSc, or replaces PYTHONPATH or PETSC_OPTIONS, or runs python -I."
)
#: How often the watcher looks for the marker. It notices the program's end at once.
_POLL_SECONDS = 0.2


def run(launch: Launch) -> NoReturn:
    # srun starts its processes on other machines, which cannot reach the marker.
    is_local = os.path.basename(launch.executable) != "srun"
    marker = _watch_for_petsc() if is_first_rank() and is_local else ""
    # Python ignores these, and the program would inherit that.
    for number in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(number, signal.SIG_DFL)
    try:
        # Unlike execve, a shell also runs a script that has no #! line.
        with suppress(OSError):
            os.execve(launch.executable, launch.command, environment := launch.environment(marker))
        os.execve("/bin/sh", ["sh", "-c", 'exec "$@"', "sh", *launch.command], environment)
    except OSError as error:
        with suppress(OSError):
            os.unlink(marker)
        raise Refusal(f"{launch.command[0]}: {error.strerror}", 126) from None


def _watch_for_petsc() -> str:
    """Make the marker, and a process that warns if it is still there when the program ends.

    A process that starts PETSc deletes the marker, and itself reports if nothing was served.
    """
    try:
        descriptor, marker = tempfile.mkstemp(prefix="nlkrylov-")
    except OSError:
        return ""
    os.close(descriptor)
    # The pipe closes when the program ends.
    programs_end, held_by_program = os.pipe()
    if child := os.fork():
        os.waitpid(child, 0)
        os.close(programs_end)
        os.set_inheritable(held_by_program, True)
        return marker
    try:
        # The watcher is no child of the program, and gets none of its signals.
        os.setsid()
        if not os.fork():
            os.dup2(programs_end, 0)
            os.close(1)
            os.closerange(3, max(programs_end, held_by_program) + 1)
            _watch(marker)
    finally:
        os._exit(0)


def _watch(marker: str) -> None:
    while os.path.exists(marker):
        if select.select([0], [], [], _POLL_SECONDS)[0]:
            os.unlink(marker)
            os.write(2, f"nlkrylov: {NO_PETSC}\n".encode())
