"""Flexible GCR on a linear system, with a window of slow modes that outlives it.

It keeps J·Z = V·R with an orthonormal V, where z = M⁻¹u and u is the residual at that step. Each
step so shows the preconditioned residual for free. The window is on the right of the PC: under a
new matrix its images cost a product each, and no application of the PC.
"""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON, ROOT_EPSILON, Array
from ..krylov.space import Block, Space, split
from ..krylov.window import DEPENDENT
from ..records import Ending, Stop
from .weighted import WeightedSystem

#: After a step that leaves more than this, the residual is no new direction, and the last v is.
STAGNATES = 0.97
#: So few new directions are not worth the work of mixing them into the window.
FEW = 3
#: One pass of Gram-Schmidt does if it leaves this part of an image's squared length.
ONE_PASS = 0.1
#: Where rows are in unknown or mixed units, a step is credited with no more gain than this.
TRUSTED_GAIN = 0.1
#: Cholesky's QR squares the condition number. Below this ratio of squares the window is dropped.
INDEPENDENT = EPSILON**0.4

_EVENT = PETSc.Log.Event("NLKrylovWindow")


class Gcr:
    """GCR, truncated to the directions that JM⁻¹ shrinks most.

    The recurrence is that of Eisenstat, Elman and Schultz, "Variational iterative methods for
    nonsymmetric systems of linear equations", 1983.
    """

    def __init__(self, space: Space, Z: Block, V: Block, U: Block) -> None:
        """U holds the u of the window's directions, and is empty where none are to be kept."""
        self._space, self._Z, self._V, self._U = space, Z, V, U
        self.step, self._residual = space.vector(), space.block(1)
        self.residual = self._residual.vecs[0]
        #: Upper triangular.
        self._R = np.zeros((len(Z), len(Z)), PETSc.ScalarType)
        #: Vᴴ times the first residual, and how much of each z the step holds.
        self._y, self._taken = np.zeros((2, len(Z)), PETSc.ScalarType)
        #: For each z, how many v had been subtracted from the residual that it was made from.
        #: None if it was made from the v before it.
        self._sources: list[int | None] = [None] * len(Z)
        self._kept = self._size = 0
        #: The steps of the solve under way, and those beyond which it is long.
        self._steps, self._long_solve = 0, math.inf
        #: Whether a solve has been long enough to have slow modes.
        self.is_long = self._images_hold = False
        #: Whether the next z is M⁻¹r already.
        self._has_next_z = False
        #: Whether the system is M⁻¹J·step = M⁻¹g, whose images cannot be kept.
        self.is_left = False
        #: ‖r‖; an estimate of ‖M⁻¹r‖; and the last ‖r‖ before a step.
        self.norm = self.preconditioned_norm = self._last_norm = 0.0

    @property
    def window_size(self) -> int:
        return self._kept

    @property
    def is_full(self) -> bool:
        return self._size == len(self._Z)

    @property
    def gain(self) -> float:
        """What the last step has left of the residual."""
        return self.norm / self._last_norm if self._last_norm else 0.0

    def forget(self) -> None:
        self._kept = self._size = self._steps = 0
        self.is_long = False

    def drop_window(self) -> None:
        self._kept = self._size = 0

    def note_new_operator(self, long_solve: float) -> None:
        """Solves of more than so many steps are worth a window."""
        self._images_hold, self._long_solve = False, long_solve

    def begin(self, system: WeightedSystem, g: PETSc.Vec, z: PETSc.Vec) -> None:
        """Start on J·step = g, with z = M⁻¹g. That takes the first step."""
        self.truncate()
        if self._kept and not self._images_hold:
            self._refresh(system)
        self._images_hold, self.is_left = True, False
        self._start(system, g, z)

    def turn_left(self, system: WeightedSystem, z: PETSc.Vec) -> None:
        """Start again, on M⁻¹J·step = z."""
        self._kept, self._size, self.is_left = 0, 0, True
        self._start(system, z, z)

    def _start(self, system: WeightedSystem, b: PETSc.Vec, z: PETSc.Vec) -> None:
        self._steps = 0
        b.copy(self.residual)
        self.step.zeroEntries()
        self._project()
        z.copy(self._Z.vecs[self._size])
        self.preconditioned_norm, self._sources[self._size] = 0.0, 0
        self._extend(system)

    def _project(self) -> None:
        size, V = self._kept, self._V[: self._kept]
        self._taken[:], self._last_norm = 0, math.inf
        if size:
            (self._y[:size],) = self._space.dots((self.residual, V))
            self._space.add(self.residual, (V, -self._y[:size]))
        (self.norm,) = self._space.norms(self.residual)

    def restart(self) -> None:
        """Make room, and go on with the slow modes."""
        self.update_step()
        self.truncate()
        self._project()

    def preconditioned_residual_norm(self, system: WeightedSystem) -> float:
        """‖M⁻¹r‖, exactly. On the right it takes the application that the next step needs."""
        if self.is_left:
            return self.norm
        z = self._Z.vecs[self._size]
        system.precondition(self.residual, z)
        self._has_next_z = True
        return self._space.norms(z)[0]

    def iterate(self, system: WeightedSystem) -> bool:
        """Take a step. False if it brought no new direction."""
        size, stagnates = self._size, self.gain > STAGNATES
        self._sources[size] = None if stagnates else size
        source, z = self._V.vecs[size - 1] if stagnates else self.residual, self._Z.vecs[size]
        if self.is_left:
            source.copy(z)
        elif stagnates or not self._has_next_z:
            system.precondition(source, z)
        return self._extend(system)

    def _extend(self, system: WeightedSystem) -> bool:
        space, size, r, self._has_next_z = self._space, self._size, self.residual, False
        z, v = self._Z.vecs[size], self._V.vecs[size]
        system.multiply(z, space.scratch if self.is_left else v)
        if self.is_left:
            system.precondition(space.scratch, v)
        whole = 0.0
        if size:
            V = self._V[:size]
            parts = split(space, v, V, V[:0], self._y[:0].real, once_above=ONE_PASS)
            space.add(v, (V, -parts.pending))
            self._R[:size, size], whole = parts.coefficients, parts.whole
        overlap, square, z_square, r_square = space.single_dots((r, v), (v, v), (z, z), (r, r))
        length = math.sqrt(abs(square))
        if not math.isfinite(length + abs(z_square)):
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        if length * length <= DEPENDENT**2 * whole:
            self.preconditioned_norm = max(self.preconditioned_norm, math.sqrt(abs(z_square)))
            return False
        v.scale(1 / length)
        r.axpy(-overlap / length, v)
        self._steps += 1
        self._R[size, size], self._y[size], self._size = length, overlap / length, size + 1
        # Pythagoras saves a reduction, unless the step has gained so much that digits cancel.
        left = abs(r_square) - abs(overlap / length) ** 2
        norm = math.sqrt(left) if left > ROOT_EPSILON * abs(r_square) else space.norms(r)[0]
        self._last_norm, self.norm = self.norm, norm
        gain = self.gain
        if self._sources[size] is not None:
            self.preconditioned_norm = math.sqrt(abs(z_square))
        # M⁻¹r is taken to fall as r does. Large rows can make that look better than it is.
        self.preconditioned_norm *= min(
            max(gain, EPSILON) * system.imbalance_after_weights, max(gain, TRUSTED_GAIN)
        )
        return True

    def update_step(self) -> None:
        size = self._size
        if not size:
            return
        if size == 1:
            wanted = self._y[:1] / self._R[0, 0]
        else:
            wanted = np.linalg.solve(self._R[:size, :size], self._y[:size])
        self._space.add(self.step, (self._Z[:size], wanted - self._taken[:size]))
        self._taken[:size] = wanted

    def truncate(self) -> None:
        """Keep the combinations that the preconditioned operator shrinks most."""
        kept, size = self._kept, self._size
        self.is_long |= self._steps > self._long_solve
        if size > kept + FEW * (kept > 0) and self.is_long and len(self._U) and not self.is_left:
            with _EVENT:
                self._keep_slow_modes(kept, size)
        self._size = self._kept

    def _keep_slow_modes(self, kept: int, size: int) -> None:
        space, V, Z = self._space, self._V[:size], self._Z[:size]
        basis = self._U[:kept], V, self._residual
        inverse = np.linalg.inv(self._R[:size, :size])
        # V = JM⁻¹·U with U = basis·preimages, so the slow modes are those of the longest U.
        preimages = self._coordinates(kept, size) @ inverse
        lengths = preimages.conj().T @ space.gram(*basis) @ preimages
        self._kept = min(size, len(self._U))
        slowest = np.linalg.eigh(lengths)[1][:, -self._kept :]
        space.recombine(self._U[: self._kept], preimages @ slowest, *basis)
        space.recombine(Z[: self._kept], inverse @ slowest, Z)
        space.recombine(V[: self._kept], slowest, V)
        self._R[: self._kept, : self._kept] = np.eye(self._kept)

    def _coordinates(self, kept: int, size: int) -> Array:
        """Each u in terms of the window's U, of V and of the last residual."""
        coordinates = np.zeros((kept + size + 1, size), PETSc.ScalarType)
        coordinates[:kept, :kept] = np.eye(kept)
        for j in range(kept, size):
            if (first := self._sources[j]) is not None:
                coordinates[kept + first : -1, j], coordinates[-1, j] = self._y[first:size], 1
            else:
                coordinates[kept + j - 1, j] = 1
        return coordinates

    def _refresh(self, system: WeightedSystem) -> None:
        """New images, made orthonormal by Cholesky's QR: they were so under the last matrix."""
        kept, V = self._kept, self._V[: self._kept]
        with _EVENT:
            for z, v in zip(self._Z.vecs, V.vecs):
                system.restrict(z)
                system.multiply(z, v)
            gram = self._space.gram(V)
            squares = np.linalg.eigvalsh(gram) if np.isfinite(gram).all() else np.zeros(1)
            if not squares[0] > INDEPENDENT * squares[-1]:
                self._kept = self._size = 0
                return
            self._R[:kept, :kept] = R = np.linalg.cholesky(gram).conj().T
            self._space.recombine(V, np.linalg.inv(R), V)
