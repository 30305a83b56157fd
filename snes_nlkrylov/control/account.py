"""What is kept, and when renewing it pays. It outlives a solve."""

from __future__ import annotations

import math

from ..constants import CONTRACTS, LOOSEST_STALE, WASTE
from .estimate import Estimate
from .prices import Prices
from .watchdog import Backoff

#: A PC whose one application gains so many digits is taken for the inverse of its matrix.
EXACT = 4.0


def digits(reduction: float) -> float:
    return -math.log10(min(max(reduction, 1e-16), 1.0))


def _steps(needed_digits: float, contraction: float) -> float:
    """Those of a linear rate."""
    if needed_digits <= 0:
        return 0
    return math.ceil(needed_digits / digits(contraction)) if contraction < CONTRACTS else math.inf


class Account:
    def __init__(self, prices: Prices) -> None:
        self.prices, self.estimate = prices, Estimate()
        #: Whether the matrix is one of ours to go on with; and why the PC is not, if it is not.
        self.has_matrix, self.lack_of_pc = False, "no factors yet"
        #: Whether there has been no assembly since the set-up.
        self.pc_is_of_matrix = False
        #: The digits that an application gained when the PC was new, and those lost since.
        self._rate = self._waste = 0.0
        self._is_measured = False
        self.predictions, self.shortcuts = Backoff(), Backoff()

    @property
    def pc_is_exact(self) -> bool:
        return self._rate >= EXACT

    @property
    def renews_pc(self) -> bool:
        """Whether a set-up is so cheap that each new matrix gets one."""
        return self.prices.set_up < self.prices.application

    def lose(self, cause: str) -> None:
        self.has_matrix, self.lack_of_pc = False, cause

    def assembly_pays(self, reach: float, needed: float | None) -> bool:
        """Play the solve forward with and without one, up to where its last step can start.

        `needed` is the reduction that would end the solve, if the kept matrix may do that.
        """
        estimate, prices = self.estimate, self.prices
        # Each step's inner solve goes past what the step can use.
        step = prices.residual + prices.application * (1 + self._expected_steps(LOOSEST_STALE))
        # Under old factors a new matrix costs a set-up, or about as much in inner steps.
        renewal = prices.assembly + WASTE * prices.set_up * self.pc_is_exact
        ahead, newton = digits(reach / estimate.error), estimate.contraction()
        stale = estimate.contraction(estimate.matrix.value)
        if self.pc_is_exact:
            stale /= 1 + stale  # secant pairs make up for part of the age
        keeping = _steps(ahead, stale) * step
        if needed is not None:
            keeping = min(
                keeping, (max(_steps(digits(needed), stale), 1) - 1) * step - prices.assembly
            )
        if not ahead:
            return keeping >= 0
        renewing, best = 0.0, math.inf
        while ahead > 0 and newton < CONTRACTS:
            renewing, ahead = renewing + renewal + step, ahead - digits(newton)
            best, newton = min(best, renewing + _steps(ahead, 2 * newton) * step), newton * newton
        return best < keeping or keeping == math.inf

    def set_up_cause(self, reduction: float) -> str:
        """Why a set-up pays before inner solves gain `reduction`, or nothing if it does not."""
        if self.lack_of_pc:
            return self.lack_of_pc
        age, prices = self.estimate.pc.value, self.prices
        if not age < CONTRACTS:
            return "the Jacobian has moved"
        if self.pc_is_exact:
            loss = max(digits(reduction) / digits(age) - 1, 0)
        else:
            loss = min(age, 0.1) * self._expected_steps(reduction)
        is_due = (WASTE * self._waste + loss) * prices.application >= WASTE * prices.set_up
        return "slow convergence" if is_due else ""

    def affordable_steps(self, reduction: float) -> float:
        """Those of an inner solve on an old PC, after which a set-up would have been cheaper."""
        prices = self.prices
        return 2 * self._expected_steps(reduction) + 1 + prices.set_up / prices.application

    def _expected_steps(self, reduction: float) -> float:
        return digits(reduction) / self._rate if self._rate else 0.0

    def note_assembly(self) -> None:
        self.has_matrix, self.pc_is_of_matrix = True, False
        self.estimate.matrix.renew()

    def note_set_up(self) -> None:
        self.lack_of_pc, self._waste, self._is_measured = "", 0.0, False
        self.pc_is_of_matrix = True
        self.estimate.pc.renew()

    def note_newton_step(self, length: float, ratio: float, norm: float, damping: float) -> None:
        """The application's KSP has made a step, on a new matrix and PC."""
        self.note_assembly()
        self.note_set_up()
        if damping == 1 and 0 < length < math.inf:
            self.estimate.observe_newton(length, ratio, norm)
            self.estimate.move(length, ratio * length)

    def note_inner_solve(self, steps: int, reduction: float, pc_is_old: bool) -> None:
        if not (self._is_measured if not pc_is_old else self._rate):
            self._rate, self._is_measured = max(digits(reduction), 1e-3) / steps, True
        if not pc_is_old:
            return
        self._waste += max(steps - 1 - self._expected_steps(reduction), 0)
        if self.pc_is_exact and steps > 1:
            self.estimate.pc.observe(reduction ** (1 / steps))
