"""How nonlinear the problem is, and what the next step should therefore be.

With the affine covariant Lipschitz constant ω, a step of length d leaves about θ = a + ω·d/2 of the
error. Here a is the age of the matrix: the relative change of the Jacobian since its assembly. See
Deuflhard, "Newton Methods for Nonlinear Problems", sections 2.1.1, 2.1.2 and 2.1.5.
"""

import math

from ..constants import CONTRACTS, CONTRACTS_WELL, LOOSEST, TIGHTEST
from ..linear.account import Account, digits
from ..records import Aim, Stopping

#: A linear solve may leave this part of the error that its step's nonlinearity leaves.
HIDDEN = 0.1
#: Nonlinearity is seen to be small once a step has contracted well, so that the next has this θ.
#: Steps that leave a third each may lead to a singular Jacobian, where every digit counts.
SEEN_SMALL = CONTRACTS_WELL**2
#: The last step is planned to pass the tolerance by this factor, as a miss costs an assembly.
SAFETY = 2.0
#: However loose the tolerance is, the error must fall as far as under PETSc's default KSP.
LOOSEST_TOLERANCE = 1e-5
#: However near the root a step starts, its linear solve gains this much.
LOOSEST_NEAR_ROOT = 3e-3
#: A prediction must save so many times its residual and its application, as it may also fail.
PREDICTION_MARGIN = 2.0
#: An assembly that costs under this part of a linear solve is not worth a solve more. Long solves
#: gain their first digits most slowly, so several rough ones cost more than an accurate one.
NEGLIGIBLE = 0.15
#: Steps that are expected to fail may waste what they win, and this part of each matrix's price.
STAKE = 0.02


class Planner:
    """Keeps the estimates of ω, of the error and of the matrix's age, and decides by them."""

    def __init__(self) -> None:
        #: ω, and what a Newton step leaves of ‖f‖ over its squared length. Neither is known yet.
        self._lipschitz = self._curvature = math.inf
        #: ω as the last step from a start has shown it. It is often far above that near the root.
        self._first_lipschitz = 0.0
        #: The distance to the root; and that at the last solve's start, over ‖f‖ there.
        self.error = self.error_per_norm = math.inf
        self.matrix_age = 0.0
        #: The longest step of this solve, which is 0 at its start.
        self.longest_step = 0.0
        #: The length below which a step ends the solve, by the SNES's stol.
        self._small_step = 0.0
        #: The distance from which one Newton step ends the solve.
        self._reach = 0.0
        #: What is left to waste on such steps, in prices of a new matrix.
        self._credit = 0.0

    def begin_solve(self, stopping: Stopping, account: Account, change: float) -> None:
        """`change` is the relative change of the Jacobian that the application has announced."""
        self._stopping, self._account, self.longest_step = stopping, account, 0.0
        self._tolerance = min(stopping.target / (stopping.first_norm or 1), LOOSEST_TOLERANCE)
        self.error = self.error_per_norm * stopping.first_norm if stopping.first_norm else 0.0
        self.matrix_age += change

    def contraction(self, age: float = 0.0) -> float:
        """θ of the next step, on a matrix of this age."""
        lipschitz = self._lipschitz
        if not self.longest_step:
            lipschitz = max(lipschitz, self._first_lipschitz)
        is_known = self.error + lipschitz < math.inf
        return age + lipschitz * self.error / 2 if is_known else math.inf

    # What the steps have shown

    def observe_norm_of_x(self, norm: float) -> None:
        self._small_step = self._stopping.stol * norm
        self._update_reach()

    def observe_newton(self, length: float, theta: float, defect: float, is_last: bool) -> None:
        """Nonlinearity has left θ of the error, and `defect` of ‖f‖, after a whole step."""
        lipschitz, curvature = 2 * theta / length, defect / length / length
        if is_last or length < self._small_step:
            # Rounding may be all that is left, so these are only upper bounds.
            lipschitz, curvature = min(self._lipschitz, lipschitz), min(self._curvature, curvature)
        self._set_lipschitz(lipschitz)
        self._curvature = curvature

    def observe_assembly(self) -> None:
        self.matrix_age, self._credit = 0.0, self._credit + STAKE

    def observe_gamble(self, length: float, theta: float) -> None:
        """A step on the kept matrix that was expected to fail has left θ of the error."""
        self._credit -= self._price_of_step() / self._price_of_renewal()
        if theta <= CONTRACTS_WELL:
            self._credit += 1
            self._lipschitz = min(self._lipschitz, 2 * theta / length)

    def observe_damping(self, length: float) -> None:
        """A line search has cut a step to this length, which is about 1/ω."""
        self._set_lipschitz(1 / length)

    def observe_kept_matrix(self, length: float, theta: float) -> None:
        """What nonlinearity does not explain of θ is the age of the matrix."""
        self.matrix_age = max(theta - self._lipschitz * length / 2, 0.0)

    def move(self, length: float, error: float) -> None:
        """x has moved so far, and is now about `error` from the root."""
        self.error, self.longest_step = error, max(self.longest_step, length)
        self.matrix_age += min(self._lipschitz * length, 1.0)
        self._update_reach()

    def refute_shortcuts(self, longest_step: float) -> None:
        """The error that they rested on is in doubt. `longest_step` is that from before them."""
        self.error, self.longest_step = math.inf, longest_step
        self._credit -= 1
        self._update_reach()

    def _set_lipschitz(self, lipschitz: float) -> None:
        self._lipschitz = lipschitz
        self._first_lipschitz = self._first_lipschitz if self.longest_step else lipschitz

    def _allowed_error(self) -> float:
        """The longest step stands for the error at the start, which must fall by the tolerance."""
        return self._tolerance * max(self.longest_step, self.error) / SAFETY

    def _update_reach(self) -> None:
        by_norm = self._stopping.target / SAFETY / self._curvature if self._curvature else math.inf
        by_error = 2 * self._allowed_error() / self._lipschitz if self._lipschitz else math.inf
        self._reach = max(math.sqrt(min(by_norm, by_error)), self._small_step / SAFETY)

    # What to do next

    def is_within_reach(self) -> bool:
        return self.error <= self._reach and self.contraction() < CONTRACTS_WELL

    def one_step_passes_test(self) -> bool:
        """Whether Newton's next step will meet the tolerance on ‖f‖, so that nothing is to save."""
        left = self._curvature * self.error * self.error
        return left < self._stopping.target / SAFETY

    def newtons_aim(self, may_tighten: bool) -> Aim:
        """The accuracy of the linear solve in the next step of Newton's loop."""
        theta = self.contraction()
        if not (theta < SEEN_SMALL and self.error):
            return Aim(0.0)
        reduction = max(HIDDEN * theta, min(self._allowed_error() / self.error, LOOSEST_NEAR_ROOT))
        if not self.is_within_reach():
            return Aim(reduction)
        is_small = self.error < self._small_step or not self._stopping.target
        left = math.inf if is_small else self._stopping.target / SAFETY
        # A user of exact solves may read unknowns that are too small for any norm to show.
        loosest = LOOSEST_TOLERANCE if self._account.pc_is_exact else 1.0
        return Aim(min(reduction, loosest), left, may_tighten)

    def kept_matrix_reduction(self) -> float:
        """The accuracy of a linear solve on the kept matrix."""
        enough = 0.0 if self.is_within_reach() else self._reach / self.error / SAFETY
        return min(max(HIDDEN * self.contraction(self.matrix_age), enough, TIGHTEST), LOOSEST)

    def kept_matrix_pays(self) -> bool:
        """Play the solve forward with and without an assembly, to where its last step starts."""
        if (
            self.is_within_reach()
            or not (old := self.contraction(self.matrix_age)) < CONTRACTS_WELL
        ):
            return False
        account = self._account
        solve = account.expected_steps(LOOSEST_TOLERANCE) * account.prices.application
        if self._price_of_renewal() < NEGLIGIBLE * solve:
            return False
        new, step, renewal = self.contraction(), self._price_of_step(), self._price_of_renewal()
        ahead = digits(self._reach / self.error)
        # The test of the basin costs an application.
        keeping = _linear_steps(ahead, old) * step + self._account.prices.application
        renewing = 0.0
        while ahead > 0:
            renewing, ahead = renewing + renewal + step, ahead - digits(new)
            # After a Newton step that leaves θ, its matrix has an age of 2θ.
            if renewing + _linear_steps(ahead, 2 * new) * step < keeping:
                return False
            new *= new
        return True

    def may_gamble(self) -> bool:
        """Whether a new matrix is so dear that a step on the kept one is tried against the odds.

        A search that lowers ‖f‖ cuts the steps of a bending beam, which contract well all the same.
        """
        is_dear = self._price_of_renewal() > PREDICTION_MARGIN * self._price_of_step()
        is_doubted = not self.contraction(self.matrix_age) < CONTRACTS_WELL
        return self._credit > 0 and is_dear and is_doubted

    def kept_matrix_ends_sooner(self, norm: float, steps_left: int) -> bool:
        """Whether steps on the kept matrix end the solve for less than an assembly and a step."""
        if not (self.contraction(self.matrix_age) < CONTRACTS_WELL and norm and self.error):
            return False
        needed = min(self._stopping.target / norm / SAFETY, self._allowed_error() / self.error)
        steps = _linear_steps(digits(needed), self.contraction(self.matrix_age))
        is_cheaper = (steps - 1) * self._price_of_step() < self._account.prices.assembly
        return is_cheaper and SAFETY * steps < steps_left

    def prediction_pays(self) -> bool:
        """It costs a residual and two or three applications, and may save a whole Newton step."""
        prices, saved = self._account.prices, self._price_of_renewal() + self._price_of_step()
        is_cheap = saved > PREDICTION_MARGIN * (prices.residual + prices.application)
        return is_cheap and not self.is_within_reach()

    def _price_of_step(self) -> float:
        account = self._account
        applications = 1 + account.expected_steps(CONTRACTS_WELL)
        return account.prices.residual + account.prices.application * applications

    def _price_of_renewal(self) -> float:
        """Under factors a new matrix also costs a set-up or inner steps, about half a set-up."""
        prices = self._account.prices
        return prices.assembly + prices.set_up / 2 * self._account.pc_is_exact


def _linear_steps(needed_digits: float, contraction: float) -> float:
    """Those of an iteration that leaves the same part of the error each time."""
    if needed_digits <= 0:
        return 0
    return math.ceil(needed_digits / digits(contraction)) if contraction < CONTRACTS else math.inf


def newton_steps(theta: float, reduction: float) -> float:
    """Those that gain this much, if the first leaves θ and each doubles the digits gained."""
    return max(math.log2(1 + digits(reduction) / digits(min(theta, CONTRACTS_WELL))), 1.0)
