"""Races solvers on one workload, and turns the outcomes into rows and ratios.

A race has entrants, which are all timed and reported, and peers, of which only the best is.
"""

import math
import statistics
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from .report import progress, spread, summary

#: The solvers that are no yardstick.
OURS = "GCRO", "GCR", "GMRESR", "LGMRES", "LinearGCRO"
#: Any solver is cut off at this many times the fastest one's time, plus a second.
PATIENCE = 10
#: A peer is cut off once it trails the leading peer by this part of that one's whole time.
HOPELESS = 0.2


@dataclass
class Run:
    """One solver's way through a workload. It is the same on every rank."""

    seconds: float
    #: Counts by name.
    work: dict = field(default_factory=dict)
    #: The solution, if the race is to check it.
    answer: np.ndarray | None = None
    #: The seconds that had passed at the end of each solve.
    laps: list = field(default_factory=list)


@dataclass(frozen=True)
class Limit:
    """When to cut a run off: after `seconds`, or when it trails the leader's `laps`."""

    seconds: float = math.inf
    laps: tuple = ()

    def at(self, lap):
        """The seconds allowed until the end of the solve with this index."""
        pace = self.laps[lap] if lap < len(self.laps) else math.inf
        return min(self.seconds, pace + HOPELESS * self.seconds)


def _limit(runs, is_peer):
    rivals = [run for solver, run in runs.items() if solver not in OURS]
    if is_peer and rivals:
        leader = min(rivals, key=lambda run: run.seconds)
        return Limit(leader.seconds, tuple(leader.laps))
    return Limit(1 + PATIENCE * min((run.seconds for run in runs.values()), default=math.inf))


def race(name, run, entrants, repeats, peers=None, finalists=1, tolerance=None):
    """`run(setting, limit)` gives a Run, or None if the solver failed or was cut off.

    `entrants` and `peers` hold each solver's setting by its name. With a `tolerance`, the first
    entrant's answer is the standard for all. Every solver runs once. Then the entrants and the
    fastest peers take turns, so that a change in the machine's load hits all alike.
    """
    solvers, runs, standard = entrants | (peers or {}), {}, next(iter(entrants))

    def checked(solver, limit):
        progress(f"{name}: {solver}")
        result = run(solvers[solver], limit)
        if result and tolerance:
            expected = runs.get(standard, result).answer
            error = np.linalg.norm(result.answer - expected) / np.linalg.norm(expected)
            if not MPI.COMM_WORLD.bcast(error <= tolerance):
                progress(f"{name}: the answer of {solver} is off by {error:.0e}")
                return None
        return result

    for solver in solvers:
        if result := checked(solver, _limit(runs, solver not in entrants)):
            runs[solver] = result
        elif tolerance and solver == standard:
            raise SystemExit(f"{solver} did not solve {name}")
    fastest = sorted(runs.keys() - entrants.keys(), key=lambda solver: runs[solver].seconds)
    seconds = {s: [runs[s].seconds] for s in runs if s in entrants or s in fastest[:finalists]}
    for solver in list(seconds) * (repeats - 1):
        if not (again := checked(solver, Limit())):
            raise SystemExit(f"{solver} did not solve {name} again")
        seconds[solver].append(again.seconds)
    return {
        "first run": {s: runs[s].seconds if s in runs else None for s in solvers},
        "seconds": seconds,
        "work": {solver: result.work for solver, result in runs.items()},
    }


def medians(result):
    return {solver: statistics.median(s) for solver, s in result["seconds"].items()}


def best_peer(figures):
    """The solver with the lowest figure that is not ours, or None if there is none."""
    known = [solver for solver, figure in figures.items() if figure and solver not in OURS]
    return min(known, key=figures.get, default=None)


def ratio(figures, ours, other):
    """A failure of ours counts as infinite. If the other has failed, there is no ratio."""
    return (figures.get(ours) or math.inf) / figures[other] if figures.get(other) else None


def row(name, result, plain=None, ours="GCRO", unit="s", factor=1, digits=2):
    """Ours beside the `plain` solver, and beside the best peer, which may be the plain one."""
    times, work = medians(result), result["work"]
    has_peers = bool(result["first run"].keys() - {ours, plain})
    best, kinds = best_peer(times), " / ".join(next(iter(work.values()), {}))
    others = ({plain: plain} if plain else {}) | ({"best peer": best} if has_peers else {})
    cells = {"workload": name} | result.get("facts", {})
    for label, solver in ({ours: ours} | others).items():
        seconds = [factor * s for s in result["seconds"].get(solver, [])]
        cells[f"{label}, {unit}"] = spread(seconds, digits) if seconds else "fails"
    cells |= {f"over {label}": ratio(times, ours, solver) for label, solver in others.items()}
    cells["best peer"] = best if has_peers else None
    for label, solver in ({ours: ours} | others).items():
        heading = f"{ours}'s {kinds}" if solver == ours else f"those of {label}"
        cells[heading] = " / ".join(map(str, work.get(solver, {}).values())) or None
    return cells


def with_means(table, groups=None):
    """The rows, then the geometric means of each named group of them and of all, and the worst."""
    groups = {label: rows for label, rows in (groups or {}).items() if 0 < len(rows) < len(table)}
    means = [
        summary(f"geometric mean, {label}", statistics.geometric_mean, rows)
        for label, rows in (groups | {"all": table}).items()
    ]
    return [*table, *means, summary("worst", max, table)]


def rows(results, **how):
    return with_means([row(name, result, **how) for name, result in results.items()])
