"""The tests that keep a shortcut in the basin of the root that Newton's method would find.

Contraction on an old matrix shows little: it may contract perfectly onto another root. The Jacobian
that Newton is about to assemble anyway gives better evidence, though no proof. The tests have the
numbers of "The tests of the basin" in docs/methods.md; the fifth is in purity.py.
"""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from ..._petsc.calls import EPSILON, Array
from ...constants import CONTRACTS_WELL
from ...linear.vectors.hashing import random_bits
from ...linear.vectors.space import Size
from ...records import Aim
from .steps import Iterate, NewtonSteps

#: A shortcut leaves an unknown at least this part of its size, while signs are to be kept.
LEAST_PART = 0.1
#: The products with random weights that measure the rows: as a rule, and at most.
FEW_PROBES, MOST_PROBES = 2, 6
#: The accuracy of the linear solve that measures a remainder which the PC finds too large.
ROUGHLY = 0.03
#: The weights of each product are one seeded sequence, read from so much further on.
_SHIFT = 1009
#: An unknown counts as moved by at least this part of its size or of the largest move, whichever is
#: less. Otherwise a row at the cold edge of a flame would fail on a remainder that moves nothing.
NEGLIGIBLE = 1e-2
#: Rounding may leave so many last bits of the largest unknown in any other.
_NOISE = 1e3 * EPSILON


class Basin:
    """Holds the tests, with their vectors and their seeded weights."""

    def __init__(self, steps: NewtonSteps) -> None:
        self._steps, space = steps, steps.space
        self._back, self._chord, self._remainder, self._error = space.block(4).vecs
        self._probe, self._image = space.block(2).vecs
        first, last = space.scratch.getOwnershipRange()
        bits = random_bits(first, last + MOST_PROBES * _SHIFT).view(np.int64)
        self._weights = bits.astype(np.float32) / np.float32(2.0**63)
        self._terms, self._moves = np.empty((2, last - first), PETSc.RealType)
        #: ‖r‖ of the last test.
        self.remainder_norm = math.inf

    def contracts(self, before: Size, after: Size) -> bool:
        """Test 1. The sizes are those of M⁻¹f. A step that fails this test wanders."""
        return after.over(before) <= CONTRACTS_WELL

    def keep_signs(self, x: PETSc.Vec, step: PETSc.Vec) -> None:
        """Test 4: while Newton's steps have changed no sign, cut the step's entries that would.

        A residual may raise an error on a negative value that Newton never hands it.
        """
        if not self._steps.keeps_signs:
            return
        values = x.array_r
        most = np.multiply(values, 1 - LEAST_PART, out=self._moves)
        with step as entries:
            np.minimum(entries, most, out=entries, where=values >= 0)
            np.maximum(entries, most, out=entries, where=values < 0)

    def is_straight(self, start: Iterate, here: Iterate, largest_move: float, aim: Aim) -> bool:
        """Tests 2 and 3: whether f is nearly linear from `here` back to `start`.

        With J at `here` and δ = x₀ - x, the remainder r = f(x₀) - f(x) - Jδ must be small in each
        row and as a whole. `aim` is that of the linear solve which is to follow.
        """
        linear = self._steps.linear
        self._back.waxpy(-1.0, here.x, start.x)
        linear.system.multiply_plainly(self._back, self._chord)
        self._remainder.waxpy(-1.0, here.f, start.f)
        self._remainder.axpy(-1.0, self._chord)
        self._begin_rows(here.x, largest_move)
        rows_bend = [self._rows_bend_here(probe) for probe in range(FEW_PROBES)][-1]
        if cause := linear.set_up_cause(aim):
            # The set-up is due anyway, and a new PC measures better. Test 3 comes first, so that
            # no set-up is spent on a point that is then rejected.
            if not self._rows_are_straight(self._steps.space.anywhere(rows_bend)):
                return False
            linear.set_up_now(cause)
            rows_bend = False
        if linear.account.why_pc_is_unusable:
            return False
        remainder, rows_bend = self._preconditioned_remainder(start, here, rows_bend)
        if not self._rows_are_straight(rows_bend):
            return False
        return remainder <= CONTRACTS_WELL or self._solved_remainder() <= CONTRACTS_WELL

    def _preconditioned_remainder(
        self, start: Iterate, here: Iterate, rows_bend: bool
    ) -> tuple[float, bool]:
        """The size of M⁻¹r over that of M⁻¹Jδ; and, in the same reduction, whether any row bends.

        This catches another branch, and a kick of the user's that the shortcuts have undone.
        """
        linear, error, move = self._steps.linear, self._error, self._probe
        linear.system.precondition_plainly(self._remainder, error)
        if linear.account.pc_is_exact and not linear.pc.is_old:
            move = self._back
        elif start.pc_version == here.pc_version == linear.pc_version:
            move.waxpy(-1.0, here.z, start.z)
            move.axpy(-1.0, error)
        else:
            linear.system.precondition_plainly(self._chord, move)
        sizes, (rows_bend,) = self._steps.space.sizes((error, move, self._remainder), (rows_bend,))
        self.remainder_norm = sizes[2].length
        return sizes[0].over(sizes[1]), rows_bend

    def _solved_remainder(self) -> float:
        """The size of J⁻¹r over that of δ, which the PC has only estimated.

        In a bent beam an old or an inexact PC overstates it severalfold.
        """
        solve = self._steps.linear.solve_aside
        if not solve(self._remainder, self._error, self._probe, ROUGHLY, is_decisive=True):
            return math.inf
        (error, move), _ = self._steps.space.sizes((self._probe, self._back))
        return error.over(move)

    def _rows_are_straight(self, rows_bend: bool) -> bool:
        """This catches one cell that has crossed to another root, which no norm sees."""
        # Among many rows, the terms of some have cancelled by chance. More probes show them.
        for probe in range(FEW_PROBES, MOST_PROBES):
            if not rows_bend:
                break
            rows_bend = self._steps.space.anywhere(self._rows_bend_here(probe))
        return not rows_bend

    def _begin_rows(self, x: PETSc.Vec, largest_move: float) -> None:
        """Find the moves that the terms are measured with, and start from the rows of Jδ."""
        moves: Array = np.abs(x.array_r, out=self._moves)
        np.minimum(moves, largest_move, out=moves)
        moves *= NEGLIGIBLE
        moves += np.abs(self._back.array_r, out=self._terms)
        moves += _NOISE * self._steps.peak
        np.abs(self._chord.array_r, out=self._terms)

    def _rows_bend_here(self, probe: int) -> bool:
        """Measure the size of each row's terms in Jδ once more, and compare r with it.

        With weights of at most 1, no measure exceeds the sum of the terms' sizes.
        """
        weights = self._weights[probe * _SHIFT :][: len(self._moves)]
        with self._probe as entries:
            np.multiply(self._moves, weights, out=entries)
        self._steps.linear.system.multiply_plainly(self._probe, self._image)
        np.maximum(self._terms, np.abs(self._image.array_r), out=self._terms)
        return not (np.abs(self._remainder.array_r) <= CONTRACTS_WELL * self._terms).all()
