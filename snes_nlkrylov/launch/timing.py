"""The times of a run, without what is paid only once, and the noise in them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from .trials import KINDS_OF_WORK, Calls, Solve, Trial

#: A first call has compiled something if it takes this many times as long as Newton's later
#: ones, and this many seconds more. A first factorisation, with its ordering, stays below.
_COMPILING_FACTOR, _COMPILING_SECONDS = 10, 0.05
#: Runs may repeat closely by chance, so the noise is taken to be at least this part of the
#: time, and at least these seconds.
_LEAST_NOISE, _LEAST_SECONDS = 0.05, 0.02


def _last_of_each_process(solves: Sequence[Solve]) -> list[Solve]:
    return list({solve.process: solve for solve in solves}.values())


def work_of(trial: Trial, solver: str) -> list[Calls]:
    """Each kind of work, summed over the processes that wrote records."""
    lasts = [solve.work for solve in _last_of_each_process(trial.of(solver))]
    sums = ([sum(column) for column in zip(*kind)] for kind in zip(*lasts))
    return [Calls(*kind) for kind in sums] or [Calls(0, 0.0, 0.0)] * len(KINDS_OF_WORK)


def _usual_seconds(newton: Trial, solver: str) -> list[float | None]:
    """For each kind of work, the mean of the calls after the first, if there are any."""
    firsts = len(_last_of_each_process(newton.of(solver)))
    return [
        (calls.seconds - calls.first_seconds) / (calls.number - firsts)
        if calls.number > firsts
        else None
        for calls in work_of(newton, solver)
    ]


def _compiling(calls: Calls, usual: float | None) -> float:
    """The seconds that the first call seems to have spent on compiling."""
    if usual is None or calls.first_seconds < _COMPILING_FACTOR * usual + _COMPILING_SECONDS:
        return 0.0
    return calls.first_seconds - usual


@dataclass(frozen=True)
class Times:
    """Seconds of one run. Where ranks solve side by side, the slowest counts."""

    by_solver: dict[str, float]
    in_solves: float
    in_all: float
    #: The part of the solves that each kind of work took.
    shares: dict[str, float]


def times_of(trial: Trial, newton: Trial) -> Times:
    seconds = defaultdict[tuple[str, int], float](float)
    left_out, by_kind = defaultdict[int, float](float), defaultdict[str, float](float)
    for solve in trial.solves:
        seconds[solve.solver, solve.rank] += solve.seconds
    for solver in trial.solvers():
        usual = _usual_seconds(newton, solver)
        for last in _last_of_each_process(trial.of(solver)):
            for kind, calls, mean in zip(KINDS_OF_WORK, last.work, usual):
                once = _compiling(calls, mean)
                seconds[solver, last.rank] -= once
                left_out[last.rank] += once
                by_kind[kind] += calls.seconds - once

    # Newton's run loads this package only to be recorded, and its real runs would not.
    for last in _last_of_each_process(trial.solves):
        left_out[last.rank] += last.recording + (0.0 if last.level else last.start_up)
    by_solver: dict[str, float] = {}
    by_rank = defaultdict[int, float](float)
    for (solver, rank), part in seconds.items():
        by_solver[solver] = max(by_solver.get(solver, 0.0), part)
        by_rank[rank] += part
    in_solves, whole = max(by_rank.values(), default=0.0), sum(seconds.values()) or 1
    in_all = max(trial.seconds - max(left_out.values(), default=0.0), in_solves)
    return Times(by_solver, in_solves, in_all, {k: part / whole for k, part in by_kind.items()})


@dataclass(frozen=True)
class Race:
    """The best times of either side, since a disturbance can only add to a time."""

    newton: Times
    ours: Times
    #: The relative difference that two runs of one side have shown.
    noise: float

    @property
    def ratio(self) -> float:
        return self.ours.in_solves / self.newton.in_solves

    @property
    def is_won(self) -> bool:
        return self.ratio * (1 + self.noise) < 1

    @property
    def is_lost(self) -> bool:
        return self.ratio > 1 + self.noise


def race(newtons: Sequence[Trial], ours: Sequence[Trial]) -> Race:
    sides = [
        sorted((times_of(trial, newtons[-1]) for trial in side), key=lambda times: times.in_solves)
        for side in (newtons, ours)
    ]
    spreads = (s[1].in_solves / s[0].in_solves - 1 for s in sides if len(s) > 1 and s[0].in_solves)
    (newton, *_), (best, *_) = sides
    return Race(newton, best, max([_LEAST_NOISE, _LEAST_SECONDS / newton.in_solves, *spreads]))
