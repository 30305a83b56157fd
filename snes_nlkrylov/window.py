"""The window: directions P and their orthonormal images V ≈ JP."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np
from petsc4py import PETSc

from ._petsc import EPSILON, Array
from .outcome import Ending, Statistics, Stop
from .space import Block, Space

#: An image with less than this part outside the window adds noise, not information.
DEPENDENT = 100 * math.sqrt(EPSILON)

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
        self._matrix = reflection @ self._matrix @ reflection
        self.known[:] = self.known.all()


class Window:
    """At most k pairs (p, v), in the first `size` slots.

    When it is full, the paper drops the oldest pair. With `selective` it drops the combination
    that J stretches most: an inner solve finds that again at once, and the slow modes stay.
    """

    def __init__(self, space: Space, k: int, restart_tol: float, selective: bool) -> None:
        self._space, self._restart_tol, self._selective = space, restart_tol, selective
        self._PP, self._PV = _Products(k), _Products(k)
        self._directions, self._images = space.block(k), space.block(k)
        self._births = np.zeros(k, int)
        self._growth = np.zeros(k)  # the paper's w
        self._clock = 0
        self.capacity = k
        self.size = 0
        self.statistics = Statistics()
        #: Why the window was last emptied or refreshed; the monitor reads and clears it.
        self.news = ""
        #: The pair (p̂, v̂) that `append` takes.
        self.new_direction, self.new_image = space.vector(), space.vector()

    @property
    def P(self) -> Block:
        return self._directions[: self.size]

    @property
    def V(self) -> Block:
        return self._images[: self.size]

    def slots_by_age(self) -> list[int]:
        """The slots in use, oldest first."""
        return np.argsort(self._births[: self.size]).tolist()

    def restart(self, cause: str) -> None:
        if self.size:
            self.size, self.news = 0, f"restart: {cause}"
            self.statistics.restarts += 1

    def append(self, restart_if_dependent: bool = True) -> bool:
        """Orthogonalise (p̂, v̂) against the window and add it. False if it offers nothing new."""
        with _EVENT:
            beta, remainder, length = self._orthogonalise()
            if not math.isfinite(length):
                raise Stop(Ending.PRODUCT_NOT_FINITE)
            dependent = remainder <= DEPENDENT * length
            if length == 0 or (dependent and not restart_if_dependent):
                return False
            watched = math.isfinite(self._restart_tol)
            peak = self.new_direction.norm(PETSc.NormType.INFINITY) if watched else 0.0
            inherited = float(np.abs(beta) @ self._growth[: self.size])
            if dependent or (self.size and peak + inherited > self._restart_tol * remainder):
                self.restart("dependent direction" if dependent else "error growth")
                self.new_image.copy(self._space.scratch)
                beta, remainder, inherited = beta[:0], length, 0.0
            self._space.add(self.new_direction, (self.P, -beta))
            self._store(1 / remainder, (peak + inherited) / remainder)
        return True

    def _orthogonalise(self) -> tuple[Array, float, float]:
        """Leave v̂ - Vβ in the scratch vector. Returns β, that vector's norm, and ‖v̂‖."""
        space, V, v = self._space, self.V, self._space.scratch
        self.new_image.copy(v)
        beta, squares = np.zeros(self.size, PETSc.ScalarType), []
        for _ in range(2):
            overlap, (square,) = space.dots((v, V), (v, v))
            squares.append(float(square.real))
            if not math.isfinite(squares[-1]):
                return beta, math.nan, math.nan
            space.add(v, (V, -overlap))
            beta += overlap
            left = squares[-1] - float(np.vdot(overlap, overlap).real)
            # Twice is enough, and once is when little has cancelled.
            if left > 0.5 * squares[-1]:
                break
        return beta, math.sqrt(max(left, 0.0)), math.sqrt(squares[0])

    def _store(self, scale: float, growth: float) -> None:
        slot = self.size if self.size < self.capacity else self._vacate()
        self._directions.vecs[slot].axpby(scale, 0.0, self.new_direction)
        self._images.vecs[slot].axpby(scale, 0.0, self._space.scratch)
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
            space.reflect(block, normal, self.new_image)
        reflection = np.eye(self.size) - 2 * np.outer(normal, normal.conj())
        self._PP.reflect(reflection)
        self._PV.reflect(reflection)
        self._growth = np.abs(reflection) @ self._growth
        return slot

    def energies(self) -> Array:
        """PᴴV, which is PᴴJP, for a Hermitian J."""
        return self._PV.get(self._space, self.P, self.V)

    def refresh(
        self, multiply: Callable[[PETSc.Vec, PETSc.Vec], None], slots: Iterable[int]
    ) -> None:
        """Keep only the directions in `slots`, with V = JP made exact for the present J."""
        self.size = 0
        # In ascending order a direction is read before its slot is written.
        for slot in sorted(slots):
            birth = self._births[slot]
            self._directions.vecs[slot].copy(self.new_direction)
            multiply(self.new_direction, self.new_image)
            if self.append(restart_if_dependent=False):
                self._births[self.size - 1] = birth

    def minimise(self, residual: PETSc.Vec, step: PETSc.Vec) -> float:
        """With y = Vᴴ·residual, add Py to `step` and take Vy from `residual`. Returns ‖y‖."""
        with _EVENT:
            (y,) = self._space.dots((residual, self.V))
            self._space.add(step, (self.P, y))
            self._space.add(residual, (self.V, -y))
        return float(np.linalg.norm(y))
