"""The prices that a solve goes by: given, estimated from counts, or measured."""

from __future__ import annotations

from .._petsc.solvers import block_types, entries_a_row, factor_size
from ..control import prices
from ..control.account import Account
from ..control.prices import TYPICAL, Prices
from ..problem.problem import Problem
from ..records import PcKind
from .totals import Meter

_CHEAP_BLOCKS = {"", "none", "jacobi", "sor", "ilu", "icc"}


class Estimated:
    """It reads no clock, so that runs agree to the last bit."""

    def __init__(self) -> None:
        self._of_pc: Prices | None = None

    def __call__(self, problem: Problem, account: Account) -> Prices:
        """Only for a PC that is set up."""
        self._of_pc = found = self._of_pc or _look_at_pc(problem)
        if problem.facts.pc is PcKind.EXPENSIVE and account.pc_is_exact:
            found = prices.of_whole_solver()
        if problem.facts.differenced:
            found = found._replace(application=found.application + found.residual)
        return found


def _look_at_pc(problem: Problem) -> Prices:
    pc, kind, space = problem.preconditioner.pc, problem.facts.pc, problem.space
    if kind is PcKind.DIRECT:
        fill, is_native = factor_size(pc)
        entries = entries_a_row(problem.jacobian.matrix) if space.anywhere(fill > 0) else 0.0
        entries, fill = space.maxima(entries, fill)
        return prices.of_factors(entries, fill, is_native)
    if kind is PcKind.CHEAP and space.anywhere(bool(block_types(pc) - _CHEAP_BLOCKS)):
        return TYPICAL[PcKind.DIRECT]
    return TYPICAL[kind]


class Given:
    def __init__(self, given: Prices) -> None:
        self._given = given

    def __call__(self, problem: Problem, account: Account) -> Prices:
        return self._given


class Measured:
    """The slowest rank's times count, so that all ranks decide alike."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self._estimated = meter, Estimated()

    def __call__(self, problem: Problem, account: Account) -> Prices:
        costs = problem.space.maxima(*(self._meter.costs() or (0.0,) * 4))
        if not costs[0]:
            return self._estimated(problem, account)
        return Prices(*(max(cost, 1e-6 * max(costs)) for cost in costs))
