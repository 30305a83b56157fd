"""`nlkrylov compare`: runs the program under Newton and under us, and reports the verdict."""

import json
import math
import os
import shlex
import signal
import sys
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from .run import NO_PETSC, Launch, Refusal
from .trials import KINDS_OF_WORK, Trial, run_trial
from .verdict import Agreement, Race, Times, judge, name_of, short

SAME, DIFFERENT, PROGRAM_FAILED = 0, 1, 2
_LINEAR = "-snes_nlkrylov_level linear"
_ROW_NAMES = {"set_ups": "set-ups", "pc_applications": "PC applications"}
#: In these, MPICH, Open MPI and Slurm tell a process the number of ranks.
_SIZE_VARIABLES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"
#: No more runs are made once the times differ by this factor and by these seconds. The load of a
#: shared machine rarely explains so much.
_CLEAR_FACTOR, _CLEAR_SECONDS = 1.5, 0.2
#: Each run costs the user time, and the best of three is seldom disturbed.
_MOST_TURNS = 3
#: Little can be gained if residuals take the first of these parts of Newton's time, or if
#: assemblies and set-ups together take under the second.
_MOSTLY_RESIDUALS, _LITTLE_TO_SAVE = 1 / 2, 1 / 3
#: A draw says little if the noise is over this part of the time.
_TOO_NOISY = 0.25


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
        self._launch, self._most_solves, self._runs = launch, most_solves, 0
        # This run fills the caches of compilers and of files, so its time does not count.
        warm_up = self._run_newton("Newton, to warm up")
        self.newtons = [self._run_newton("Newton")]
        self.scatter = judge(warm_up, self.newtons[0])

    def _run(self, label: str, options: str | None) -> Trial:
        self._runs += 1
        return run_trial(self._launch, f"run {self._runs}, {label}", options, self._most_solves)

    def _run_newton(self, label: str) -> Trial:
        trial = self._run(label, None)
        if trial.status:
            message = f"the program itself fails: under Newton it ends with status {trial.status}"
            raise NoVerdict(message, PROGRAM_FAILED)
        if not trial.solves:
            cause = f"no solve was served, as {trial.absence}." if trial.absence else NO_PETSC
            raise NoVerdict(f"nothing to compare: {cause}", SAME)
        return trial

    def try_options(self, label: str, options: str) -> Result:
        """Take turns with Newton until the race is clear, or the answers differ."""
        ours: list[Trial] = []
        while True:
            ours.append(self._run(label, options))
            if len(self.newtons) < len(ours):
                self.newtons.append(self._run_newton("Newton"))
            agreement = judge(self.newtons[0], ours[-1], _finite(self.scatter.largest()) or 0)
            race = Race(self.newtons, ours)
            faster, slower = sorted([race.newton.in_solves, race.ours.in_solves])
            clear = max(faster * max(_CLEAR_FACTOR, 1 + race.noise), faster + _CLEAR_SECONDS)
            if agreement.fault or len(ours) == _MOST_TURNS or slower > clear:
                return Result(label, ours[-1], agreement, race)


def compare(launch: Launch, json_path: str | None, most_solves: int | None) -> int:
    if any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES):
        raise Refusal("compare starts the ranks itself: write nlkrylov compare mpiexec ...")
    report = {"same_answers": None, "time_ratio": None, "verdict": "the comparison did not finish"}
    # Writing now reports a bad path before the runs, and not after them.
    _write_json(json_path, report)
    print("This runs the program more than once, so its output files are overwritten.", flush=True)
    # The program has its own session, so it misses these signals. SystemExit ends its trial.
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        report = _try_levels(launch, most_solves)
        status = SAME if report["same_answers"] else DIFFERENT
    except NoVerdict as ending:
        status, report["verdict"] = ending.status, str(ending)
    print(report["verdict"], flush=True)
    _write_json(json_path, report)
    return status


def _write_json(path: str | None, report: dict[str, Any]) -> None:
    try:
        if path is not None:
            Path(path).write_text(json.dumps(report, indent=2) + "\n")
    except OSError as error:
        raise Refusal(f"--json {path}: {error.strerror}") from None


def _try_levels(launch: Launch, most_solves: int | None) -> dict[str, Any]:
    """Try the default level, and if need be the linear one. Print tables, and return the report."""
    comparison = Comparison(launch, most_solves)
    results = [default := comparison.try_options("nlKrylov", "")]
    if default.agreement.fault or default.race.is_lost:
        results.append(comparison.try_options("linear", _LINEAR))
    newton, best = comparison.newtons[0], _best_command(launch, results)
    for solver in newton.by_solver | default.trial.by_solver:
        _print_table(solver, newton, results)
    print()
    if comparison.scatter.fault:
        scatter = short(comparison.scatter.largest())
        print(f"Two runs under Newton differ too, by {scatter}, so little can be told.")
    report = _as_json(newton, default) | {"best_command": best}
    for linear in results[1:]:
        report["linear_level"] = _as_json(newton, linear)
        print(f"At the linear level: {sentence(linear)}\nThe best command: {best}")
    return report


def _best_command(launch: Launch, results: list[Result]) -> str:
    winners = [result for result in results if result.race.is_won and not result.agreement.fault]
    if not winners:
        return shlex.join(launch.command)
    flags = ["--method", launch.method] if launch.method != "GCRO" else []
    command = shlex.join(["nlkrylov", "run", *flags, *launch.command])
    if min(winners, key=lambda result: result.race.ratio) is results[0]:
        return command
    options = f"{os.environ.get('PETSC_OPTIONS', '')} {_LINEAR}".strip()
    return f"PETSC_OPTIONS={shlex.quote(options)} {command}"


def _figures(trial: Trial, times: Times, solver: str) -> dict[str, float]:
    solves, totals = trial.of(solver), trial.totals(solver)
    return {
        "solves": len(solves),
        "failures": sum(not solve.converged for solve in solves),
        "seconds": times.by_solver.get(solver, 0.0),
        "iterations": sum(solve.iterations for solve in solves),
        **{kind: sum(t.work[i].number for t in totals) for i, kind in enumerate(KINDS_OF_WORK)},
    }


def _print_table(solver: str, newton: Trial, results: list[Result]) -> None:
    """It has a column for Newton, and one for each of our levels."""
    columns = [_figures(newton, results[0].race.newton, solver)]
    columns += [_figures(result.trial, result.race.ours, solver) for result in results]
    rows = {"": ["Newton", *(result.label for result in results)]}
    for key in columns[0]:
        style = ".3f" if key == "seconds" else ""
        rows[_ROW_NAMES.get(key, key)] = [format(column[key], style) for column in columns]
    rows["largest difference"] = ["", *(short(r.agreement.largest(solver)) for r in results)]
    print(f"\nFor {name_of(solver)}:")
    for name, cells in rows.items():
        print(f"  {name:20}" + "".join(f"{cell:>12}" for cell in cells))
    solves = results[0].trial.of(solver)
    levels = Counter(solve.level for solve in solves if solve.level).most_common()
    causes = Counter(solve.level_cause for solve in solves if solve.level_cause).most_common(1)
    if parts := [f"{level} in {count} of {len(solves)} solves" for level, count in levels]:
        print("  level:", ", ".join(parts + [f"as {cause}" for cause, _ in causes]))


def sentence(result: Result) -> str:
    if result.agreement.fault:
        return f"the answers differ: {result.agreement.fault}"
    largest = result.agreement.largest()
    answers = f"the answers agree to {short(largest)}" if largest else "the answers are identical"
    return f"{_speed(result.race, result.trial)}; {answers}"


def _speed(race: Race, trial: Trial) -> str:
    if race.is_won:
        return _factors("fast", 1 / race.ratio, 1 / race.whole_ratio)
    draw = f"a draw within the noise of {race.noise * race.newton.in_solves:.2g} s"
    if not race.is_lost and race.noise > _TOO_NOISY:
        return f"no gain shown: {draw}, so try a longer run or a quieter machine"
    outcome = _factors("slow", race.ratio, race.whole_ratio) if race.is_lost else draw
    return f"no gain: {outcome}{_hindrance(race.newton.shares, trial)}"


def _factors(word: str, *factors: float) -> str:
    """A factor near 1 gets a second decimal, since it would otherwise read as 1.0 or 1.1."""
    in_solves, in_all = (f"{f:.2f}" if abs(f - 1) < 0.2 else f"{f:.1f}" for f in factors)
    return f"{in_solves} times as {word} in the solves, {in_all} in all"


def _hindrance(shares: dict[str, float], trial: Trial) -> str:
    """The likely cause of a draw or a loss, if the figures show one."""
    if shares["residuals"] >= _MOSTLY_RESIDUALS:
        return f", as {shares['residuals']:.0%} of the time is in residuals"
    causes = Counter(solve.level_cause for solve in trial.solves if solve.level == "plain")
    if 2 * causes.total() > len(trial.solves) and (cause := causes.most_common(1)[0][0]):
        return f", as {cause}"
    if (saveable := shares["assemblies"] + shares["set_ups"]) < _LITTLE_TO_SAVE:
        return f", as only {saveable:.0%} of the time is in assemblies and set-ups"
    return ""


def _as_json(newton: Trial, result: Result) -> dict[str, Any]:
    _, ours, agreement, race = result
    solvers = [
        {
            "prefix": solver,
            "newton": _figures(newton, race.newton, solver),
            "ours": _figures(ours, race.ours, solver),
            "levels": Counter(solve.level for solve in ours.of(solver) if solve.level),
            "largest_difference": _finite(agreement.largest(solver)),
            "differences": list(map(_finite, agreement.differences[solver])),
        }
        for solver in newton.by_solver | ours.by_solver
    ]
    return {
        "same_answers": not agreement.fault,
        "time_ratio": race.ratio,
        "whole_time_ratio": race.whole_ratio,
        "noise": race.noise,
        "largest_difference": _finite(agreement.largest()),
        "verdict": sentence(result),
        "seconds": {"newton": race.newton.in_solves, "ours": race.ours.in_solves},
        "whole_seconds": {"newton": race.newton.in_all, "ours": race.ours.in_all},
        "solvers": solvers,
    }


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None
