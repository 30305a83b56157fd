"""One recorded run of the program, and the records that its processes have written."""

import functools
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .run import POLL_SECONDS, Launch, Refusal
from .standard_input import feed

#: The order in which a record lists the work.
KINDS_OF_WORK = "residuals", "assemblies", "set_ups", "pc_applications"
#: How long mpiexec gets to end its ranks after a signal.
_GRACE_SECONDS = 5
#: Of the output of a run that fails, as many lines are shown as fit on a screen.
_LAST_LINES = 20
#: The files in which `early.tell` leaves its findings.
_MESSAGES = "absence", "untaken"


class Calls(NamedTuple):
    """One kind of a solver's work so far, in one process."""

    number: int
    seconds: float
    first_seconds: float


@dataclass(frozen=True)
class Outcome:
    """How a solve ended, and how far from the root its tolerances let it end."""

    converged: bool = False
    iterations: int = 0
    first_residual: float = 0.0
    #: The loosest of its relative tolerances.
    relative: float = 0.0
    #: The share of the first residual that it left, or that its absolute tolerance let it leave.
    reduction: float = 1.0
    #: An absolute tolerance on the step.
    absolute: float = 0.0
    #: That of the TS that it serves, if there is one.
    time_step: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Solve(Outcome):
    """One solve, as `recorder` has written it."""

    solver: str
    process: str
    rank: int
    ended_at: float
    seconds: float
    #: The seconds since the last record that a run with no recording would not have spent.
    overhead: float
    size: int
    #: The solution's fingerprint, and its distance from the start's.
    solution: list[float] | None
    moved: float
    level: str
    level_cause: str
    traits: list[str]
    work: list[Calls]


@dataclass(frozen=True)
class Trial:
    """One run of the program, with its solves in the order in which they ended."""

    solves: list[Solve]
    seconds: float
    status: int = 0
    #: Whether it was stopped after the number of solves that was asked for.
    was_stopped: bool = False
    #: Why it made no solve that could be served, if it has said so.
    absence: str = ""
    #: Its message on the options of the file that no solver took, and the end of its output.
    untaken: str = ""
    last_lines: str = ""
    #: Whether it was ended for taking too long.
    was_cut_off: bool = False

    @functools.cached_property
    def by_solver(self) -> dict[str, list[Solve]]:
        solves = defaultdict[str, list[Solve]](list)
        for solve in self.solves:
            solves[solve.solver].append(solve)
        return solves

    def of(self, solver: str) -> list[Solve]:
        return self.by_solver.get(solver, [])

    def totals(self, solver: str) -> list[Solve]:
        """Each process's last record, whose work is that of all its solves."""
        return list({solve.process: solve for solve in self.of(solver)}.values())


def run_trial(
    launch: Launch, title: str, options: str | None, recording: dict[str, Any], most_seconds: float
) -> Trial:
    """`options` are added to PETSc's, and `recording` has the arguments of the `Recorder`."""
    with tempfile.TemporaryDirectory(prefix="nlkrylov-") as name:
        folder, began = Path(name), time.time()
        environment = launch.environment("", options or "", recording={"folder": name, **recording})
        process = _start(launch, environment, folder)
        feeder = threading.Thread(target=feed, args=(process,), daemon=True)
        feeder.start()
        try:
            ended = _follow(process, folder, title, began + most_seconds)
            was_running, was_stopped = process.returncode is None, (folder / "stop").exists()
        finally:
            _end(process)
        feeder.join(_GRACE_SECONDS)
        status = 0 if was_stopped else process.returncode
        absence, untaken = ("".join(map(Path.read_text, folder.glob(f))) for f in _MESSAGES)
        with open(folder / "output", errors="replace") as output:
            last_lines = "".join(deque(output, maxlen=_LAST_LINES)).rstrip()
        trial = Trial(
            _read_solves(folder),
            ended - began,
            status,
            was_stopped,
            absence,
            untaken,
            last_lines,
            was_running and not was_stopped,
        )
    _show(f"{title}: {len(trial.solves)} solves, {trial.seconds:.1f} s\n")
    return trial


def _start(launch: Launch, environment: dict[str, str], folder: Path) -> subprocess.Popen[bytes]:
    try:
        with open(folder / "output", "wb") as output:
            return subprocess.Popen(
                launch.command,
                env=environment,
                executable=launch.executable,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
    except OSError as error:
        raise Refusal(f"{launch.command[0]}: {error.strerror}") from None


def _follow(process: subprocess.Popen[bytes], folder: Path, title: str, deadline: float) -> float:
    """Show the progress. Returns the time at which the program ended, or is to be ended."""
    # Popen.wait polls if it has a time-out. A thread that waits without one sees the end at once.
    waiter = threading.Thread(target=process.wait, daemon=True)
    waiter.start()
    _show(f"{title} ..." + "\n" * (not sys.stderr.isatty()))
    while waiter.is_alive() and time.time() < deadline:
        if (folder / "stop").exists():
            return (folder / "stop").stat().st_mtime
        if sys.stderr.isatty():
            count = sum(path.read_bytes().count(b"\n") for path in folder.glob("*.jsonl"))
            _show(f"{title}: {count} solves")
        waiter.join(POLL_SECONDS)
    return time.time()


def _show(text: str) -> None:
    start_of_line = "\r\033[K" if sys.stderr.isatty() else ""
    print(start_of_line + text, end="", file=sys.stderr, flush=True)


def _end(process: subprocess.Popen[bytes]) -> None:
    """mpiexec passes SIGTERM on to its ranks, which SIGKILL would leave running."""
    for number in signal.SIGTERM, signal.SIGKILL:
        if process.returncode is None:
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, number)
                process.wait(_GRACE_SECONDS)


def _read_solves(folder: Path) -> list[Solve]:
    solves = []
    for path in folder.glob("*.jsonl"):
        # A process that was stopped may have left its last line unfinished.
        for record in map(json.loads, path.read_text().split("\n")[:-1]):
            record["work"] = [Calls(*calls) for calls in record["work"]]
            solves.append(Solve(**record, process=path.stem))
    return sorted(solves, key=lambda solve: solve.ended_at)
