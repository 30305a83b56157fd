"""The linear level: Newton's steps, solved on a kept PC and only as far as they are of use."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from .._petsc.calls import COMPLEX, TINY
from ..constants import CONTRACTS_WELL, LOOSEST, NEARLY_WHOLE
from ..krylov.space import Size
from ..linear.nested_solver import NestedSolver
from ..linear.preconditioner import Changes
from ..records import Aim, Stopping
from .history import LastRoot, remember_root
from .planner import Planner
from .purity import Purity

#: So many steps before the limit on iterations are Newton's own, at the KSP's accuracy.
LAST_CHANCES = 3


@dataclass(slots=True, eq=False)
class Iterate:
    """An x with its residual f, and with z = M⁻¹f once that is asked for."""

    x: PETSc.Vec
    f: PETSc.Vec
    z: PETSc.Vec
    norm: float = 0.0
    #: The size of z, and the version of the PC that made it; -1 if none has.
    z_size: Size = Size(0.0, 0.0)
    pc_version: int = -1


@dataclass(frozen=True, slots=True)
class Terms:
    """How far one solve may depart from what the application's KSP would do."""

    stopping: Stopping
    #: The step of the TS whose stage it solves, or 0.
    time_step: float
    #: Whether anything of the last solve is kept. None keeps it if this one goes on from its root.
    recycle: bool | None
    #: Whether a linear solve may be looser than the KSP's tolerance, and whether tighter.
    may_loosen: bool
    may_tighten: bool
    #: Whether the last step must have a new Jacobian.
    ends_fresh: bool
    #: Whether a step may go without a call of the Jacobian callback, as J follows x by itself.
    may_skip_assembly: bool


class NewtonSteps:
    """Follows Newton's iterates, learns from each step, and sets the aim of the next."""

    def __init__(self, linear: NestedSolver) -> None:
        self.linear, self.space = linear, linear.space
        self._iterates = [Iterate(*self.space.block(3).vecs) for _ in range(3)]
        self._move, self._defect = self.space.block(2).vecs
        self._last_root, self._time_step = LastRoot(self.space), 0.0
        #: The solve's start; the point that the next step sets out from, and the one before.
        self.start = Iterate(self.space.vector(), self.space.vector(), PETSc.Vec())
        self.here, self.before = self._iterates[:2]
        self.purity = Purity()
        self._forget()

    def _forget(self) -> None:
        self.linear.forget()
        self.planner = Planner()
        #: Whether the matrix holds a Jacobian of ours.
        self.has_matrix = False
        #: Whether the last step had a new Jacobian, and whether the line search has cut it.
        self._is_fresh = self._was_damped = False
        #: Whether the application has written into the matrix between two steps.
        self.matrix_is_shared = False
        #: Whether no step has changed the sign of an unknown.
        self.keeps_signs = not COMPLEX

    def begin(self, x: PETSc.Vec, f: PETSc.Vec, terms: Terms) -> bool:
        """Take the start of a solve. True if it goes on from the last root."""
        self._terms, linear, here = terms, self.linear, self._take(x, f)
        gap = self._last_root.gap_to(x, self._move)
        (f_size, x_size, gap_size), others = self.space.sizes((f, x, gap), linear.pc.changes_here())
        goes_on = bool(terms.time_step) or self._last_root.is_near(gap_size.length)
        if not (goes_on if terms.recycle is None else terms.recycle):
            self._forget()
        self._note_changes(Changes(*others))
        self.planner = self.planner if goes_on else Planner()
        # The shift in a TS's Jacobian goes with the inverse of its step.
        shorter, longer = sorted((terms.time_step, self._time_step))
        change = 1 - shorter / longer if shorter else 0.0
        self.planner.begin_solve(terms.stopping, linear.account, change)
        self._time_step, self._was_damped = terms.time_step, False
        self._note_sizes(f_size, x_size)
        x.copy(self.start.x)
        f.copy(self.start.f)
        self.start.norm = here.norm
        if not (goes_on := goes_on and terms.recycle is not False):
            self.purity.forget()
        return goes_on

    def arrive(self, x: PETSc.Vec, f: PETSc.Vec, is_last: bool = False) -> None:
        """Take the point that a step of Newton's loop has reached."""
        linear, move, defect = self.linear, self._move, self._defect
        before, here = self.here, self._take(x, f)
        move.waxpy(-1.0, x, before.x)
        defect.waxpy(-1.0, linear.residual, f)
        flags = *linear.pc.changes_here(), self.keeps_signs and self._changes_sign(before, here)
        sizes, (*others, changes_sign) = self.space.sizes((f, x, move, defect), flags)
        self._note_changes(changes := Changes(*others))
        self.matrix_is_shared |= changes.is_refilled
        self.keeps_signs &= not changes_sign
        self._note_sizes(*sizes[:2])
        if linear.outcome.has_arrived and not linear.is_preonly_and_inexact:
            self._observe(sizes[2], sizes[3].length, is_last)
            # A step that leaves θ changes J by 2θ.
            linear.account.has_moved |= self.planner.matrix_age > 2 * CONTRACTS_WELL

    def end(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """The solve has converged."""
        self.arrive(x, f, is_last=True)
        if not self.purity.solves:
            remember_root(x)  # The next solve may have a SNES of its own.
        self.purity.solves += 1
        distance = self._last_root.replace(x, self.start.x)
        if distance and self.start.norm:
            self.planner.error_per_norm = distance / self.start.norm

    def _take(self, x: PETSc.Vec, f: PETSc.Vec) -> Iterate:
        self.before, self.here = self.here, self.spare_iterate(self.here)
        x.copy(self.here.x)
        f.copy(self.here.f)
        return self.here

    def spare_iterate(self, *kept: Iterate) -> Iterate:
        spare = next(each for each in self._iterates if each not in kept)
        spare.pc_version = -1
        return spare

    def _note_changes(self, changes: Changes) -> None:
        self.linear.note_changes(changes)
        self.has_matrix &= not changes.is_refilled

    def _note_sizes(self, f_size: Size, x_size: Size) -> None:
        self.here.norm = f_size.length
        self.planner.observe_norm_of_x(x_size.length)

    def _changes_sign(self, before: Iterate, here: Iterate) -> bool:
        self.space.scratch.pointwiseMult(before.x, here.x)
        return bool(self.space.scratch.array_r.min(initial=0.0) < 0)

    def _observe(self, move: Size, defect: float, is_last: bool) -> None:
        """`defect` is what the linear model has not foreseen of the new residual."""
        planner, length, whole = self.planner, move.length, self.linear.step_length
        if not 0 < length + defect < math.inf or not length:
            return
        self._was_damped = length < NEARLY_WHOLE * whole and not is_last
        if self._was_damped:
            planner.observe_damping(length)
            planner.move(length, whole - length)
            return
        ratio = self._contraction(move, is_last)
        theta = ratio * min(defect / (self.here.norm or TINY), 1.0)
        if self._is_fresh:
            planner.observe_newton(length, theta, defect, is_last)
        else:
            planner.observe_kept_matrix(length, theta)
        planner.move(length, min(ratio, 1.0) * length)

    def _contraction(self, move: Size, is_last: bool) -> float:
        """What the last step has left of the error: by M⁻¹f if that is worth it, else by ‖f‖."""
        linear, before, here = self.linear, self.before, self.here
        account, by_norm = linear.account, here.norm / (before.norm or TINY)
        if account.pc_is_exact and not linear.pc.is_old:
            self._move.copy(before.z)
            before.z_size, before.pc_version = move, linear.pc_version
        # In ‖f‖ a good step may look poor, and large rows may hide a poor one. M⁻¹f tells both.
        # It costs an application, unless the next solve starts from it on the same PC.
        is_clearly_good = by_norm * linear.system.imbalance < CONTRACTS_WELL and not linear.nests
        if (
            is_last
            or not account.keeps_pc
            # A lone solve would not earn the applications back, so a poor look counts.
            or (linear.keeps_ksp and by_norm > CONTRACTS_WELL)
            or (is_clearly_good and (account.set_up_cause() or not linear.takes_z))
        ):
            return by_norm
        left, whole = (self.preconditioned(point).z_size.length for point in (here, before))
        ratio = left / (whole or TINY)
        return ratio if ratio < math.inf else 1.0

    def preconditioned(self, point: Iterate) -> Iterate:
        """Make the point's z that of the present PC."""
        if point.pc_version != self.linear.pc_version:
            self.linear.system.precondition_plainly(point.f, point.z)
            (point.z_size,), _ = self.space.sizes((point.z,))
            point.pc_version = self.linear.pc_version
        return point

    def note_matrix(
        self, operator: PETSc.Mat, matrix: PETSc.Mat, free: PETSc.Vec | None = None
    ) -> None:
        """The matrices hold the Jacobian at `here`."""
        self.linear.system.free = free
        self.linear.account.age += self.planner.matrix_age
        if not self.linear.note_matrix(operator, matrix, may_weigh=True):
            self.linear.lose_pc("the matrix changed")
        self.has_matrix = True
        self.planner.observe_assembly()

    def take_next_solve(
        self,
        f: PETSc.Vec,
        iteration: int,
        is_fresh: bool = True,
        set_moves: bool = False,
        first: Callable[[], None] | None = None,
    ) -> None:
        """Step 6: set the aim of the KSP's next solve, which is for f, and take that solve over.

        `set_moves` if bounds hold other unknowns than in the last step. `first` runs as the solve
        begins.
        """
        terms, planner, here, self._is_fresh = self._terms, self.planner, self.here, is_fresh
        is_bounded_and_far = set_moves or (self.linear.system.free and self._was_damped)
        if not (terms.may_loosen and iteration + LAST_CHANCES < terms.stopping.max_it):
            aim = Aim(0.0)
        elif is_bounded_and_far:
            # An accurate step would be for the wrong unknowns, or be cut short.
            aim = Aim(LOOSEST)
        elif is_fresh:
            aim = planner.newtons_aim(terms.may_tighten)
        else:
            aim = Aim(planner.kept_matrix_reduction())
        if not f.equal(here.f):  # A hook or the Jacobian callback has changed it.
            f.copy(here.f)
            here.norm, here.pc_version = self.space.norms(f)[0], -1
        self.linear.take_next_solve(aim, lambda: self.preconditioned(here).z, first)
