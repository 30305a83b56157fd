"""How long the window and the Jacobian are trusted. This alone decides on an assembly."""

from __future__ import annotations

from ..records import Rebuild, Step, Trial
from .effort import TRUSTED, fewest_steps

#: The window and the Jacobian stay while the model error is below this part of η.
STALE = 0.1
#: After this many inner steps a stale window is worth a product a direction to refresh.
WORTH_REFRESHING = 12


class Staleness:
    def __init__(self, watches: bool, may_lag: bool, assembles: bool) -> None:
        """Unless it `watches` the model error, each point gets a Jacobian and the window stays."""
        self._watches, self._may_lag, self._fewest = watches, may_lag, fewest_steps(assembles)
        self._keeps_jacobian, self._restart, self._refresh = False, "", 0

    def orders(self) -> tuple[Rebuild, str, int]:
        """A plan's `rebuild`, `restart` and `refresh`. The last two are given once."""
        keeps = self._keeps_jacobian and self._may_lag
        orders = Rebuild.PRODUCTS if keeps else Rebuild.EVERYTHING, self._restart, self._refresh
        self._restart, self._refresh = "", 0
        return orders

    def distrust(self, cause: str) -> None:
        """Make the next step rest on the Jacobian at x alone."""
        self._keeps_jacobian, self._restart = False, self._restart or cause

    def renew_images(self, count: int) -> None:
        self._refresh = count

    def observe_drift(self) -> None:
        """A run of linear updates did not agree with the true residual."""
        if not self._watches:
            self.distrust("linear residual drifted")

    def observe(self, step: Step, trial: Trial) -> None:
        if not self._watches:
            return
        if trial.backtracked:
            self.distrust("backtracking")
            return
        stale = trial.model_error > STALE * step.eta
        # Under a strong preconditioner one more step is far cheaper than another set-up.
        cheap_steps = trial.model_error < TRUSTED and step.inner_steps <= self._fewest
        self._keeps_jacobian = not stale or cheap_steps
        if stale and step.inner_steps >= WORTH_REFRESHING:
            self._refresh = step.inner_steps
        elif stale:
            self._restart = "stale model"
