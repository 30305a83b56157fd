"""A sequence of linear systems on one KSP, solved with a kept PC and a recycled window."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.matrices import SHELLS
from .._petsc.pc import has_failed_here
from ..constants import LONG_SOLVE, PETSC_RESTART
from ..krylov.contiguous import create_space
from ..krylov.machine import has_room
from ..krylov.operator import Show
from ..records import Aim, Counts, Outcome, PcKind, Sizes
from ..stopwatch import Timed, untimed
from .account import Account
from .cycles import Cycles
from .preconditioner import Changes, KeptPreconditioner
from .prices import TYPICAL, WHOLE_SOLVER, Prices, estimate_prices, kind_of
from .slow_modes import SlowModeSolver
from .stock import StockMethod
from .weighted import WeightedSystem

Iteration = Cycles | SlowModeSolver


@dataclass(slots=True)
class Client:
    """Whom a run of solves is for: what they allow, and what they want to hear."""

    counts: Counts = field(default_factory=Counts)
    timed: Timed = untimed
    #: Whether only the KSP's own method may solve, as the application watches its iterations.
    needs_own_method: bool = False
    #: Prices that replace the estimate; None if there are none yet.
    prices: Callable[[], Prices | None] = lambda: None
    #: These hear the cause of each set-up, and each step of our iterations.
    note_set_up: Callable[[str], None] = lambda cause: None
    show: Show | None = None


class LinearSolver:
    """Decides when the PC is set up and which iteration solves, and keeps what they have learnt.

    `TakeoverSolver` puts it to work inside the application's KSPSolve, and `LinearGCRO` as a KSP
    of its own. Both also have a stock method of PETSc's, which solves whatever ours do not.
    """

    def __init__(self, like: PETSc.Vec, sizes: Sizes, has_shells: bool) -> None:
        self._sizes, self._has_shells = sizes, has_shells
        self.space = create_space(like, has_shells)
        self.pc = KeptPreconditioner()
        self.system = WeightedSystem(self.space, self.pc)
        self._g = self.space.vector()
        self._stock = StockMethod()
        self._iteration: Iteration | None = None
        self.kind, self._estimated = PcKind.NONE, TYPICAL[PcKind.NONE]
        self._matrices = PETSc.Mat(), PETSc.Mat()
        self._needs_prices = True
        #: Rises whenever M⁻¹ becomes another operator.
        self.pc_version = 0
        self.forget()

    def forget(self) -> None:
        self.account, self._last_steps = Account(self._estimated), 0
        #: Whether the PC was made from the present matrix object, with its present pattern.
        self._has_same_pattern = False
        if self._iteration:
            self._iteration.forget()

    def begin(self, ksp: PETSc.KSP, client: Client) -> None:
        self._ksp, self._client = ksp, client
        self.pc.begin(ksp, client.timed)
        self.system.begin(client.counts, client.timed, petsc_ksp.tests_on_the_left(ksp))

    def end(self) -> None:
        """Leave the KSP as the application made it."""
        self.pc.end()
        self._ksp = self._client = None  # type: ignore[assignment]

    @property
    def window_size(self) -> int:
        return self._iteration.window_size if self._iteration else 0

    @property
    def work_vectors(self) -> int:
        return sum(len(each.space.vectors) for each in (self, self._iteration) if each)

    # The matrix and the PC

    def lose_pc(self, cause: str) -> None:
        self.account.why_pc_is_unusable = self.account.why_pc_is_unusable or cause

    def note_changes(self, changes: Changes) -> None:
        """Take in what others have done on any rank."""
        if changes.is_replaced or (changes.is_refilled and changes.is_set_up):
            self.lose_pc("the matrix changed")
        elif changes.is_set_up and not self.account.why_pc_is_unusable:
            self.note_set_up()  # They have set the PC up for our matrix.
        self.pc.is_old |= changes.is_refilled

    def note_matrix(
        self, operator: PETSc.Mat, matrix: PETSc.Mat, free: PETSc.Vec | None = None
    ) -> bool:
        """The matrices have new values. True if the PC was made from this matrix and pattern."""
        self._has_same_pattern = not self.space.anywhere(not self.pc.fits_here(matrix))
        self.pc.is_old, self._matrices = True, (operator, matrix)
        self.system.read(operator, matrix, free)
        if self.account.keeps_pc and self.system.rows_have_changed_units():
            self.lose_pc("rows have changed their units")
        self.pc_version += bool(free) or not (self._has_same_pattern and self.pc.is_self_contained)
        return self._has_same_pattern

    def set_up_cause(self, aim: Aim) -> str:
        """Why the PC is to be set up before a solve with this aim, or nothing if it is not."""
        account = self.account
        return account.set_up_cause(aim.reduction) if self.pc.is_old else account.why_pc_is_unusable

    def set_up_now(self, cause: str) -> bool:
        """Set the PC up for the matrices last noted. False if that has failed on any rank."""
        has_failed = not self.pc.set_up() or has_failed_here(self._ksp.getPC())
        self.count_set_up(cause)
        if has_failed := self.space.anywhere(has_failed):
            self.lose_pc("the set-up failed")
        return not has_failed

    def count_set_up(self, cause: str) -> None:
        self.note_set_up()
        if self.kind is not PcKind.NONE:
            self._client.counts.set_ups += 1
            self._client.note_set_up(cause)

    def note_set_up(self) -> None:
        self.pc.note_set_up(self._has_same_pattern)
        self.system.note_set_up()
        self.account.note_set_up()
        self.pc_version += 1
        if not self._has_same_pattern:
            self.kind = kind_of(self.pc.pc, self.pc.pc.getOperators()[1])
            self._needs_prices = self._has_same_pattern = True

    # The solves

    def _expects_restarts(self) -> bool:
        """Whether the last solve was long enough for GMRES to restart, and lose its slow modes.

        Under a cheap PC the cycles then take the next. A method that never restarts, such as CG,
        keeps its solves: its steps are cheaper than ours, and the window saves too few of them.
        """
        return self._last_steps > max(self._sizes.m, LONG_SOLVE)

    def iteration(self) -> Iteration:
        """That for this kind of PC. It gets its vectors now, and more once it runs out of room."""
        present, sizes = self._iteration, self._sizes
        if self.kind.is_cheap:
            if isinstance(present, Cycles):
                return present
            return self._replace_iteration(partial(Cycles, system=self.system, sizes=sizes))
        steps, k = sizes.m, 0 if self.account.pc_is_exact else sizes.k
        if isinstance(present, SlowModeSolver):
            if self._last_steps <= present.steps + k or not sizes.follows_restart:
                return present
            steps = min(2 * present.steps, petsc_ksp.restart_length(self._ksp))
            if steps <= max(present.steps, PETSC_RESTART):
                return present
            if not has_room(self.space.scratch, 2 * steps + 3 * k):
                return present
        create = partial(SlowModeSolver, system=self.system, steps=steps, k=k)
        return self._replace_iteration(create)

    def _replace_iteration(self, create: Callable[..., Iteration]) -> Iteration:
        if self._iteration:
            self._iteration.space.destroy()
        self._iteration = create(create_space(self.space.scratch, self._has_shells))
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
            is_factored = account.pc_is_exact_to_rounding and self.pc.pc.getType() in SHELLS
            prices = TYPICAL[PcKind.DIRECT] if is_factored else WHOLE_SOLVER
        if self.system.is_differenced:
            prices = prices._replace(application=prices.application + prices.residual)
        account.prices = self._client.prices() or prices

    def destroy(self) -> None:
        if self._iteration:
            self._iteration.space.destroy()
        self.system.matrix = PETSc.Mat()
        self._matrices = self.system.matrix, self.system.matrix
        self._stock.destroy()
        self.pc.destroy()
        self.space.destroy()
