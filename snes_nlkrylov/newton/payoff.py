"""Whether a level has paid: our work beside what Newton's method alone would have spent."""

from typing import NamedTuple

from ..krylov.space import Space
from ..linear.account import Prices
from ..records import Counts

#: A level's savings count up to so many of Newton's steps, so that a change for the worse shows.
MOST_CREDIT = 4.0
#: The solves for which a level that has lost is left, at first and at most.
FIRST_PAUSE, LONGEST_PAUSE = 4, 256
#: Our Python calls around a step of Newton's take as long as a pass over so many entries.
AROUND_PYTHON = 2e6
#: Our other work around it: passes over a vector, and products.
AROUND_PASSES, AROUND_PRODUCTS = 25, 4
#: A product reads a value and an index of half its width for each entry.
PASSES_AN_ENTRY = 1.5


def overhead(space: Space, entries: float) -> float:
    """The price of our calls and vector work around a step of Newton's, or around a shortcut."""
    passes = AROUND_PYTHON * space.ranks / max(space.dimension, 1) + AROUND_PASSES
    return AROUND_PRODUCTS + passes / (PASSES_AN_ENTRY * entries)


class Bill(NamedTuple):
    """The work of one solve that has converged."""

    counts: Counts
    newton_steps: int
    #: The residuals at shortcuts, and the further steps that Newton's method would have taken.
    trials: int
    steps_replaced: float
    #: The PC applications that the KSP alone takes in a step.
    stock_applications: float
    #: The price of our own calls and vector work, for each step and each trial.
    overhead: float
    #: Whether each product with J costs a residual that the price of an application leaves out.
    is_nested: bool

    def saving(self, prices: Prices) -> float:
        """In units of one of Newton's steps."""
        counts = self.counts
        product = prices.residual * self.is_nested
        solve = prices.set_up + self.stock_applications * (prices.application + product)
        step = prices.residual + prices.assembly + solve
        ours = (
            (self.newton_steps + self.trials) * (prices.residual + self.overhead)
            + counts.jacobians * prices.assembly
            + counts.set_ups * prices.set_up
            + counts.applications * prices.application
            + counts.products * product
        )
        return self.newton_steps + self.steps_replaced - ours / step


class Payoff:
    """One level's running balance. Once it has lost a step of Newton's, the level is paused."""

    def __init__(self) -> None:
        self._balance, self._pause, self._solves_left = 0.0, FIRST_PAUSE, 0

    def stays_paused(self) -> bool:
        """Each call is one solve that the level might have."""
        self._solves_left -= 1
        return self._solves_left >= 0

    def note(self, saving: float) -> None:
        self._balance = min(self._balance + saving, MOST_CREDIT)
        if self._balance == MOST_CREDIT:
            self._pause = FIRST_PAUSE
        elif self._balance < -1:
            self._balance, self._solves_left = 0.0, self._pause
            self._pause = min(2 * self._pause, LONGEST_PAUSE)
