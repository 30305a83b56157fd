"""A flexible Arnoldi process, as in Saad's FGMRES (SIAM J. Sci. Comput. 14, 1993).

It keeps the relation J·Z = V·B + Q·H, where V is the window's image if the solve is deflated
and empty if not, and where Z ends with the window's P if the solve is augmented.

A step takes one reduction. Each new q is scaled by an estimate of its length; its true squared
length, its weight, arrives with the next step's dot products.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON, Array
from .operator import LinearSystem, Operator
from .space import Block, Space, split
from .window import ONE_PASS, Window

#: Orthogonalise twice when less than this part of the squared length is left after one pass,
CANCELLATION = 100 * math.sqrt(EPSILON)
#: and when the residual has fallen so far that a single pass loses orthogonality.
CAREFUL_BELOW = EPSILON ** (1 / 3)
#: A new vector that is this short, beside the product, holds only rounding errors.
BREAKDOWN = 10 * EPSILON

_EVENT = PETSc.Log.Event("NLKrylovOrthog")


class Arnoldi:
    """Builds the Krylov basis of one cycle, a step at a time."""

    def __init__(self, space: Space, window: Window, Q: Block, Z: Block) -> None:
        """Z is Q itself if there is no preconditioner."""
        self._space, self._window, self._Q = space, window, Q
        self._Z = self._preconditioned_basis = Z
        capacity = len(Q) - 1
        self._H = np.zeros((capacity + 1, capacity), PETSc.ScalarType)
        self._B = np.zeros((window.capacity, capacity), PETSc.ScalarType)
        self._weights = np.ones(capacity + 1)
        self._V = window.V[:0]
        #: The window's slots whose directions end Z.
        self._slots: list[int] = []

    def build(
        self,
        system: LinearSystem,
        symmetry: Symmetry,
        krylov_steps: int,
        slots: list[int],
        images_hold: bool,
    ) -> tuple[float, int]:
        """Build the relation. Returns the deflated b's norm, or NaN on failure, and the steps."""
        self._V, self._slots = system.V, []
        self._Z = self._preconditioned_basis if system.precondition else self._Q
        system.b.copy(self._space.scratch)
        start = self._extend(self._space.scratch, 0, 0, careful=False)[1]
        if not start > 0:
            return start, 0
        system.is_done(0, start)
        steps = self._iterate(system, symmetry, krylov_steps, slots, images_hold, start)
        return (start, steps) if steps > 0 else (math.nan, -steps)

    def _iterate(
        self,
        system: LinearSystem,
        symmetry: Symmetry,
        krylov_steps: int,
        slots: list[int],
        images_hold: bool,
        start: float,
    ) -> int:
        """Returns the steps taken, negated if the last gave NaN or Inf."""
        multiply, precondition, is_done = system.multiply, system.precondition, system.is_done
        w, Q, Z, H, B = self._space.scratch, self._Q.vecs, self._Z.vecs, self._H, self._B
        middle, probing = len(self._V), symmetry.wants_probe(krylov_steps)
        # The least-squares residual is read off the left null vector of H.
        null_vector = np.zeros(len(Q), PETSc.ScalarType)
        null_vector[0] = newest = reduction = 1.0
        H[: krylov_steps + len(slots) + 1] = square = 0.0
        for j in range(krylov_steps + len(slots)):
            if j < krylov_steps:
                first = symmetry.first_row(j)
                if precondition:
                    precondition(Q[j], Z[j])
                multiply(Z[j], w)
                if probing and j < 2:
                    self._probe(j, w, system.image, symmetry)
            else:
                first = 0
                self._augment(slots[j - krylov_steps], w, system, images_hold)
            _EVENT.begin()
            column, length = self._extend(w, first, j + 1, reduction < CAREFUL_BELOW)
            _EVENT.end()
            if not length < math.inf:
                return -j - 1
            h = column[middle:]
            B[:middle, j], H[first : j + 1, j], H[j + 1, j] = column[:middle], h, length
            if length == 0:
                break
            symmetry.observe(j, H)
            if reduction > BREAKDOWN:
                square += abs(newest) ** 2 / self._weights.item(j)
                null_vector[j + 1] = newest = null_vector[first : j + 1].dot(h).item() / -length
                reduction = (square + abs(newest) ** 2) ** -0.5
            if is_done(j + 1, reduction * start):
                break
        return j + 1

    def _augment(self, slot: int, w: PETSc.Vec, system: LinearSystem, images_hold: bool) -> None:
        self._slots.append(slot)
        if images_hold:
            self._window.V.vecs[slot].copy(w)
        else:
            system.multiply(self._window.P.vecs[slot], w)

    def _probe(self, step: int, w: PETSc.Vec, first_product: PETSc.Vec, symmetry: Symmetry) -> None:
        """Test J and the preconditioner for symmetry on the first two basis vectors."""
        if step == 0:
            w.copy(first_product)
            return
        (q0, q1), (z0, z1) = self._Q.vecs[:2], self._Z.vecs[:2]
        pairs = *product((first_product, w), (z0, z1)), *product((z0, z1), (q0, q1))
        symmetry.probe(np.reshape(self._space.dots(*pairs), (2, 2, 2)))

    def _extend(self, w: PETSc.Vec, first: int, new: int, careful: bool) -> tuple[Array, float]:
        """Split w into [V Q[first:new]]·column + length·q, and store q as number `new`."""
        space, V, Q, q = self._space, self._V, self._Q[first:new], self._Q.vecs[new]
        once_above = 1.0 if careful else CANCELLATION
        column, pending, whole, present, left = split(
            space, w, V, Q, self._weights[first:new], once_above
        )
        if math.isnan(left):
            return column, math.nan
        if pending is not column and left < ONE_PASS * present:
            # Only rounding errors are left, or the basis is no longer orthogonal: measure.
            space.subtract(q, w, V, Q, pending, 1.0)
            left = space.norms(q)[0] ** 2
        self._weights[new] = 1.0
        if left <= BREAKDOWN**2 * whole:
            q.zeroEntries()
            return column, 0.0
        length = math.sqrt(left)
        space.subtract(q, w, V, Q, pending, 1 / length)
        return column, length

    def projected(self, start: float, steps: int) -> Projected:
        return Projected(self._H[: steps + 1, :steps], start, self._weights[: steps + 1])

    def assemble(self, gamma: Array, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """direction = Z·γ and image = (V·B + Q·H)·γ, from the last relation."""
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


# When an inner solve may use a short recurrence.
#
# A wrong choice costs steps and nothing else: v̂ = Jp̂ holds whether or not J is symmetric.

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


# The small problem that an Arnoldi process leaves: make ‖βe₁ - Hγ‖ small.


class Projected:
    """Solves it as it stands, with a shift, or within a trust region."""

    def __init__(self, H: Array, start: float, weights: Array) -> None:
        """`weights` are the squared lengths of the basis vectors, and `start` is β."""
        self._lengths = np.sqrt(weights)
        self._H = H * self._lengths[:, None]
        self._target = np.zeros(len(H))
        self._target[0] = start * self._lengths[0]

    def minimiser(self, shift: float = 0.0) -> Array:
        """The γ of GMRES on J + shift·I."""
        H = self._H + shift * np.eye(*self._H.shape) * self._lengths[:, None]
        # Columns from the window have another scale than those from the Krylov space.
        scales = np.linalg.norm(H, axis=0)
        scales[scales == 0] = 1
        return np.linalg.lstsq(H / scales, self._target, 10 * EPSILON)[0] / scales

    def within(self, radius: float) -> Array:
        """The best γ with a norm of about `radius`: the Levenberg-Marquardt step."""
        left, values, right = np.linalg.svd(self._H, full_matrices=False)
        largest = values[0]
        values, parts = values / largest, left.conj().T @ self._target / largest
        damping = EPSILON**2
        while np.linalg.norm(values * parts / (values**2 + damping)) > radius:
            damping *= 2
        return right.conj().T @ (values * parts / (values**2 + damping))
