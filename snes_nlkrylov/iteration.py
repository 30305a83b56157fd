"""The outer loop that every method shares: the paper's template algorithm, with its safeguards.

Signs follow PETSc. The inner solve is for Jp = f, and a step is x₊ = x - α·Py with y = Vᴴf.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

from . import floor
from ._petsc import set_reason
from .control import Adaptive, Fixed
from .inner import InnerSolver, WindowUse
from .linesearch import FEW_TRIALS, MANY_TRIALS, Armijo, Backtracking, PetscSearch
from .monitor import Monitor
from .outcome import Ending, Statistics, Stop
from .protocol import Protocol
from .rescue import Rescue
from .step import Accepted, Proposal
from .system import System
from .updates import Updates
from .workspace import Workspace

#: Orthomin's Gauss-Newton steps: at most so many, until they gain this part of the first one.
GAUSS_NEWTON_STEPS, GAUSS_NEWTON_TOLERANCE = 20, 1e-3


@dataclass(frozen=True)
class Method:
    """What tells the methods apart."""

    use: WindowUse
    #: Whether the subroutine takes several steps.
    nested: bool = True
    #: Whether each step minimises the true residual over the window, and not the model's.
    minimises: bool = False


class Iteration:
    """One nonlinear solve. Every branch here rests on reduced values."""

    def __init__(
        self,
        method: Method,
        system: System,
        inner: InnerSolver,
        work: Workspace,
        statistics: Statistics,
        petsc_search: bool,
    ) -> None:
        self._method, self._system, self._inner, self._work = method, system, inner, work
        self._statistics, self._window = statistics, work.window
        settings = work.needs.settings
        paper = settings.preset == "paper"
        self._protocol = Protocol(system.snes)
        common = work.window, settings.m, method.nested, method.use
        self._control = Fixed(*common) if paper else Adaptive(*common, system.assembles)
        search = PetscSearch if petsc_search else Armijo if paper else Backtracking
        self._search = search(system, work)
        bold = not (paper or petsc_search) and self._protocol.tests
        self._rescue = Rescue(system, work, self._control, self._protocol, bold)
        self._updates = Updates(
            "nonlinear" if system.has_hooks else settings.update, settings.theta
        )
        self._monitor = Monitor(system, work, settings.monitor) if settings.monitor else None
        #: Whether V = JP holds for the Jacobian at the current point.
        self._window_is_exact = True
        self._reported_steps = 0

    def run(self) -> Ending | None:
        """Iterate until the SNES has a reason. Returns the ending, if it was our own decision."""
        system, work = self._system, self._work
        if work.recycler:
            self._control.slots_to_refresh = work.recycler.slots_worth_keeping()
        self._window.size, self._window.statistics, self._window.news = 0, self._statistics, ""
        work.now.norm = math.nan
        system.solution.copy(work.now.x)
        work.step.zeroEntries()
        try:
            system.take_solution(work.now, work.trial)
            self._rescue.start_afresh()
            finished, ending = self._report(Accepted(0.0, 1.0, 0.0, 0.0), 0.0), None
            while not finished:
                self._run_hooks()
                finished = self._report(*self._advance())
        except Stop as stop:
            ending = stop.ending
            if ending is Ending.PRODUCT_NOT_FINITE:
                ending = self._inner.why_not_finite(work.space)
            set_reason(system.snes, ending.reason)
        finally:
            self._leave_last_accepted_point()
        if system.snes.getConvergedReason() > 0:
            system.settle(work.now)
            system.show(work.now)
            if work.recycler:
                work.recycler.note_root(work.now.x, self._statistics.inner_steps)
        return ending

    def _leave_last_accepted_point(self) -> None:
        self._work.unlock()
        if self._rescue.on_detour:
            self._rescue.turn_back()
        self._system.leave(self._work.now)

    def _run_hooks(self) -> None:
        """An update hook or a nonlinear preconditioner may change x, and the hook f as well."""
        if not self._system.has_hooks:
            return
        work = self._work
        before = work.now.norm
        work.now.f.copy(work.model)
        self._system.run_hooks(self._protocol.iteration)
        self._system.take_solution(work.now, work.trial)
        work.model.axpy(-1.0, work.now.f)
        (change,) = work.space.norms(work.model)
        self._window_is_exact &= change == 0
        if change > before:
            self._control.distrust("the problem changed")
        # A hook may pose a new problem, but a preconditioner that undoes each step is stagnation.
        if work.now.norm > 2 * before and self._system.snes.getUpdate():
            self._rescue.start_afresh()

    def _advance(self) -> tuple[Accepted, float]:
        """Find the next iterate. Returns it with the norm of its step, or raises Stop."""
        rescue = self._rescue
        if self._work.now.norm == 0:
            return self._stay_at_root()
        if recycled := self._take_recycled_step():
            return recycled
        if not self._updates.unchecked:
            rescue.watch()
        while True:
            try:
                proposal = self._propose()
            except Stop as stop:
                if not rescue.on_detour or stop.ending is Ending.OUT_OF_EVALUATIONS:
                    raise
                rescue.turn_back()
                continue
            if rescue.on_detour:
                if accepted := rescue.continue_detour(proposal):
                    return accepted, self._work.step_from_spare()
                continue
            if self._may_defer(proposal):
                self._updates.unchecked += 1
                return Accepted(1.0, proposal.eta, 0.0, proposal.x_norm), proposal.step_norm
            accepted = self._line_search(proposal)
            if self._updates.review(proposal, accepted):
                self._control.misled()
            if accepted:
                return self._take(proposal, accepted)
            rescue.recover(proposal)

    def _take_recycled_step(self) -> tuple[Accepted, float] | None:
        work, system = self._work, self._system
        if not work.recycler or self._protocol.iteration:
            return None
        proposal = work.recycler.propose(system, work.now, work.step, work.trial)
        if not proposal:
            return None
        work.model.zeroEntries()
        if self._monitor or isinstance(self._search, PetscSearch):
            system.linearise(work.now, keep=False)
        if self._monitor:
            self._monitor.measure()
        if not (accepted := self._search.run(proposal, 1)):
            return None
        self._move()
        self._control.predicted(accepted)
        if self._monitor:
            self._monitor.note("recycled step")
        return accepted, accepted.length * proposal.step_norm

    def _stay_at_root(self) -> tuple[Accepted, float]:
        """One empty step serves -snes_force_iteration; a test that wants more gets no more."""
        if self._protocol.iteration > 0 and self._protocol.tests:
            raise Stop(Ending.EXACT_ROOT)
        self._work.step.zeroEntries()
        return Accepted(0.0, 1.0, 0.0, self._work.space.norms(self._work.now.x)[0]), 0.0

    def _propose(self, extend: bool = True) -> Proposal:
        """Extend the window by the subroutine's direction, and minimise the model over it."""
        work, window, system = self._work, self._window, self._system
        if self._updates.unchecked:
            system.show(work.now)
        else:
            work.now.f.copy(work.model)
            work.step.zeroEntries()
            self._linearise()
        (before,) = work.space.norms(work.model) if self._updates.unchecked else (work.now.norm,)
        fresh = not window.size and system.jacobian_is_current and not self._updates.unchecked
        inner_steps = 0
        if extend:
            task = self._control.task(before, self._protocol.target, self._updates.linear)
            inner_steps = self._inner.solve(system, work.model, task, window, self._statistics)
            window.append()
        gain = window.minimise(work.model, work.step) / before
        after, step_norm, x_norm = work.space.norms(work.model, work.step, work.now.x)
        self._inner.confirm(after / before)
        if self._monitor and extend:
            self._monitor.measure()
            self._monitor.note("short recurrence" if self._inner.was_short else "")
        return Proposal(inner_steps, after / work.now.norm, gain, step_norm, x_norm, fresh)

    def _linearise(self) -> None:
        system, window, control = self._system, self._window, self._control
        if system.linearise(self._work.now, control.keep_jacobian and not self._method.minimises):
            self._inner.set_up(system, self._work.space)
        if self._method.minimises and not self._window_is_exact:
            window.refresh(system.multiply, range(window.size))
            self._window_is_exact = True
        elif control.slots_to_refresh:
            window.refresh(system.multiply, control.slots_to_refresh)
            window.news = "refresh: stale model"
        control.slots_to_refresh = None

    def _may_defer(self, proposal: Proposal) -> bool:
        if self._protocol.on_last_iteration or self._rescue.search or not proposal.usable:
            return False
        return self._updates.may_defer(proposal, self._protocol.target / self._work.now.norm)

    def _line_search(self, proposal: Proposal) -> Accepted | None:
        # A linear run that has come to a halt still holds its earlier steps.
        if not (proposal.usable or self._updates.unchecked):
            return None
        if proposal.step_norm < self._protocol.stol * proposal.x_norm:
            accepted = self._search.run(proposal, 1)
            if accepted and accepted.ratio <= (1 + proposal.eta) / 2:
                return accepted
            if not proposal.fresh:
                return None
            if proposal.eta <= 0.5 and floor.step_is_noise(self._system, self._work):
                raise Stop(Ending.ROUNDING_FLOOR)
        search = self._rescue.search or self._search
        return search.run(proposal, MANY_TRIALS if proposal.fresh else FEW_TRIALS)

    def _move(self) -> None:
        self._work.accept_trial()
        self._system.moved(evaluated=self._search.ends_at_trial)
        self._window_is_exact = False

    def _take(self, proposal: Proposal, accepted: Accepted) -> tuple[Accepted, float]:
        self._move()
        step_norm = accepted.length * proposal.step_norm
        if self._method.minimises:
            self._work.trial.x.copy(self._work.spare.x)
            # The SNES must hear of the point reached; the next iteration meets the fault again.
            with suppress(Stop):
                self._minimise_over_window(proposal.gain)
            step_norm = self._work.step_from_spare()
        else:
            self._control.review(proposal, accepted)
        self._control.relax()
        self._rescue.record(accepted)
        return accepted, step_norm

    def _minimise_over_window(self, first_gain: float) -> None:
        for _ in range(GAUSS_NEWTON_STEPS - 1):
            if self._work.now.norm <= self._protocol.target:
                return
            proposal = self._propose(extend=False)
            if proposal.gain <= GAUSS_NEWTON_TOLERANCE * first_gain:
                return
            if not (proposal.usable and self._search.run(proposal, FEW_TRIALS)):
                return
            self._move()

    def _report(self, accepted: Accepted, step_norm: float) -> bool:
        """Hand the iterate to the SNES. True if the solve is over."""
        work, system, linear = self._work, self._system, self._updates.unchecked > 0
        system.show(work.now, work.step)
        norm = work.now.norm
        if linear:
            system.solution.axpy(-1.0, work.step)
            work.model.copy(system.function)
            norm *= accepted.ratio
        inner_steps = self._statistics.inner_steps - self._reported_steps
        self._reported_steps += inner_steps
        reason = self._protocol.test(norm, accepted.x_norm, step_norm, inner_steps)
        if linear and reason > 0:
            reason = 0
            self._updates.insist_on_check()
        if self._monitor and self._protocol.iteration:
            self._monitor.note("linear update" if linear else "")
            self._monitor.emit(self._protocol.iteration, inner_steps, accepted.length)
        return self._protocol.announce(norm, reason)
