"""One cycle: the paper's subroutine SR, by Arnoldi's process or by conjugate gradients."""

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import Array
from ..records import Method, Pair, Task, WindowUse
from .arnoldi import Arnoldi
from .operator import Operator, Show
from .space import Block, Space
from .window import Window

#: Shorter cycles have too little orthogonalisation for CG to save.
WORTH_SHORTENING = 8
#: How far from orthogonal two successive residuals of CG may be before symmetry is in doubt, and
#: the steps from one such check to the next.
DRIFT, DRIFT_CHECK = 1e-2, 4


class Cycle:
    """Turns the window's residual into a direction p̂ and its image v̂, in the window's inbox.

    A symmetric J allows a short recurrence. A wrong guess at that costs steps and nothing else, as
    v̂ = Jp̂ holds either way.
    """

    def __init__(
        self, space: Space, window: Window, use: WindowUse, capacity: int, has_pc: bool
    ) -> None:
        """`capacity` is the most vectors in a Krylov basis."""
        self._space, self._window, self._use, self._capacity = space, window, use, capacity
        # Q is the basis, and Z its image under a right preconditioner.
        self._Q = space.block(capacity + 1)
        self._Z = space.block(capacity) if has_pc else self._Q
        self.arnoldi = Arnoldi(space, window, self._Q, self._Z)
        self.forget_symmetry(allow_cg=False)
        #: The residual norm that the last cycle has reached.
        self.norm = 0.0

    def forget_symmetry(self, allow_cg: bool) -> None:
        # Augmentation orthogonalises against the whole basis, which CG does not keep.
        may = allow_cg and self._use is not WindowUse.AUGMENT and self._capacity >= WORTH_SHORTENING
        self._suits_cg: bool | None = None if may else False
        self.arnoldi.flag_is_wrong = False

    def suits_cg(self, operator: Operator, r: PETSc.Vec) -> bool:
        """JM⁻¹ is not symmetric even if J and M are, so each is probed, once, along r."""
        if self._suits_cg is None:
            self._suits_cg = operator.is_symmetric(r, *self._Q.vecs[:3])
        return self._suits_cg

    def run(self, operator: Operator, task: Task, budget: int, show: Show | None) -> Pair:
        """`budget` is the most products that it may take."""
        window, (direction, image, *_) = self._window, self._window.inbox
        goal, self.norm = task.rtol * window.residual_norm, window.residual_norm
        self.arnoldi.steps = 0
        if task.steps == 1 and self._use is WindowUse.NONE:
            # One step has nothing to minimise, and its direction is of use even if v̂ ⊥ r.
            operator.precondition(window.residual, direction)
            operator.multiply(direction, image)
            return Pair(direction, image, 1)

        def is_done(step: int, norm: float) -> bool:
            self.norm = norm
            return bool(show and show(step, norm)) or norm <= goal

        V = window.V if self._use is WindowUse.DEFLATE else window.V[:0]
        room = min(self._capacity, budget, self._space.dimension - len(V))
        steps = min(task.steps, room)
        may_shorten = not (task.keep_basis or self._use is WindowUse.AUGMENT)
        is_long = may_shorten and operator.has_pc and steps >= WORTH_SHORTENING
        if is_long and self.suits_cg(operator, window.residual):
            steps = self._conjugate_gradients(operator, V, steps, is_done)
            return Pair(direction, image, steps, is_short=True)
        slots = window.slots if self._use is WindowUse.AUGMENT else []
        slots = slots[max(0, len(slots) - (room - steps)) :]
        may_shorten &= not operator.has_pc
        self.arnoldi.build(operator, V, steps, slots, task.images_hold, may_shorten, is_done)
        return self.pair_so_far()

    def pair_so_far(self) -> Pair:
        """That of Arnoldi's process, also from within `show`."""
        arnoldi, (direction, image, *_) = self.arnoldi, self._window.inbox
        arnoldi.assemble(arnoldi.minimiser(), direction, image)
        return Pair(direction, image, arnoldi.steps, arnoldi.is_short)

    def _conjugate_gradients(self, operator: Operator, V: Block, limit: int, is_done: Show) -> int:
        """Deflated CG, in Chronopoulos and Gear's form with one reduction a step.

        The operator is J - V·E⁻¹·Vᴴ with E = PᴴV, which unlike (I - VVᴴ)J stays symmetric under a
        preconditioner. Memory traffic bounds the cost, so p is never formed: x is combined from the
        preconditioned residuals at the end.

        On a fine mesh CG's own residual rises for many steps. So the result is the mean of the
        iterates with weights 1/(rⱼ, M⁻¹rⱼ), which is the iterate of MINRES.
        """
        space, window, w = self._space, self._window, self._space.scratch
        (x, image, *_), (r, s, mean_r) = window.inbox, self._Q.vecs[:3]
        values, vectors = np.linalg.eigh(space.gram(window.P[: len(V)], V))
        if not (np.all(values > 0) or np.all(values < 0)):
            self._suits_cg, V, values, vectors = False, V[:0], values[:0], vectors[:0, :0]
        inverse = (vectors / values) @ vectors.conj().T
        window.residual.copy(r)
        space.add(r, (V, -inverse @ space.dots((r, window.P[: len(V)]))[0]))
        r.copy(image)
        s.zeroEntries()
        # Jp = scale·s + V·(...). Keeping the factor `scale` out of s saves a pass over it.
        alphas, betas, coarse = [], [], []
        shares: list[float] = []
        alpha, gamma, scale = 0.0, 0.0, 1.0
        for step, z in enumerate(self._Z.vecs[:limit]):
            operator.precondition(r, z)
            operator.multiply(z, w)
            checking = step % DRIFT_CHECK == 1
            pairs = (z, r), (w, z), (r, r), *[(z, s)] * checking
            overlap, *sums = space.dots((z, V), *pairs)
            new_gamma, curvature, square, *conjugacy = (each.item().real for each in sums)
            c = inverse.dot(overlap)
            beta = new_gamma / gamma if step else 0.0
            curvature -= overlap.conj().dot(c).item().real + (
                beta * new_gamma / alpha if step else 0
            )
            new_alpha = new_gamma / curvature if curvature else math.nan
            drift = alpha * scale * conjugacy[0] / new_gamma + 1 if checking and new_gamma else 0
            if not (abs(drift) <= DRIFT and beta >= 0 and new_alpha * (alpha or new_alpha) > 0):
                self._suits_cg = False
                break
            alpha, gamma, scale = new_alpha, new_gamma, scale * (beta or 1)
            space.add(s, (V, c / -scale), (w, 1 / scale))
            shares.append(shares[-1] / (shares[-1] + beta) if step else 1.0)
            mean_r.axpby(shares[-1], 1 - shares[-1], r)
            r.axpy(-alpha * scale, s)
            alphas.append(alpha)
            betas.append(beta)
            coarse.append(c)
            # The norm is one step behind, so that it needs no reduction of its own.
            if is_done(step + 1, math.sqrt(square)):
                break
        # The last iterate's weight would cost another M⁻¹r, so it gets the share of the one before.
        shares.append(shares[-1] if shares else 1.0)
        mean_r.axpby(shares[-1], 1 - shares[-1], r)
        # x = Z·weights and Jx = r₀ - mean r + V·Σ weightⱼ·cⱼ.
        weights = _unroll(alphas, betas, shares)
        space.combine(x, (self._Z[: len(weights)], weights))
        correction = weights @ np.reshape(coarse, (len(weights), len(V)))
        space.add(image, (V, correction), (mean_r, -1))
        return step + 1


def _unroll(alphas: list[float], betas: list[float], shares: list[float]) -> Array:
    """The coefficients of the zⱼ in the mean, which each iterate xⱼ joined with its share.

    Here xⱼ₊₁ = xⱼ + αⱼpⱼ and pⱼ = zⱼ + βⱼpⱼ₋₁.
    """
    without_p = np.cumprod(1 - np.array(shares[:0:-1]))[::-1]
    weights = np.array(alphas * (1 - without_p), PETSc.ScalarType)
    for j in reversed(range(1, len(alphas))):
        weights[j - 1] += betas[j] * weights[j]
    return weights


def basis_capacity(method: Method, m: int, k: int, dimension: int) -> int:
    return min(m + k * (method.use is WindowUse.AUGMENT), max(dimension, 1))
