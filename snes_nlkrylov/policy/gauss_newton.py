"""Orthomin's further steps over the window, each with new images."""

from __future__ import annotations

from ..records import Patience, Plan, Rebuild, Step, Trial

#: At most so many steps, until one gains this part of the first one.
STEPS, TOLERANCE = 20, 1e-3


class GaussNewton:
    def __init__(self, k: int, last: Plan, first: Step) -> None:
        self._left = STEPS - 1
        self.plan = Plan(
            rebuild=Rebuild.MATRICES,
            set_up_cause="a new Jacobian",
            weighted=last.weighted,
            refresh=k,
            patience=Patience.FEW,
            least_gain=TOLERANCE * first.gain,
        )

    def goes_on(self, trial: Trial) -> bool:
        self._left -= 1
        return trial.accepted and self._left > 0
