"""Natural damping: a line search that lowers ‖M⁻¹f‖, where `bt` lowers ‖f‖.

In elasticity and in flows a good Newton step often raises ‖f‖, and `bt` then creeps. The test and
the estimate of the best length are those of NLEQ-ERR in Deuflhard, "Newton Methods for Nonlinear
Problems", section 3.3.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from .._petsc.calls import TINY
from .._petsc.linesearch import PetscLineSearch
from ..constants import CONTRACTS_WELL
from ..krylov.operator import Apply
from ..krylov.space import Space

#: From a warm start it must have cut them to this, since there another root would be a jump in the
#: application's path.
VERY_SHORT = 0.05
#: The most lengths that a search tries, and the shortest, which is that of PETSc's searches.
MOST_TRIALS, SHORTEST = 20, 1e-12
#: A length that fails is divided by a number between these, or by the third if f is not finite.
LEAST_CUT, MOST_CUT, BLIND_CUT = 2, 100, 4
#: After a length has passed, another is tried only if it is so many times as long.
WORTHWHILE_GROWTH = 2


class DampedTrial(NamedTuple):
    """The point x₊ = x - λ·step, measured with z = M⁻¹f(x) and z₊ = M⁻¹f(x₊)."""

    #: λ.
    length: float
    #: ‖f(x₊)‖.
    norm: float
    #: ‖z₊‖/‖z‖. The natural monotonicity test asks that it be below 1.
    contraction: float
    #: ‖z₊ - (1 - λ)z‖/‖z‖, the error of the linear model.
    deviation: float


class NaturalDamping:
    """The search, with its vectors. It works on the SNES's solution, residual and step."""

    def __init__(self, like: PETSc.Vec) -> None:
        self.space = Space(like)
        # `fork` is the caller's, for the point at which it leaves `bt`.
        self._x, self._f, self._z, self._trial_z, self.fork = self.space.block(5).vecs
        self.took_whole_step = False

    def search(self, snes: PETSc.SNES, compute: Apply, precondition: Apply) -> None:
        """Move the SNES's x and f along its step. If no length passes, they stay as they were."""
        x, f, step = snes.getSolution(), snes.getFunction()[0], snes.getSolutionUpdate()
        space, gap = self.space, self.space.scratch
        x.copy(self._x)
        f.copy(self._f)
        norm, x_norm, step_norm = space.norms(f, x, step)

        def evaluate(length: float) -> float:
            x.waxpy(-length, step, self._x)
            compute(x, f)
            f.stateIncrease()
            return space.norms(f)[0]

        def measure(length: float, new_norm: float) -> DampedTrial:
            if not new_norm < math.inf:
                return DampedTrial(length, math.inf, math.inf, math.nan)
            precondition(f, self._trial_z)
            gap.waxpy(length - 1, self._z, self._trial_z)
            size, left, deviation = space.norms(self._z, self._trial_z, gap)
            return DampedTrial(length, new_norm, left / (size or TINY), deviation / (size or TINY))

        def find_length() -> tuple[float, float] | None:
            """The length, and ‖f‖ there."""
            new_norm = evaluate(1.0)
            # Once whole steps converge fast, the test is not worth its applications of the PC.
            is_fast = self.took_whole_step and new_norm < CONTRACTS_WELL * norm
            is_small = step_norm < snes.getTolerances()[2] * x_norm and new_norm < math.inf
            if is_fast or is_small:
                return 1.0, new_norm
            precondition(self._f, self._z)
            trial = _damp(lambda length: measure(length, evaluate(length)), measure(1.0, new_norm))
            return (trial.length, trial.norm) if trial else None

        found = None
        try:
            found = find_length()
        finally:
            if not found:
                self._x.copy(x)
                self._f.copy(f)
        length, norm = found or (0.0, norm)
        self.took_whole_step = length == 1
        PetscLineSearch(snes).conclude(length, space.norms(x)[0], norm, step_norm)


def _damp(attempt: Callable[[float], DampedTrial], whole: DampedTrial) -> DampedTrial | None:
    """Find a length that passes the natural monotonicity test, or return None.

    1. Take the whole step if it passes.
    2. Shorten it towards Deuflhard's estimate of the best length, until it passes.
    3. Try longer ones while they do better: a trial costs far less than the next Jacobian.

    The trial returned is always the last one made, so that x and f are left there.
    """
    if whole.contraction < 1:
        return whole
    # `found` is the best trial that has passed, and `bar` the contraction that the next must beat.
    trial, too_long, found, bar = whole, 1.0, None, 1.0
    for _ in range(MOST_TRIALS):
        length = trial.length
        best = length * length / (2 * trial.deviation) if trial.deviation else 1.0
        if trial.contraction < bar:
            found, longer = trial, math.sqrt(length * too_long)
            # Go past the estimate only if this trial did better than the linear model expects.
            # The longer one must then gain twice what the model expects.
            is_bold = longer > best and trial.contraction < 1 - length - trial.deviation / 4
            longer = longer if is_bold else min(longer, best)
            if longer < WORTHWHILE_GROWTH * length:
                return trial
            trial, bar = attempt(longer), min(trial.contraction, 1 - 2 * longer if is_bold else 1)
        elif found:
            return attempt(found.length)
        elif length < SHORTEST:
            break
        else:
            too_long = length
            shorter = min(max(best, length / MOST_CUT), length / LEAST_CUT)
            trial = attempt(length / BLIND_CUT if math.isnan(best) else shorter)
    return None
