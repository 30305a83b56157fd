"""The tests that keep a shortcut in the basin of the root that Newton's method would find.

Contraction on an old matrix shows little: it may contract perfectly onto another root. The Jacobian
that Newton is about to assemble anyway gives better evidence, though no proof. The tests have the
numbers of "The tests of the basin" in docs/methods.md.
"""

import numpy as np
from petsc4py import PETSc

from ..constants import CONTRACTS_WELL
from ..krylov.space import Size
from .steps import Iterate, NewtonSteps

#: A shortcut leaves an unknown this part of its size. As much of one may be in doubt.
LEAST_PART = 0.1
#: Test 2's bound on ‖e‖/‖δ‖, which across a fold is at least a half. Where M⁻¹r stands for e, the
#: bound is CONTRACTS_WELL, which leaves room for the PC's own error.
MOST_ERROR = 1 / 3
#: The accuracy of the linear solve that measures a remainder which the PC finds too large.
ROUGHLY = 0.03
#: An unknown has crossed a fold if e and M⁻¹Je oppose there, by this part of their largest sizes.
REVERSED = 0.1
#: Rows that have changed by less than this factor are measured well by an old PC and by a norm.
STEADY_ROWS = 2.0


class Basin:
    """Holds the tests, with their vectors."""

    def __init__(self, steps: NewtonSteps) -> None:
        self._steps, space = steps, steps.space
        self._back, self._chord, self._remainder, self._error = space.block(4).vecs
        self._move, self._probe, self._image = space.block(3).vecs
        self._moves = np.empty(space.scratch.getLocalSize(), PETSc.RealType)

    def contracts(self, before: Size, after: Size) -> bool:
        """Test 1. The sizes are those of M⁻¹f. A step that fails this test wanders."""
        return after.over(before) <= CONTRACTS_WELL

    def keep_signs(self, x: PETSc.Vec, step: PETSc.Vec) -> None:
        """Test 5: while Newton's steps have changed no sign, cut the step's entries that would.

        A residual may raise an error on a negative value that Newton never hands it.
        """
        if not self._steps.keeps_signs:
            return
        values = x.array_r
        most = np.multiply(values, 1 - LEAST_PART, out=self._moves)
        with step as entries:
            np.minimum(entries, most, out=entries, where=values >= 0)
            np.maximum(entries, most, out=entries, where=values < 0)

    def is_straight(self, start: Iterate, here: Iterate) -> bool:
        """Tests 2 to 4: whether f is nearly linear from `here` back to `start`.

        With J at `here` and δ = x₀ - x, the remainder is r = f(x₀) - f(x) - Jδ.
        """
        linear = self._steps.linear
        if linear.account.why_pc_is_unusable:
            return False
        self._back.waxpy(-1.0, here.x, start.x)
        linear.system.multiply_plainly(self._back, self._chord)
        self._remainder.waxpy(-1.0, here.f, start.f)
        self._remainder.axpy(-1.0, self._chord)
        error, move, back = self._precondition(start, here)
        if self._crosses_a_fold(error):
            return False
        rows_have_changed = linear.system.drift >= STEADY_ROWS or np.isinf(linear.system.imbalance)
        if cause := linear.set_up_cause(self._steps.planner.newtons_aim(may_tighten=False)):
            # The set-up is due anyway, and a new PC measures better.
            if not linear.set_up_now(cause):
                return False
            error, move, back = self._precondition(start, here)
        # An old PC understates the error in rows that have shrunk since, as they do near a fold.
        # In a bent beam it overstates it. So unless nothing is in doubt, a solve decides.
        is_trusted = linear.system.drift < STEADY_ROWS and here.norm <= start.norm
        if not (is_trusted and error.over(move) <= CONTRACTS_WELL):
            if not linear.solve_aside(
                self._remainder, self._error, self._probe, ROUGHLY, is_decisive=True
            ):
                return False
            self._probe.copy(self._error)
            (error, move), _ = self._steps.space.sizes((self._error, self._back))
        is_swamped = rows_have_changed and self._swamps_an_unknown(start.x, move.peak, back.peak)
        return self._is_small(error, move) and not is_swamped

    def _is_small(self, error: Size, move: Size) -> bool:
        """Test 2, which catches another branch, and a kick of the user's that has been undone."""
        return error.over(move) <= MOST_ERROR

    def _precondition(self, start: Iterate, here: Iterate) -> list[Size]:
        """Find the error e = M⁻¹r and the move M⁻¹Jδ. Returns their sizes, and that of δ."""
        linear = self._steps.linear
        linear.system.precondition_plainly(self._remainder, self._error)
        if linear.account.pc_is_exact and not linear.pc.is_old:
            self._back.copy(self._move)
        elif start.pc_version == here.pc_version == linear.pc_version:
            self._move.waxpy(-1.0, here.z, start.z)
            self._move.axpy(-1.0, self._error)
        else:
            linear.system.precondition_plainly(self._chord, self._move)
        return self._steps.space.sizes((self._error, self._move, self._back))[0]

    def _swamps_an_unknown(self, x: PETSc.Vec, largest_move: float, largest_back: float) -> bool:
        """Test 3: whether the error rivals some unknown's own size and move, which no norm sees.

        Newton's step would then overshoot there, as it does in a trace of a fast reactant. Such an
        unknown changes its row. A displacement that is merely near zero does not.
        """
        # A PC that lengthens δ, such as none at all, lengthens the error as much.
        unit = max(largest_move / largest_back, 1.0)
        # The last term keeps the cold edge of a flame from failing on an error that moves nothing.
        own = abs(x.array_r) + abs(self._back.array_r) + LEAST_PART * largest_back
        is_swamped = abs(self._error.array_r) > unit * LEAST_PART * own
        return self._steps.space.anywhere(bool(is_swamped.any()))

    def _crosses_a_fold(self, error: Size) -> bool:
        """Test 4, which sees a single cell on another branch.

        Between regular Jacobians on two branches lies a singular one. So with the PC from before
        the move, M⁻¹J has gained a negative eigenvalue, and e points at its eigenvector.
        """
        space, system, e = self._steps.space, self._steps.linear.system, self._error.array_r
        # Across a fold the error is at least half of the move, so most shortcuts need no more work.
        is_bent = abs(e) > CONTRACTS_WELL * np.maximum(abs(self._move.array_r), error.peak)
        if not space.anywhere(bool(is_bent.any())):
            return False
        system.multiply_plainly(self._error, self._image)
        system.precondition_plainly(self._image, self._probe)
        # The eigenvalue is small if the PC was made far from the fold.
        (image,), _ = space.sizes((self._probe,))
        least = REVERSED * error.peak * min(error.peak, image.peak)
        return space.anywhere(bool(((e.conj() * self._probe.array_r).real[is_bent] < -least).any()))
