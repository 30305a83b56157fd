"""When an inner solve may use a short recurrence.

A wrong choice costs steps and nothing else: v̂ = Jp̂ holds whether or not J is symmetric.
"""

from __future__ import annotations

import math

import numpy as np

from .._petsc.calls import Array
from .system import Operator

#: Well above the noise of differenced products, and too small to matter within one inner solve.
NEGLIGIBLE = 1e-4
#: Every so many steps a short recurrence takes in one more vector, to see that it still may not.
CHECK_INTERVAL = 8
#: Shorter preconditioned solves have too little orthogonalisation to save.
WORTH_SHORTENING = 8


def is_hermitian(projection: Array) -> bool:
    skew = np.linalg.norm(projection - projection.conj().T)
    return bool(skew <= NEGLIGIBLE * np.linalg.norm(projection))


class Symmetry:
    """What one nonlinear solve has learnt about the symmetry of J and of the preconditioner M.

    Without a preconditioner each Arnoldi process decides anew, by the paper's test of H[0, 2].
    With one, JM⁻¹ is not symmetric even if J and M are. Both are then probed during an Arnoldi
    process, and the inner solves after it are conjugate gradients, until something speaks against.
    """

    def __init__(self, allow_cg: bool) -> None:
        #: The Mat's symmetry flag, if it is set.
        self._flag: bool | None = None
        #: Whether this inner solve keeps only its last few vectors.
        self.short = False
        self.uses_cg = self._flag_is_wrong = False
        self._last_steps = 0
        self.may_use_cg, self._probe_passed = allow_cg, False
        self._preconditioned = self._may_use_lanczos = False

    def begin(self, operator: Operator, steps: int, full: bool) -> None:
        """Decide for one inner solve. `full` insists on an orthogonal basis."""
        self._flag = False if self._flag_is_wrong else operator.hermitian_flag()
        self._preconditioned = preconditioned = operator.has_pc
        self._may_use_lanczos = not (preconditioned or full)
        long_solves = min(steps, self._last_steps) >= WORTH_SHORTENING
        self.uses_cg = (
            self.may_use_cg and self._probe_passed and long_solves and preconditioned and not full
        )
        self.short = self.uses_cg or (self._flag is True and self._may_use_lanczos)

    def end(self, steps: int) -> None:
        self._last_steps = steps

    def first_row(self, step: int) -> int:
        """The oldest basis vector to orthogonalise against at this step."""
        if not self.short or step < 2:
            return 0
        return step - 2 if step % CHECK_INTERVAL == 2 else step - 1

    def observe(self, step: int, H: Array) -> None:
        """Look at a new column of H for an entry above the tridiagonal."""
        is_due = step % CHECK_INTERVAL == 2 and self._may_use_lanczos
        if is_due and (self.short or (step == 2 and self._flag is None)):
            column = H[step - 2 : step + 2, step].tolist()
            self.short = abs(column[0]) <= NEGLIGIBLE * math.hypot(*map(abs, column))
            self._flag_is_wrong |= bool(self._flag) and not self.short

    def wants_probe(self, steps: int) -> bool:
        hopeful = self.may_use_cg and self._flag is not False and not self._probe_passed
        return self._preconditioned and hopeful and steps >= WORTH_SHORTENING

    def probe(self, projections: Array) -> None:
        """Take J and M⁻¹, each projected on two vectors."""
        self.may_use_cg = self._probe_passed = all(map(is_hermitian, projections))

    def assume_symmetry(self) -> None:
        """The caller has probed J and M, and expects a long solve."""
        self._probe_passed, self._last_steps = True, WORTH_SHORTENING

    def give_up_cg(self) -> None:
        self.may_use_cg = False
