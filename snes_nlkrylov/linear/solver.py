"""A sequence of linear systems on one KSP: the kept PC, and the ladder of fallbacks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.matrices import SHELLS
from .._petsc.pc import get_over_failure, has_failed_here
from ..constants import BALANCED, CONTRACTS, LONG_SOLVE, PETSC_RESTART, STAGNATION
from ..krylov.contiguous import create_space
from ..krylov.machine import has_room
from ..krylov.operator import Show
from ..records import Aim, Counts, Outcome, PcKind, Sizes
from ..stopwatch import Timed, untimed
from .account import (
    FACTORED_DIGITS,
    ON_A_GRID,
    PATIENCE,
    TYPICAL,
    WHOLE_SOLVER,
    Account,
    Prices,
    estimate_prices,
    kind_of,
)
from .iteration import Iteration
from .preconditioner import KeptPreconditioner
from .stock import StockMethod
from .system import KspSystem

#: A way to solve: it takes the aim and the most steps.
Way = Callable[[Aim, float], Outcome]


@dataclass(slots=True)
class Client:
    """Whom a run of solves is for: what they allow, and what they want to hear."""

    counts: Counts = field(default_factory=Counts)
    timed: Timed = untimed
    #: Whether only a method of PETSc's may solve, as when the application watches its iterations.
    needs_stock_method: bool = False
    #: Prices that replace the estimate; None if there are none yet.
    prices: Callable[[], Prices | None] = lambda: None
    #: Whether the callbacks are taken to be as cheap as a stencil.
    is_on_a_grid: bool = False
    #: Whether nothing suggests that the solve is one of many.
    is_alone: bool = False
    #: These take words for the monitor, and each step of our iterations.
    note: Callable[..., None] = lambda text, again=False: None
    show: Show | None = None


class LinearSolver(ABC):
    """Decides when the PC is set up and which method solves, and keeps what they have learnt.

    A subclass supplies the right-hand side, and the stock method of PETSc's that is the safeguard.
    `TakeoverSolver` works inside the application's KSPSolve, and `LinearGCRO` as a KSP of its own.
    """

    def __init__(self, like: PETSc.Vec, sizes: Sizes, has_shells: bool, may_use_cg: bool) -> None:
        self._sizes, self._has_shells = sizes, has_shells
        self.space, self.pc = create_space(like, has_shells), KeptPreconditioner()
        self.system = KspSystem(self.space, self._multiply, self._apply_pc, may_use_cg)
        self._stock = StockMethod()
        self._iteration: Iteration | None = None
        self.kind, self._estimated = PcKind.NONE, TYPICAL[PcKind.NONE]
        self._needs_prices = True
        #: Rises whenever M⁻¹ becomes another operator.
        self.pc_version = 0
        #: The residuals that an assembly has called, as a coloured one does.
        self.assembly_calls = 0.0
        #: ‖b - Jx‖/‖b‖ after the last solve, or 0 where that is not measured.
        self.left_of_residual = 0.0
        self.forget()

    def forget(self) -> None:
        self.account, self._last_steps = Account(self._estimated), 0
        #: Whether the PC was made from the present matrix object, with its present pattern.
        self._has_same_pattern = False
        if self._iteration:
            self._iteration.forget()

    def begin(self, ksp: PETSc.KSP, client: Client) -> None:
        self._ksp, self._client, self._iterates = ksp, client, petsc_ksp.iterates(ksp)
        self.pc.begin(ksp, client.timed)
        self.system.is_left = petsc_ksp.tests_on_the_left(ksp)

    def end(self) -> None:
        """Leave the KSP as the application made it."""
        self.pc.end()
        self._ksp = self._client = None  # type: ignore[assignment]

    def destroy(self) -> None:
        for part in self._iteration and self._iteration.space, self._stock, self.pc, self.space:
            if part:
                part.destroy()
        self.system.matrix = self._pc_matrix = PETSc.Mat()

    @property
    def window_size(self) -> int:
        return self._iteration.window.size if self._iteration else 0

    @property
    def steps_call_residual(self) -> bool:
        return self.system.is_differenced

    @property
    def keeps_ksp(self) -> bool:
        """A lone solve under an expensive PC has no later ones to win back what a try has lost."""
        is_inexact = self.kind is PcKind.EXPENSIVE and not self.account.pc_is_exact
        return self._client.is_alone and is_inexact

    @property
    def work_vectors(self) -> int:
        return sum(len(each.space.vectors) for each in (self, self._iteration) if each)

    def _multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self._client.timed(self.system.matrix.mult)(direction, image)
        self._client.counts.products += 1

    def _apply_pc(self, f: PETSc.Vec, z: PETSc.Vec) -> None:
        self.pc.apply(f, z)
        self._client.counts.applications += 1

    # The matrix and the PC

    def lose_pc(self, cause: str) -> None:
        self.account.why_pc_is_unusable = self.account.why_pc_is_unusable or cause

    def note_failure(self, cause: str) -> None:
        """The PC may be at fault, so not even the same matrix will keep it."""
        self.lose_pc(cause)
        self.system.checksum_at_set_up = None

    def note_matrix(self, operator: PETSc.Mat, matrix: PETSc.Mat, may_weigh: bool) -> bool:
        """The matrices have new values. True if the PC was made from this matrix and pattern."""
        self.system.read(operator, matrix, may_weigh)
        is_unchanged = self.system.is_unchanged_here and self.pc.is_as_we_set_it_up
        is_other, has_changed = self.space.maxima(not self.pc.fits_here(matrix), not is_unchanged)
        self._has_same_pattern, self._pc_matrix = not is_other, matrix
        self.pc.is_old = bool(is_other or has_changed or self.system.free)
        if not self.pc.is_old:
            self.account.note_set_up()
        if self.account.keeps_pc and BALANCED < self.system.drift < math.inf:
            self.lose_pc("rows have changed their units")
        is_same = self._has_same_pattern and self.pc.is_self_contained and not self.system.free
        self.pc_version += not is_same
        return self._has_same_pattern

    def set_up_cause(self, aim: Aim | None = None) -> str:
        """Why the PC is to be set up before a solve with this aim, or nothing if it is not."""
        account = self.account
        if account.why_pc_is_unusable or not self.pc.is_old:
            return account.why_pc_is_unusable
        if self._iterates and not self.has_room(self._ksp.max_it / 2):
            return "few steps are allowed"
        if self.keeps_ksp and not account.is_sure_to_last(self._ksp.rtol):
            return "a lone solve"
        reduction = aim.resolved(self._ksp.rtol * self._iterates).reduction if aim else 1.0
        return (
            account.set_up_cause(reduction)
            if self._iterates or account.pc_is_exact
            else "a new matrix"
        )

    def set_up_now(self, cause: str) -> bool:
        """Set the PC up for the matrices last noted. False if that has failed on any rank."""
        self._ksp.setOperators(self.system.matrix, self._pc_matrix)
        has_failed = not self.pc.set_up() or has_failed_here(self._ksp.getPC())
        self.note_set_up(cause)
        if has_failed := self.space.anywhere(has_failed):
            self.note_failure("the set-up failed")
            get_over_failure(self.pc.pc)
        return not has_failed

    def note_set_up(self, cause: str = "") -> None:
        """With no cause, somebody else has made it."""
        self.pc.note_set_up(self._has_same_pattern)
        self.system.note_set_up()
        self.account.note_set_up()
        self.pc_version += 1
        if not self._has_same_pattern:
            self.kind = kind_of(self.pc.pc, self._pc_matrix)
            self._needs_prices = self._has_same_pattern = True
        if not cause:
            self.system.checksum_at_set_up = None
        elif self.kind is not PcKind.NONE:
            self._client.counts.set_ups += 1
            self._client.note(f"set-up: {cause}", again=True)

    # The ladder

    def _solve(self, aim: Aim, steps_in_x: int = 0) -> Outcome:
        """Try one way after another, within the KSP's limit on the steps of all together."""
        self._steps, self._has_tried = steps_in_x, steps_in_x > 0
        for outcome in self._tries(aim):
            self._steps, self._has_tried = self._steps + outcome.steps, True
            self.note_solve(outcome)
            if outcome.has_arrived or self._steps_left() <= 0:
                break
        if not outcome.has_arrived:
            self.note_failure("the last solve failed")
        return outcome._replace(steps=self._steps)

    def _tries(self, aim: Aim) -> Iterator[Outcome]:
        # What the stock method solves we must solve, so half of the limit is left to it.
        reserve = self._ksp.max_it / 2
        if self.pc.is_old:
            limit = min(self.account.affordable_steps(aim.reduction), self._steps_left() - reserve)
            yield self._cheapest_way()(aim, limit)
            self.set_up_now("slow convergence")
        way, limit = self._cheapest_way(), self._steps_left() - reserve
        # On new factors GMRES takes two applications and the window one. But until nonlinearity is
        # seen to be small, the aim is the KSP's own, and the KSP solves so that no bit changes.
        is_stock = way == self._by_stock or self.kind is PcKind.DIRECT
        is_usual = not self._iterates or (is_stock and aim == Aim(self._ksp.rtol))
        if self.has_room(limit) and not is_usual:
            yield way(aim, limit)
        yield self._by_stock(None, self._steps_left())
        # Our right-hand sides differ from Newton's, so GMRES may break down only under us.
        if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN:
            yield self._by_window(aim, self._steps_left())

    def _cheapest_way(self) -> Way:
        system, is_old = self.system, self.pc.is_old
        if not self._iterates:
            return self._by_window
        # A solve that has converged but hardly lowered ‖b - Jx‖ shows a nearly singular matrix.
        if (
            self._client.needs_stock_method
            or system.is_singular
            or self.left_of_residual > CONTRACTS
            or self.keeps_ksp
        ):
            return self._by_stock
        if not self.kind.is_cheap:
            # Differenced products are too dear to spend on slow modes for a PC that may not last.
            return self._by_stock if system.is_differenced and not is_old else self._by_window
        # Only the window keeps an old PC away from the unknowns that a bound now holds.
        if system.free and is_old:
            return self._by_window
        # PETSc's methods run in C, so the window takes only the solves in which restarts would lose
        # the slow modes. CG has none, and a long restart is the application's choice.
        if not 0 < self._restart() <= PETSC_RESTART or (system.rows and system.is_left):
            return self._by_stock
        is_long = self._last_steps > max(self._sizes.m, LONG_SOLVE)
        return self._by_window if is_long else self._by_stock_then_window

    def _by_stock_then_window(self, aim: Aim, limit: float) -> Outcome:
        """GMRES runs up to its first restart. That is a cycle, whose result begins the window."""
        first = self._by_stock(aim, min(self._restart(), limit))
        if first.has_arrived or not self._restart() == first.steps < limit:
            return first
        rest = self._by_window(aim, limit - first.steps, first.steps)
        return rest._replace(steps=first.steps + rest.steps)

    def has_room(self, limit: float) -> bool:
        """Whether so many steps are well over the most that the KSP alone has needed."""
        return limit >= PATIENCE * (self.account.steps_without_window(self._ksp.rtol) or STAGNATION)

    def iteration(self) -> Iteration:
        """That for this kind of PC. It gets its vectors now, and more if restarts prove short."""
        present, has_cycles = self._iteration, self.kind.is_cheap
        if present and bool(present.cycle) == has_cycles:
            sizes, restart = present.sizes, self._restart()
            may_grow = sizes.follows_restart and restart > max(sizes.m, PETSC_RESTART)
            if has_cycles or not (may_grow and self._last_steps > sizes.m + sizes.k):
                return present
            sizes = replace(sizes, m=min(2 * sizes.m, restart))
            if not has_room(self.space.scratch, 3 * (sizes.m + sizes.k)):
                return present
        else:
            is_exact = self.account.pc_is_exact and not has_cycles
            sizes = replace(self._sizes, k=0) if is_exact else self._sizes
        if present:
            present.space.destroy()
        space = create_space(self.space.scratch, self._has_shells)
        self._iteration = Iteration(space, self.system, sizes, has_cycles)
        return self._iteration

    def note_solve(self, outcome: Outcome) -> None:
        account, self._last_steps = self.account, outcome.steps
        account.note_solve(outcome, self.pc.is_old)
        if not outcome.has_arrived:
            return
        if self._needs_prices:
            self._estimated = estimate_prices(self.pc.pc, self.kind, self.space)
            self._needs_prices = False
        prices = self._estimated
        if self.kind is PcKind.EXPENSIVE and account.pc_is_exact:
            is_factored = account.rate >= FACTORED_DIGITS and self.pc.pc.getType() in SHELLS
            prices = TYPICAL[PcKind.DIRECT] if is_factored else WHOLE_SOLVER
        if self._client.is_on_a_grid:
            prices = prices._replace(**ON_A_GRID)
        prices = prices._replace(
            assembly=max(prices.assembly, self.assembly_calls * prices.residual)
        )
        if self.steps_call_residual:
            prices = prices._replace(application=prices.application + prices.residual)
        account.prices = self._client.prices() or prices

    # What a subclass supplies

    @abstractmethod
    def _by_stock(self, aim: Aim | None, limit: float) -> Outcome:
        """Solve from zero by PETSc's method: to an aim of ours, or else just as the KSP is set."""

    @abstractmethod
    def _by_window(self, aim: Aim, limit: float, steps_in_x: int = 0) -> Outcome:
        """Solve by our iteration. x may hold what so many steps of the stock method have found."""

    def _restart(self) -> int:
        """That of the stock method, or 0 if it has none."""
        return petsc_ksp.restart_length(self._ksp)

    def _steps_left(self) -> float:
        return self._ksp.max_it - self._steps if self._iterates else math.inf
