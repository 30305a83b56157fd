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

from ..._petsc.calls import TINY
from ..._petsc.linesearch import PetscLineSearch
from ...constants import CONTRACTS_WELL
from ...linear.system import Apply
from ...linear.vectors.space import Space

#: `bt` creeps once it has cut so many steps of a solve to the first length or less. From a warm
#: start it takes the second, since there another root would be a jump in the application's path.
CREEPING_STEPS, SHORT, VERY_SHORT = 2, 0.25, 0.05
#: The most lengths that a search tries, and the shortest, which is that of PETSc's searches.
MOST_TRIALS, SHORTEST = 20, 1e-12


class Creep(NamedTuple):
    """How `bt` has crept so far."""

    iteration: int
    #: The length of Newton's first step, before it was cut.
    first_step: float
    #: The longest of the `CREEPING_STEPS` shortest parts that it has taken of a step.
    length: float
    #: Whether ‖f‖ has failed to follow the linear model, as it would on Newton's path.
    has_strayed: bool


class Trial(NamedTuple):
    """A point along the step."""

    length: float
    #: ‖f‖ there; what is left of ‖M⁻¹f‖; and how far M⁻¹f is from what the linear model expects.
    norm: float
    ratio: float
    deviation: float


class NaturalDamping:
    """The search, with its vectors. It works on the SNES's solution, residual and step."""

    def __init__(self, like: PETSc.Vec) -> None:
        self.space = Space(like)
        self._x, self._f, self._z, self._trial_z, self.fork = self.space.block(5).vecs
        self.took_whole_step = False

    def search(self, snes: PETSc.SNES, compute: Apply, precondition: Apply) -> None:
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

        def measure(length: float, new_norm: float) -> Trial:
            if not new_norm < math.inf:
                return Trial(length, math.inf, math.inf, math.nan)
            precondition(f, self._trial_z)
            gap.waxpy(length - 1, self._z, self._trial_z)
            size, left, deviation = space.norms(self._z, self._trial_z, gap)
            return Trial(length, new_norm, left / (size or TINY), deviation / (size or TINY))

        found: Trial | None = None
        try:
            new_norm = evaluate(1.0)
            # Once whole steps converge fast, the test is not worth its applications of the PC.
            is_fast = self.took_whole_step and new_norm < CONTRACTS_WELL * norm
            is_small = step_norm < snes.getTolerances()[2] * x_norm and new_norm < math.inf
            if is_fast or is_small:
                found = Trial(1.0, new_norm, 0.0, 0.0)
            else:
                precondition(self._f, self._z)
                whole = measure(1.0, new_norm)
                found = _damp(lambda length: measure(length, evaluate(length)), whole)
        finally:
            if not found:
                self._x.copy(x)
                self._f.copy(f)
        length, norm = (found.length, found.norm) if found else (0.0, norm)
        self.took_whole_step = length == 1
        PetscLineSearch(snes).conclude(length, space.norms(x)[0], norm, step_norm)


def _damp(attempt: Callable[[float], Trial], whole: Trial) -> Trial | None:
    """Shorten a step until it passes the natural monotonicity test. The last trial is returned."""
    if whole.ratio < 1:
        return whole
    trial, too_long, found, bar = whole, 1.0, None, 1.0
    for _ in range(MOST_TRIALS):
        length = trial.length
        best = length * length / (2 * trial.deviation) if trial.deviation else 1.0
        if trial.ratio < bar:
            # A trial costs far less than the Jacobian after it, so a timid one is worth bettering.
            found, longer = trial, math.sqrt(length * too_long)
            # A length past Deuflhard's estimate must do far better than the model expects.
            is_bold = longer > best and trial.ratio < 1 - length - trial.deviation / 4
            longer = longer if is_bold else min(longer, best)
            if longer < 2 * length:
                return trial
            trial, bar = attempt(longer), min(trial.ratio, 1 - 2 * longer if is_bold else 1)
        elif found:
            return attempt(found.length)
        elif length < SHORTEST:
            break
        else:
            too_long = length
            trial = attempt(min(max(best, length / 100), length / 2) if best >= 0 else length / 4)
    return None
