"""One run of the program for `compare`, and what its processes have recorded."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

from .environment import Launch, Refusal

#: The order in which a record lists the work.
KINDS_OF_WORK = "residuals", "assemblies", "set-ups", "PC applications"
#: How often the records are read, which is often enough for a progress line.
_POLL_SECONDS = 0.1
#: How long mpiexec gets to end its ranks after a signal.
_GRACE_SECONDS = 5
#: Of a failed run's output, this many last lines are shown. They fit on a screen.
_LINES_OF_OUTPUT = 20
#: So many bytes are read for each of those lines, since the whole output may be huge.
_BYTES_PER_LINE = 200


class Calls(NamedTuple):
    """One kind of a solver's work so far."""

    number: int
    seconds: float
    first_seconds: float


@dataclass(frozen=True)
class Solve:
    """One solve, as `recorder` has written it."""

    solver: str
    rank: int
    ended_at: float
    seconds: float
    size: int
    #: The solution's fingerprint, and its distance from the start's.
    solution: list[float] | None
    moved: float
    level: str
    level_cause: str
    work: list[Calls]
    start_up: float
    recording: float
    is_last: bool
    converged: bool
    iterations: int
    relative: float
    reduction: float
    absolute: float
    #: Which process wrote it.
    process: str


@dataclass
class Trial:
    """One run of the program, with its solves in the order in which they ended."""

    solves: list[Solve] = field(default_factory=list)
    seconds: float = 0.0
    status: int = 0
    #: Whether it was stopped after the number of solves that was asked for.
    was_stopped: bool = False
    #: Why it made no solve that could be served, if it has said so.
    absence: str = ""
    end_of_output: str = ""

    def of(self, solver: str) -> list[Solve]:
        return [solve for solve in self.solves if solve.solver == solver]

    def solvers(self) -> list[str]:
        return list(dict.fromkeys(solve.solver for solve in self.solves))


class _Records:
    """Reads the files of one run while they grow."""

    def __init__(self, folder: Path, trial: Trial) -> None:
        self._folder, self._trial = folder, trial
        self._positions: dict[Path, int] = {}

    def read_on(self) -> None:
        for path in self._folder.glob("*.jsonl"):
            with path.open("rb") as file:
                file.seek(self._positions.get(path, 0))
                while (line := file.readline()).endswith(b"\n"):
                    self._positions[path] = file.tell()
                    self._add(json.loads(line), path.stem)

    def _add(self, record: dict[str, Any], process: str) -> None:
        if "absence" in record:
            self._trial.absence = record["absence"]
            return
        record["work"] = [Calls(*calls) for calls in record["work"]]
        self._trial.solves.append(Solve(**record, process=process))
        self._trial.was_stopped |= record["is_last"]


class _Input:
    """Gives every run the same standard input. A terminal gives none."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []
        self._has_grown = threading.Condition()
        if sys.stdin is None or sys.stdin.isatty():
            self._chunks.append(b"")
        else:
            # A pipe may never close, so no run waits for its end.
            threading.Thread(target=self._collect, daemon=True).start()

    def _collect(self) -> None:
        while not self._chunks or self._chunks[-1]:
            try:
                chunk = os.read(0, 1 << 16)
            except OSError:
                chunk = b""
            with self._has_grown:
                self._chunks.append(chunk)
                self._has_grown.notify_all()

    def _chunk(self, position: int) -> bytes:
        with self._has_grown:
            self._has_grown.wait_for(lambda: position < len(self._chunks))
            return self._chunks[position]

    def _feed(self, pipe: IO[bytes]) -> None:
        with suppress(OSError), pipe:
            position = 0
            while chunk := self._chunk(position):
                pipe.write(chunk)
                pipe.flush()
                position += 1

    def feed(self, pipe: IO[bytes]) -> None:
        threading.Thread(target=self._feed, args=(pipe,), daemon=True).start()


class Trials:
    """Runs one command again and again."""

    def __init__(self, launch: Launch, most_solves: int | None) -> None:
        self._launch, self._most_solves = launch, most_solves
        self._input, self._count = _Input(), 0

    def run(self, label: str, is_baseline: bool = False, options: str = "") -> Trial:
        """`options` are added to PETSC_OPTIONS."""
        self._count += 1
        trial, title = Trial(), f"run {self._count}, {label}"
        with tempfile.TemporaryDirectory(prefix="nlkrylov-") as folder:
            output = Path(folder, "output")
            recording = {"folder": folder, "is_baseline": is_baseline, "solves": self._most_solves}
            began = time.time()
            process = self._start(
                self._launch.environment("", options, recording=recording), output
            )
            try:
                _follow(process, _Records(Path(folder), trial), trial, title)
                trial.seconds = time.time() - began
            finally:
                _end(process)
            trial.solves.sort(key=lambda solve: solve.ended_at)
            if trial.was_stopped:
                trial.seconds = min(s.ended_at for s in trial.solves if s.is_last) - began
            trial.status = 0 if trial.was_stopped else process.returncode
            trial.end_of_output = _end_of(output)
        _show(f"{title}: {len(trial.solves)} solves, {trial.seconds:.1f} s\n")
        return trial

    def _start(self, environment: dict[str, str], output: Path) -> subprocess.Popen[bytes]:
        command = self._launch.command
        try:
            with output.open("wb") as file:
                process = subprocess.Popen(
                    command,
                    executable=self._launch.executable,
                    env=environment,
                    stdin=subprocess.PIPE,
                    stdout=file,
                    stderr=file,
                    start_new_session=True,
                )
        except OSError as error:
            raise Refusal(f"{command[0]}: {error.strerror}") from None
        assert process.stdin
        self._input.feed(process.stdin)
        return process


def _follow(process: subprocess.Popen[bytes], records: _Records, trial: Trial, title: str) -> None:
    # Popen.wait polls if it has a time-out. A thread that waits without one sees the end at once.
    waiter = threading.Thread(target=process.wait, daemon=True)
    waiter.start()
    _show(f"{title} ..." + "\n" * (not sys.stderr.isatty()))
    while waiter.is_alive() and not trial.was_stopped:
        waiter.join(_POLL_SECONDS)
        records.read_on()
        if sys.stderr.isatty():
            _show(f"{title}: {len(trial.solves)} solves")
    records.read_on()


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


def _end_of(output: Path) -> str:
    with output.open("rb") as file:
        file.seek(max(0, output.stat().st_size - _BYTES_PER_LINE * _LINES_OF_OUTPUT))
        return "\n".join(file.read().decode(errors="replace").splitlines()[-_LINES_OF_OUTPUT:])
