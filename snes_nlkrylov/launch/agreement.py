"""Whether two runs have the same answers, judged by the solvers' own tolerances."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from .trials import Solve, Trial

#: A tolerance bounds the residual, and the error can be larger by a condition number. So answers
#: must share this part of the digits that it asks for: six for 1e-8, and three for 1e-4.
_PART_OF_THE_DIGITS = 0.75
#: The tolerance inferred from a solve's last residual is at most this. Otherwise a solve that
#: hardly reduced its residual would let any answer pass.
_LOOSEST_REDUCTION = 1e-3
#: The tolerance is at least this, since rounding alone causes such differences.
_TIGHTEST = 1e-14
#: Where Newton does not repeat its own answers, ours may differ by this many times as much.
_SCATTER_FACTOR = 10


@dataclass
class Agreement:
    """How far one run's answers are from another's, and whether they count as the same.

    Differences are relative to the largest solution that their solver has had so far.
    """

    #: For each solver, the difference in each solve.
    differences: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    #: The first way in which the answers differ. It is empty if they are the same.
    fault: str = ""

    def largest(self, solver: str | None = None) -> float:
        lists = [self.differences[solver]] if solver is not None else self.differences.values()
        return max((difference for each in lists for difference in each), default=0.0)


def name_of(solver: str) -> str:
    return f"the solver {solver}" if solver else "the solver with no prefix"


def short(number: float) -> str:
    """One digit, as in 3e-9."""
    return f"{number:.0e}".replace("e-0", "e-").replace("e+00", "").replace("e+0", "e")


def judge(newton: Trial, ours: Trial, scatter: float = 0.0) -> Agreement:
    """`scatter` is the largest difference between two runs of Newton's."""
    agreement, scales = Agreement(), defaultdict[str, float](float)
    # An error is handed on to later solves, also to those of another solver.
    inherited = _TIGHTEST
    for number, standard, solve in _pairs(newton, ours):
        solver = standard.solver
        where = f"solve {number} of {name_of(solver)}"
        scales[solver] = scale = max(scales[solver], _norm(standard), standard.moved)
        tolerance = max(inherited, _tolerance(standard, scale))
        inherited = tolerance if standard.converged else inherited
        allowed = max(tolerance**_PART_OF_THE_DIGITS, _SCATTER_FACTOR * scatter)
        difference = _difference(standard, solve, scale)
        if not (standard.converged or solve.converged or _is_unfinished(standard, solve)):
            difference = 0.0
        agreement.differences[solver].append(difference)
        agreement.fault = agreement.fault or _fault(standard, solve, where, difference, allowed)
    agreement.fault = agreement.fault or _other_course(newton, ours)
    return agreement


def _pairs(newton: Trial, ours: Trial) -> Iterator[tuple[int, Solve, Solve]]:
    """Each rank may have a solver of its own, so solves are matched rank by rank."""
    waiting = defaultdict[tuple[str, int], list[Solve]](list)
    for solve in reversed(ours.solves):
        waiting[solve.solver, solve.rank].append(solve)
    numbers = Counter[str]()
    for standard in newton.solves:
        if partners := waiting[standard.solver, standard.rank]:
            numbers[standard.solver] += 1
            yield numbers[standard.solver], standard, partners.pop()


def _is_unfinished(standard: Solve, solve: Solve) -> bool:
    """Whether both reduced the residual. A program may use such an x, but not a diverged one."""
    return standard.reduction < 1 and solve.reduction < 1


def _norm(solve: Solve) -> float:
    return math.hypot(*solve.solution or ())


def _tolerance(solve: Solve, scale: float) -> float:
    """The relative error that the solve may have left, were its problem well conditioned."""
    left = (solve.reduction * solve.moved + solve.absolute) / (scale or 1)
    return max(solve.relative, min(left, _LOOSEST_REDUCTION))


def _difference(standard: Solve, solve: Solve, scale: float) -> float:
    if standard.solution and solve.solution and standard.size == solve.size:
        return math.dist(standard.solution, solve.solution) / (scale or _norm(solve) or 1)
    return 0.0 if standard.solution == solve.solution else math.inf


def _fault(standard: Solve, solve: Solve, where: str, difference: float, allowed: float) -> str:
    if standard.converged != solve.converged:
        return f"{where} fails only under {'us' if standard.converged else 'Newton'}"
    if standard.size != solve.size:
        return f"{where} has {solve.size} unknowns, and under Newton {standard.size}"
    if difference > allowed:
        return f"{where} is off by {short(difference)}, where its tolerance allows {short(allowed)}"
    return ""


def _other_course(newton: Trial, ours: Trial) -> str:
    """How the exit status or the number of solves differs, if either does."""
    if ours.status:
        return f"the program ends with status {ours.status}, and under Newton with 0"
    if newton.was_stopped and ours.was_stopped:
        return ""
    for solver in dict.fromkeys([*newton.solvers(), *ours.solvers()]):
        count, expected = len(ours.of(solver)), len(newton.of(solver))
        if count != expected:
            return f"{name_of(solver)} makes {count} solves, and under Newton {expected}"
    return ""
