"""A flexible Arnoldi process, as in Saad's FGMRES (SIAM J. Sci. Comput. 14, 1993).

It keeps the relation J·Z = V·B + Q·H, where V is the window's image if the cycle is deflated and
empty if not, and where Z ends with the window's P if the cycle is augmented.

A step takes one reduction. Each new q is scaled by an estimate of its length; its true squared
length, its weight, arrives with the next step's dot products.
"""

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON, Array
from ..endings import Ending, Stop
from .operator import ASYMMETRY, Operator, Show
from .space import Block, Space
from .window import Window

#: Orthogonalise twice when less than this part of the squared length is left after one pass,
CANCELLATION = 100 * math.sqrt(EPSILON)
#: and when the residual has fallen so far that a single pass loses orthogonality.
CAREFUL_BELOW = EPSILON ** (1 / 3)
#: A new vector that is this short, beside the product, holds only rounding errors.
BREAKDOWN = 10 * EPSILON
#: Every so many steps Lanczos's recurrence takes in one more vector, to see that it may go on.
LANCZOS_CHECK = 8

_EVENT = PETSc.Log.Event("NLKrylovOrthog")


class Arnoldi:
    """Builds the Krylov basis of the window's residual, and minimises over it."""

    def __init__(self, space: Space, window: Window, Q: Block, Z: Block) -> None:
        """Z is Q itself if there is no preconditioner."""
        self._space, self._window, self._Q = space, window, Q
        self._Z = self._preconditioned_basis = Z
        self._H = np.zeros((len(Q), len(Q) - 1), PETSc.ScalarType)
        self._B = np.zeros((window.capacity, len(Q) - 1), PETSc.ScalarType)
        self._weights, self._V = np.ones(len(Q)), window.V[:0]
        #: The window's slots whose directions end Z.
        self._slots: list[int] = []
        #: The norm of the deflated residual, and the steps so far.
        self._start, self.steps = 0.0, 0
        #: Whether this cycle keeps only its last few vectors; and whether a Mat's flag has lied.
        self.is_short = self.flag_is_wrong = False

    def build(
        self,
        operator: Operator,
        V: Block,
        krylov_steps: int,
        slots: list[int],
        images_hold: bool,
        may_shorten: bool,
        is_done: Show,
    ) -> None:
        """Take so many Krylov steps, and one more for each of the window's `slots`.

        If the `images_hold`, the window's V stands in for JP in those.
        """
        window, w, H = self._window, self._space.scratch, self._H
        self._V, self._slots, self.steps = V, [], 0
        self._Z = self._preconditioned_basis if operator.has_pc else self._Q
        flag = operator.hermitian_flag() if may_shorten and not self.flag_is_wrong else False
        self.is_short = flag is True
        window.residual.copy(w)
        self._start = self._extend(w, 0, 0, careful=False)[1]
        if not self._start:
            return
        is_done(0, self._start)
        # The least-squares residual is read off the left null vector of H.
        null_vector = np.zeros(len(self._Q), PETSc.ScalarType)
        null_vector[0] = newest = reduction = 1.0
        H[: krylov_steps + len(slots) + 1] = square = 0.0
        for j in range(krylov_steps + len(slots)):
            if j < krylov_steps:
                if operator.has_pc:
                    operator.precondition(self._Q.vecs[j], self._Z.vecs[j])
                operator.multiply(self._Z.vecs[j], w)
            else:
                self._slots.append(slot := slots[j - krylov_steps])
                if images_hold:
                    window.V.vecs[slot].copy(w)
                else:
                    operator.multiply(window.P.vecs[slot], w)
            is_check = j % LANCZOS_CHECK == 2
            first = j - 1 - is_check if self.is_short and j > 1 else 0
            with _EVENT:
                column, length = self._extend(w, first, j + 1, reduction < CAREFUL_BELOW)
            h, self.steps = column[len(V) :], j + 1
            self._B[: len(V), j], H[first : j + 1, j], H[j + 1, j] = column[: len(V)], h, length
            if length == 0:
                return
            if is_check and (self.is_short or (j == 2 and flag is None)):
                # The paper's test: for a symmetric J, H has nothing above its three diagonals.
                self.is_short = abs(H[j - 2, j]) <= ASYMMETRY * np.linalg.norm(H[j - 2 : j + 2, j])
                self.flag_is_wrong |= bool(flag) and not self.is_short
            if reduction > BREAKDOWN:
                square += abs(newest) ** 2 / self._weights.item(j)
                null_vector[j + 1] = newest = null_vector[first : j + 1].dot(h).item() / -length
                reduction = (square + abs(newest) ** 2) ** -0.5
            if is_done(j + 1, reduction * self._start):
                return

    def _extend(self, w: PETSc.Vec, first: int, new: int, careful: bool) -> tuple[Array, float]:
        """Split w into [V Q[first:new]]·column + length·q, and store q as number `new`."""
        space, V, Q, q = self._space, self._V, self._Q[first:new], self._Q.vecs[new]
        once_above = 1.0 if careful else CANCELLATION
        column, pending, whole, present, left = space.split(
            w, V, Q, self._weights[first:new], once_above
        )
        if math.isnan(left):
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        if pending is not column and left < present / 2:
            # Only rounding errors are left, or the basis is no longer orthogonal: measure.
            space.subtract(q, w, V, Q, pending, 1.0)
            left = space.norms(q)[0] ** 2
        self._weights[new] = 1.0
        if left <= BREAKDOWN**2 * whole:
            q.zeroEntries()
            return column, 0.0
        space.subtract(q, w, V, Q, pending, 1 / math.sqrt(left))
        return column, math.sqrt(left)

    def _small_problem(self, shift: float) -> tuple[Array, Array]:
        """H + shift·I and βe₁, for a basis of unit vectors."""
        steps = self.steps
        lengths = np.sqrt(self._weights[: steps + 1])
        H = (self._H[: steps + 1, :steps] + shift * np.eye(steps + 1, steps)) * lengths[:, None]
        return H, np.eye(steps + 1)[0] * self._start * lengths[0]

    def minimiser(self, shift: float = 0.0) -> Array:
        """The coordinates γ of GMRES's iterate for J + shift·I."""
        H, target = self._small_problem(shift)
        # Columns from the window have another scale than those from the Krylov space.
        scales = np.linalg.norm(H, axis=0)
        scales[scales == 0] = 1
        return np.linalg.lstsq(H / scales, target, BREAKDOWN)[0] / scales

    def within(self, radius: float) -> Array:
        """The best γ with a norm of about `radius`: the Levenberg-Marquardt step."""
        H, target = self._small_problem(0.0)
        left, values, right = np.linalg.svd(H, full_matrices=False)
        values, parts = values / values[0], left.conj().T @ target / values[0]
        damping = EPSILON**2
        while np.linalg.norm(values * parts / (values**2 + damping)) > radius:
            damping *= 2
        return right.conj().T @ (values * parts / (values**2 + damping))

    def assemble(self, gamma: Array, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """direction = Z·γ and image = (V·B + Q·H)·γ."""
        steps, space = len(gamma), self._space
        krylov_steps = steps - len(self._slots)
        space.combine(direction, (self._Z[:krylov_steps], gamma[:krylov_steps]))
        if self._slots:
            by_slot = np.zeros(self._window.size, PETSc.ScalarType)
            by_slot[self._slots] = gamma[krylov_steps:]
            space.add(direction, (self._window.P, by_slot))
        space.combine(
            image,
            (self._Q[: steps + 1], self._H[: steps + 1, :steps] @ gamma),
            (self._V, self._B[: len(self._V), :steps] @ gamma),
        )
