"""What the linear level and the shortcuts keep from one solve to the next."""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from .._petsc.ksp import is_monitored, show_step
from .._petsc.matrices import follows_solution
from .._petsc.snes import time_step
from ..extras.bounded_steps import BoundedSteps
from ..krylov.machine import has_room
from ..linear.account import Prices
from ..linear.nested_solver import NestedSolver
from ..linear.solver import Client
from ..matrix_free.problem import Problem
from ..matrix_free.subroutine import InnerSolver
from ..newton.acceleration import Acceleration
from ..newton.history import resembles_last_root
from ..newton.payoff import Payoff, overhead
from ..newton.shortcuts import Shortcuts
from ..newton.steps import NewtonSteps, Terms
from ..records import Counts, Method
from ..stopwatch import Timed
from .level import SMALL, Choice, Facts, Level
from .monitor import Monitor
from .settings import Choices, Settings
from .summary import Meter

#: The work vectors beside the window, which has three for each of its m + k pairs under multigrid.
OTHER_VECTORS = 51


class Kept:
    """Holds the linear solver and the shortcuts, and sets them to work on one solve at a time."""

    def __init__(self, x: PETSc.Vec, method: Method, settings: Settings, has_shells: bool) -> None:
        self.key, self._settings = self.key_for(x, settings, has_shells), settings
        self.steps = NewtonSteps(NestedSolver(x, settings.sizes(method), has_shells))
        self._shortcuts: Shortcuts | None = None
        self._payoffs = {Level.SHORTCUTS: Payoff(), Level.LINEAR: Payoff()}

    @staticmethod
    def key_for(x: PETSc.Vec, settings: Settings, has_shells: bool) -> tuple[object, ...]:
        return x.getSize(), x.getType(), settings, has_shells

    @staticmethod
    def fits(x: PETSc.Vec, settings: Settings) -> bool:
        """Whether its vectors leave enough memory to the application. Collective."""
        k, m = (min(count, x.getSize()) for count in (settings.k, settings.m))
        return has_room(x, 3 * (m + k) + OTHER_VECTORS)

    @property
    def _is_wary(self) -> bool:
        """Whether to forgo doubtful gains, which a user who gives a level or costs wants."""
        is_asked_for = self._settings.level != "auto" or self.steps.space.dimension < SMALL
        return self._settings.costs == "estimate" and not is_asked_for

    def stays_paused(self) -> bool:
        """True takes one solve off the pause of the linear level."""
        return self._payoffs[Level.LINEAR].stays_paused()

    def paying_level(self, choice: Choice) -> Choice:
        """The choice, or the highest level below it that is not paused."""
        if choice.level is Level.SHORTCUTS and self._payoffs[Level.SHORTCUTS].stays_paused():
            choice = Choice(Level.LINEAR, "shortcuts have lately cost more than they saved")
        if self.stays_paused():
            return Choice(Level.PLAIN, "our linear solves have lately cost more than the KSP's")
        return choice

    def settle(self, acceleration: Acceleration) -> None:
        """Charge a solve that has converged to the highest level that has worked in it."""
        linear = self.steps.linear
        if self._settings.recycle is False:
            return
        bill = acceleration.bill(self._is_wary * overhead(linear.space, linear.system.entries))
        level = Level.SHORTCUTS if bill.trials else Level.LINEAR
        self._payoffs[level].note(bill.saving(linear.account.prices))

    def client(
        self,
        snes: PETSc.SNES,
        facts: Facts,
        counts: Counts,
        timed: Timed,
        meter: Meter | None,
        monitor: Monitor | None,
        inner: InnerSolver | None,
    ) -> Client:
        client = Client(
            counts,
            timed,
            needs_stock_method=facts.ksp_is_inspected,
            prices=partial(self._prices, meter),
            is_on_a_grid=self._is_wary and facts.has_grid,
            # Bounds take many rough steps, which repay a kept PC as later solves would.
            is_alone=self._is_wary and not (facts.bounded or self._is_one_of_many(snes)),
            show=partial(show_step, inner.ksp) if inner and is_monitored(inner.ksp) else None,
        )
        client.note = monitor.note if monitor else client.note
        return client

    def _is_one_of_many(self, snes: PETSc.SNES) -> bool:
        if self._settings.recycle is False:
            return False
        has_others = self.steps.purity.solves or time_step(snes)
        return bool(has_others) or resembles_last_root(snes.getSolution())

    def _prices(self, meter: Meter | None) -> Prices | None:
        given = self._settings.costs
        if given != "measure" or not meter:
            return given if isinstance(given, Prices) else None
        # The slowest rank's times count, so that all ranks decide alike.
        costs = self.steps.space.maxima(*(meter.costs() or (0.0,) * 4))
        return Prices(*costs).above_zero() if costs[0] else None

    def terms(self, snes: PETSc.SNES, facts: Facts, choices: Choices, norm: float) -> Terms:
        settings = self._settings
        # A search for the best length is misled by steps that are accurate only in the error.
        is_exact = facts.wants_newtons_steps or settings.level == "linear"
        may_loosen = facts.search_takes_good_steps and not is_exact
        may_tighten = not (snes.getUseEW() or facts.has_own_test)
        may_skip = facts.differenced and not is_exact and follows_solution(snes)
        stopping = choices.stopping(snes, norm, facts.has_own_test)
        return Terms(
            stopping,
            time_step(snes),
            settings.recycle,
            may_loosen,
            may_tighten,
            ends_fresh=settings.final_jacobian,
            may_skip_assembly=may_skip,
        )

    def acceleration(
        self,
        snes: PETSc.SNES,
        client: Client,
        read_terms: Callable[[float], Terms],
        takes_shortcuts: bool,
    ) -> Acceleration:
        if takes_shortcuts and not self._shortcuts:
            self._shortcuts = Shortcuts(self.steps)
        shortcuts = self._shortcuts if takes_shortcuts else None
        return Acceleration(snes, self.steps, client, read_terms, shortcuts)

    def bounded_steps(
        self, client: Client, read_terms: Callable[[float], Terms], problem: Problem, norm: float
    ) -> BoundedSteps:
        self.steps.linear.begin(problem.ksp, client)
        return BoundedSteps(problem, self.steps, read_terms(norm))

    def destroy(self) -> None:
        self.steps.linear.destroy()
