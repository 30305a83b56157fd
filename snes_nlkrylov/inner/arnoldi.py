"""One flexible, right-preconditioned Arnoldi process as a Python KSP.

It keeps the relation J·Z = V·B + Q·H, where V is the window's image if the solve is deflated
and empty if not, and where Z ends with the window's P if the solve is augmented.

A step takes one reduction. Each new q is scaled by an estimate of its length; its true squared
length, its weight, arrives with the next step's dot products.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from itertools import product

import numpy as np
from petsc4py import PETSc

from .._petsc import EPSILON, Array
from ..space import Block, Space
from ..window import Window
from .cg import ConjugateGradients, Operator
from .projected import Projected
from .symmetry import Symmetry

#: Orthogonalise twice when less than this part of the squared length is left after one pass,
CANCELLATION = 100 * math.sqrt(EPSILON)
#: and when the residual has fallen so far that a single pass loses orthogonality.
CAREFUL_BELOW = EPSILON ** (1 / 3)
BREAKDOWN = 10 * EPSILON

_EVENT = PETSc.Log.Event("NLKrylovOrthog")
_Reason = PETSc.KSP.ConvergedReason


class WindowUse(Enum):
    NONE = "plain"
    DEFLATE = "deflated by the window"
    AUGMENT = "augmented by the window"


@dataclass
class Task:
    """What one inner solve is asked to do."""

    #: The most Krylov steps; augmentation comes on top.
    steps: int
    #: The solve may end at rtol·norm, where `norm` is that of the right-hand side.
    rtol: float
    norm: float
    #: Whether V may stand in for JP.
    images_hold: bool = False
    #: Whether the Krylov basis is wanted afterwards.
    keep_basis: bool = False


class Arnoldi:
    """The KSP's Python context. It leaves p̂ in the KSP's solution and v̂ in the window."""

    def __init__(
        self, space: Space, window: Window, use: WindowUse, capacity: int, preconditioned: bool
    ) -> None:
        self._space, self._window, self._use = space, window, use
        self.capacity, self._preconditioned = capacity, preconditioned
        self._Q = space.block(capacity + 1)
        self._Z = space.block(capacity) if preconditioned else self._Q
        self._H = np.zeros((capacity + 1, capacity), PETSc.ScalarType)
        self._B = np.zeros((window.capacity, capacity), PETSc.ScalarType)
        self._weights = np.ones(capacity + 1)
        self._V = window.V[:0]
        self._cg = ConjugateGradients(space, window, self._Q, self._Z)
        self.symmetry = Symmetry(allow_cg=False)
        self.task = Task(0, 0.0, 0.0)
        #: The most products that the budget of evaluations allows.
        self.budget = capacity
        self.products = 0
        #: The last solve's small problem, if it built a basis.
        self.projected: Projected | None = None
        self._slots: list[int] = []

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        operator, pc = ksp.getOperators()[0], ksp.getPC()
        null_space, symmetry = operator.getNullSpace(), self.symmetry

        def multiply(z: PETSc.Vec, w: PETSc.Vec) -> None:
            operator.mult(z, w)
            self.products += 1

        def precondition(q: PETSc.Vec, z: PETSc.Vec) -> None:
            if self._preconditioned:
                pc.apply(q, z)
                if null_space:
                    null_space.remove(z)

        def is_done(step: int, norm: float) -> bool:
            ksp.setIterationNumber(step)
            ksp.setResidualNorm(norm)
            ksp.monitor(step, norm)
            if norm <= self.task.rtol * self.task.norm:
                ksp.setConvergedReason(_Reason.CONVERGED_RTOL)
                return True
            return False

        self.products, self.projected = 0, None
        self._V = self._window.V if self._use is WindowUse.DEFLATE else self._window.V[:0]
        ksp.setConvergedReason(_Reason.CONVERGED_ITS)
        if self.task.steps == 1 and self._use is WindowUse.NONE:
            # One step has nothing to minimise, and its direction is of use even if v̂ ⊥ b.
            b.copy(x)
            precondition(b, x)
            multiply(x, self._window.new_image)
            ksp.setIterationNumber(1)
            return
        room = min(self.capacity, self.budget, self._space.dimension - len(self._V))
        steps = min(self.task.steps, room)
        # Augmentation orthogonalises against the whole basis, which must be orthogonal for that.
        full = self.task.keep_basis or self._use is WindowUse.AUGMENT
        symmetry.begin(self._preconditioned, steps, full)
        if symmetry.uses_cg:
            steps = self._cg.solve(multiply, precondition, self._V, b, x, steps, is_done)
            if not self._cg.sound:
                symmetry.give_up_cg()
        else:
            slots = self._window.slots_by_age() if self._use is WindowUse.AUGMENT else []
            slots = slots[max(0, len(slots) - (room - steps)) :]
            start, taken = self._build(multiply, precondition, b, steps, slots, is_done)
            if math.isfinite(start):
                self._finish(x, start, taken, slots[: max(0, taken - steps)])
            else:
                ksp.setConvergedReason(_Reason.DIVERGED_NANORINF)
            steps = taken
        symmetry.last_steps = steps
        ksp.setIterationNumber(steps)

    def _build(
        self,
        multiply: Operator,
        precondition: Operator,
        b: PETSc.Vec,
        krylov_steps: int,
        slots: list[int],
        is_done: Callable[[int, float], bool],
    ) -> tuple[float, int]:
        """Build the relation. Returns the deflated b's norm, or NaN on failure, and the steps."""
        w, symmetry = self._space.scratch, self.symmetry
        probing = symmetry.wants_probe(krylov_steps)
        b.copy(w)
        start = self._orthogonalise(w, 0, 0, careful=False)[2]
        if not start > 0:
            return start, 0
        is_done(0, start)
        # The least-squares residual is read off the left null vector of H.
        null_vector = np.zeros(self.capacity + 1, PETSc.ScalarType)
        null_vector[0] = reduction = 1.0
        self._H[:] = square = 0.0
        for j in range(krylov_steps + len(slots)):
            first = symmetry.first_row(j) if j < krylov_steps else 0
            if j < krylov_steps:
                precondition(self._Q.vecs[j], self._Z.vecs[j])
                multiply(self._Z.vecs[j], w)
                if probing and j < 2:
                    self._probe(j, w)
            elif self.task.images_hold:
                self._window.V.vecs[slots[j - krylov_steps]].copy(w)
            else:
                multiply(self._window.P.vecs[slots[j - krylov_steps]], w)
            with _EVENT:
                c, h, length = self._orthogonalise(w, first, j + 1, reduction < CAREFUL_BELOW)
            if not math.isfinite(length):
                return math.nan, j + 1
            self._B[: len(c), j], self._H[first : j + 1, j], self._H[j + 1, j] = c, h, length
            if length == 0:
                return start, j + 1
            symmetry.observe(j, self._H[: j + 2, j])
            if reduction > BREAKDOWN:
                null_vector[j + 1] = newest = null_vector[first : j + 1].dot(h) / -length
                square += abs(null_vector[j]) ** 2 / self._weights[j]
                reduction = (square + abs(newest) ** 2) ** -0.5
            if is_done(j + 1, reduction * start):
                return start, j + 1
        return start, krylov_steps + len(slots)

    def _probe(self, step: int, w: PETSc.Vec) -> None:
        """Test J and the preconditioner for symmetry on the first two basis vectors."""
        first_product = self._window.new_image
        if step == 0:
            w.copy(first_product)
            return
        (q0, q1), (z0, z1) = self._Q.vecs[:2], self._Z.vecs[:2]
        pairs = *product((first_product, w), (z0, z1)), *product((z0, z1), (q0, q1))
        self.symmetry.probe(np.reshape(self._space.dots(*pairs), (2, 2, 2)))

    def _orthogonalise(
        self, w: PETSc.Vec, first: int, new: int, careful: bool
    ) -> tuple[Array, Array, float]:
        """Split w into V·c + Q[first:new]·h + length·q, and store q as number `new`."""
        space, V, Q, newest = self._space, self._V, self._Q[first:new], self._Q.vecs[new - 1]
        c, g, (square,), (weight,) = space.dots(
            (w, V), (w, Q), (w, w), (newest, newest if new else w)
        )
        whole = float(square.real)
        if not math.isfinite(whole):
            return c, g, math.nan
        if new:
            self._weights[new - 1] = weight.real
        h = g / self._weights[first:new]
        left = whole - float((c.conj().dot(c) + g.conj().dot(h)).real)
        if not careful and left > CANCELLATION * whole:
            return c, h, self._store(w, c, Q, h, math.sqrt(left), new)
        space.add(w, (V, -c), (Q, -h))
        c2, g2, (square,) = space.dots((w, V), (w, Q), (w, w))
        h2 = g2 / self._weights[first:new]
        left = float(square.real - np.vdot(c2, c2).real - np.vdot(g2, h2).real)
        if left < 0.5 * square.real:
            # Only rounding errors are left, or the basis is no longer orthogonal: measure.
            self._store(w, c2, Q, h2, 1.0, new)
            left = space.norms(self._Q.vecs[new])[0] ** 2
        length = math.sqrt(left) if left > BREAKDOWN**2 * whole else 0.0
        return c + c2, h + h2, self._store(w, c2, Q, h2, length, new)

    def _store(self, w: PETSc.Vec, c: Array, Q: Block, h: Array, length: float, new: int) -> float:
        q = self._Q.vecs[new]
        self._weights[new] = 1.0
        if length == 0:
            q.zeroEntries()
        else:
            self._space.combine(q, (self._V, c / -length), (Q, h / -length), (w, 1 / length))
        return length

    def _finish(self, x: PETSc.Vec, start: float, steps: int, slots: list[int]) -> None:
        self._slots = slots
        if not steps:
            self._window.new_image.zeroEntries()
            return
        self.projected = Projected(self._H[: steps + 1, :steps], start, self._weights[: steps + 1])
        self.assemble(self.projected.minimiser(), x, self._window.new_image)

    def assemble(self, gamma: Array, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """direction = Z·γ and image = (V·B + Q·H)·γ, from the last solve's relation."""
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
