"""What the kept PC's age costs, and when a set-up pays.

It is the rule for renting or buying: the PC is kept until the steps lost to its age, in this solve
and in those before, have cost about as much as a set-up.
"""

from __future__ import annotations

import math

from ..constants import CONTRACTS, WASTE
from ..records import Outcome
from ..watchdog import Backoff
from .prices import Prices

#: A PC whose one application gains so many digits is taken for the inverse of its matrix.
EXACT = 4.0
#: Inner solves are seldom asked for so many digits, so a PC that gains them holds factors.
TO_ROUNDING = 13.0
#: At its worst, an inexact PC's age adds this part to the steps of a solve.
SLOWDOWN = 0.1
#: What is left of an expected change of the matrix after a set-up has forestalled it.
FADING = 0.85
#: A set-up is taken as insurance if the worst slowdown would cost so many.
INSURANCE = 2.0
#: A solve on an old PC may take so many times the steps of one on a new PC, and a set-up's worth.
PATIENCE = 2
_LEAST, _MOST_DIGITS = 1e-16, 16.0


def digits(reduction: float) -> float:
    """Those that are gained: none by a growth, and no more than a number holds."""
    if reduction <= _LEAST:
        return _MOST_DIGITS
    return -math.log10(reduction) if reduction < 1 else 0.0


class Account:
    """Weighs the applications that an old PC loses against the price of a new one."""

    def __init__(self, prices: Prices) -> None:
        self.prices = prices
        #: Why the PC is of no use, if it is not.
        self.why_pc_is_unusable = "no factors yet"
        #: The relative change of the matrix since the set-up.
        self.age = 0.0
        #: The digits that an application gained when the PC was new, and the steps lost since.
        self._rate = self._waste = 0.0
        #: What a new problem adds to the age, as last seen; and whether that is in the age now.
        self._jump, self._has_jumped = 0.0, False
        self._is_measured = False
        #: The lowest rate of a new PC, which estimates the rate with nothing recycled.
        self._lowest_rate = math.inf
        #: Pauses the keeping of the PC while single solves lose more than a set-up costs.
        self._old_pcs = Backoff()

    @property
    def pc_is_exact(self) -> bool:
        return self._rate >= EXACT

    @property
    def pc_is_exact_to_rounding(self) -> bool:
        return self._rate >= TO_ROUNDING

    @property
    def keeps_pc(self) -> bool:
        """False also if a set-up is so cheap that each new matrix gets one."""
        return not self.why_pc_is_unusable and self.prices.set_up >= self.prices.application

    def expected_steps(self, reduction: float) -> float:
        """Those on a new PC."""
        return digits(reduction) / self._rate if self._rate else 0.0

    def steps_without_window(self, reduction: float) -> float:
        """Those on a new PC, with nothing recycled."""
        return digits(reduction) / self._lowest_rate

    def set_up_cause(self, reduction: float, ageing: float = 0.0) -> str:
        """Step 7: why a set-up pays before a solve gains `reduction`, or nothing if it does not."""
        age, prices = self.age + ageing, self.prices
        if not self.keeps_pc:
            return self.why_pc_is_unusable or "a new matrix"
        if not age < CONTRACTS:
            return "the Jacobian has moved"
        if self._old_pcs.is_paused:
            return "old ones have been too slow"
        if self.pc_is_exact:
            loss = max(digits(reduction) / digits(age) - 1, 0)
        else:
            worst = SLOWDOWN * self.expected_steps(reduction)
            # The age is only an estimate, and in a long solve a set-up is cheap insurance.
            is_long = worst * prices.application >= INSURANCE * prices.set_up
            loss = worst if is_long else min(age / SLOWDOWN, 1) * worst
        is_due = (WASTE * self._waste + loss) * prices.application >= WASTE * prices.set_up
        return "slow convergence" if is_due else ""

    def affordable_steps(self, reduction: float) -> float:
        """Those of a solve on the old PC, after which a set-up would have been cheaper."""
        prices = self.prices
        return PATIENCE * self.expected_steps(reduction) + 1 + prices.set_up / prices.application

    def note_new_problem(self, change: float) -> None:
        """The application has moved on, and changed the matrix by `change` or as it last did."""
        self.age += max(change, self._jump)
        self._has_jumped = True

    def note_set_up(self) -> None:
        # What a new problem adds to the age is measured only on an old PC. The estimate shrinks
        # at each set-up that forestalls that, so that keeping the PC is tried again.
        self._jump *= FADING if self._has_jumped else 1.0
        self.why_pc_is_unusable, self.age, self._waste = "", 0.0, 0.0
        self._is_measured = self._has_jumped = False
        self._old_pcs.count_down()

    def note_solve(self, outcome: Outcome, pc_is_old: bool) -> None:
        steps, reduction = max(outcome.steps, 1), min(outcome.reduction, 1.0)
        if not pc_is_old:
            if outcome.has_arrived and not self._is_measured:
                self._rate, self._is_measured = digits(reduction) / steps, True
                self._lowest_rate = min(self._lowest_rate, self._rate or math.inf)
            return
        waste, prices = max(steps - 1 - self.expected_steps(reduction), 0), self.prices
        self._waste += waste
        self._old_pcs.note(outcome.has_arrived and waste * prices.application < prices.set_up)
        if self.pc_is_exact:
            # Each step multiplies the error by about the age. One can only lower the estimate.
            self._observe_age(reduction ** (1 / steps) if steps > 1 else min(self.age, reduction))
        elif not outcome.has_arrived:
            self._observe_age(1.0)

    def _observe_age(self, age: float) -> None:
        if self._has_jumped:
            self._jump = min(max(self._jump + age - self.age, 0.0), 1.0)
        self.age, self._has_jumped = age, False
