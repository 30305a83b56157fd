"""Under a cheap PC, whether our cycles or the KSP's own method solve for less."""

from __future__ import annotations

import math

from ..constants import LONG_SOLVE
from ..records import Outcome, Sizes
from ..watchdog import Backoff
from .account import digits
from .prices import python_passes
from .vectors.space import Space

#: A product and a cheap PC together cost so many passes over a vector for each entry of a row.
PER_ENTRY = 3.0
#: The other passes in a step of CG or BiCGStab, and those in a step of ours beside the bases.
SHORT_RECURRENCE, OWN_PASSES = 8, 12
#: At best, the window leaves this part of the steps of a method that never restarts.
BEST_GAIN = 0.5


class Race:
    """Compares the two by the passes over a vector that a digit of accuracy costs.

    A restarted method loses its slow modes, so the cycles take all its long solves. One with a
    short recurrence loses nothing within a solve, and its steps are cheaper than ours. Against
    that the cycles are tried only where they can win, and are paused each time that they lose.
    """

    def __init__(self, sizes: Sizes, space: Space) -> None:
        self._sizes, self._python = sizes, python_passes(space)
        self.last_steps = 0
        self._stock_cost, self._turns, self._pause = math.inf, 0, Backoff()

    def favours_cycles(self, entries: float, restarts: bool) -> bool:
        """For the next solve. `entries` are those of a row, or 0 if the matrix does not tell."""
        if self.last_steps <= max(self._sizes.m, LONG_SOLVE):
            return False
        if restarts or not entries:
            return True
        can_win = BEST_GAIN * self._our_price(entries, True) < self._stock_price(entries)
        return can_win and self._pause.is_due()

    def note_stock(self, outcome: Outcome, entries: float) -> None:
        """A method with a short recurrence has solved."""
        self._stock_cost, self._turns = _steps_a_digit(outcome) * self._stock_price(entries), 0

    def note_cycles(self, outcome: Outcome, entries: float, is_short: bool) -> None:
        """Their first turn only fills the window, so it is not judged."""
        self._turns += 1
        if self._turns > 1 and entries:
            cost = _steps_a_digit(outcome) * self._our_price(entries, is_short)
            self._pause.note(has_paid=cost <= self._stock_cost)

    def _stock_price(self, entries: float) -> float:
        return PER_ENTRY * entries + SHORT_RECURRENCE

    def _our_price(self, entries: float, is_short: bool) -> float:
        sizes = self._sizes
        bases = 2 * sizes.short_k if is_short else 2 * sizes.k + sizes.m
        return PER_ENTRY * entries + OWN_PASSES + bases + self._python


def _steps_a_digit(outcome: Outcome) -> float:
    gained = digits(outcome.reduction)
    return outcome.steps / gained if outcome.has_arrived and gained else math.inf
