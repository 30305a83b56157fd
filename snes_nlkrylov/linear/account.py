"""What the application's calls cost, and when a set-up of the PC pays. No price reads a clock."""

from __future__ import annotations

import math
from typing import NamedTuple

from petsc4py import PETSc

from .._petsc.calls import TINY
from .._petsc.matrices import MATRIX_FREE
from .._petsc.pc import block_types, entries_a_row, factor_size, redundant_type
from ..krylov.space import Space
from ..records import Outcome, PcKind


class Prices(NamedTuple):
    """The costs of four calls, in any common unit."""

    residual: float
    assembly: float
    set_up: float
    #: With the product and the vector operations of an inner step.
    application: float

    def above_zero(self) -> Prices:
        """A free call counts as a very cheap one, so that prices can be divided."""
        return Prices(*(max(price, 1e-6 * max(self)) for price in self))


#: In products with the matrix, as measured on finite-element programs.
TYPICAL = {
    PcKind.NONE: Prices(20, 70, 0, 3),
    PcKind.CHEAP: Prices(20, 70, 10, 4),
    PcKind.EXPENSIVE: Prices(20, 70, 150, 12),
    PcKind.DIRECT: Prices(20, 70, 300, 25),
}
#: Geometric multigrid has no hierarchy to find, and PETSc's default smoothers are dear.
GEOMETRIC = TYPICAL[PcKind.EXPENSIVE]._replace(set_up=90, application=23)
#: The callbacks of a program on a structured grid, as measured on PETSc's tutorials.
ON_A_GRID = {"residual": 2, "assembly": 20}
#: A PC that is exact without being a factorisation holds inner solves, which outweigh all else.
WHOLE_SOLVER = TYPICAL[PcKind.EXPENSIVE]._replace(application=1000)
#: An entry of a factor costs so many of a product's in a solve. Factoring costs more solves with
#: the root of the entries a row, and more again in PETSc's own code, which has no dense kernels.
PER_ENTRY, PER_ROOT, WITHOUT_KERNELS = 3.5, 0.9, 2.4
#: A PC whose one application gains so many digits is taken for the inverse of its matrix.
EXACT_DIGITS = 4.0
#: Inner solves are seldom asked for so many digits, so a PC that gains them holds factors.
FACTORED_DIGITS = 13.0
#: A try may take so many times the steps that it is expected to.
PATIENCE = 2
#: A lone solve keeps its PC over so small a change, if a set-up costs this part of a solve.
SLIGHT_CHANGE, FAIR_PART = 0.3, 0.25

_DIRECT = "lu", "cholesky", "qr", "svd"
#: Their set-up costs less than an assembly. None is PETSc's default before its first set-up.
_CHEAP = None, "jacobi", "pbjacobi", "vpbjacobi", "sor", "ilu", "icc", "bjacobi", "asm", "gasm"
_CHEAP_BLOCKS = {"", "none", "jacobi", "sor", "ilu", "icc"}


def digits(reduction: float) -> float:
    """Those that are gained: none by a growth, and no more than a number holds."""
    return min(-math.log10(max(reduction, TINY)), 16.0) if reduction < 1 else 0.0


class Account:
    """The rule for renting or buying: the PC is kept until its age has cost as much as a set-up."""

    def __init__(self, prices: Prices) -> None:
        self.prices = prices
        #: Why the PC is of no use, if it is not.
        self.why_pc_is_unusable = "no factors yet"
        #: The digits that an application gained when the PC was new, and the steps lost since.
        self.rate = self._waste = 0.0
        self._is_measured = False
        #: The relative change of the matrix since the set-up.
        self.age = 0.0
        #: Whether a single step has changed it so much that a try on the old PC would be wasted.
        self.has_moved = False
        #: The lowest rate of a new PC, which estimates the rate with nothing recycled.
        self._lowest_rate = math.inf

    @property
    def pc_is_exact(self) -> bool:
        return self.rate >= EXACT_DIGITS

    @property
    def keeps_pc(self) -> bool:
        """False also if a set-up is so cheap that each new matrix gets one."""
        return not self.why_pc_is_unusable and self.prices.set_up >= self.prices.application

    def expected_steps(self, reduction: float) -> float:
        """Those on a new PC."""
        return digits(reduction) / self.rate if self.rate else 0.0

    def steps_without_window(self, reduction: float) -> float:
        """Those on a new PC, with nothing recycled."""
        return digits(reduction) / self._lowest_rate

    def affordable_steps(self, reduction: float) -> float:
        """Those of a solve on the old PC, after which a set-up would have been cheaper."""
        prices = self.prices
        return PATIENCE * self.expected_steps(reduction) + 1 + prices.set_up / prices.application

    def set_up_cause(self, reduction: float = 1.0) -> str:
        """Why the PC is to be set up before a solve gains so much, or nothing if it is not."""
        if not self.keeps_pc:
            return self.why_pc_is_unusable or "a new matrix"
        if self.has_moved:
            return "the Jacobian has moved"
        # On old factors each step multiplies the error by about their age.
        ahead = digits(reduction) / (digits(self.age) or TINY) if self.pc_is_exact else 0.0
        is_due = (self._waste + max(ahead - 1, 0)) * self.prices.application >= self.prices.set_up
        return "slow convergence" if is_due else ""

    def is_sure_to_last(self, reduction: float) -> bool:
        """Whether the matrix has changed little, and a set-up is a fair part of a solve's cost."""
        solve = self.expected_steps(reduction) * self.prices.application
        return self.age <= SLIGHT_CHANGE and self.prices.set_up > FAIR_PART * solve

    def note_set_up(self) -> None:
        self.why_pc_is_unusable, self._waste, self._is_measured = "", 0.0, False
        self.age, self.has_moved = 0.0, False

    def note_solve(self, outcome: Outcome, pc_is_old: bool) -> None:
        steps = max(outcome.steps, 1)
        if pc_is_old:
            self._waste += max(steps - 1 - self.expected_steps(outcome.reduction), 0)
            if self.pc_is_exact:
                # A single step may gain more than it is asked to, so it only bounds the age.
                rate = outcome.reduction ** (1 / steps)
                self.age = rate if steps > 1 else min(self.age, rate)
        elif outcome.has_arrived and not self._is_measured:
            self.rate, self._is_measured = digits(outcome.reduction) / steps, True
            self._lowest_rate = min(self._lowest_rate, self.rate or math.inf)


def kind_of(pc: PETSc.PC, matrix: PETSc.Mat) -> PcKind:
    name = redundant_type(pc) if pc.getType() == "redundant" else pc.getType()
    if name == "none" or (name is None and matrix.getType() in MATRIX_FREE):
        return PcKind.NONE
    if name in _CHEAP:
        return PcKind.CHEAP
    return PcKind.DIRECT if name in _DIRECT else PcKind.EXPENSIVE


def estimate_prices(pc: PETSc.PC, kind: PcKind, space: Space) -> Prices:
    """For a PC that is set up. All ranks get the same."""
    if kind is PcKind.DIRECT:
        fill, is_native = factor_size(pc)
        entries = entries_a_row(pc.getOperators()[1]) if space.anywhere(fill > 0) else 0.0
        entries, fill = space.maxima(entries, fill)
        return _of_factors(entries, fill, is_native)
    if kind is PcKind.CHEAP and space.anywhere(bool(block_types(pc) - _CHEAP_BLOCKS)):
        return TYPICAL[PcKind.DIRECT]
    return GEOMETRIC if pc.getType() == "mg" else TYPICAL[kind]


def _of_factors(entries: float, factor_entries: float, is_native: bool) -> Prices:
    """From the entries a row of the matrix and of its factors, either of which may be unknown."""
    typical = TYPICAL[PcKind.DIRECT]
    if not (entries and factor_entries):
        return typical
    solve = PER_ENTRY * factor_entries / entries
    set_up = solve * PER_ROOT * math.sqrt(factor_entries) * (WITHOUT_KERNELS if is_native else 1)
    return typical._replace(set_up=set_up, application=solve + TYPICAL[PcKind.NONE].application)
