"""The window of directions, and the one loop over it.

This is GCR as Eisenstat, Elman and Schultz give it in "Variational iterative methods for
nonsymmetric systems of linear equations", 1983, with any subroutine in the preconditioner's place.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from enum import Enum, auto

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON, ROOT_EPSILON
from ..endings import Ending, Stop
from ..records import Pair, Step
from .operator import Apply
from .space import Block, Space

#: An image with less than this part outside the window adds noise, not information.
DEPENDENT = 100 * math.sqrt(EPSILON)
#: One pass of Gram-Schmidt does if it leaves this part of an image's squared length.
ONE_PASS = 0.1

_EVENT = PETSc.Log.Event("NLKrylovWindow")


def gcr(window: Window, subroutine: Callable[[], Pair]) -> Iterator[int]:
    """Lower the window's residual for as long as the caller goes on. Yields the inner steps."""
    while True:
        pair = subroutine()
        window.append(pair)
        window.minimise()
        yield pair.inner_steps


class Drop(Enum):
    """What a full window gives up."""

    #: Its oldest pair, as in the paper.
    OLDEST = auto()
    #: The combination that J stretches most, which a cycle finds again at once.
    STRETCHED = auto()
    #: All but the k combinations that JM⁻¹ shrinks most, which single steps are slow to find.
    FAST_MODES = auto()


class Window:
    """Directions P with orthonormal images V ≈ JP, and the step and residual that they give."""

    def __init__(
        self, space: Space, k: int, drop: Drop, room: int, restart_tol: float = math.inf
    ) -> None:
        """Under `FAST_MODES` it grows to `room` pairs between two drops.

        Under the other rules `room` takes the place of k for pairs from a short recurrence.
        """
        self._space, self._k, self._drop, self._restart_tol = space, k, drop, restart_tol
        self.capacity = capacity = room if drop is Drop.FAST_MODES else k
        self._short_room, self.size = min(room, k), 0
        self._directions, self._images = space.block(capacity), space.block(capacity)
        #: MP, as the vectors that the directions were made from times a triangular matrix.
        self._sources = space.block(capacity if drop is Drop.FAST_MODES and k else 0)
        self._mixture = np.zeros((capacity, capacity), PETSc.ScalarType)
        #: The slots in use, oldest first; and those whose part is still in the residual.
        self.slots: list[int] = []
        self._unused: slice | None = None
        self._growth = np.zeros(capacity)  # the paper's w
        #: Whether the newest pair comes from a short recurrence.
        self.is_short = False
        #: How often it was emptied, and what became of it, in words, since the monitor looked.
        self.restarts, self.last_change = 0, ""
        #: Vectors in which a subroutine may build its pair. `append` spoils them.
        self.inbox = Pair(space.vector(), space.vector(), 0)
        #: The step so far, and the residual that the linear model expects after it.
        self.step, self.residual = space.vector(), space.vector()
        self.residual_norm = self._gain = 0.0
        self._is_fresh, self._inner_steps = False, 0

    @property
    def P(self) -> Block:
        return self._directions[: self.size]

    @property
    def V(self) -> Block:
        return self._images[: self.size]

    def begin_solve(self, g: PETSc.Vec, norm: float, is_exact: bool = False) -> None:
        """Start a step for the residual g. The matrix `is_exact` if it is the Jacobian there."""
        self._is_fresh = is_exact and not self.size
        g.copy(self.residual)
        self.step.zeroEntries()
        self.residual_norm, self._unused = norm, slice(None)

    def append(self, pair: Pair) -> None:
        """Orthogonalise (p̂, v̂) against the window, and add it."""
        self._inner_steps, self.is_short = pair.inner_steps, pair.is_short
        if self._drop is Drop.FAST_MODES and self.size == self.capacity:
            self._keep_slow_modes()
        self._insert(pair, may_restart=True)

    def minimise(self) -> None:
        """With y = Vᴴr, add Py to the step and take Vy from the residual r."""
        space, residual, unused = self._space, self.residual, self._unused or slice(0)
        P, V, self._unused = self.P[unused], self.V[unused], None
        with _EVENT:
            y, square = space.dots((residual, V), (residual, residual))
            space.add(self.step, (P, y))
            space.add(residual, (V, -y))
        whole, gained = abs(square.item()), np.vdot(y, y).real
        self._gain = math.sqrt(gained / (whole or 1))
        # Pythagoras saves a reduction, unless the step has gained so much that digits cancel.
        is_accurate = whole - gained > ROOT_EPSILON * whole
        self.residual_norm = math.sqrt(whole - gained) if is_accurate else space.norms(residual)[0]

    def as_step(self, first_norm: float, mixing: complex = 0.0) -> Step:
        """The step so far for a line search, with `mixing` times the residual added to it."""
        if mixing:
            self.step.axpy(mixing, self.residual)
            self.residual.zeroEntries()
            self._gain, self._is_fresh = 1.0, False
        self.residual_norm, norm = self._space.norms(self.residual, self.step)
        eta = self.residual_norm / (first_norm or 1)
        step = Step(
            self.step, self.residual, self._inner_steps, eta, norm, self._is_fresh, self._gain
        )
        self._is_fresh, self._inner_steps = False, 0
        return step

    def clear(self) -> None:
        self.size, self.slots = 0, []

    def restart(self, cause: str) -> None:
        """Clear it, and note that for the monitor."""
        if self.size:
            self.restarts, self.last_change = self.restarts + 1, f"restart: {cause}"
        self.clear()

    def refresh(self, restrict: Callable[[PETSc.Vec], None], multiply: Apply, count: int) -> None:
        """Keep only so many of the newest directions, with V = JP made exact for the present J."""
        if self._drop is Drop.FAST_MODES:
            self._keep_slow_modes()
        direction, image = self.inbox[:2]
        kept, places = self.slots[-count:], {}
        self.last_change = "refresh: stale model" if kept else self.last_change
        self.clear()
        # In ascending order a direction is read before its slot is written.
        for slot in sorted(kept):
            self._directions.vecs[slot].copy(direction)
            restrict(direction)
            multiply(direction, image)
            source = self._sources.vecs[slot] if len(self._sources) else None
            if self._insert(Pair(direction, image, 0, source=source), may_restart=False):
                places[slot] = self.slots[-1]
        self.slots = [places[slot] for slot in kept if slot in places]

    def adopt(self, older: Window, least: float) -> None:
        """Fill up with the newest pairs of another, if this part of each image is new."""
        for slot in reversed(older.slots):
            if self.size == self.capacity:
                return
            direction = older._directions.vecs[slot]
            if self._insert(Pair(direction, older._images.vecs[slot], 0), False, least):
                self.slots.insert(0, self.slots.pop())

    def _insert(self, pair: Pair, may_restart: bool, least: float = DEPENDENT) -> bool:
        """False if the pair offers nothing new."""
        space, v, V = self._space, self._space.scratch, self.V
        with _EVENT:
            pair.image.copy(v)
            beta, pending, whole, _, left = space.split(v, V, V[:0], self._growth[:0], ONE_PASS)
            if math.isnan(left):
                raise Stop(Ending.PRODUCT_NOT_FINITE)
            space.add(v, (V, -pending))
            remainder, length = math.sqrt(max(left, 0)), math.sqrt(whole)
            is_dependent = remainder <= least * length
            if length == 0 or (is_dependent and not may_restart):
                return False
            peak = inherited = 0.0
            if self._restart_tol < math.inf:
                peak = pair.direction.norm(PETSc.NormType.INFINITY)
                inherited = float(np.abs(beta) @ self._growth[: self.size])
            if is_dependent or (self.size and peak + inherited > self._restart_tol * remainder):
                self.restart("dependent direction" if is_dependent else "error growth")
                pair.image.copy(v)
                beta, remainder, inherited = beta[:0], length, 0.0
            space.add(pair.direction, (self.P, -beta))
            slot = self._free_slot(self._short_room if pair.is_short else self.capacity)
            self._directions.vecs[slot].axpby(1 / remainder, 0.0, pair.direction)
            self._images.vecs[slot].axpby(1 / remainder, 0.0, v)
        self._growth[slot] = (peak + inherited) / remainder
        if pair.source and len(self._sources):
            pair.source.copy(self._sources.vecs[slot])
            self._mixture[:, slot] = self._mixture[:, :slot] @ beta / -remainder
            self._mixture[slot, slot] = 1 / remainder
        return True

    def _free_slot(self, room: int) -> int:
        """The slot for a new pair, from which the drop rule may have to move an old one."""
        if self.size < room:
            slot, self.size = self.size, self.size + 1
        else:
            if self._drop is Drop.STRETCHED and self.size > 2:
                self._turn_shortest_into_oldest()
            slot = self.slots.pop(0)
        self.slots.append(slot)
        self._unused = slice(None) if self._unused else slice(slot, slot + 1)
        return slot

    def _turn_shortest_into_oldest(self) -> None:
        """Reflect the pairs so that the oldest slot holds the shortest combination of P."""
        # The newest pair stays as it is: it links one cycle's Krylov space to the next.
        older, slot = self.slots[:-1], self.slots[0]
        gram = self._space.gram(self.P)[np.ix_(older, older)]
        normal = np.zeros(self.size, PETSc.ScalarType)
        normal[older] = np.linalg.eigh(gram)[1][:, 0]
        normal[slot] += normal[slot] / abs(normal[slot]) if normal[slot] else 1
        normal /= np.linalg.norm(normal)
        for block in self.P, self.V:
            self._space.reflect(block, normal, self.inbox.image)
        reflection = np.eye(self.size) - 2 * np.outer(normal, normal.conj())
        self._growth[: self.size] = np.abs(reflection) @ self._growth[: self.size]

    def _keep_slow_modes(self) -> None:
        """V = JM⁻¹·MP is orthonormal, so the slow modes are the longest combinations of MP."""
        space, size, kept = self._space, self.size, min(self.size, self._k)
        if kept:
            sources, mixture = self._sources[:size], self._mixture[:size, :size]
            with _EVENT, np.errstate(all="ignore"):  # A useless PC makes the mixture overflow.
                lengths = mixture.conj().T @ space.gram(sources) @ mixture
                slowest = np.linalg.eigh(np.nan_to_num(lengths, posinf=0, neginf=0))[1][:, -kept:]
                space.recombine(sources, mixture @ slowest)
                space.recombine(self.P, slowest)
                space.recombine(self.V, slowest)
            self._mixture[:, :kept] = np.eye(self.capacity, kept)
        self.size, self.slots = kept, list(range(kept))
