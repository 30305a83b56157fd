"""`nlkrylov compare`: runs the program under Newton and under us, and reports the verdict."""

import math
import os
import shlex
import sys
from collections import Counter

from .comparison import MOST_TURNS, Comparison, Report, Result, conduct
from .run import Launch
from .trials import KINDS_OF_WORK, Solve, Trial
from .verdict import Race, Times, name_of, short

_LINEAR = "-snes_nlkrylov_level linear"
_ROW_NAMES = {"set_ups": "set-ups", "pc_applications": "PC applications"}
#: No more runs are made once the times differ by this factor and by these seconds. The load of a
#: shared machine rarely explains so much.
_CLEAR_FACTOR, _CLEAR_SECONDS = 1.5, 0.2
#: Little can be gained if residuals take the first of these parts of Newton's time, or if
#: assemblies and set-ups together take under the second.
_MOSTLY_RESIDUALS, _LITTLE_TO_SAVE = 1 / 2, 1 / 3
#: A draw says little if the noise is over this part of the time.
_TOO_NOISY = 0.25


def compare(launch: Launch, json_path: str | None, most_solves: int | None) -> int:
    return conduct("compare", json_path, lambda: _try_levels(Comparison(launch, most_solves)))


def _try_levels(comparison: Comparison) -> Report:
    """Try the default level, and if need be the linear one. Print tables, and return the report."""
    results = [default := _take_turns(comparison, "nlKrylov", "")]
    if default.agreement.fault or default.race.is_lost:
        results.append(_take_turns(comparison, "linear", _LINEAR))
    newton, best = comparison.newtons[0], _best_command(comparison.launch, results)
    for solver in newton.by_solver | default.trial.by_solver:
        _print_table(solver, newton, results)
    print()
    if default.trial.untaken:
        print(default.trial.untaken)
    report = as_json(newton, default) | {"best_command": best}
    if not (default.race.is_won or default.agreement.fault):
        hindrance = _hindrance(default, comparison.warm_up)
        report["verdict"] = f"{sentence(default, hindrance)}; nlkrylov tune may find a gain"
    for linear in results[1:]:
        report["linear_level"] = as_json(newton, linear)
        print(f"At the linear level: {sentence(linear)}\nThe best command: {best}")
    return report


def _take_turns(comparison: Comparison, label: str, options: str) -> Result:
    """Take turns with Newton until the race is clear, or the answers differ."""
    ours: list[Trial] = []
    while True:
        ours.append(comparison.run(label, options))
        if ours[-1].status:
            print(ours[-1].last_lines, file=sys.stderr)
        if len(comparison.newtons) < len(ours):
            comparison.newtons.append(comparison.run_newton())
        *_, agreement, race = result = comparison.result(label, ours)
        faster, slower = sorted([race.newton.in_solves, race.ours.in_solves])
        clear = max(faster * max(_CLEAR_FACTOR, 1 + race.noise), faster + _CLEAR_SECONDS)
        if agreement.are_same is False or len(ours) == MOST_TURNS or slower > clear:
            return result


def _best_command(launch: Launch, results: list[Result]) -> str:
    winners = [result for result in results if result.race.is_won and not result.agreement.fault]
    if not winners:
        return shlex.join(launch.command)
    flags = ["--method", launch.method] if launch.method != "GCRO" else []
    flags += ["--options", launch.options_file] if launch.options_file else []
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
    causes = _seconds_by_cause(solves).most_common(1)
    if parts := [f"{level} in {count} of {len(solves)} solves" for level, count in levels]:
        print("  level:", ", ".join(parts + [f"as {cause}" for cause, _ in causes]))


def _seconds_by_cause(solves: list[Solve]) -> Counter[str]:
    """The time of the solves whose level was lowered, by its cause."""
    seconds = Counter[str]()
    for solve in filter(lambda solve: solve.level_cause, solves):
        seconds.update({solve.level_cause: solve.seconds})
    return seconds


def sentence(result: Result, hindrance: str = "") -> str:
    """`hindrance` is the cause of a draw or a loss."""
    agreement, speed = result.agreement, _speed(result.race, hindrance)
    if agreement.are_same is None:
        return f"{speed}; cannot tell if the answers are the same, as {agreement.fault}"
    if agreement.fault:
        return f"the answers differ: {agreement.fault}"
    largest = agreement.largest()
    answers = f"the answers agree to {short(largest)}" if largest else "the answers are identical"
    return f"{speed}; {answers}"


def _speed(race: Race, hindrance: str) -> str:
    if race.is_won:
        return _factors("fast", 1 / race.ratio, 1 / race.whole_ratio)
    draw = f"a draw within the noise of {race.noise * race.newton.in_solves:.2g} s"
    if not race.is_lost and race.noise > _TOO_NOISY:
        return f"no gain shown: {draw}, so try a longer run or a quieter machine"
    outcome = _factors("slow", race.ratio, race.whole_ratio) if race.is_lost else draw
    return f"no gain: {outcome}{hindrance and ', as '}{hindrance}"


def _factors(word: str, *factors: float) -> str:
    """A factor near 1 gets a second decimal, since it would otherwise read as 1.0 or 1.1."""
    in_solves, in_all = (f"{f:.2f}" if abs(f - 1) < 0.2 else f"{f:.1f}" for f in factors)
    return f"{in_solves} times as {word} in the solves, {in_all} in all"


def _hindrance(result: Result, traced: Trial) -> str:
    """The likely cause of a draw or a loss, if the figures show one. `traced` has the traits."""
    shares, solves = result.race.newton.shares, result.trial.solves
    if shares["residuals"] >= _MOSTLY_RESIDUALS:
        return f"{shares['residuals']:.0%} of the time is in residuals"
    causes = _seconds_by_cause([solve for solve in solves if solve.level == "plain"])
    if 2 * causes.total() > sum(solve.seconds for solve in solves):
        return causes.most_common(1)[0][0]
    if not any("assembles" in solve.traits for solve in traced.solves):
        return "there is no matrix to keep"
    if (saveable := shares["assemblies"] + shares["set_ups"]) < _LITTLE_TO_SAVE:
        return f"only {saveable:.0%} of the time is in assemblies and set-ups"
    return ""


def as_json(newton: Trial, result: Result) -> Report:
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
        "same_answers": agreement.are_same,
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
