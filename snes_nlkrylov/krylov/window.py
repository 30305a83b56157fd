"""The window: directions P and their orthonormal images V ≈ JP."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON, Array
from ..records import Ending, Pair, Step, Stop
from .operator import Apply
from .space import Block, Space, split

#: An image with less than this part outside the window adds noise, not information.
DEPENDENT = 100 * math.sqrt(EPSILON)
#: A second pass of Gram-Schmidt is needed only if the first leaves under half of the squared
#: length. This is the criterion of Daniel, Gragg, Kaufman and Stewart.
ONE_PASS = 0.5

_EVENT = PETSc.Log.Event("NLKrylovWindow")


class _Products:
    """The Hermitian matrix PᴴX, whose columns are computed when first asked for."""

    def __init__(self, k: int) -> None:
        self._matrix = np.zeros((k, k), PETSc.ScalarType)
        self.known = np.zeros(k, bool)

    def get(self, space: Space, P: Block, X: Block) -> Array:
        size = len(P)
        slots = np.flatnonzero(~self.known[:size])
        for slot, column in zip(slots, space.dots(*((X.vecs[s], P) for s in slots))):
            self._matrix[:size, slot], self._matrix[slot, :size] = column, column.conj()
        self.known[:size] = True
        return self._matrix[:size, :size]

    def reflect(self, reflection: Array) -> None:
        size = len(reflection)
        self._matrix[:size, :size] = reflection @ self._matrix[:size, :size] @ reflection
        self.known[:size] = self.known[:size].all()


class Window:
    """At most k pairs (p, v), in the first `size` slots.

    When it is full, the paper drops the oldest pair. With `selective` it drops the combination
    that J stretches most: an inner solve finds that again at once, and the slow modes stay.
    """

    def __init__(
        self, space: Space, k: int, selective: bool, short_k: int, restart_tol: float = math.inf
    ) -> None:
        """`short_k` takes the place of k for pairs from a short recurrence."""
        self._room, self._short_room = k, min(short_k, k)
        self._space, self._restart_tol, self._selective = space, restart_tol, selective
        self._PP, self._PV = _Products(k), _Products(k)
        self._directions, self._images = space.block(k), space.block(k)
        self._births = np.zeros(k, int)
        self._growth = np.zeros(k)  # the paper's w
        self._clock = 0
        self.capacity = k
        self.size = 0
        #: Whether the newest pair comes from a short recurrence.
        self.is_short = False
        #: How often it was emptied, and what became of it, in words, since the monitor looked.
        self.restarts, self.last_change = 0, ""
        #: Vectors in which a direction may build its pair. `append` spoils them.
        self.inbox = Pair(space.vector(), space.vector(), 0)
        #: The step so far, and the residual that the linear model expects after it.
        self.step, self.residual = space.vector(), space.vector()
        self.residual_norm, self._fresh = 0.0, False
        self._inner_steps = 0

    @property
    def P(self) -> Block:
        return self._directions[: self.size]

    @property
    def V(self) -> Block:
        return self._images[: self.size]

    def slots_by_age(self) -> list[int]:
        """The slots in use, oldest first."""
        return np.argsort(self._births[: self.size]).tolist()

    def begin_solve(self, g: PETSc.Vec, norm: float, is_exact: bool = False) -> None:
        """Start a step for the residual g. The matrix `is_exact` if it is the Jacobian there."""
        self._fresh = is_exact and not self.size
        g.copy(self.residual)
        self.step.zeroEntries()
        self.residual_norm = norm

    def append(self, pair: Pair) -> None:
        """Orthogonalise (p̂, v̂) against the window, and add it."""
        self._inner_steps = pair.inner_steps
        self.is_short = pair.is_short
        self._room = self._short_room if pair.is_short else self.capacity
        self._insert(pair, restart_if_dependent=True)

    def minimise(self, first_norm: float, mixing: complex = 0.0) -> Step:
        """With y = Vᴴr, add Py to the step, and `mixing` times what that leaves of r.

        The step is a direction of the model.
        """
        space, step, residual = self._space, self.step, self.residual
        with _EVENT:
            (y,) = space.dots((residual, self.V))
            space.add(step, (self.P, y))
            space.add(residual, (self.V, -y))
            gain = math.sqrt(np.vdot(y, y).real) / (self.residual_norm or 1)
        if mixing:
            step.axpy(mixing, residual)
            residual.zeroEntries()
            gain, self._fresh = 1.0, False
        self.residual_norm, norm = space.norms(residual, step)
        eta, fresh, steps = self.residual_norm / (first_norm or 1), self._fresh, self._inner_steps
        self._fresh, self._inner_steps = False, 0
        return Step(step, residual, steps, eta, norm, fresh, gain)

    def restart(self, cause: str) -> None:
        if self.size:
            self.size, self.last_change = 0, f"restart: {cause}"
            self.restarts += 1

    def refresh(self, restrict: Callable[[PETSc.Vec], None], multiply: Apply, count: int) -> None:
        """Keep only so many of the newest directions, with V = JP made exact for the present J."""
        slots = self.slots_by_age()[-count:]
        self._room = self.capacity
        self.size, self.last_change = 0, "refresh: stale model" if slots else self.last_change
        # In ascending order a direction is read before its slot is written.
        for slot in sorted(slots):
            birth = self._births[slot]
            self._directions.vecs[slot].copy(self.inbox.direction)
            restrict(self.inbox.direction)
            multiply(self.inbox.direction, self.inbox.image)
            if self._insert(self.inbox, restart_if_dependent=False):
                self._births[self.size - 1] = birth

    def _insert(self, pair: Pair, restart_if_dependent: bool) -> bool:
        """False if the pair offers nothing new."""
        space, v = self._space, self._space.scratch
        with _EVENT:
            pair.image.copy(v)
            V = self.V
            parts = split(space, v, V, V[:0], self._growth[:0], once_above=ONE_PASS)
            if math.isnan(parts.left):
                raise Stop(Ending.PRODUCT_NOT_FINITE)
            space.add(v, (V, -parts.pending))
            beta, remainder, length = (
                parts.coefficients,
                math.sqrt(max(parts.left, 0)),
                math.sqrt(parts.whole),
            )
            dependent = remainder <= DEPENDENT * length
            if length == 0 or (dependent and not restart_if_dependent):
                return False
            watched = math.isfinite(self._restart_tol)
            peak = pair.direction.norm(PETSc.NormType.INFINITY) if watched else 0.0
            inherited = float(np.abs(beta) @ self._growth[: self.size]) if watched else 0.0
            if dependent or (self.size and peak + inherited > self._restart_tol * remainder):
                self.restart("dependent direction" if dependent else "error growth")
                pair.image.copy(v)
                beta, remainder, inherited = beta[:0], length, 0.0
            space.add(pair.direction, (self.P, -beta))
            self._store(pair.direction, v, 1 / remainder, (peak + inherited) / remainder)
        return True

    def _store(self, p: PETSc.Vec, v: PETSc.Vec, scale: float, growth: float) -> None:
        slot = self.size if self.size < self._room else self._vacate()
        self._directions.vecs[slot].axpby(scale, 0.0, p)
        self._images.vecs[slot].axpby(scale, 0.0, v)
        self._clock += 1
        self._births[slot], self._growth[slot] = self._clock, growth
        self._PP.known[slot] = self._PV.known[slot] = False
        self.size = max(self.size, slot + 1)

    def _vacate(self) -> int:
        """The slot of a full window whose content is least worth keeping."""
        *older, _ = by_age = self.slots_by_age()
        if not self._selective or len(older) < 2:
            return by_age[0]
        # The newest pair stays as it is: it links one inner solve's Krylov space to the next.
        space, slot = self._space, older[0]
        gram = self._PP.get(space, self.P, self.P)[np.ix_(older, older)]
        normal = np.zeros(self.size, PETSc.ScalarType)
        normal[older] = np.linalg.eigh(gram)[1][:, 0]
        # A Householder reflection turns that shortest combination of P into the slot's column.
        normal[slot] += normal[slot] / abs(normal[slot]) if normal[slot] else 1
        normal /= np.linalg.norm(normal)
        for block in self.P, self.V:
            space.reflect(block, normal, self.inbox.image)
        reflection = np.eye(self.size) - 2 * np.outer(normal, normal.conj())
        self._PP.reflect(reflection)
        self._PV.reflect(reflection)
        self._growth[: self.size] = np.abs(reflection) @ self._growth[: self.size]
        return slot

    def energies(self) -> Array:
        """PᴴV, which is PᴴJP, for a Hermitian J."""
        return self._PV.get(self._space, self.P, self.V)
