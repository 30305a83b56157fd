"""Leaving a valley of ‖f‖ by steps that may go uphill.

A detour's points are trials: the SNES hears of one only if it is lower than the start.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum

from ..records import Origin, Plan, Search, Trial
from .rules import Rules

#: A detour has arrived once it is this far below its start.
GOAL = 0.9
#: A detour is made of Newton-like steps, and a route ends when an inner solve leaves more.
LARGEST_ETA = 0.5
#: The first shift of the diagonal. Later ones aim at this model error, and move by this factor.
FIRST_SHIFT, AIM, FASTEST = 0.03, 0.4, 4.0


class Route(Enum):
    """Each has the most steps that it takes, and the sign of a shift by the identity."""

    #: Pseudo-transient continuation along x' = -f/diag(J), in the assembled matrix.
    LOCAL_TIME_STEPS = 60, 0
    UNDAMPED_NEWTON = 50, 0
    #: The same along x' = f and x' = -f, in the Krylov space.
    FORWARD = 30, -1
    BACKWARD = 30, 1


class Detour:
    def __init__(self, norm: float, rules: Rules, by_ksp: bool) -> None:
        self.start_norm, self._steps, self._shift = norm, 0, FIRST_SHIFT
        self._routes = [Route.LOCAL_TIME_STEPS] * rules.can_shift_matrix + [Route.UNDAMPED_NEWTON]
        self._routes += [Route.FORWARD, Route.BACKWARD] * (rules.can_shift and not by_ksp)
        # Steps that cost no assembly may wander for longer.
        self._is_fast, self._patience = False, 1 if rules.assembles else 2
        #: Where the next step starts.
        self.origin = Origin.NEW_ANCHOR

    @property
    def is_lost(self) -> bool:
        return not self._routes

    @property
    def shifts_matrix(self) -> bool:
        return self._routes[0] is Route.LOCAL_TIME_STEPS

    def steer(self, plan: Plan) -> Plan:
        plan = replace(plan, search=Search.UNDAMPED, largest_eta=LARGEST_ETA)
        if self.shifts_matrix:
            return replace(plan, search=Search.PSEUDO_TIME, diagonal_shift=self._shift)
        return replace(plan, shift_sign=self._routes[0].value[1])

    def arrives(self, trial: Trial) -> bool:
        """Take note of a step."""
        self._steps, self.origin = self._steps + 1, Origin.HERE
        is_lower = bool(
            trial.accepted and trial.point and trial.point.level < GOAL * self.start_norm
        )
        if self.shifts_matrix:
            error = trial.model_error if trial.accepted else AIM * FASTEST
            self._shift *= min(max(error / AIM, 1 / FASTEST), FASTEST)
            # Damped steps would stall again, unless the time steps have become Newton's.
            was_fast, self._is_fast = self._is_fast, is_lower and trial.ratio < 0.5
            if was_fast and self._is_fast:
                return True
        elif is_lower:
            return True
        most_steps = self._patience * self._routes[0].value[0]
        if not (trial.accepted or self.shifts_matrix) or self._steps >= most_steps:
            self.turn_back()
        return False

    def turn_back(self) -> None:
        self._routes, self._steps, self.origin = self._routes[1:], 0, Origin.ANCHOR
