"""When the Arnoldi process may shorten its recurrence to three terms.

A wrong choice costs steps and nothing else: the Arnoldi relation, from which p̂ and v̂ are
formed, holds whether or not the basis is orthogonal.
"""

from __future__ import annotations

import numpy as np

from .._petsc import Array

#: Well above the noise of differenced products, and too small to matter within one inner solve.
NEGLIGIBLE = 1e-4
#: Every so many steps a short recurrence takes in one more vector, to see that it still may not.
CHECK_INTERVAL = 8
#: Shorter preconditioned solves would save less than the change of norm can cost.
WORTH_SHORTENING = 8


class Symmetry:
    """What one nonlinear solve has learnt about the symmetry of J and of the preconditioner M.

    Without a preconditioner each inner solve decides anew, by the paper's test of H[0, 2].
    JM⁻¹ is self-adjoint only in the inner product of M⁻¹. That product must be chosen before an
    inner solve begins, so it rests on a probe of J and M during the solve before.
    """

    def __init__(self, allow_weighted: bool) -> None:
        #: The Mat's symmetry flag, if it is set.
        self.flag: bool | None = None
        self._may_weight = allow_weighted
        self._probe_passed = False
        self._last_steps = 0
        #: Whether this inner solve works in the inner product of M⁻¹.
        self.weighted = False
        #: Whether this inner solve keeps only three terms.
        self.short = False
        self._preconditioned = False

    def begin(self, preconditioned: bool, limit: int) -> None:
        self._preconditioned = preconditioned
        long_solves = min(limit, self._last_steps) >= WORTH_SHORTENING
        self.weighted = preconditioned and self._may_weight and self._probe_passed and long_solves
        self.short = self.weighted or (self.flag is True and not preconditioned)

    def end(self, steps: int) -> None:
        self._last_steps = steps

    def first_row(self, step: int) -> int:
        """The oldest basis vector to orthogonalise against at this step."""
        return max(0, step - 1 - self._checks(step)) if self.short else 0

    def _checks(self, step: int) -> bool:
        return not self._preconditioned and step % CHECK_INTERVAL == 2

    def observe(self, step: int, column: Array) -> None:
        """Look at a column of H for an entry above the tridiagonal."""
        if self._checks(step) and (self.short or (step == 2 and self.flag is None)):
            self.short = bool(abs(column[step - 2]) <= NEGLIGIBLE * np.linalg.norm(column))

    def wants_probe(self, limit: int) -> bool:
        hopeful = self._may_weight and self.flag is not False
        return self._preconditioned and hopeful and limit >= WORTH_SHORTENING

    def probe(self, *pairs: tuple[complex, complex]) -> None:
        """Take (aᴴXb, bᴴXa) for X = J and X = M⁻¹."""
        self._probe_passed = all(
            abs(a - b.conjugate()) <= NEGLIGIBLE * (abs(a) + abs(b)) for a, b in pairs
        )
        if not self._probe_passed:
            self.give_up_weighting()

    def give_up_weighting(self) -> None:
        self._may_weight = False

    @property
    def must_stop(self) -> bool:
        """Whether this inner solve runs in an inner product that has proved wrong."""
        return self.weighted and not self._may_weight
