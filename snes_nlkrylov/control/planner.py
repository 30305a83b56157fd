"""What the next step of the accelerated strategy aims at, and whether a point may end the solve."""

from __future__ import annotations

import math

from ..constants import (
    ACCURATE,
    CONTRACTS,
    CONTRACTS_WELL,
    LOOSEST,
    LOOSEST_STALE,
    SAFETY,
    SLACK,
)
from ..records import Aim, Point, Step, Stopping, Trial
from .account import Account

#: No inner solve is asked for more.
TIGHTEST = 1e-12


class Planner:
    def __init__(
        self,
        account: Account,
        stopping: Stopping,
        ends_fresh: bool,
        has_own_test: bool,
        longest_step: float,
    ) -> None:
        self._account, self._estimate, self._stopping = account, account.estimate, stopping
        #: An application's test has a threshold that we cannot know, so any step may be the last.
        self._has_own_test = has_own_test
        self.may_end_stale = not (ends_fresh or has_own_test)
        #: The longest step stands for the error at the start, which must fall by this factor.
        self.longest_step = longest_step
        self._tolerance = stopping.target / stopping.first_norm
        #: stol·‖x‖; how far the sizes of the matrix's rows exceed one unit; whether the last step
        #: has changed the active set.
        self.small_step, self.imbalance, self.set_moves = 0.0, 1.0, False

    def observe(self, step: Step, trial: Trial) -> None:
        """The trial's ratio is its contraction, and its model error is in the units of f."""
        estimate, length = self._estimate, trial.length * step.norm
        nonlinearity = trial.ratio * min(trial.model_error / (trial.point.norm or 1), 1)
        if trial.length < 1:
            estimate.lipschitz = 1 / length
        elif step.fresh and length > self.small_step and math.isfinite(nonlinearity):
            estimate.observe_newton(length, nonlinearity, trial.model_error)
        elif math.isfinite(nonlinearity) and not step.fresh:
            estimate.observe_stale(length, nonlinearity)
        estimate.move(length, min(trial.ratio, 1) * step.norm)
        self.longest_step = max(self.longest_step, length)

    def _allowed_error(self, length: float) -> float:
        return self._tolerance * max(self.longest_step, length if length < math.inf else 0.0)

    def _reach(self) -> float:
        """The distance from which one Newton step ends the solve."""
        norm, error = self._stopping.target, self._allowed_error(self._estimate.error)
        return max(self._estimate.reach(norm / SAFETY, error / SAFETY), self.small_step / SAFETY)

    def is_within_reach(self) -> bool:
        return self._estimate.error <= self._reach() and self._estimate.error < math.inf

    def _needed(self, norm: float) -> float:
        """The reduction that ends the solve."""
        error = self._estimate.error or math.ulp(0)
        return min(self._stopping.target / (norm or 1), self._allowed_error(error) / error)

    def assembly_pays(self, norm: float) -> bool:
        estimate = self._estimate
        if not 0 < estimate.error < math.inf:
            return True
        if self.set_moves:
            return not estimate.contraction(estimate.matrix.value) < CONTRACTS_WELL
        may_end = self.may_end_stale and estimate.error > self.small_step
        needed = self._needed(norm) / SAFETY if may_end else None
        return self._account.assembly_pays(self._reach(), needed)

    def aim(self, norm: float, is_fresh: bool) -> Aim:
        estimate, prices = self._estimate, self._account.prices
        theta = estimate.contraction(0.0 if is_fresh else estimate.matrix.value)
        if self.set_moves:
            aim = Aim(LOOSEST)  # an accurate solve would be for the wrong unknowns
        elif (
            self.is_within_reach()
            if is_fresh
            else self.may_end_stale and SAFETY * theta <= self._needed(norm)
        ):
            aim = self.last_aim(norm, estimate.error)
        elif theta < math.inf:
            # The more a residual costs beside an inner step, the further past θ a solve goes.
            margin = min(prices.application / prices.residual, 1.0)
            enough = (
                self._needed(norm) if self.may_end_stale else self._reach() / (estimate.error or 1)
            )
            forcing = max(margin * theta, enough / SAFETY, TIGHTEST)
            aim = Aim(min(forcing, LOOSEST if is_fresh else LOOSEST_STALE))
        else:
            aim = Aim(LOOSEST)
        will_be_damped = 1 < theta < math.inf and not self.set_moves
        return self.as_newton(aim) if is_fresh and (self._has_own_test or will_be_damped) else aim

    def last_aim(self, norm: float, length: float) -> Aim:
        left = max(self._stopping.target / 2, TIGHTEST * norm)
        reduction = min(self._accuracy(length), self._accuracy_by_tolerance(length))
        return Aim(reduction, math.inf if length < self.small_step else left)

    def as_newton(self, aim: Aim) -> Aim:
        return Aim(min(aim.reduction, self._stopping.linear_rtol), aim.norm)

    def _accuracy(self, length: float) -> float:
        """What a linear solve must gain for a step of this length to end the solve."""
        if self._has_own_test:
            return self._stopping.linear_rtol
        return self._accuracy_by_tolerance(length)

    def _accuracy_by_tolerance(self, length: float) -> float:
        rtol = self._stopping.linear_rtol
        if not 0 < length < math.inf:
            return rtol
        # In badly scaled equations a PC can be far from the inverse, and its norm from the error.
        loosest = max(rtol, ACCURATE / math.sqrt(self.imbalance))
        overall = min(self._tolerance, rtol) * max(self.longest_step / length, 1)
        return loosest if length < self.small_step else min(max(overall, TIGHTEST), loosest)

    def is_newtons(self, step: Step) -> bool:
        """Whether it is as accurate as the application's KSP would make it, or as is of any use."""
        return step.eta <= max(self._accuracy(step.norm), self._stopping.linear_rtol)

    def lacks_only_accuracy(self, here: Point, step: Step, trial: Trial) -> bool:
        """Whether a step would have been the last, had its linear solve gone on."""
        target, norm = self._stopping.target, trial.point.norm
        is_short = step.eta > self._accuracy(step.norm) or norm > target
        return is_short and SAFETY * trial.model_error <= target and not trial.meets_bound

    def is_accurate(self, here: Point, step: Step, trial: Trial) -> bool:
        """Whether the trial may end the solve. A small ‖f‖ alone is blind to some rows."""
        if step.eta > self._accuracy(step.norm):
            return False
        gains = trial.ratio <= CONTRACTS or trial.point.norm <= CONTRACTS_WELL * here.norm
        has_stalled = here.norm <= self._stopping.target and not gains
        allowed = SLACK * self._allowed_error(step.norm)
        if self._has_own_test:
            # Whatever threshold ‖f‖ passes, the error must not be far behind.
            fall = trial.point.norm / self._stopping.first_norm
            allowed = max(allowed, SLACK**2 * fall * max(self.longest_step, step.norm))
        if step.norm < self.small_step:
            # Under linear convergence a small step leaves an error of its own size.
            if trial.ratio > CONTRACTS or self._stopping.stol_is_chosen:
                return True
            allowed = max(allowed, ACCURATE * self.small_step)
        return trial.ratio * step.norm <= allowed or has_stalled
