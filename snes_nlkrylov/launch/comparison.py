"""What `compare` and `tune` share: the runs under Newton, the report's file, and the statuses."""

import json
import math
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .run import NO_PETSC, Launch, Refusal
from .trials import Trial, run_trial
from .verdict import Agreement, Race, judge

SAME, DIFFERENT, PROGRAM_FAILED = 0, 1, 2
#: Each run costs the user time, and the best of three is seldom disturbed.
MOST_TURNS = 3
#: In these, MPICH, Open MPI and Slurm tell a process the number of ranks.
_SIZE_VARIABLES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"

Report = dict[str, Any]


class Result(NamedTuple):
    """One of our set-ups against Newton."""

    label: str
    trial: Trial
    agreement: Agreement
    race: Race


class NoVerdict(Refusal):
    """The runs under Newton have left nothing to compare."""


class Comparison:
    """The runs of one program under Newton, against which any of our set-ups can be tried."""

    def __init__(self, launch: Launch, most_solves: int | None) -> None:
        self.launch, self._most_solves, self._runs = launch, most_solves, 0
        # This run fills the caches of compilers and of files, so its time does not count.
        self.warm_up = self.run_newton("Newton, to warm up")
        self.newtons = [self.run_newton()]
        self.scatter = judge(self.warm_up, self.newtons[0])

    def run(self, label: str, options: str | None, limit: float = math.inf) -> Trial:
        """Run under us with these options added, or under Newton if they are None.

        The run is cut off after `limit` seconds.
        """
        self._runs += 1
        recording = {
            "is_baseline": options is None,
            "takes_traits": self._runs == 1,
            "most_solves": self._most_solves,
        }
        return run_trial(self.launch, f"run {self._runs}, {label}", options, recording, limit)

    def run_newton(self, label: str = "Newton") -> Trial:
        if (trial := self.run(label, None)).status:
            print(trial.last_lines, file=sys.stderr)
            message = f"the program itself fails: under Newton it ends with status {trial.status}"
            raise NoVerdict(message, PROGRAM_FAILED)
        if not trial.solves:
            cause = f"no solve was served, as {trial.absence}." if trial.absence else NO_PETSC
            raise NoVerdict(f"nothing to compare: {cause}", SAME)
        return trial

    def result(self, label: str, ours: list[Trial]) -> Result:
        """The answers are those of our first run with a fault, or else of our last."""
        for trial in ours:
            if (agreement := judge(self.newtons[0], trial)).fault:
                break
        if agreement.fault and self.scatter.fault and not trial.status:
            fault = f"two runs under Newton differ too: {self.scatter.fault}"
            agreement = agreement._replace(fault=fault, is_certain=False)
        return Result(label, trial, agreement, Race(self.newtons, ours))


def conduct(action: str, json_path: str | None, runs: Callable[[], Report]) -> int:
    """Make the runs, and give their verdict as the last line, in the file and as the status."""
    if any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES):
        raise Refusal(f"{action} starts the ranks itself: write nlkrylov {action} mpiexec ...")
    report = {"same_answers": None, "time_ratio": None, "verdict": "the comparison did not finish"}
    # Writing now reports a bad path before the runs, and not after them.
    _write_json(json_path, report)
    print("This runs the program more than once, so its output files are overwritten.", flush=True)
    # The program has its own session, so it misses these signals. SystemExit ends its trial.
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        report = runs()
        status = SAME if report["same_answers"] else DIFFERENT
    except NoVerdict as ending:
        status, report["verdict"] = ending.status, str(ending)
    print(report["verdict"], flush=True)
    _write_json(json_path, report)
    return status


def _write_json(path: str | None, report: Report) -> None:
    try:
        if path is not None:
            Path(path).write_text(json.dumps(report, indent=2) + "\n")
    except OSError as error:
        raise Refusal(f"--json {path}: {error.strerror}") from None
