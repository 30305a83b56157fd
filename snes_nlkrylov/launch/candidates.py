"""The set-ups that `nlkrylov tune` may try, and which of them a program's profile suggests."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from .comparison import Result
from .trials import KINDS_OF_WORK, Trial


class Risk(IntEnum):
    """What a set-up gives up. Of two that are equally fast, the one with the lower risk wins."""

    NOTHING = 0
    FINAL_JACOBIAN = 1
    NEWTONS_PATH = 2


class Row(NamedTuple):
    """One change to a solver. Of each kind, only the best joins the others."""

    kind: str
    name: str
    #: The solver must have all these traits, which `traits_of` and `_profile` give it.
    needs: tuple[str, ...]
    #: PETSc's options, without the dash and the prefix.
    options: tuple[str, ...]
    risk: Risk = Risk.NOTHING


def _lag(what: str, lag: int, name: str, *needs: str) -> Row:
    options = f"snes_lag_{what} {lag}", f"snes_lag_{what}_persists true"
    return Row(LAG, name, needs, options, Risk.NEWTONS_PATH)


def _factors(package: str, kind: str, *needs: str) -> Row:
    options = f"pc_type {kind}", f"pc_factor_mat_solver_type {package}"
    return Row("factors", f"{kind} by {package}", (f"{package} {kind}", *needs), options)


def _method(name: str, m: int, k: int) -> Row:
    ours = f"snes_python_type snes_nlkrylov.{name}", f"snes_nlkrylov_m {m}", f"snes_nlkrylov_k {k}"
    return Row(OURS, f"{name}({m}, {k})", ("long solves", "GMRES"), ours)


OURS, LAG = "ours", "lag"
PACKAGES = "petsc", "mumps", "cholmod", "umfpack", "superlu_dist", "mkl_pardiso"
DEFAULT = Row(OURS, "the default", (), ())
# The most promising rows come first, as only MOST_ROWS are tried.
# fmt: off
TABLE = [
    _lag("jacobian", -2, "Jacobian assembled once", "dear matrices", "linear"),
    _lag("jacobian", 10, "Jacobian lagged by 10", "dear matrices", "many steps"),
    _lag("jacobian", 3, "Jacobian lagged by 3", "dear matrices", "nonlinear"),
    Row("forcing", "forcing", ("dear iterations",), ("snes_ksp_ew true",), Risk.NEWTONS_PATH),
    Row(OURS, "no final Jacobian", ("dear assemblies", "many solves"),
        ("snes_nlkrylov_final_jacobian false",), Risk.FINAL_JACOBIAN),
    _factors("cholmod", "cholesky", "symmetric", "dear factors"),
    _factors("petsc", "lu", "dear factors"),
    _factors("mumps", "lu", "dear set-ups"),
    Row("krylov", "CG", ("dear iterations", "GMRES", "symmetric"), ("ksp_type cg",)),
    Row("krylov", "BiCGStab", ("long solves", "GMRES"), ("ksp_type bcgs",)),
    Row("forcing", "fixed forcing", ("dear iterations",), ("ksp_rtol 1e-2",), Risk.NEWTONS_PATH),
    Row(OURS, "the level shortcuts", ("default holds back",), ("snes_nlkrylov_level shortcuts",)),
    Row(OURS, "the level linear", ("default fails",), ("snes_nlkrylov_level linear",)),
    _lag("preconditioner", 10, "PC lagged by 10", "dear set-ups", "iterates"),
    _factors("mkl_pardiso", "lu", "dear set-ups"),
    _factors("umfpack", "lu", "dear set-ups"),
    _factors("mumps", "cholesky", "symmetric", "dear set-ups"),
    _factors("superlu_dist", "lu", "dear set-ups"),
    _method("GCRO", 40, 30),
    _method("GMRESR", 10, 30),
    _method("LGMRES", 30, 5),
]
# fmt: on
MOST_ROWS = 7
#: Work is dear if it takes this part of a solver's time, and so is a solver among the others.
_DEAR = 0.15
#: A linear solve is long from these PC applications or products, and a run from these steps.
_LONG_SOLVE, _MANY_STEPS = 30, 8


class Candidate(NamedTuple):
    """Rows that are tried together, and their options for the solvers that suggest them."""

    rows: tuple[Row, ...]
    options: tuple[str, ...] = ()

    @classmethod
    def joining(cls, parts: Iterable["Candidate"]) -> "Candidate":
        rows, options = zip(*parts)
        return cls(sum(rows, ()), sum(options, ()))

    @property
    def name(self) -> str:
        return ", ".join(row.name for row in self.rows) or "Newton"

    @property
    def owner(self) -> str:
        """Whose gain it is."""
        owners = {"ours" if row.kind == OURS else "PETSc's" for row in self.rows}
        return "both" if len(owners) > 1 else "".join(owners)

    @property
    def risk(self) -> tuple[int, int]:
        """Among equal risks, fewer changes are the more careful."""
        return max((row.risk for row in self.rows), default=0), len(self.options)

    @property
    def lines(self) -> list[str]:
        """Those of its options file."""
        has_ours = any(row.kind == OURS for row in self.rows)
        return [f"-snes_nlkrylov {str(has_ours).lower()}", *self.options]


def suggest(traced: Trial, newton: Trial, default: Result) -> Iterator[Candidate]:
    """`traced` has the solvers' traits, and `newton` their times."""
    whole = sum(solve.seconds for solve in newton.solves)
    profiles = {
        solver: _profile(traced, newton, default, solver)
        for solver, solves in newton.by_solver.items()
        if sum(solve.seconds for solve in solves) > _DEAR * whole / len(newton.by_solver)
    }
    for row in TABLE:
        if solvers := [name for name, traits in profiles.items() if traits.issuperset(row.needs)]:
            yield Candidate((row,), tuple(f"-{s}{line}" for s in solvers for line in row.options))


def _profile(traced: Trial, newton: Trial, default: Result, solver: str) -> set[str]:
    """The traits that all its solves have, and those that its counts and times show."""
    solves, totals = newton.of(solver), newton.totals(solver)
    found = [set(solve.traits) for solve in traced.of(solver) if solve.traits]
    traits = set.intersection(*found or [set()])
    seconds, steps = sum(s.seconds for s in solves), sum(s.iterations for s in solves)
    kinds = range(len(KINDS_OF_WORK))
    calls = [sum(total.work[kind].number for total in totals) for kind in kinds]
    residuals, assemblies, set_ups, applications = (
        sum(total.work[kind].seconds for total in totals) / seconds for kind in kinds
    )
    # Differenced products call the residual.
    iterations = 1 - assemblies - set_ups - residuals * ("differenced" not in traits)
    are_iterations_dear = "iterates" in traits and iterations > _DEAR
    is_linear = len(solves) > 1 and all(solve.iterations <= 1 for solve in solves)
    shown = {
        "many solves": len(solves) > 1,
        "many steps": steps >= _MANY_STEPS,
        "linear": is_linear,
        "nonlinear": not is_linear,
        "dear assemblies": "assembles" in traits and assemblies > _DEAR,
        "dear set-ups": set_ups > _DEAR,
        "dear matrices": "assembles" in traits and assemblies + set_ups > _DEAR,
        "dear factors": set_ups + applications > _DEAR,
        "dear iterations": are_iterations_dear,
        "long solves": are_iterations_dear and max(calls) > _LONG_SOLVE * steps,
        "default fails": default.agreement.fault or default.race.is_lost,
        "default holds back": any(solve.level == "plain" for solve in default.trial.of(solver)),
    }
    return traits | {name for name, holds in shown.items() if holds}
