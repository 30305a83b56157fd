"""`nlkrylov compare`: runs the program under Newton and under us, and gives a verdict."""

from __future__ import annotations

import json
import math
import os
import shlex
import signal
import sys
from typing import Any

from . import agreement, timing, verdict
from .environment import Launch, Refusal
from .run import NO_PETSC
from .trials import Trial, Trials
from .verdict import Result

SAME, DIFFERENT, PROGRAM_FAILED = 0, 1, 2
_NOTICE = "This runs the program more than once, so its output files are overwritten."
_LINEAR = "-snes_nlkrylov_level linear"
#: In these, MPICH, Open MPI and Slurm tell a process the number of ranks.
_SIZE_VARIABLES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"
#: No more runs are made once the times differ by this factor and by these seconds. The load of a
#: shared machine rarely explains so much.
_CLEAR_FACTOR, _CLEAR_SECONDS = 1.5, 0.2
#: Each run costs the user time, and the best of three is seldom disturbed.
_MOST_PAIRS = 3


def compare(launch: Launch, json_path: str | None, most_solves: int | None) -> int:
    if any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES):
        raise Refusal("compare starts the ranks itself: write nlkrylov compare mpiexec ...")
    # Writing now reports a bad path before the runs, and not after them.
    _write_json(json_path, _without_verdict("the comparison did not finish"))
    print(_NOTICE, flush=True)
    # The program has its own session, so it misses these signals. SystemExit makes Trials end it.
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        status, report = _Comparison(launch, most_solves).run()
    except _NoVerdict as ending:
        status, report = ending.status, _without_verdict(str(ending))
    print(report["verdict"], flush=True)
    _write_json(json_path, report)
    return status


class _NoVerdict(Exception):
    """There is nothing to compare."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


def _without_verdict(cause: str) -> dict[str, Any]:
    return {"same_answers": None, "time_ratio": None, "verdict": cause}


def _write_json(path: str | None, report: dict[str, Any]) -> None:
    if path is None:
        return
    try:
        with open(path, "w", encoding="utf-8") as file:
            print(json.dumps(report, indent=2), file=file)
    except OSError as error:
        raise Refusal(f"--json {path}: {error.strerror}") from None


class _Comparison:
    """The runs of one program, and what they have shown so far."""

    def __init__(self, launch: Launch, most_solves: int | None) -> None:
        self._launch, self._trials = launch, Trials(launch, most_solves)
        # This run fills the caches of compilers and of files, so its time does not count.
        warm_up = self._run_newton("Newton, to warm up")
        self._newtons = [self._run_newton("Newton")]
        self._scatter = agreement.judge(warm_up, self._newtons[0])

    def run(self) -> tuple[int, dict[str, Any]]:
        """Makes our runs and prints the tables. Returns the exit status and the report."""
        results = [default := self._try("nlKrylov", "")]
        if not default.is_same or default.race.is_lost:
            results.append(self._try("linear", _LINEAR))
        newton, best = self._newtons[0], self._best_command(results)
        print(*verdict.tables(newton, results), "", sep="\n")
        if self._scatter.fault:
            scatter = agreement.short(self._scatter.largest())
            print(f"Two runs under Newton differ too, by {scatter}, so little can be told.")
        report = verdict.as_json(newton, default) | {"best_command": best}
        for linear in results[1:]:
            report["linear_level"] = verdict.as_json(newton, linear)
            print(f"At the linear level: {verdict.sentence(linear)}")
            print(f"The best command: {best}")
        return SAME if default.is_same else DIFFERENT, report

    def _run_newton(self, label: str) -> Trial:
        trial = self._trials.run(label, is_baseline=True)
        if trial.status:
            print(trial.end_of_output, file=sys.stderr, flush=True)
            message = f"the program itself fails: under Newton it ends with status {trial.status}"
            raise _NoVerdict(message, PROGRAM_FAILED)
        if not trial.solves:
            cause = f"no solve was served, as {trial.absence}." if trial.absence else NO_PETSC
            raise _NoVerdict(f"nothing to compare: {cause}", SAME)
        return trial

    def _try(self, label: str, options: str) -> Result:
        """Takes turns with Newton until the race is clear, or the answers differ."""
        ours: list[Trial] = []
        while True:
            ours.append(trial := self._trials.run(label, options=options))
            if trial.status:
                print(trial.end_of_output, file=sys.stderr, flush=True)
            if len(self._newtons) < len(ours):
                self._newtons.append(self._run_newton("Newton"))
            scatter = self._scatter.largest()
            answers = agreement.judge(self._newtons[0], trial, scatter if scatter < math.inf else 0)
            race = timing.race(self._newtons, ours)
            if answers.fault or len(ours) == _MOST_PAIRS or _is_clear(race):
                return Result(label, trial, answers, race)

    def _best_command(self, results: list[Result]) -> str:
        command, method = shlex.join(self._launch.command), self._launch.method
        winners = [result for result in results if result.is_same and result.race.is_won]
        if not winners:
            return command
        command = f"nlkrylov run {f'--method {method} ' if method != 'GCRO' else ''}{command}"
        if min(winners, key=lambda result: result.race.ratio) is results[0]:
            return command
        options = f"{os.environ.get('PETSC_OPTIONS', '')} {_LINEAR}".strip()
        return f"PETSC_OPTIONS={shlex.quote(options)} {command}"


def _is_clear(race: timing.Race) -> bool:
    faster, slower = sorted([race.newton.in_solves, race.ours.in_solves])
    return slower > max(faster * max(_CLEAR_FACTOR, 1 + race.noise), faster + _CLEAR_SECONDS)
