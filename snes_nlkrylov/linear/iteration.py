"""The paper's method on a linear system: GCR over a window that outlives the system.

Under a cheap PC each direction comes from a cycle. A deflated one makes this GCRO (de Sturler,
"Nested Krylov methods based on GCR", 1996), a plain one GMRESR, and an augmented one LGMRES. Under
any other PC the applications are the cost, so each is a direction of its own.
"""

import sys
from typing import NamedTuple

from petsc4py import PETSc

from .._petsc.calls import EPSILON, TINY
from ..constants import BALANCED, CONTRACTS, LONG_SOLVE, LOOSEST, STAGNATION
from ..endings import Stop
from ..krylov.cycle import Cycle, basis_capacity
from ..krylov.operator import INNER_SOLVE, Show
from ..krylov.space import Space
from ..krylov.window import Drop, Window, gcr
from ..records import Aim, Outcome, Pair, Sizes, Task
from ..watchdog import Watchdog
from .system import KspSystem

#: A cycle is asked to leave at most this, so that it takes a step even when the goal is in sight.
LOOSEST_CYCLE = 0.9
#: After a step that leaves more than this, the residual is no new direction, and the last v is.
STAGNATES = 0.97
#: A first step that leaves more shows a PC that cuts the error and not the residual.
POOR_STEP = 0.5
#: One that leaves less has met an exact PC, for which the sides are alike.
EXACT_STEP = 1e-8
#: Where rows are in unknown or mixed units, a step is credited with no more gain than this.
TRUSTED_GAIN = 0.1
#: A solve is given up after so many looks at the aim that find it no nearer.
FUTILE_CHECKS = 5


class Request(NamedTuple):
    """One solve of J·x = f, in at most `limit` steps."""

    f: PETSc.Vec
    #: M⁻¹f.
    z: PETSc.Vec
    #: With none, `show` gets the norm that the KSP tests after each step, and ends the solve.
    aim: Aim | None
    limit: float
    show: Show | None


class Iteration:
    """Solves J·x = f until an aim is met, or until the KSP's own test is content."""

    def __init__(self, space: Space, system: KspSystem, sizes: Sizes, has_cycles: bool) -> None:
        """Without cycles it restarts from its k slow modes after m more steps."""
        self.space, self.system, self.sizes = space, system, sizes
        method, k = sizes.method, min(sizes.k, max(space.dimension, 1))
        self.cycle = None
        if has_cycles:
            drop = Drop.STRETCHED if method.nested else Drop.OLDEST
            self.window = Window(space, k, drop, sizes.short_k)
            capacity = basis_capacity(method, sizes.m, k, space.dimension)
            self.cycle = Cycle(space, self.window, method.use, capacity, has_pc=True)
        else:
            self.window = Window(space, k, Drop.FAST_MODES, k + min(sizes.m, space.dimension + 1))
        #: The weighted right-hand side, and M⁻¹ times `_source`.
        self._g, self._z = space.block(2).vecs
        self._left = system.on_the_left(space.vector())
        #: The side and the versions of the operator that the window's images are of.
        self._images_of = False, 0, 0
        self._pc_varies = False
        self.forget()

    def forget(self) -> None:
        self.window.clear()
        #: Whether solves are so long that new images for the window pay.
        self._is_long = False
        if self.cycle:
            self.cycle.forget_symmetry(self.sizes.method.nested and self.system.may_use_cg)

    def solve(self, request: Request, x: PETSc.Vec, steps_in_x: int = 0) -> Outcome:
        """If another method has spent `steps_in_x` on x, the cycles take that as a direction."""
        system, cycle, self._request = self.system, self.cycle, request
        self._steps = self._shown = 0
        self._is_long |= bool(cycle) and steps_in_x > LONG_SOLVE
        with INNER_SOLVE:
            system.weighted(request.f, self._g)
            self._norms = [norm or TINY for norm in self.space.norms(self._g, request.z, request.f)]
            try:
                # The cycles have the PC where the KSP has it, but CG needs it on the right.
                may_be_left = bool(cycle and not cycle.suits_cg(system, request.z))
                self._begin(may_be_left and system.is_left)
                if cycle and steps_in_x:
                    next(gcr(self.window, lambda: self._pair_of(x)))
                outcome = self._iterate()
            except Stop:
                outcome = Outcome(self._steps, 1.0, has_arrived=False)
        self.window.step.copy(x)
        del self._request
        if cycle:
            self._is_long = steps_in_x + outcome.steps > LONG_SOLVE
        else:
            self._is_long |= outcome.steps > system.long_solve
        # A solve that has only run out of steps has still found slow modes.
        if not outcome.has_arrived and outcome.steps < request.limit:
            self.forget()
        return outcome

    def _begin(self, is_left: bool) -> None:
        """Bring the window's images up to date, and take its part out of the right-hand side."""
        window, system, aim = self.window, self.system, self._request.aim
        norm, z_norm, f_norm = self._norms
        self._is_left, self._operator = is_left, self._left if is_left else system
        images_of = is_left, system.version, system.set_ups * is_left
        if images_of != self._images_of:
            # On the left a new image costs an application, which only a cheap PC can afford.
            is_dear = not self.cycle and (is_left or self._images_of[0])
            if is_dear or not self._is_long:
                window.clear()
            window.refresh(system.restrict, self._operator.multiply, window.capacity)
        self._images_of = images_of
        window.begin_solve(*((self._request.z, z_norm) if is_left else (self._g, norm)))
        if window.size:
            window.minimise()
        self._request.z.copy(self._z)
        self._source, self._has_z = self._g, not is_left
        self._gain, self._size_of_krylov_space = 0.0, -1
        #: The factor by which the true residual may lag, and the norm at which to look at the aim.
        self._slack, self._goal = 1.0, 0.0
        if aim and system.is_left and (is_left or self.cycle):
            self._slack = max(min(BALANCED, LOOSEST / aim.reduction), 1.0)
        if aim:
            part = min(aim.reduction * (1.0 if is_left else self._slack), aim.norm / f_norm)
            self._goal = part * (z_norm if is_left else norm)

    def _iterate(self) -> Outcome:
        window, (_, _, aim, limit, show) = self.window, self._request
        self._has_ended = bool(show and show(0, self._norms[self.system.is_left]))
        progress = Watchdog(STAGNATION, CONTRACTS)
        checks = Watchdog(FUTILE_CHECKS, CONTRACTS)
        passes = gcr(window, self._by_cycle if self.cycle else self._by_pc)
        while not self._has_ended:
            before, steps = window.residual_norm, max(next(passes), 1)
            norm, self._gain = window.residual_norm, window.residual_norm / (before or TINY)
            if not self._steps and self._does_better_on_the_left():
                self._begin(is_left=True)
                continue
            self._steps += steps
            if show and self._shown < self._steps:
                is_tested = self.system.is_left and not aim
                self._show(0, self._error(exactly=True) if is_tested else norm)
            # The window stays empty if J maps the residual's directions to zero.
            is_over = not (progress.allows(norm, steps) and window.size) or self._steps >= limit
            if aim and (norm <= self._goal or is_over):
                reduction, shortfall = self._measure(aim)
                # On the left, a PC that varies lowers the window's residual and not the true one.
                self._pc_varies |= (is_futile := not checks.allows(shortfall)) and self._is_left
                if is_over or is_futile or not shortfall > 1:
                    return Outcome(self._steps, reduction, shortfall <= 1)
                self._goal = norm / shortfall * (CONTRACTS if self.cycle else 1)
            elif is_over:
                break
        return Outcome(self._steps, 1.0, self._has_ended)

    def _does_better_on_the_left(self) -> bool:
        """Asked after the first step, which is then thrown away.

        A multigrid cycle often raises the residual, so that a short solve ends sooner on the left.
        And weighted rows can stall where the application's left-preconditioned KSP does not.
        """
        if self.cycle or self._is_left or self._pc_varies or not self.system.is_left:
            return False
        if self.system.rows:
            return self._gain > EXACT_STEP
        return self._gain > POOR_STEP and not self._is_long

    # The subroutines

    def _by_cycle(self) -> Pair:
        assert self.cycle
        rtol = min(self._goal / (self.window.residual_norm or 1), LOOSEST_CYCLE)
        most = self.sizes.m if self.sizes.method.nested else 1
        steps = int(min(most, max(self._request.limit - self._steps, 1)))
        show = self._request.show and (lambda step, norm: step > 0 and self._show(step, norm))
        task = Task(steps, rtol, images_hold=True)
        return self.cycle.run(self._operator, task, sys.maxsize, show)

    def _by_pc(self) -> Pair:
        window = self.window
        if self._gain > STAGNATES and window.size == self._size_of_krylov_space:
            self._precondition(window.V.vecs[-1])
        elif not self._has_z:
            self._precondition(window.residual)
        # The last v extends the residual's Krylov space, unless it comes from f or follows a drop.
        is_from_f = self._source is self._g and window.size
        self._has_z, self._size_of_krylov_space = False, -1 if is_from_f else window.size + 1
        return self._pair_of(self._z)._replace(source=self._source)

    def _precondition(self, source: PETSc.Vec) -> None:
        self._operator.precondition(source, self._z)
        self._source, self._has_z = source, True

    def _pair_of(self, change: PETSc.Vec) -> Pair:
        direction, image, *_ = self.window.inbox
        change.copy(direction)
        self._operator.multiply(direction, image)
        return Pair(direction, image, 1)

    # What has been reached

    def _error(self, exactly: bool) -> float:
        """‖M⁻¹r‖. On the right that takes an application, unless the last one gives an estimate."""
        if self._is_left:
            return self.window.residual_norm
        if exactly or self.cycle or self._source in self.window.V.vecs:
            self._precondition(self.window.residual)
            return self.space.norms(self._z)[0]
        # M⁻¹r is taken to have fallen as r has. Large rows can make that look better than it is.
        imbalance = 1.0 if self.system.rows else self.system.imbalance
        gain = min(max(self._gain, EPSILON) * imbalance, max(self._gain, TRUSTED_GAIN))
        return gain * self.space.norms(self._z)[0]

    def _measure(self, aim: Aim) -> tuple[float, float]:
        """The worse reduction of r and of M⁻¹r, and the factor by which they miss the aim."""
        system, r, error = self.system, self.window.residual, self._error(exactly=False)
        if self._is_left:
            # An old PC is blind to rows that have shrunk since, so the true residual counts too.
            system.multiply(self.window.step, r := self.window.inbox.image)
            r.aypx(-1.0, self._g)
        left, plain_left = self.space.norms(r, system.unweighted(r))
        reduction = max(left / self._norms[0] / self._slack, error / self._norms[1])
        return reduction, max(reduction / aim.reduction, plain_left / aim.norm)

    def _show(self, step_of_cycle: int, norm: float) -> bool:
        assert self._request.show
        self._shown = self._steps + step_of_cycle
        self._has_ended = bool(self._request.show(self._shown, norm))
        return self._has_ended

    def build_solution(self, x: PETSc.Vec) -> None:
        """From within the request's `show`."""
        window = self.window
        window.step.copy(x)
        if self.cycle and self._shown > self._steps:
            direction, image, *_ = self.cycle.pair_so_far()
            (deflated,) = self.space.dots((image, window.V))
            self.space.add(x, (window.P, -deflated), (direction, 1.0))
