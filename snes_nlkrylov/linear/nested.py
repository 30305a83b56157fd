"""The paper's nested iteration, for an operator J whose products are dear and a matrix P near it.

The outer GCR takes one product with J a step. Its subroutine is a Krylov solve on P, which calls no
residual. This is nlGMRESR's form, with P in the inner solve where the paper has J.
"""

import math
from collections.abc import Callable

from petsc4py import PETSc

from .._petsc.calls import TINY
from ..krylov.space import Space
from ..krylov.window import Drop, Window, gcr
from ..records import Pair
from .iteration import STAGNATES
from .system import KspSystem

#: A solve on P leaves this part of the mismatch, which the step leaves anyway.
WITHIN_MISMATCH = 0.3
#: Where P misses J by more, a solve on it is no better than one application of the PC.
POOR_MATCH = 0.6
#: The last solve on P aims for this part of the goal, as a miss costs a product.
WITHIN_GOAL = 0.7
#: J and P are alike if their images of one direction agree in sign, and within this factor.
#: Picard's matrix may miss a boundary term that is larger than all of its own.
ALIKE = 4.0
#: A new P that misses J by more lacks some of its terms.
LACKS_TERMS = 0.02
#: An earlier pair is remembered if this part of its image lies outside the newer ones.
NOVEL = 0.3

#: Takes f, x and the factor by which the residual of P·x = f is to fall.
InnerSolve = Callable[[PETSc.Vec, PETSc.Vec, float], None]


class Nested:
    """Makes the steps of one solve after another, and measures how well P resembles J.

    Where P lacks terms of J, the pairs of earlier solves stand in for those. Their old images only
    shape the directions, so they cost no product and falsify no residual.
    """

    def __init__(
        self, space: Space, outer: KspSystem, inner: KspSystem, solve: InnerSolve, k: int
    ) -> None:
        """The systems are those of J and of P."""
        self._space, self._outer, self._inner, self._solve = space, outer, inner, solve
        self.window = Window(space, k, Drop.STRETCHED, k)
        self._earlier = Window(space, k, Drop.STRETCHED, k)
        #: By what part the last image has differed from the one that P foretold.
        self.mismatch = math.inf
        self.forget()

    def forget(self) -> None:
        self._lacks_terms = self._stagnates = False
        self._mismatch_when_new = math.inf

    @property
    def loosest(self) -> float:
        """On a good P a step gains this much, which is cheaper than a further step of Newton's."""
        return 1.0 if self._lacks_terms else LACKS_TERMS

    @property
    def matrix_has_aged(self) -> bool:
        """Whether a P that was good when it was new has become poor."""
        return self.mismatch > POOR_MATCH and not self._lacks_terms

    def matrix_resembles_operator(self, f: PETSc.Vec, pc_may_ignore_it: bool) -> bool:
        """False for a placeholder, and for a P of another scale or sign. It takes one product."""
        (direction, image, *_), (g, foretold, *_) = self.window.inbox, self._earlier.inbox
        self._outer.precondition(self._outer.weighted(f, g), direction)
        self._inner.multiply(direction, foretold)
        self._outer.multiply(direction, image)
        # A PC that inverts J twice as well as it inverts P is not made from P.
        if pc_may_ignore_it and 2 * self._sine(g, image) < self._sine(g, foretold) - LACKS_TERMS:
            return False
        along, whole = self._space.products((image, foretold), (foretold, foretold))
        self._measure_mismatch(image, foretold)
        return whole / ALIKE < along < whole * ALIKE

    def begin(self, f: PETSc.Vec) -> None:
        """Start a solve of J·x = f. The window's step is x."""
        if self._lacks_terms:
            self.window.adopt(self._earlier, NOVEL)
            self.window, self._earlier = self._earlier, self.window
        else:
            self._earlier.clear()
        self.window.clear()
        g = self._outer.weighted(f, self.window.inbox.image)
        self.window.begin_solve(g, self._space.norms(g)[0])

    def step(self, goal: float, matrix_is_new: bool) -> None:
        """`goal` is the norm of the window's residual that would end the solve."""
        if matrix_is_new:
            self.mismatch = min(self.mismatch, self._mismatch_when_new)
        before = self.window.residual_norm
        next(gcr(self.window, lambda: self._pair(goal)))
        self._stagnates = self.window.residual_norm > STAGNATES * before
        if matrix_is_new:
            self._mismatch_when_new = self.mismatch
            self._lacks_terms |= self.mismatch > LACKS_TERMS

    def _pair(self, goal: float) -> Pair:
        """The earlier pairs take what they can of the residual, and P takes the rest."""
        window, earlier = self.window, self._earlier
        (direction, image, *_), (rest, foretold, *_) = window.inbox, earlier.inbox
        source, norm = window.residual, window.residual_norm
        if window.size and self._stagnates:
            # The residual would give the last direction again.
            source, norm, goal = window.V.vecs[window.slots[-1]], 1.0, 0.0
        earlier.begin_solve(source, norm)
        if earlier.size:
            earlier.minimise()
        left = max(WITHIN_MISMATCH * self.mismatch * norm, WITHIN_GOAL * goal)
        if self.mismatch > POOR_MATCH:
            self._outer.precondition(earlier.residual, direction)
        else:
            reduction = min(left / (earlier.residual_norm or TINY), POOR_MATCH / 2)
            self._solve(self._outer.unweighted(earlier.residual).copy(rest), direction, reduction)
        self._inner.multiply(direction, foretold)
        self._space.add(foretold, (source, 1.0), (earlier.residual, -1.0))
        direction.axpy(1.0, earlier.step)
        self._outer.multiply(direction, image)
        self._measure_mismatch(image, foretold)
        return Pair(direction, image, 1)

    def _measure_mismatch(self, image: PETSc.Vec, foretold: PETSc.Vec) -> None:
        self._space.scratch.waxpy(-1.0, foretold, image)
        missed, whole = self._space.norms(self._space.scratch, foretold)
        self.mismatch = missed / (whole or TINY)

    def _sine(self, u: PETSc.Vec, v: PETSc.Vec) -> float:
        uv, uu, vv = self._space.products((u, v), (u, u), (v, v))
        return abs(1 - uv / (uu or TINY) * uv / (vv or TINY)) ** 0.5
