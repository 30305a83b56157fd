"""The tests that keep a shortcut in the basin of the root that Newton's method would find.

Contraction on an old matrix shows little: it may contract perfectly onto another root. The Jacobian
that Newton is about to assemble anyway gives better evidence, though no proof.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..._petsc.calls import EPSILON, ROOT_EPSILON, Array
from ...constants import CONTRACTS_WELL
from ...linear.vectors.space import Size
from .steps import Iterate, NewtonSteps

#: A shortcut leaves an unknown at least this part of its size, while signs are to be kept.
LEAST_PART = 0.1
#: The products with random weights that measure the rows: as a rule, and at most.
FEW_PROBES, MOST_PROBES = 2, 6
#: The weights of each product are one seeded sequence, read from so much further on.
_SHIFT = 1009
#: Rounding may leave so many last bits of the largest unknown in any other.
_NOISE = 1e3 * EPSILON


class Basin:
    """Holds the tests, with their vectors and their seeded weights."""

    def __init__(self, steps: NewtonSteps) -> None:
        self._steps, space = steps, steps.space
        self._back, self._remainder, self._probe, self._image = space.block(4).vecs
        first, last = space.scratch.getOwnershipRange()
        random = np.random.default_rng(first)
        self._weights = 2 * random.random(last - first + MOST_PROBES * _SHIFT, np.float32) - 1
        self._terms, self._reach = np.empty((2, last - first), PETSc.RealType)

    def contracts(self, before: Size, after: Size) -> bool:
        """The sizes are those of M⁻¹f. A step that fails this test wanders."""
        return after.over(before) <= CONTRACTS_WELL

    def keep_signs(self, x: PETSc.Vec, step: PETSc.Vec) -> None:
        """While Newton's steps have changed no sign, cut the step's entries that would.

        A residual may raise an error on a negative value that Newton never hands it.
        """
        if not self._steps.keeps_signs:
            return
        values = x.array_r
        most = np.multiply(values, 1 - LEAST_PART, out=self._reach)
        with step as entries:
            np.minimum(entries, most, out=entries, where=values >= 0)
            np.maximum(entries, most, out=entries, where=values < 0)

    def is_straight(self, start: Iterate, here: Iterate) -> bool:
        """Whether f is nearly linear from `here` back to `start`, by the matrix at `here`.

        With δ = x₀ - x, the remainder r = f(x₀) - f(x) - Jδ must be small as a whole and in each
        row. Both points have their z.
        """
        system, remainder, chord = self._steps.linear.system, self._remainder, self._image
        self._back.waxpy(-1.0, here.x, start.x)
        system.multiply_plainly(self._back, chord)
        remainder.waxpy(-1.0, here.f, start.f)
        remainder.axpy(-1.0, chord)
        self._begin_rows(here.x, chord)
        rows_bend = [self._rows_bend_here(probe) for probe in range(FEW_PROBES)][-1]
        # M⁻¹r is the error of the linear model, and z₀ - z stands for δ in the same measure.
        system.precondition_plainly(remainder, self._image)
        self._probe.waxpy(-1.0, here.z, start.z)
        (error, move), (rows_bend,) = self._steps.space.sizes(
            (self._image, self._probe), (rows_bend,)
        )
        return self._is_straight_as_a_whole(error, move) and self._rows_are_straight(rows_bend)

    def _is_straight_as_a_whole(self, error: Size, move: Size) -> bool:
        """This catches another branch, and a kick of the user's that the shortcuts have undone."""
        return error.over(move) <= CONTRACTS_WELL

    def _rows_are_straight(self, rows_bend: bool) -> bool:
        """This catches one cell that has crossed to another root, which no norm sees."""
        # Among many rows, the terms of some have cancelled by chance. More probes show them.
        for probe in range(FEW_PROBES, MOST_PROBES):
            if not rows_bend:
                break
            rows_bend = self._steps.space.anywhere(self._rows_bend_here(probe))
        return not rows_bend

    def _begin_rows(self, x: PETSc.Vec, chord: PETSc.Vec) -> None:
        # A move within the rounding errors of x counts as that large.
        reach: Array = np.abs(x.array_r, out=self._reach)
        reach *= ROOT_EPSILON
        reach += np.abs(self._back.array_r, out=self._terms)
        reach += _NOISE * self._steps.peak
        np.abs(chord.array_r, out=self._terms)

    def _rows_bend_here(self, probe: int) -> bool:
        """Measure the size of each row's terms in Jδ once more, and compare r with it.

        With weights of at most 1, no measure exceeds the sum of the terms' sizes.
        """
        weights = self._weights[probe * _SHIFT :][: len(self._reach)]
        with self._probe as entries:
            np.multiply(self._reach, weights, out=entries)
        self._steps.linear.system.multiply_plainly(self._probe, self._image)
        np.maximum(self._terms, np.abs(self._image.array_r), out=self._terms)
        return not (np.abs(self._remainder.array_r) <= CONTRACTS_WELL * self._terms).all()
