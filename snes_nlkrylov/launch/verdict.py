"""Puts a comparison into words, and into JSON."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .agreement import Agreement, name_of, short
from .timing import Race, Times, work_of
from .trials import KINDS_OF_WORK, Trial

#: A kind of work that takes this part of Newton's time explains why little can be gained.
_DOMINANT = 0.5
#: So it does if assemblies and set-ups together take under this part.
_LITTLE = 1 / 3
#: A draw says little if the noise is over this part of the time.
_TOO_NOISY = 0.25


@dataclass(frozen=True)
class Result:
    """One of our levels against Newton."""

    label: str
    trial: Trial
    agreement: Agreement
    race: Race

    @property
    def is_same(self) -> bool:
        return not self.agreement.fault


def _figures(trial: Trial, times: Times, solver: str) -> dict[str, Any]:
    solves = trial.of(solver)
    return {
        "solves": len(solves),
        "failures": sum(not solve.converged for solve in solves),
        "seconds": times.by_solver.get(solver, 0.0),
        "iterations": sum(solve.iterations for solve in solves),
        **{kind: calls.number for kind, calls in zip(KINDS_OF_WORK, work_of(trial, solver))},
    }


def _levels(trial: Trial, solver: str) -> str:
    solves = trial.of(solver)
    levels = Counter(solve.level for solve in solves if solve.level)
    text = ", ".join(
        f"{level} in {count} of {len(solves)} solves" for level, count in levels.most_common()
    )
    causes = Counter(solve.level_cause for solve in solves if solve.level_cause)
    return text + "".join(f", as {cause}" for cause, _ in causes.most_common(1))


def tables(newton: Trial, results: list[Result]) -> Iterator[str]:
    """For each solver, a column for Newton and one for each of our levels."""
    for solver in dict.fromkeys([*newton.solvers(), *results[0].trial.solvers()]):
        columns = {"Newton": _figures(newton, results[0].race.newton, solver)}
        columns |= {r.label: _figures(r.trial, r.race.ours, solver) for r in results}
        yield ""
        yield f"For {name_of(solver)}:"
        yield _row("", list(columns))
        for name in columns["Newton"]:
            values = (column[name] for column in columns.values())
            yield _row(name, [f"{v:.3f}" if isinstance(v, float) else str(v) for v in values])
        yield _row(
            "largest difference", ["", *(short(r.agreement.largest(solver)) for r in results)]
        )
        if levels := _levels(results[0].trial, solver):
            yield f"  level: {levels}"


def _row(name: str, cells: list[str]) -> str:
    return f"  {name:20}" + "".join(f"{cell:>12}" for cell in cells)


def sentence(result: Result) -> str:
    if not result.is_same:
        return f"the answers differ: {result.agreement.fault}"
    largest = result.agreement.largest()
    answers = f"the answers agree to {short(largest)}" if largest else "the answers are identical"
    return f"{_speed(result)}; {answers}"


def _times(factor: float) -> str:
    """A factor near 1 gets a second decimal, since it would otherwise read as 1.0 or 1.1."""
    return f"{factor:.2f}" if abs(factor - 1) < 0.2 else f"{factor:.1f}"


def _speed(result: Result) -> str:
    race = result.race
    in_all = race.ours.in_all / race.newton.in_all
    if race.is_won:
        return f"{_times(1 / race.ratio)} times as fast in the solves, {_times(1 / in_all)} in all"
    if race.is_lost:
        outcome = f"{_times(race.ratio)} times as slow in the solves, {_times(in_all)} in all"
    else:
        outcome = f"a draw within the noise of {race.noise * race.newton.in_solves:.2g} s"
        if race.noise > _TOO_NOISY:
            return f"no gain shown: {outcome}, so try a longer run or a quieter machine"
    return f"no gain: {', '.join(filter(None, [outcome, _hindrance(result)]))}"


def _hindrance(result: Result) -> str:
    """The likely cause of a draw or a loss, if the figures show one."""
    shares, solves = result.race.newton.shares, result.trial.solves
    if shares["residuals"] >= _DOMINANT:
        return f"as {shares['residuals']:.0%} of the time is in residuals"
    causes = Counter(solve.level_cause for solve in solves if solve.level == "plain")
    if 2 * causes.total() > len(solves) and (cause := causes.most_common(1)[0][0]):
        return f"as {cause}"
    if (saveable := shares["assemblies"] + shares["set-ups"]) < _LITTLE:
        return f"as only {saveable:.0%} of the time is in assemblies and set-ups"
    return ""


def as_json(newton: Trial, result: Result) -> dict[str, Any]:
    race, agreement = result.race, result.agreement
    solvers = [
        {
            "prefix": solver,
            "newton": _keyed(_figures(newton, race.newton, solver)),
            "ours": _keyed(_figures(result.trial, race.ours, solver)),
            "levels": Counter(solve.level for solve in result.trial.of(solver) if solve.level),
            "largest_difference": _finite(agreement.largest(solver)),
            "differences": list(map(_finite, agreement.differences[solver])),
        }
        for solver in dict.fromkeys([*newton.solvers(), *result.trial.solvers()])
    ]
    return {
        "same_answers": result.is_same,
        "time_ratio": race.ratio,
        "whole_time_ratio": race.ours.in_all / race.newton.in_all,
        "noise": race.noise,
        "largest_difference": _finite(agreement.largest()),
        "verdict": sentence(result),
        "seconds": {"newton": race.newton.in_solves, "ours": race.ours.in_solves},
        "whole_seconds": {"newton": race.newton.in_all, "ours": race.ours.in_all},
        "solvers": solvers,
    }


def _keyed(figures: dict[str, Any]) -> dict[str, Any]:
    return {name.lower().replace(" ", "_").replace("-", "_"): v for name, v in figures.items()}


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None
