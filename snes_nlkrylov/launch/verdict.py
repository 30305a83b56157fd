"""Judges trials: whether ours gave Newton's answers, and which side was faster."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .trials import KINDS_OF_WORK, Solve, Trial

#: A tolerance bounds the residual, and the error can be larger by a condition number. So answers
#: must share this part of the digits that it asks for: six for 1e-8, and three for 1e-4.
_PART_OF_THE_DIGITS = 0.75
#: The tolerance inferred from a solve's last residual is at most this. Otherwise a solve that
#: hardly reduced its residual would let any answer pass.
_LOOSEST_REDUCTION = 1e-3
#: The tolerance is at least this, since rounding alone causes such differences.
_ROUNDING_DIFFERENCE = 1e-14
#: Solves that begin with residuals this far apart are not of one problem.
_ANOTHER_PROBLEM = 1e-3
#: Time steps explain a difference if they have drifted apart by this part of it.
_EXPLAINING_DRIFT = 0.1
#: A first call has compiled something if it takes this many times as long as Newton's later
#: ones, and this many seconds more. A first factorisation, with its ordering, stays below.
_COMPILING_FACTOR, _COMPILING_SECONDS = 10, 0.05
#: Runs may repeat closely by chance, so the noise is taken to be at least this part of the
#: time, and at least these seconds.
_LEAST_NOISE, _LEAST_NOISE_SECONDS = 0.05, 0.02


class Agreement(NamedTuple):
    """How far one run's answers are from another's, and whether they count as the same."""

    #: For each solver, the difference in each solve, relative to its largest solution so far.
    differences: dict[str, list[float]]
    #: The first way in which the answers differ. It is empty if they are the same.
    fault: str
    #: False if the fault may be none of the solver's, so that nothing can be told.
    is_certain: bool = True

    @property
    def are_same(self) -> bool | None:
        return not self.fault if self.is_certain else None

    def largest(self, solver: str | None = None) -> float:
        lists = [self.differences[solver]] if solver is not None else self.differences.values()
        return max((difference for each in lists for difference in each), default=0.0)


def name_of(solver: str) -> str:
    return f"the solver {solver}" if solver else "the solver with no prefix"


def short(number: float) -> str:
    """One digit, as in 3e-9."""
    return f"{number:.0e}".replace("e-0", "e-").replace("e+00", "").replace("e+0", "e")


def judge(newton: Trial, ours: Trial) -> Agreement:
    """Compare solve by solve, by the solvers' own tolerances."""
    agreement = Agreement(defaultdict(list), "")
    scales, drift = defaultdict[str, float](float), 0.0
    # An error is handed on to later solves, also to those of another solver.
    inherited = _ROUNDING_DIFFERENCE
    for standard, solve in sorted(_pairs(newton, ours), key=lambda pair: pair[0].ended_at):
        solver = standard.solver
        norm = math.hypot(*standard.solution or ())
        scales[solver] = scale = max(scales[solver], norm, standard.moved)
        # The relative error that Newton's solve may have left, were its problem well conditioned.
        left = (standard.reduction * standard.moved + standard.absolute) / (scale or 1)
        tolerance = max(inherited, standard.relative, min(left, _LOOSEST_REDUCTION))
        inherited = tolerance if standard.converged else inherited
        allowed, difference = tolerance**_PART_OF_THE_DIGITS, _difference(standard, solve, scale)
        drift += abs(solve.time_step - standard.time_step) / (standard.time_step or 1)
        place = f"solve {len(agreement.differences[solver]) + 1} of {name_of(solver)}"
        if not agreement.fault and (finding := _fault(standard, solve, difference, allowed)):
            if drift > _EXPLAINING_DRIFT * min(max(difference, allowed), 1):
                before = f"until then the answers agree to {short(agreement.largest())}"
                fault = f"the time steps parted at {place}; {before}"
                return Agreement(agreement.differences, fault, is_certain=False)
            agreement = agreement._replace(fault=f"{place} {finding}")
            # A solve that has raised an error has left no first residual.
            if solve.first_residual and abs(solve.first_residual - standard.first_residual) > (
                _ANOTHER_PROBLEM * standard.first_residual
            ):
                agreement = _after_another_start(agreement, newton, solver)
        agreement.differences[solver].append(difference)
    if ours.was_cut_off:
        return Agreement(agreement.differences, "it had lost, and was cut off")
    fault = agreement.fault or _other_course(newton, ours)
    return agreement._replace(fault=fault, is_certain=agreement.is_certain or bool(ours.status))


def _after_another_start(agreement: Agreement, newton: Trial, solver: str) -> Agreement:
    """The program has posed another problem, as it does if its steps follow the iterations."""
    ranks = [total.rank for total in newton.totals(solver)]
    if len(ranks) > len(set(ranks)):
        fault = f"{agreement.fault}, but its process may have had another job"
        return agreement._replace(fault=fault, is_certain=False)
    return agreement._replace(
        fault=f"{agreement.fault}; the program's steps parted at that solve, which began with "
        "another residual"
    )


def _pairs(newton: Trial, ours: Trial) -> Iterator[tuple[Solve, Solve]]:
    """Processes may end in any order, so each is matched with the one whose answers are nearest."""
    waiting = _courses(ours)
    for key, courses in _courses(newton).items():
        for course in courses[: len(waiting[key])]:
            waiting[key].sort(key=functools.partial(_gap, course))
            yield from zip(course, waiting[key].pop(0))


def _courses(trial: Trial) -> dict[tuple[str, int], list[list[Solve]]]:
    """For each solver and rank, the solves of each process. Each rank may have its own solver."""
    courses = defaultdict[tuple[str, int], list[list[Solve]]](list)
    for solver, solves in trial.by_solver.items():
        for total in trial.totals(solver):
            courses[solver, total.rank].append([s for s in solves if s.process == total.process])
    return courses


def _gap(course: list[Solve], other: list[Solve]) -> float:
    differences = (min(_difference(*pair, 0), 1) for pair in zip(course, other))
    return sum(differences) + abs(len(course) - len(other))


def _difference(standard: Solve, solve: Solve, scale: float) -> float:
    # A program may use the x of a failed solve that reduced the residual, but not a diverged one.
    if not (standard.converged or solve.converged or max(standard.reduction, solve.reduction) < 1):
        return 0.0
    if standard.solution and solve.solution and standard.size == solve.size:
        scale = scale or math.hypot(*solve.solution) or 1
        return math.dist(standard.solution, solve.solution) / scale
    return 0.0 if standard.solution == solve.solution else math.inf


def _fault(standard: Solve, solve: Solve, difference: float, allowed: float) -> str:
    if standard.converged != solve.converged:
        return "fails, but not under Newton" if standard.converged else "fails only under Newton"
    if standard.size != solve.size:
        return f"has {solve.size} unknowns, and under Newton {standard.size}"
    if difference > allowed:
        return f"is off by {short(difference)}, where its tolerance allows {short(allowed)}"
    return ""


def _other_course(newton: Trial, ours: Trial) -> str:
    """How the exit status or the number of solves differs, if either does."""
    if ours.status:
        return f"the program ends with status {ours.status}, and under Newton with 0"
    for solver in newton.by_solver | ours.by_solver:
        count, expected = len(ours.of(solver)), len(newton.of(solver))
        if count != expected and not (newton.was_stopped and ours.was_stopped):
            return f"{name_of(solver)} makes {count} solves, and under Newton {expected}"
    return ""


class Times:
    """The seconds of a run, less compiling and recording. Of several ranks, the slowest counts."""

    def __init__(self, trial: Trial, newton: Trial) -> None:
        by_rank, left_out = defaultdict[int, float](float), defaultdict[int, float](float)
        by_kind = dict.fromkeys(KINDS_OF_WORK, 0.0)
        self.by_solver: dict[str, float] = {}
        for solver, solves in trial.by_solver.items():
            seconds = defaultdict[int, float](float)
            for solve in solves:
                seconds[solve.rank] += solve.seconds
                left_out[solve.rank] += solve.overhead
            for index, kind in enumerate(KINDS_OF_WORK):
                usual = _usual_seconds(newton, solver, index)
                for total in trial.totals(solver):
                    _, spent, first = total.work[index]
                    has_compiled = first >= _COMPILING_FACTOR * usual + _COMPILING_SECONDS
                    compiling = first - usual if has_compiled else 0.0
                    seconds[total.rank] -= compiling
                    left_out[total.rank] += compiling
                    by_kind[kind] += spent - compiling
            self.by_solver[solver] = max(seconds.values())
            for rank, part in seconds.items():
                by_rank[rank] += part
        self.in_solves = max(by_rank.values(), default=0.0)
        self.in_all = max(trial.seconds - max(left_out.values(), default=0.0), self.in_solves)
        #: The part of the solves that each kind of work took.
        self.shares = {kind: part / (sum(by_rank.values()) or 1) for kind, part in by_kind.items()}


def _usual_seconds(newton: Trial, solver: str, kind: int) -> float:
    """The mean of the calls after each process's first. It is infinite if there are none."""
    work = [total.work[kind] for total in newton.totals(solver)]
    later = sum(calls.number - 1 for calls in work if calls.number)
    return sum(calls.seconds - calls.first_seconds for calls in work) / later if later else math.inf


class Race:
    """The best times of either side, since a disturbance can only add to a time."""

    def __init__(self, newtons: Sequence[Trial], ours: Sequence[Trial]) -> None:
        self.newton, newtons_spread = _best_times(newtons, newtons[-1])
        self.ours, our_spread = _best_times(ours, newtons[-1])
        least = max(_LEAST_NOISE, _LEAST_NOISE_SECONDS / self.newton.in_solves)
        #: The relative difference that means nothing.
        self.noise = max(least, newtons_spread, our_spread)
        self.ratio = self.ours.in_solves / self.newton.in_solves
        self.whole_ratio = self.ours.in_all / self.newton.in_all
        self.is_won = 0 < self.ratio * (1 + self.noise) < 1
        self.is_lost = self.ratio > 1 + self.noise


def _best_times(trials: Sequence[Trial], newton: Trial) -> tuple[Times, float]:
    """Those of the fastest trial, and the part by which the second is slower."""
    best, *rest = sorted((Times(trial, newton) for trial in trials), key=lambda t: t.in_solves)
    return best, rest[0].in_solves / best.in_solves - 1 if rest and best.in_solves else 0.0
